"""The energies of the levels at one size, under the transfer matrix and under its Hamiltonian."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnlattice.analysis.spectra import checked_settings, energy_part, gap_unit, make_job
from tnlattice.eigen.levels import Job, evaluate
from tnlattice.transfer.operators import Hamiltonian, Operator


class Sample(NamedTuple):
    ground_energy: float
    gaps: np.ndarray  # [level, charge]; NaN for a level that is missing or zero
    signs: np.ndarray


def sampling_job(operator: Operator, levels: int, both_charges: bool) -> Job:
    return make_job(operator, checked_settings(levels), vectors=both_charges)


def _chain_gaps(operator: Operator, vectors: np.ndarray) -> np.ndarray:
    """The Hamiltonian commutes with the transfer matrix, so one application gives each energy."""
    chain = Hamiltonian._from(
        replace(operator._structure, method="hamiltonian"), (None, None, *operator._leaves[2:])
    )
    energies, start = np.zeros(len(vectors)), 0
    for sector in chain._sectors:
        part = vectors[:, start : start + sector.dim]
        start += sector.dim
        with np.errstate(all="ignore"):
            weights = sector.prepare(chain._theta, np)
        members = np.flatnonzero(part.any(axis=1))
        if not len(members):
            continue
        for batch in np.array_split(members, max(1, min(len(members), part.size // 10**5))):
            energies[batch] = (
                part[batch].conj() * sector.apply(weights.arrays, part[batch].T, np).T
            ).sum(axis=1).real * 2.0**weights.exponent
    return (energies - energies[0]) / gap_unit(chain)


def sample(operator: Operator, levels: int, both_charges: bool) -> Sample:
    found = evaluate(sampling_job(operator, levels, both_charges), operator._theta)
    energies = energy_part(operator, found.values)
    charges = [(energies - energies[0]) / gap_unit(operator)]
    if both_charges:
        charges.append(_chain_gaps(operator, np.asarray(found.vectors)))
    gaps = np.full((levels, len(charges)), np.nan)
    present = np.flatnonzero(np.isfinite(energies))
    gaps[present] = np.transpose(charges)[present]
    return Sample(energies[0], gaps, np.sign(found.values.eigenvalue.real).astype(int))
