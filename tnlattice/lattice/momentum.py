"""The momentum and the spin of a ring's level, from its eigenvalues at u = 0 and u = λ."""

from collections.abc import Iterator

import numpy as np

from tnlattice.lattice.inversion import log_share, ring_centre, ring_share, root_offsets, shifts
from tnlattice.lattice.rows import Row

_ROUNDING = 1e-7  # of an eigenvalue or its phase, with room for a Jordan block
_ON_BRANCH = 1e-3  # how near to 0 or π a momentum must lie, once the spin is taken out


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


def _leading_columns(row: Row) -> Iterator[tuple[int, complex, float]]:
    """The level, θ and leading plateau of each column of the seam."""
    for level, xi in row.ring.columns(row.angles):
        theta = ring_centre(row.model, level, xi)
        yield level, theta, leading_plateau(row, level, theta)


def column_phase(row: Row, level: int, theta: complex, plateau: float) -> float:
    """Of a column's share in every eigenvalue of one tower, at u = 0."""
    g = row.model.coxeter
    return log_share(g, ring_share(g, level, row.model.fusion, theta, plateau), -0.5).imag


def _seam_phase(row: Row) -> float:
    """The inversion relation leaves its sign open. This one has no jump at u = −i∞ from a braid."""
    g, p, total = row.model.coxeter, row.model.fusion, np.pi * row.ring.braid * row.model.fusion
    for level, theta, plateau in _leading_columns(row):
        offsets = root_offsets(g, level, p, plateau)
        excess = round(offsets.sum() / g) - len(offsets) // 2
        flips = (excess + 1) // 2 + level * p - min(level, p)
        total += column_phase(row, level, theta, plateau) + np.pi * flips
    return total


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
    return reduced_spins(row, turns - sum(_turn(row, *x) for x in _leading_columns(row)))


def momenta_from(row: Row, spins: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """From the phases of the eigenvalues at u = 0. The spins have the digits, and these add 0 or π.

    A level whose phase fits neither, as where the row at u = 0 is singular, gets NaN.
    """
    small = 2 * np.pi * spins / float(row.size)
    rest = phases - _seam_phase(row) - small
    # Rounding must not take π to −π.
    beside_pi = np.where(small > _ROUNDING / float(row.size), small - np.pi, small + np.pi)
    momenta = np.where(np.cos(rest) > 0, small, np.minimum(beside_pi, np.pi))
    momenta = np.where(momenta > -np.pi, momenta, np.pi)
    return np.where(np.abs(np.sin(rest)) < _ON_BRANCH, momenta, np.nan)
