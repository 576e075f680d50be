"""The conformal spin of a ring's level, from its eigenvalues at u = 0 and u = λ."""

import numpy as np

from tnlattice.lattice.inversion import log_share, ring_centre, ring_share, root_offsets, shifts
from tnlattice.lattice.rows import Row

_ROUNDING = 1e-7  # of an eigenvalue or its phase, with room for a Jordan block


def tilt(row: Row) -> float:
    """v of a ring's transfer matrix. A Hamiltonian orders towers as the isotropic row does."""
    return (
        0.0 if row.is_chain or not row.is_ring else float(row.angles.u.real) / row.model.lam - 0.5
    )


def leading_plateau(row: Row, level: int, theta: complex) -> float:
    """A real θ on the plateau whose tower leads. Off v = 0 it can lie beyond the nearest pole."""
    g, p, v = row.model.coxeter, row.model.fusion, tilt(row)
    poles = np.outer([1, -1], shifts(g, level, p)).ravel()
    steps = (poles - theta.real + g / 2) % g - g / 2
    plateaus = [theta.real, *(theta.real + 2 * steps[np.abs(steps) < min(abs(v), 0.5)]).tolist()]
    return max(plateaus, key=lambda x: log_share(g, ring_share(g, level, p, theta, x), v).real)


def _turn(row: Row, level: int, theta: complex, plateau: float) -> float:
    """What a column adds to twice the momentum of every level of one tower."""
    g = row.model.coxeter
    share = ring_share(g, level, row.model.fusion, theta, plateau)
    return (log_share(g, share, -0.5) - log_share(g, share, 0.5)).imag


def turn_of_tower(row: Row, level: int, theta: complex, plateau: float) -> float:
    """Against the leading tower. For that one it is exactly zero, as N multiplies it."""
    g, p, leading = row.model.coxeter, row.model.fusion, leading_plateau(row, level, theta)
    if np.allclose(root_offsets(g, level, p, plateau), root_offsets(g, level, p, leading)):
        return 0.0
    return _turn(row, level, theta, plateau) - _turn(row, level, theta, leading)


def reduced_spins(row: Row, turns: np.ndarray) -> np.ndarray:
    """From twice the momentum, less the seam's own. So the primaries at 0 and at π are alike."""
    reduced = np.angle(np.exp(1j * turns))
    # Twice the momentum cannot tell N/4 from −N/4, and the momentum itself can.
    is_tie = np.abs(reduced) > np.pi - _ROUNDING
    spins = (
        np.where(is_tie, np.copysign(reduced, np.sin(turns / 2)), reduced) * row.size / (4 * np.pi)
    )
    return spins if row.has_seam else np.round(2 * spins) / 2 + 0.0


def spins_from(row: Row, forward: np.ndarray, back: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """From the eigenvalues at u = 0, λ and λ/2. The last has the phase of the primary."""
    middle = np.where(np.abs(middle) > _ROUNDING * np.abs(forward), middle, 1)
    # The cut of each angle lies just off the real axis, where rounding does not decide.
    nudge = np.exp(1j * _ROUNDING)
    turns = np.angle(forward / middle * nudge) + np.angle(middle / back / nudge)
    for level, xi in row.ring.columns(row.angles):
        theta = ring_centre(row.model, level, xi)
        turns = turns - _turn(row, level, theta, leading_plateau(row, level, theta))
    return reduced_spins(row, turns)
