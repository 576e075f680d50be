"""Levels as matrix product states, and what can be read off them on the host."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from tnlattice.solvers.mps.cuts import Cut
from tnlattice.solvers.mps.steps import ByHeight, mirrored, without_edge


class Half(NamedTuple):
    """The blocks from one end to the middle edge. The n-th holds the column and n more edges."""

    cut: Cut  # beside the column
    tensors: list[ByHeight]
    present: list[ByHeight]

    @property
    def inner_cut(self) -> Cut:
        return self.cut.after(len(self.tensors) - 1)


def _densities(half: Half, centre: ByHeight) -> Iterator[ByHeight]:
    """Of one state, at each vertex from the middle outwards."""
    density = without_edge(half.inner_cut, {b: x[0] @ x[0].T for b, x in centre.items()})
    yield density
    for length in range(len(half.tensors) - 1, 0, -1):
        opened = {b: x @ density[b] @ x.T for b, x in half.tensors[length].items()}
        yield (density := without_edge(half.cut.after(length - 1), opened))


def _continued(cuts: tuple[Cut, Cut], overlap: ByHeight, tensor: ByHeight) -> ByHeight:
    """Carry a tensor of the second chain over to the enlarged block of the first."""
    first, second = cuts
    return {
        b: np.concatenate(
            [overlap[x.source] @ tensor[b][..., second.rows_of[x.edge], :] for x in slots], axis=-2
        )
        for b, slots in first.slots.items()
    }


def _block_overlap(first: Half, second: Half) -> ByHeight:
    overlap: ByHeight = {a: np.eye(n, second.cut.sizes[a]) for a, n in first.cut.sizes.items()}
    for n, (own, other) in enumerate(zip(first.tensors[1:], second.tensors[1:], strict=True)):
        carried = _continued((first.cut.after(n), second.cut.after(n)), overlap, other)
        overlap = {b: x.T @ carried[b] for b, x in own.items()}
    return overlap


class StripStates(NamedTuple):
    left: Half
    right: Half
    centre: ByHeight  # [level, …]

    @property
    def levels(self) -> int:
        return len(next(iter(self.centre.values())))

    def mixed(self, mixing: np.ndarray) -> "StripStates":
        return self._replace(centre={b: np.tensordot(mixing, x, 1) for b, x in self.centre.items()})

    def schmidt_weights(self, level: int) -> list[ByHeight]:
        """At each bulk vertex, by its height."""
        own = {b: x[level : level + 1] for b, x in self.centre.items()}
        before = list(_densities(self.left, own))[::-1]
        after = _densities(self.right, mirrored(self.left.inner_cut, own, np))
        return [{a: np.linalg.eigvalsh(x) for a, x in y.items()} for y in (*before, *after)]

    def overlaps(self, other: "StripStates") -> np.ndarray:
        cuts = self.left.inner_cut, other.left.inner_cut
        carried = _continued(cuts, _block_overlap(self.left, other.left), other.centre)
        far = _block_overlap(self.right, other.right)
        parts = [
            np.tensordot(x @ far[b], carried[b], ((1, 2),) * 2) for b, x in self.centre.items()
        ]
        return np.sum(parts, axis=0)


class Solved(NamedTuple):
    """One strip's levels, with what a solve at a nearby point starts from."""

    states: StripStates  # eigenstates of the operator, best first
    error_per_weight: float


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class MatrixProducts:
    """The states of a spectrum."""

    strips: list[Solved]
    blocks: np.ndarray  # of each level
    places: np.ndarray  # among the levels of its block

    def schmidt_weights(self, level: int) -> list[ByHeight]:
        return self.strips[self.blocks[level]].states.schmidt_weights(self.places[level])

    def overlaps(self, other: "MatrixProducts") -> np.ndarray:
        found = np.zeros((len(self.blocks), len(other.blocks)))
        for block, (one, two) in enumerate(zip(self.strips, other.strips, strict=True)):
            rows, columns = self.blocks == block, other.blocks == block
            places = np.ix_(self.places[rows], other.places[columns])
            found[np.ix_(rows, columns)] = one.states.overlaps(two.states)[places]
        return found
