"""The conformal spin of a ring's level, from its eigenvalues at u = 0 and u = λ."""

import numpy as np

from tnlattice.lattice.inversion import log_share, ring_centre, ring_share
from tnlattice.lattice.rows import Row


def reduced_spins(row: Row, turns: np.ndarray) -> np.ndarray:
    """From twice the momentum, less the seam's own. So the primaries at 0 and at π are alike."""
    spins = np.angle(np.exp(1j * turns)) * row.size / (4 * np.pi)
    if row.has_seam:
        return spins
    spins = np.round(2 * spins) / 2 + 0.0
    return np.where(4 * spins == -row.size, -spins, spins)


def spins_from(row: Row, forward: np.ndarray, back: np.ndarray) -> np.ndarray:
    """A seam's columns turn every level by one phase, which the inversion relation gives."""
    model, turns = row.model, np.angle(forward / back)
    for level, xi in row.ring.columns(row.angles):
        theta = ring_centre(model, level, xi)
        share = ring_share(model.coxeter, level, model.fusion, theta, theta.real)
        turns = (
            turns
            - (log_share(model.coxeter, share, -0.5) - log_share(model.coxeter, share, 0.5)).imag
        )
    return reduced_spins(row, turns)
