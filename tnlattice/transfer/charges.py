"""The spins, momenta and topological charges of a ring's eigenvectors.

A row of level 1 at u = ±i∞ is a loop that passes over or under every column. It commutes with all
rows, and its eigenvalue 2 cos sλ defines a charge. That at −i∞ is the first, and belongs to Δ.
The rows at u = 0 and λ give the momentum.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Namespace, Scaled
from tnlattice._errors import TooLargeError
from tnlattice.cft._torus import partner
from tnlattice.lattice.angles import Angles
from tnlattice.lattice.blocks import Ring
from tnlattice.lattice.faces import loop_face
from tnlattice.lattice.momentum import momenta_from, spins_from
from tnlattice.lattice.rows import Row
from tnlattice.transfer.cuts import Cuts
from tnlattice.transfer.networks import RingNetwork
from tnlattice.transfer.plan import layout
from tnlattice.transfer.sectors import BlockedSector

_INDEPENDENT, _NOT_ZERO = 1e-5, 1e-5
_SAME_LABELS = 1e-4  # rounding scatters the eigenvalues of a Jordan block by less
_LARGEST_JORDAN = 4096
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True)
class _LoopNetwork(RingNetwork):
    side: int = 1

    def passes(self, angles: Angles, xp: Namespace) -> list[list[Scaled]]:
        graph = self.ring.model.graph
        sites = self.ring.along(angles, lambda k, _: loop_face(graph, k, self.side), self.braid)
        return [[Scaled(x + 0j, np.zeros(())) for x in sites]]


@dataclass(frozen=True)
class _OnCuts(BlockedSector):
    """With the cuts of another sector, whose states then keep their order among its own."""

    chosen: Cuts

    @property
    def cuts(self) -> Cuts:
        return self.chosen


def _applied(sector: BlockedSector, angles: Angles, vectors: np.ndarray) -> np.ndarray:
    weights = sector.prepare(angles.flat(), np)
    return np.asarray(sector.apply(weights.arrays, vectors, np) * 2.0**weights.exponent)


class _Images(NamedTuple):
    """Of vectors [state, vector] in one block; or the eigenvalues."""

    forward: np.ndarray  # under the row at u = 0
    back: np.ndarray  # at u = λ
    middle: np.ndarray  # at u = λ/2
    over: np.ndarray  # under each loop; twice, if a loop changes the block
    under: np.ndarray
    both: np.ndarray


def _images(row: Row, ring: Ring, vectors: np.ndarray) -> _Images:
    model, angles = row.model, row.angles
    own = BlockedSector(RingNetwork(ring, model.fusion))
    whole = replace(ring, heights=(True,) * model.graph.nodes)
    loops = [_OnCuts(_LoopNetwork(whole, 1, side), own.cuts) for side in (-1, 1)]
    blocks = layout(loops[0].network.space, own.cuts)[1]
    is_own = np.repeat([ring.heights[x[0]] for x in blocks], list(blocks.values()))
    lifted = np.zeros((len(is_own), vectors.shape[1]), complex)
    lifted[is_own] = vectors
    over, under = (_applied(x, angles, lifted) for x in loops)
    both = _applied(loops[0], angles, under)
    if ring != whole:
        over, under = _applied(loops[0], angles, over), _applied(loops[1], angles, under)
    forward, back, middle = (
        _applied(own, angles._replace(u=np.asarray(u)), vectors)
        for u in (0.0, model.lam, model.lam / 2)
    )
    return _Images(forward, back, middle, over[is_own], under[is_own], both[is_own])


def _common_spaces(span: np.ndarray, images: _Images) -> Iterator[tuple[_Images, np.ndarray]]:
    """Split an invariant span by the eigenvalues of all the rows, which may have Jordan blocks.

    Each part comes with its eigenvalues, and with the projector on it in the span's coordinates.
    """
    blocks, unit = [np.linalg.lstsq(span, x)[0] for x in images], np.eye(span.shape[1])
    sizes = np.array([*map(np.linalg.norm, blocks[:2]), 1, 1, 1, 1])
    weights = np.sqrt([2, 3, 0, 5, 7, 11]) / np.maximum(sizes, 1e-300)  # no symmetry favours these
    mixture = np.tensordot(weights, blocks, 1)
    values = np.linalg.eigvals(mixture)
    parts = np.unique(np.abs(values[:, None] - values) < _SAME_LABELS, axis=0)
    spaces = [_invariant_space(mixture, values[x][0], x.sum()) for x in parts]
    duals = np.split(np.linalg.solve(np.hstack(spaces), unit), parts.sum(axis=1).cumsum()[:-1])
    for space, dual in zip(spaces, duals, strict=True):
        yield _Images(*(np.trace(dual @ x @ space)[None] / len(dual) for x in blocks)), space @ dual


def _invariant_space(matrix: np.ndarray, value: complex, count: int) -> np.ndarray:
    """Orthonormal columns, for the `count` eigenvalues that lie nearest to this value."""
    from scipy.linalg import schur

    if count == len(matrix):
        return np.eye(count)
    radius = np.sort(np.abs(np.linalg.eigvals(matrix) - value))[count - 1 : count + 1].mean()
    return schur(matrix, "complex", sort=lambda x: abs(x - value) < radius)[1][:, :count]


def _charges(row: Row, ring: Ring, values: _Images) -> np.ndarray:
    """[state, 2]. A block of one sublattice knows them only up to the partner."""
    g, is_whole = row.model.coxeter, all(ring.heights)
    over, under = values.over.real, values.under.real
    if not is_whole:
        over = np.sqrt(over.clip(0))
        under = np.sqrt(under.clip(0)) * np.where(values.both.real < -_NOT_ZERO, -1, 1)
    found = np.rint(np.arccos(np.stack([over, under], axis=1) / 2) * g / np.pi).astype(int)
    is_second = list(row.layout.blocks.values()).index(ring) == 1
    return np.array([partner(g, tuple(x)) for x in found]) if is_second else found


class Labelled(NamedTuple):
    spins: np.ndarray
    charges: np.ndarray
    momenta: np.ndarray
    vectors: np.ndarray  # [copy, state]


def _jordan_space(row: Row, ring: Ring, vectors: np.ndarray) -> np.ndarray:
    """The whole invariant space of a level that has fewer eigenvectors than copies."""
    own = BlockedSector(RingNetwork(ring, row.model.fusion))
    if own.dim > _LARGEST_JORDAN:
        raise TooLargeError(
            "a level lies in a Jordan block, whose spins and charges need the dense matrix: ask "
            "for fewer levels"
        )
    matrix, vector = _applied(own, row.angles, np.eye(own.dim)), vectors[:, 0]
    return _invariant_space(matrix, np.vdot(vector, matrix @ vector), vectors.shape[1])


def _of_level(row: Row, ring: Ring, vectors: np.ndarray, images: _Images) -> Labelled:
    span, found = vectors, []
    if np.linalg.matrix_rank(vectors, _INDEPENDENT) < vectors.shape[1]:
        images = _images(row, ring, span := _jordan_space(row, ring, vectors))
    for values, projector in _common_spaces(span, images):
        count = round(np.trace(projector).real)
        projected = projector @ np.linalg.lstsq(span, vectors)[0]
        states, lengths, _ = np.linalg.svd(span @ projected, full_matrices=False)
        repeated = np.arange(count) % (lengths > _INDEPENDENT * lengths[0]).sum()
        spin = spins_from(row, *values[:3])
        momentum = momenta_from(row, spin, np.angle(values.forward))
        labels = spin[0], _charges(row, ring, values)[0], momentum[0]
        found += [(*labels, x) for x in states.T[repeated]]
    spins, charges, momenta, states = map(np.array, zip(*found, strict=True))
    key = np.round(spins, 6)
    order = np.lexsort((np.abs(momenta) > np.pi / 2, *charges.T[::-1], -key, np.abs(key)))
    return Labelled(spins[order], charges[order], momenta[order], states[order])


def labelled_levels(row: Row, block: int, levels: list[np.ndarray]) -> Iterator[Labelled]:
    """For each level of one block, its copies [copy, state] resolved by their spins and charges."""
    ring = list(row.layout.blocks.values())[block]
    assert isinstance(ring, Ring)
    width = max(_ENTRIES_AT_ONCE // max(x.size for x in levels), 1)
    for start in range(0, len(levels), width):
        some = levels[start : start + width]
        stops = np.cumsum([len(x) for x in some])[:-1]
        images = [np.split(x, stops, axis=1) for x in _images(row, ring, np.vstack(some).T)]
        for vectors, *own in zip(some, *images, strict=True):
            yield _of_level(row, ring, vectors.T, _Images(*own))
