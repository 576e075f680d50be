"""The conformal spin of each level of a ring, from its momentum."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from tnlattice._errors import InputError
from tnlattice.lattice.rows import Charge, GivenAngles, Row
from tnlattice.solvers.choice import solve
from tnlattice.solvers.protocol import Found, Problem
from tnlattice.solvers.registry import AUTO
from tnlattice.spectra.observables import listed_copies, require_states
from tnlattice.transfer.matrix import Matrix
from tnlattice.transfer.sectors import sectors_of

_NEW_DIRECTION = 1e-5


def _shifted(row: Row, vectors: np.ndarray) -> np.ndarray:
    """[state, vector]. The row at u = 0 moves every height on by one face."""
    sectors = sectors_of(replace(row.layout, charge=Charge.TRANSFER))
    at_zero, images = Row(row.layout, GivenAngles(u=0.0)).angles.flat(), []
    parts = np.split(vectors, np.cumsum([x.dim for x in sectors])[:-1])
    for sector, part in zip(sectors, parts, strict=True):
        weights = sector.prepare(at_zero, np)
        images.append(sector.apply(weights.arrays, part, np) * 2.0**weights.exponent)
    return np.concatenate(images)


def _level_spins(row: Row, vectors: np.ndarray) -> np.ndarray:
    """Of the smallest space that holds these copies and that the shift keeps."""
    span = vectors
    while True:
        image = _shifted(row, span)
        wider = scipy.linalg.orth(np.hstack([span, image]), _NEW_DIRECTION)
        if wider.shape[1] <= span.shape[1]:
            break
        span = wider
    phases = np.linalg.eigvals(np.linalg.lstsq(span, image)[0])
    # The primaries sit at the momentum 0 or π, which squaring the phase makes alike.
    spins = np.round(np.angle(phases**2) * row.size / (2 * np.pi)) / 2 + 0.0
    return spins[np.lexsort((-spins, np.abs(spins)))]


def spins(matrix: Matrix, found: Found) -> np.ndarray:
    row = matrix.row
    if not row.is_ring or row.layout.level != row.model.fusion:
        raise InputError("only a ring with rows of level p has spins: use tn.Periodic")
    require_states(found._replace(vectors=np.zeros(0)))
    if found.vectors is None:
        again = solve(Problem(row, len(found.energies), vectors=True), AUTO).found
        found = found._replace(vectors=again.vectors)
    table, vectors = np.zeros(len(found.energies)), np.asarray(found.vectors)
    for members in np.unique(listed_copies(row, found), axis=0):
        table[members] = _level_spins(row, vectors[members].T)[: members.sum()]
    return table
