"""A strip's symmetric Hamiltonian as a sum of terms, on the blocked basis. It needs known angles.

The terms inside a chunk add up to one small matrix. A term across a cut picks entries of the
blocks that differ in the height there. No bond is carried, which makes it the quicker form.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array, Namespace
from tnlattice._matrices import Parameters, Weights, Workspace
from tnlattice.lattice.blocks import PlacedColumn
from tnlattice.lattice.boundary_weights import summand_log_slope
from tnlattice.lattice.fusion import edges
from tnlattice.lattice.terms import NO_COLUMN, Term, columns_of, term_of
from tnlattice.transfer.cuts import Cuts
from tnlattice.transfer.networks import OpenChainNetwork
from tnlattice.transfer.paths import PathSpace
from tnlattice.transfer.plan import Tuple, layout

Place = tuple[int, Tuple]  # the number of a chunk, and the heights at some cuts from its start on


class _Crossing(NamedTuple):
    """One way for the term at a cut to reach each pair of paths beside it."""

    height: int  # at the cut, in the block that is read
    picks: np.ndarray | None  # for each pair of paths, the pair that is read; None for itself
    edges: np.ndarray  # [(left and right edge written, then read), pair of paths]; −1 for none


def _partners(paths: np.ndarray, others: np.ndarray, step: int, copy: np.ndarray) -> np.ndarray:
    """[copy, path]: the one of `others` that differs in this step only, or −1."""
    found = np.full((copy.max() + 1, len(paths)), -1)
    same = (np.delete(paths, step, 1)[:, None] == np.delete(others, step, 1)).all(axis=2)
    own, other = np.nonzero(same)
    found[copy[others[other, step]], own] = other
    return found


@lru_cache(maxsize=1024)
def _crossings(space: PathSpace, cuts: Cuts, cut: int, heights: Tuple) -> list[_Crossing]:
    """At the end of the chunk `cut`, for the heights before, at and after it."""
    (left, right), (a, b, c) = layout(space, cuts)[0][cut : cut + 2], heights
    copies = [edges(space.graph, space.levels[cuts[cut + 1] + n]).copy for n in (-1, 0)]
    before, after = left.paths[left.between[a, b]], right.paths[right.between[b, c]]
    found = []
    for height in range(space.graph.nodes):
        if (a, height) not in left.between or (height, c) not in right.between:
            continue
        ones, twos = left.paths[left.between[a, height]], right.paths[right.between[height, c]]
        for first in _partners(before, ones, -1, copies[0]):
            for second in _partners(after, twos, 0, copies[1]):
                i, j = (x.ravel() for x in np.meshgrid(first, second, indexing="ij"))
                if not (exists := (i >= 0) & (j >= 0)).any():
                    continue
                picks = np.where(exists, i * len(twos) + j, 0).astype(np.int32)
                written = np.meshgrid(before[:, -1], after[:, 0], indexing="ij")
                used = [*(x.ravel() for x in written), ones[i, -1], twos[j, 0]]
                is_same = height == b and (picks == np.arange(len(picks)))[exists].all()
                found.append(
                    _Crossing(height, None if is_same else picks, np.where(exists, used, -1))
                )
    return found


def _entries(term: Term, written: np.ndarray, read: np.ndarray) -> np.ndarray:
    """The term between pairs of edges. An edge −1 gives zero."""
    number = np.full(term.paths.max(axis=0) + 2, -1)
    number[*term.paths.T] = np.arange(len(term.paths))
    return np.pad(term.matrix.real, (0, 1))[number[*written], number[*read]]


def _inside(paths: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    """The sum of the terms on neighbouring steps of these paths."""
    total = np.zeros((len(paths),) * 2)
    for step, term in enumerate(terms):
        rest = np.unique(np.delete(paths, [step, step + 1], 1), axis=0, return_inverse=True)[1]
        pair, rest = paths[:, step : step + 2].T, rest.ravel()
        total += (rest[:, None] == rest) * _entries(term, pair[:, :, None], pair[:, None])
    return total


@dataclass(frozen=True)
class LocalChain:
    network: OpenChainNetwork
    cuts: Cuts

    @property
    def dim(self) -> int:
        return self.network.space.dim

    def _terms(self, parameters: Parameters) -> tuple[list[Term], complex]:
        """One for each pair of neighbouring steps, and the constant that they leave out."""
        strip, model = self.network.strip, self.network.strip.model
        left, right = columns_of(strip, self.network.angles(parameters))
        bulk = PlacedColumn(model.fusion, 0.0)
        terms = [term_of(model, left, bulk)] if left.level else []
        terms += [term_of(model, bulk, bulk)] * (strip.size - 1)
        terms += [term_of(model, bulk, right)] if right.level else []
        # A column that lies in two terms has its own constant in both.
        doubled = (len(terms) - 1) * term_of(model, bulk, NO_COLUMN).matrix[0, 0]
        ends = sum(summand_log_slope(model, x) for x in (strip.left, strip.right))
        return terms, -doubled - ends / 2

    def has_terms_at(self, parameters: Parameters) -> bool:
        try:
            return all(np.isfinite(x.matrix).all() for x in self._terms(parameters)[0])
        except ZeroDivisionError:
            return False

    def _places(self, width: int) -> list[Place]:
        blocks = layout(self.network.space, self.cuts)[1]
        starts = range(len(self.cuts) + 1 - width)
        return sorted({(n, heights[n : n + width]) for heights in blocks for n in starts})

    @cached_property
    def _chunk_places(self) -> list[Place]:
        """Each chunk with the heights at its ends."""
        return self._places(2)

    @cached_property
    def _all_crossings(self) -> list[tuple[Place, _Crossing]]:
        """Each with its cut and the three heights around that."""
        space, cuts = self.network.space, self.cuts
        return [(place, x) for place in self._places(3) for x in _crossings(space, cuts, *place)]

    def prepare(self, parameters: Parameters, xp: Namespace, transposed: bool = False) -> Weights:
        """The matrices of the chunks, then the factors and the picks of each crossing."""
        (terms, constant), cuts = self._terms(parameters), self.cuts
        chunks, arrays = layout(self.network.space, cuts)[0], []
        for n, ends in self._chunk_places:
            paths = chunks[n].paths[chunks[n].between[ends]]
            own = _inside(paths, terms[cuts[n] : cuts[n + 1] - 1])
            arrays.append(own + (n == 0) * constant.real * np.eye(len(own)))
        for (n, _), (_, picks, used) in self._all_crossings:
            arrays.append(_entries(terms[cuts[n + 1] - 1], used[:2], used[2:]))
            arrays.append(np.zeros(0, np.int32) if picks is None else picks)
        return Weights(arrays, np.zeros(()))

    def apply(
        self, arrays: Sequence[Array], vectors: Array, xp: Namespace, transposed: bool = False
    ) -> Array:
        (chunks, sizes), given = layout(self.network.space, self.cuts), iter(arrays)
        matrices, crossings = (
            {place: next(given) for place in self._chunk_places},
            defaultdict(list),
        )
        for place, crossing in self._all_crossings:
            crossings[place].append((crossing, next(given), next(given)))
        blocks = dict(zip(sizes, xp.split(vectors, np.cumsum([*sizes.values()])[:-1]), strict=True))
        columns, images = prod(vectors.shape[1:]), []
        for heights, block in blocks.items():
            shape = [len(x.between[y]) for x, y in zip(chunks, pairwise(heights), strict=True)]
            parts = []
            for n in range(len(shape)):
                ahead, behind = prod(shape[:n]), prod(shape[n + 1 :]) * columns
                matrix = matrices[n, heights[n : n + 2]]
                parts.append(_on_middle_axis(matrix, block.reshape(ahead, -1, behind), xp))
                for (height, moves, _), factors, picks in crossings[n, heights[n : n + 3]]:
                    read = blocks[*heights[: n + 1], height, *heights[n + 2 :]]
                    read = read.reshape(ahead, -1, behind // shape[n + 1])
                    read = read if moves is None else xp.take(read, picks, axis=1, mode="clip")
                    parts.append(factors[:, None] * read)
            first, *others = (x.reshape(block.shape) for x in parts)
            images.append(sum(others, first))
        return xp.concatenate(images)

    def symmetric_at(self, parameters: Parameters) -> Array:
        return np.ones((), bool)

    def workspace(self) -> Workspace:
        """Within the network's, which is what a job is measured by."""
        return Workspace((2.0 * len(self.cuts)) * self.dim, 0.0)


def _on_middle_axis(matrix: Array, block: Array, xp: Namespace) -> Array:
    if block.shape[2] == 1:
        return block[:, :, 0] @ matrix.T
    # As a batch of products, it needs no transposed copy.
    return xp.broadcast_to(matrix, (len(block), *matrix.shape)) @ block
