"""The spins and topological charges of a ring's eigenvectors.

A row of level 1 at u = ±i∞ is a loop that passes over or under every column. It commutes with all
rows, and its eigenvalue 2 cos sλ defines a charge. That at −i∞ is the first, and belongs to Δ.
The rows at u = 0 and λ give the momentum.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tnlattice._arrays import Namespace, Scaled
from tnlattice.cft._torus import partner
from tnlattice.lattice.angles import Angles
from tnlattice.lattice.blocks import Ring
from tnlattice.lattice.faces import loop_face
from tnlattice.lattice.momentum import spins_from
from tnlattice.lattice.rows import Row
from tnlattice.transfer.cuts import Cuts
from tnlattice.transfer.networks import RingNetwork
from tnlattice.transfer.plan import layout
from tnlattice.transfer.sectors import BlockedSector

_NEW_DIRECTION = 1e-5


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
    forward, back = (
        _applied(own, angles._replace(u=np.asarray(u)), vectors) for u in (0.0, model.lam)
    )
    return _Images(forward, back, over[is_own], under[is_own], both[is_own])


def _eigenvalues(row: Row, ring: Ring, vectors: np.ndarray) -> _Images:
    """On the smallest space that holds these copies of a level, and that all five rows keep."""
    span = vectors + 0j
    while True:
        images = _images(row, ring, span)
        sizes = [np.linalg.norm(x) for x in images[:2]] + [np.linalg.norm(span)] * 3
        weights = np.sqrt([2, 3, 5, 7, 11]) / np.maximum(
            sizes, 1e-300
        )  # any that no symmetry favours
        mixture = sum(w * x for w, x in zip(weights, images, strict=True))
        wider = scipy.linalg.orth(np.hstack([span / np.linalg.norm(span), mixture]), _NEW_DIRECTION)
        if wider.shape[1] <= span.shape[1]:
            break
        span = wider
    turn = np.linalg.eig(np.linalg.lstsq(span, mixture)[0])[1]
    return _Images(*(np.diag(np.linalg.lstsq(span @ turn, x @ turn)[0]) for x in images))


def _charges(row: Row, ring: Ring, values: _Images) -> np.ndarray:
    """[state, 2]. A block of one sublattice knows them only up to the partner."""
    g, is_whole = row.model.coxeter, all(ring.heights)
    over, under = values.over.real, values.under.real
    if not is_whole:
        over = np.sqrt(over.clip(0))
        under = np.sqrt(under.clip(0)) * np.where(values.both.real < -_NEW_DIRECTION, -1, 1)
    found = np.rint(np.arccos(np.stack([over, under], axis=1) / 2) * g / np.pi).astype(int)
    is_second = list(row.layout.blocks.values()).index(ring) == 1
    return np.array([partner(g, tuple(x)) for x in found]) if is_second else found


def quantum_numbers(row: Row, block: int, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spins and charges for so many copies [copy, state] of one level in one block.

    The copies need not be all, nor have definite numbers: they get the first that the level has.
    """
    ring = list(row.layout.blocks.values())[block]
    assert isinstance(ring, Ring)
    values = _eigenvalues(row, ring, vectors.T)
    spins, charges = spins_from(row, values.forward, values.back), _charges(row, ring, values)
    key = np.round(spins, 6)
    first = np.lexsort((*charges.T[::-1], -key, np.abs(key)))[: len(vectors)]
    return spins[first], charges[first]
