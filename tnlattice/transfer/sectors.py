"""One block of an operator's direct sum, in the form that the eigensolver takes.

A sector is static and hashable. The numbers come in as θ = (u, μ, left ξs…, right ξs…).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from tnlattice.lattice.boundaries import Summand
from tnlattice.lattice.boundary_weights import edge_heights, summand_factor, summand_log_slope
from tnlattice.lattice.faces import column_scalar, edge_face, height_face, upper_argument
from tnlattice.lattice.model import RSOS
from tnlattice.lattice.scalars import Angle, Array, Namespace
from tnlattice.lattice.strips import double_site, end_factor, end_vector
from tnlattice.transfer.blocked import chunk_matrices, contract
from tnlattice.transfer.cuts import Bond, Cuts, best_cuts, cost
from tnlattice.transfer.masked import MaskedNetwork
from tnlattice.transfer.paths import PathSpace
from tnlattice.transfer.plan import Plan, make_plan

Theta = Sequence[Angle]
_SAME_ANGLE = 1e-14
_NO_MACHINE_HOLDS = 2**50
# Equal spaces share one object, and so its cached counts.
_shared_space = lru_cache(maxsize=1024)(PathSpace)


def _with_slope(site: Array, slope: Array, xp: Namespace) -> Array:
    """A site with a doubled bond, whose flag turns from 0 to 1 where the derivative acts."""
    both = xp.stack([xp.stack([site, slope], 2), xp.stack([xp.zeros_like(site), site], 2)], 1)
    return both.reshape(2 * site.shape[0], 2 * site.shape[1], *site.shape[2:])


@dataclass(frozen=True)
class _Sector:
    model: RSOS
    size: int
    row: int
    method: str  # "blocked", "masked", or "hamiltonian" for the logarithmic derivative at u = 0

    @property
    def space(self) -> PathSpace:
        raise NotImplementedError

    def _blocked(self, theta: Theta, xp: Namespace) -> list[list[Array]]:
        """The site tensors of each pass along the row."""
        raise NotImplementedError

    def _masked(self, theta: Theta, xp: Namespace) -> list[Array]:
        raise NotImplementedError

    @property
    def dim(self) -> int:
        return self.space.dim

    @property
    def _bonds(self) -> list[Bond]:
        """The bond of each pass."""
        rows = 1 if self.space.ring else 2
        if self.method != "hamiltonian":
            return [Bond(self.row, rows)]
        return [Bond(self.row, rows, 2)] + ([Bond(self.row, 1)] if self.space.ring else [])

    @property
    def cuts(self) -> Cuts:
        # The model's own rows decide, so that all operators on these paths share one basis.
        return best_cuts(self.space, Bond(self.model.fusion, 1 if self.space.ring else 2))

    @cached_property
    def _plans(self) -> list[Plan]:
        return [make_plan(self.space, bond, self.cuts) for bond in self._bonds]

    @property
    def _network(self) -> MaskedNetwork:
        return MaskedNetwork(self.space, self._bonds[0], self.cuts)

    def workspace(self) -> tuple[float, float]:
        """The entries held for each vector during an application, and by the weights."""
        if self.dim > _NO_MACHINE_HOLDS:  # not worth planning
            return 0.0, 0.0
        if self.method == "masked":
            return 3 * self._network.state_entries() + 3 * self.dim * self.size, 0.0
        estimate, graph = cost(self.space, self._bonds[0], self.cuts), self.model._diagram
        widest = float(self._bonds[0].sizes(self.space).max())
        sites = sum(
            (widest * graph.edges(level).sum()) ** 2 * (6 * graph.edges(level).max() + 1)
            for level in set(self.space.levels)
        )
        return 2 * estimate.state_entries, 3 * estimate.table_entries + sites

    def prepare(self, theta: Theta, xp: Namespace, transposed: bool = False) -> Any:
        """The weights that `apply` takes, of the operator or of its transpose."""
        if self.method == "masked":
            return {transposed: self._network.restrict(self._masked(theta, xp))}
        passes = self._blocked(theta, xp)
        if transposed and len(passes) == 1:  # only a ring's Hamiltonian has two, and is symmetric
            passes = [[site.swapaxes(2, 3) for site in passes[0]]]
        return [
            chunk_matrices(plan, sites, xp) for plan, sites in zip(self._plans, passes, strict=True)
        ]

    def apply(self, weights: Any, vectors: Array, xp: Namespace) -> Array:
        if self.method == "masked":
            ((transposed, operands),) = weights.items()
            return self._network.contract(operands, vectors, transposed, xp)
        for plan, matrices in zip(self._plans, weights, strict=True):
            vectors = contract(plan, matrices, vectors, xp)
        return vectors


@dataclass(frozen=True)
class OpenSector(_Sector):
    """A double row between one summand of each boundary."""

    left: Summand
    right: Summand
    left_xis: int  # how many entries of θ belong to the left boundary

    @cached_property
    def space(self) -> PathSpace:
        graph, left, right = self.model._diagram, self.left.columns, self.right.columns
        levels = [c.level for c in left[::-1]] + [self.model.fusion] * self.size
        levels += [c.level for c in right]
        levels += [0] if len(levels) == 1 else []  # a plan needs two chunks
        heights = np.arange(1, graph.nodes + 1)
        held = [
            (0, heights == self.left.end),
            (len(left), edge_heights(self.model, self.left)),
            (len(left) + self.size, edge_heights(self.model, self.right)),
            (len(levels), heights == self.right.end),
        ]
        return _shared_space(graph, tuple(levels), tuple((n, tuple(x.tolist())) for n, x in held))

    def may_be_symmetric(self) -> bool:
        return len(self.left.columns) <= 1 and len(self.right.columns) <= 1

    def symmetric_at(self, theta: Theta) -> Any:
        """For real θ, and given `may_be_symmetric`."""
        return abs(theta[1] - self.model.fusion * self.model.lam) < _SAME_ANGLE

    def _columns(self, theta: Theta) -> list[tuple[int, Angle | None]]:
        """The level and ξ of every column; a bulk column has None."""
        _, mu, *xis = theta
        angles = self.left.inhomogeneities(self.model, xis[: self.left_xis], mu)[::-1]
        angles += [None] * self.size
        angles += self.right.inhomogeneities(self.model, xis[self.left_xis :], mu)
        return list(zip(self.space.levels, [*angles, 0.0], strict=False))

    def _factor(self, theta: Theta, xp: Namespace) -> Array:
        if self.method != "hamiltonian":
            ends = self.left, self.right
            left, right = (
                summand_factor(self.model, x, self.row, theta[0], theta[1], xp) for x in ends
            )
            return left * right
        graph, lam = self.model._diagram, self.model.lam
        at_zero = np.sin((self.row + 1) * lam) / np.sin(lam)
        for level, xi in self._columns(theta):
            scalar = 1.0 if xi is None else column_scalar(graph, level, self.row, xi, xp)
            at_zero = at_zero * xp.where(xp.abs(scalar) < 1e-12, np.nan, scalar)
        return -0.5 / at_zero

    def _blocked(self, theta: Theta, xp: Namespace) -> list[list[Array]]:
        graph, derivative = self.model._diagram, self.method == "hamiltonian"

        def site(level: int, xi: Angle) -> Array:
            column = graph, level, self.row, (theta[0], theta[1], xi), xp
            if derivative:
                return _with_slope(double_site(*column), double_site(*column, slope=True), xp)
            return double_site(*column)

        bulk = site(self.model.fusion, 0.0)
        sites = [bulk if xi is None else site(level, xi) for level, xi in self._columns(theta)]
        left, right = (end_vector(graph, self.row, x.end) for x in (self.left, self.right))
        if derivative:
            slope = sum(summand_log_slope(self.model, x) for x in (self.left, self.right))
            left, right = np.kron(left, [1, slope]), np.kron(right, [0, 1])
        sites[0] = self._factor(theta, xp) * xp.tensordot(left, sites[0], (0, 0))[None]
        sites[-1] = xp.tensordot(right, sites[-1], (0, 1))[:, None]
        return [sites]

    def _masked(self, theta: Theta, xp: Namespace) -> list[Array]:
        graph, u = self.model._diagram, theta[0]
        rows = u, upper_argument(graph, self.row, u, theta[1])
        faces = [
            height_face(graph, level, self.row, argument - (0.0 if xi is None else xi), xp)
            for level, xi in self._columns(theta)
            for argument in rows
        ]
        left, right = (end_factor(graph, self.row, x.end) for x in (self.left, self.right))
        return [*faces, self._factor(theta, xp) * left, right]


@dataclass(frozen=True)
class RingSector(_Sector):
    """A single periodic row on the given heights."""

    heights: tuple[bool, ...]

    @cached_property
    def space(self) -> PathSpace:
        levels = (self.model.fusion,) * self.size + ((0,) if self.size == 1 else ())
        held = (0, self.heights), (len(levels), self.heights)
        return _shared_space(self.model._diagram, levels, held, True)

    def may_be_symmetric(self) -> bool:
        return self.row == self.model.fusion

    def symmetric_at(self, theta: Theta) -> Any:
        return self.method == "hamiltonian" or abs(theta[0] - self.model.lam / 2) < _SAME_ANGLE

    def _blocked(self, theta: Theta, xp: Namespace) -> list[list[Array]]:
        graph, levels = self.model._diagram, self.space.levels
        faces = {k: edge_face(graph, k, self.row, theta[0], xp) for k in set(levels)}
        if self.method != "hamiltonian":
            return [[faces[k] for k in levels]]
        # H = −T(0)⁻¹ T'(0), and T(0) is the shift by one site, whose inverse is its transpose.
        slopes = {k: edge_face(graph, k, self.row, theta[0], xp, slope=True) for k in faces}
        doubled = {k: _with_slope(faces[k], slopes[k], xp) for k in faces}
        sites = [doubled[k] for k in levels]
        sites[0], sites[-1] = -sites[0][0::2], sites[-1][:, 1::2]
        return [sites, [faces[k].swapaxes(2, 3) for k in levels]]

    def _masked(self, theta: Theta, xp: Namespace) -> list[Array]:
        return [
            height_face(self.model._diagram, k, self.row, theta[0], xp) for k in self.space.levels
        ]


Sector = OpenSector | RingSector
