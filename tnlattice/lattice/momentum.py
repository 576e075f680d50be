"""The conformal spin of a ring's level, from its eigenvalues at u = 0 and u = λ."""

import numpy as np

from tnlattice.lattice.inversion import log_share, ring_centre, ring_share, root_offsets, shifts
from tnlattice.lattice.rows import Row


def tilt(row: Row) -> float:
    """v of a ring's transfer matrix. A Hamiltonian orders towers as the isotropic row does."""
    return (
        0.0 if row.is_chain or not row.is_ring else float(row.angles.u.real) / row.model.lam - 0.5
    )


def leading_home(row: Row, level: int, theta: complex) -> float:
    """A real θ on the plateau whose tower leads. Off v = 0 it can lie beyond the nearest pole."""
    g, p, v = row.model.coxeter, row.model.fusion, tilt(row)
    poles = np.outer([1, -1], shifts(g, level, p)).ravel()
    steps = (poles - theta.real + g / 2) % g - g / 2
    homes = [theta.real, *(theta.real + 2 * steps[np.abs(steps) < min(abs(v), 0.5)]).tolist()]
    return max(homes, key=lambda x: log_share(g, ring_share(g, level, p, theta, x), v).real)


def _turn(row: Row, level: int, theta: complex, home: float) -> float:
    """What a column adds to twice the momentum of every level of one tower."""
    g = row.model.coxeter
    share = ring_share(g, level, row.model.fusion, theta, home)
    return (log_share(g, share, -0.5) - log_share(g, share, 0.5)).imag


def turn_of_tower(row: Row, level: int, theta: complex, home: float) -> float:
    """Against the leading tower. For that one it is exactly zero, as N multiplies it."""
    g, p, leading = row.model.coxeter, row.model.fusion, leading_home(row, level, theta)
    if np.allclose(root_offsets(g, level, p, home), root_offsets(g, level, p, leading)):
        return 0.0
    return _turn(row, level, theta, home) - _turn(row, level, theta, leading)


def reduced_spins(row: Row, turns: np.ndarray) -> np.ndarray:
    """From twice the momentum, less the seam's own. So the primaries at 0 and at π are alike."""
    spins = np.angle(np.exp(1j * turns)) * row.size / (4 * np.pi)
    if row.has_seam:
        return spins
    spins = np.round(2 * spins) / 2 + 0.0
    return np.where(4 * spins == -row.size, -spins, spins)


def spins_from(row: Row, forward: np.ndarray, back: np.ndarray) -> np.ndarray:
    """From the eigenvalues at u = 0 and at u = λ."""
    turns = np.angle(forward / back)
    for level, xi in row.ring.columns(row.angles):
        theta = ring_centre(row.model, level, xi)
        turns = turns - _turn(row, level, theta, leading_home(row, level, theta))
    return reduced_spins(row, turns)
