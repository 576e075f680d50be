"""Levels as matrix product states, and what can be read off them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from scipy.linalg import qr

Key = TypeVar("Key")


class Edge(NamedTuple):
    """Read from one end of the chain towards the other. Heights count from 0."""

    source: int
    target: int
    copy: int

    def reversed(self) -> "Edge":
        return Edge(self.target, self.source, self.copy)


# A bond's states are split by the height there, so only admissible paths exist.
Tensor = dict[Edge, np.ndarray]  # [level, state at the source, state at the target]
ByHeight = dict[int, np.ndarray]
Sizes = dict[int, int]  # of a bond, by height


def turned(tensor: Tensor) -> Tensor:
    """Seen from the other end."""
    return {edge.reversed(): x.swapaxes(1, 2) for edge, x in tensor.items()}


def summed(parts: Iterable[tuple[int, np.ndarray]]) -> ByHeight:
    groups = defaultdict(list)
    for height, part in parts:
        groups[height].append(part)
    return {height: sum(x[1:], x[0]) for height, x in groups.items()}


def flattened(parts: Mapping[Any, np.ndarray]) -> np.ndarray:
    """[level, entry]."""
    return np.hstack([x.reshape(len(x), -1) for x in parts.values()])


def shaped_like(parts: Mapping[Key, np.ndarray], rows: np.ndarray) -> dict[Key, np.ndarray]:
    """The inverse of `flattened`, for any number of rows."""
    found, start = {}, 0
    for key, x in parts.items():
        found[key] = rows[:, start : (start := start + x[0].size)].reshape(-1, *x.shape[1:])
    return found


def orthonormal_rows(rows: np.ndarray) -> np.ndarray:
    """In their order, and as many as there is room for. It may overwrite them."""
    return qr(rows.T, overwrite_a=True, mode="economic", check_finite=False)[0].T


class BondTooSmallError(Exception):
    """The kept states cannot hold so many independent levels."""


def orthonormal(parts: Mapping[Key, np.ndarray]) -> dict[Key, np.ndarray]:
    """The same span of the levels, which are the first axis of each part."""
    if not parts or (flat := flattened(parts)).shape[1] < len(flat):
        raise BondTooSmallError
    return shaped_like(parts, orthonormal_rows(flat))


def _reduced(tensor: Tensor, density: ByHeight | None = None) -> ByHeight:
    """The density matrix at the sources, from that at the targets."""
    return summed(
        (edge.source, (x[0] if density is None else x[0] @ density[edge.target]) @ x[0].T)
        for edge, x in tensor.items()
        if density is None or edge.target in density
    )


def _densities(tensors: list[Tensor], centre: Tensor) -> Iterator[ByHeight]:
    """At each bulk vertex of one half, from the middle outwards."""
    yield (density := _reduced(centre))
    for tensor in tensors[:0:-1]:
        yield (density := _reduced(tensor, density))


def overlap(first: list[Tensor], second: list[Tensor]) -> ByHeight:
    """Between the states of two blocks from one end: [first, second]."""
    found = {edge.source: np.ones((1, 1)) for edge in first[0]}
    for one, two in zip(first, second, strict=True):
        found = summed(
            (edge.target, x[0].T @ found[edge.source] @ two[edge][0])
            for edge, x in one.items()
            if edge in two and edge.source in found
        )
    return found


class StripStates(NamedTuple):
    """All levels share the isometries of both halves, and differ on the edge in the middle."""

    left: list[Tensor]  # from the left end: its column, and then the bulk
    right: list[Tensor]
    centre: Tensor  # seen from the left

    @property
    def levels(self) -> int:
        return len(next(iter(self.centre.values())))

    @property
    def bond_dimension(self) -> int:
        bonds = ({e.target: x.shape[2] for e, x in y.items()} for y in (*self.left, *self.right))
        return max(sum(x.values()) for x in bonds)

    def mixed(self, mixing: np.ndarray) -> "StripStates":
        return self._replace(centre={e: np.tensordot(mixing, x, 1) for e, x in self.centre.items()})

    def schmidt_weights(self, level: int) -> list[ByHeight]:
        """At each bulk vertex, by its height."""
        own = {edge: x[level : level + 1] for edge, x in self.centre.items()}
        before, after = list(_densities(self.left, own)), _densities(self.right, turned(own))
        return [{a: np.linalg.eigvalsh(x) for a, x in y.items()} for y in (*before[::-1], *after)]

    def overlaps(self, other: "StripStates") -> np.ndarray:
        left, right = overlap(self.left, other.left), overlap(self.right, other.right)
        total = np.zeros((self.levels, other.levels))
        for edge, x in self.centre.items():
            if edge in other.centre and edge.source in left and edge.target in right:
                carried = left[edge.source] @ other.centre[edge] @ right[edge.target].T
                total += np.tensordot(x, carried, ((1, 2), (1, 2)))
        return total


class Solved(NamedTuple):
    """One strip's levels, with what a solve at a nearby point starts from."""

    states: StripStates  # eigenstates of the operator, best first
    cutoff: float


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class MatrixProducts:
    """The states of a spectrum."""

    strips: dict[int, Solved]  # by block
    blocks: np.ndarray  # of each level
    places: np.ndarray  # among the levels of its block

    def schmidt_weights(self, level: int) -> list[ByHeight]:
        return self.strips[self.blocks[level]].states.schmidt_weights(self.places[level])

    def overlaps(self, other: "MatrixProducts") -> np.ndarray:
        found = np.zeros((len(self.blocks), len(other.blocks)))
        for block in self.strips.keys() & other.strips.keys():
            rows, columns = self.blocks == block, other.blocks == block
            whole = self.strips[block].states.overlaps(other.strips[block].states)
            found[np.ix_(rows, columns)] = whole[np.ix_(self.places[rows], other.places[columns])]
        return found
