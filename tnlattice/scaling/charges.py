"""The energies of the levels at one size, under the transfer matrix and under its Hamiltonian."""

from typing import NamedTuple

import numpy as np

from tnlattice.lattice.rows import Row
from tnlattice.solvers.choice import solve
from tnlattice.solvers.protocol import Problem
from tnlattice.solvers.registry import KRYLOV
from tnlattice.transfer.sectors import sectors_of

_BATCH_ENTRIES = 10**5


class Sample(NamedTuple):
    ground_energy: float
    gaps: np.ndarray  # [level, charge]; NaN for a level that is missing or zero
    signs: np.ndarray


def _chain_gaps(chain: Row, vectors: np.ndarray) -> np.ndarray:
    """The Hamiltonian commutes with the transfer matrix, so one application gives each energy."""
    energies, start = np.zeros(len(vectors)), 0
    for sector in sectors_of(chain.layout):
        part = vectors[:, start : start + sector.dim]
        start += sector.dim
        with np.errstate(all="ignore"):
            weights = sector.prepare(chain.angles.flat(), np)
        members = np.flatnonzero(part.any(axis=1))
        if not len(members):
            continue
        for batch in np.array_split(members, np.clip(part.size // _BATCH_ENTRIES, 1, len(members))):
            images = sector.apply(weights.arrays, part[batch].T, np).T * 2.0**weights.exponent
            energies[batch] = (part[batch].conj() * images).sum(axis=1).real
    return (energies - energies[0]) / chain.gap_unit()


def sample(problem: Problem) -> Sample:
    """With `problem.vectors` it has both charges."""
    found, row = solve(problem, KRYLOV.name).found, problem.row
    charges = [found.gaps / row.gap_unit()]
    if problem.vectors:
        charges.append(_chain_gaps(row.chain(), np.asarray(found.vectors)))
    gaps = np.full((problem.levels, len(charges)), np.nan)
    present = np.flatnonzero(np.isfinite(found.energies))
    gaps[present] = np.transpose(charges)[present]
    return Sample(float(found.energies[0]), gaps, np.sign(found.eigenvalues.real).astype(int))
