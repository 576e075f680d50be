"""A strip's row as a matrix product operator on heights, seen from either end."""

from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Scaled, product
from tnlattice.lattice.angles import Angles
from tnlattice.lattice.blocks import PlacedColumn
from tnlattice.lattice.fusion import edges, reversal_signs
from tnlattice.lattice.terms import columns_of
from tnlattice.solvers.mps.states import Edge, Tensor
from tnlattice.transfer.networks import DoubleRowNetwork

LEFT, RIGHT = 0, 1
_REAL_WITHIN = 1e-9


class Junction(NamedTuple):
    """A site between one height below on its near side, and one above on its far side."""

    inputs: list[tuple[Edge, slice]]  # each top edge, with its values of the near bond
    outputs: list[tuple[Edge, slice]]  # each bottom edge, with its values of the far bond
    matrix: np.ndarray


def _with_slices(widths: dict[Edge, int]) -> list[tuple[Edge, slice]]:
    stops = np.cumsum(list(widths.values()), dtype=int).tolist()
    return [(x, slice(n - w, n)) for (x, w), n in zip(widths.items(), stops, strict=True) if w]


class Site:
    """One column. `numbers` gives each of its edges a place in the `weights`."""

    def __init__(
        self,
        weights: np.ndarray,
        numbers: dict[Edge, int],
        signs: np.ndarray,
        near: np.ndarray,
        far: np.ndarray,
    ) -> None:
        """`near` and `far` are the sizes of the operator's bonds, by top and bottom height.

        `signs` are those that the edges gain in a mirror.
        """
        self._weights, self._numbers, self._signs, self._near = weights, numbers, signs, near
        self.edges, self.far = list(numbers), far.tolist()
        self._junctions: dict[tuple[int, int, tuple[int, ...]], Junction] = {}

    def junction(self, below: int, above: int, heights: tuple[int, ...]) -> Junction:
        """For a near bond that has these heights."""
        if (key := (below, above, heights)) not in self._junctions:
            tops = [x for x in self.edges if x.target == above and x.source in heights]
            ins = {x: int(self._near[x.source, below]) for x in tops}
            outs = {x: self.far[above][x.target] for x in self.edges if x.source == below}
            inputs, outputs = _with_slices(ins), _with_slices(outs)
            matrix = np.zeros((sum(outs.values()), sum(ins.values())))
            for top, columns in inputs:
                for bottom, rows in outputs:
                    own = self._weights[..., self._numbers[top], self._numbers[bottom]]
                    matrix[rows, columns] = own[: ins[top], : outs[bottom]].T
            self._junctions[key] = Junction(inputs, outputs, matrix)
        return self._junctions[key]

    def mirrored(self, tensor: Tensor) -> Tensor:
        """From the same place of the other end. The two share what memory they can."""
        return {edge: x if self._signs[edge] > 0 else -x for edge, x in tensor.items()}


class End(NamedTuple):
    height: int
    column: Site  # closed on its outer side
    bulk: Site

    def site(self, place: int) -> Site:
        return self.bulk if place else self.column


class Mpo(NamedTuple):
    ends: tuple[End, End]
    factor: Scaled  # of the whole row, which leaves the sites real and of order one
    is_real: bool  # and so symmetric, at μ = pλ
    is_mirrored: bool  # whether the two ends are alike


def _numbered(network: DoubleRowNetwork, level: int, side: int) -> dict[Edge, int]:
    table = edges(network.strip.model.graph, level)
    own = [Edge(*x) for x in np.c_[table.source, table.target, table.copy].tolist()]
    return dict(sorted((x.reversed() if side else x, n) for n, x in enumerate(own)))


def mpo_of(network: DoubleRowNetwork, angles: Angles) -> Mpo:
    """For at most one column on each side."""
    strip, model, bonds = network.strip, network.strip.model, network.bonds[0].sizes(network.space)
    bulk = network.site(PlacedColumn(model.fusion, 0.0), angles, np)
    factors = [network.factor(angles, np), Scaled(np.ones(()), strip.size * bulk.exponent)]
    ends, is_real, columns = [], True, columns_of(strip, angles)
    for side, summand in enumerate((strip.left, strip.right)):
        column, height = columns[side], summand.end - 1
        site, exponent = network.site(column, angles, np)
        closed = np.tensordot(network.end_vectors()[side], site, (0, side))[None]
        numbers = {
            x: n
            for x, n in _numbered(network, column.level, side).items()
            if x.source == height and summand.edge_heights(model)[x.target]
        }
        used = closed[0][np.ix_(range(closed.shape[1]), *[list(numbers.values())] * 2)]
        largest = used.flat[np.abs(used).argmax()] or 1
        is_real &= bool(np.abs((used / largest).imag).max() < _REAL_WITHIN)
        factors.append(Scaled(np.asarray(largest), exponent))
        column_signs, bulk_signs = (
            reversal_signs(model.graph, x) for x in (column.level, model.fusion)
        )
        no_bond = np.eye(len(bonds), dtype=int)
        outer = Site((closed / largest).real, numbers, column_signs, no_bond, bonds)
        weights = np.asarray(bulk.mantissa).swapaxes(0, side)
        inner = Site(weights, _numbered(network, model.fusion, side), bulk_signs, bonds, bonds)
        ends.append(End(height, outer, inner))
    is_mirrored = strip.left == strip.right and columns[LEFT] == columns[RIGHT]
    return Mpo((ends[LEFT], ends[RIGHT]), product(factors), is_real, is_mirrored)
