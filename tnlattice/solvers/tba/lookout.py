"""Find the zeros that come towards the strip from outside. They are zeros of 1 + y near real x."""

from collections.abc import Iterator

import numpy as np

from tnlattice.solvers.tba.equations import LostError, Solved
from tnlattice.solvers.tba.zeros import FOLLOWED_WITHIN, depth

# A zero at the distance δ bends L by 2/δ², less what its surroundings take back.
_TELLING_CURVATURE = 7.0
# A dip that is narrower than this must have a zero to show for it.
_UNRESOLVED = 0.2
_HIDDEN_BY_ROUNDING = -27.0  # below this L, rounding has false zeros of its own
_NEWTON_STEPS = 12


def _dips(solved: Solved, q: int) -> Iterator[tuple[complex, float]]:
    """For each sharp dip of L, a guess of x and L there."""
    grid = solved.system.grid
    log = solved.functions[q].log[: grid.inner]
    curvature = np.diff(np.append(log[0], log), 2) / grid.step**2
    around = np.pad(curvature, 1)
    for n in np.flatnonzero(
        (curvature > _TELLING_CURVATURE) & (curvature >= around[:-2]) & (curvature > around[2:])
    ):
        distance = min(np.sqrt(2 / curvature[n]), FOLLOWED_WITHIN)
        yield complex(grid.x[n] * (n > 0) + 0.02, distance), log[n]


def _polished(solved: Solved, q: int, guess: complex, known: np.ndarray) -> complex | None:
    """Newton's method in c², with the zeros that are `known` divided out. Gives the outer c."""
    system = solved.system
    sources, square = system.sources(q, solved.zeros), -(np.sinh(np.pi * guess) ** 2)
    for _ in range(_NEWTON_STEPS):
        c = -np.sqrt(square)
        c = complex(c.real, abs(c.imag))
        if not depth(c) > -0.45:
            return None
        below = system.below(q, solved.functions, sources, np.array([c]))
        minus_y = np.exp(system.log_minus_y(q, below)[0])
        slope = minus_y * below.by_own[0] / (2 * c) / (minus_y - 1) - (1 / (c**2 - known**2)).sum()
        square = c**2 - 1 / slope
        if abs(1 / slope) < 1e-4 * abs(square) and abs(minus_y - 1) < 0.1:  # and so no pole
            is_single = square.real > 0 and abs(square.imag) < 1e-3 * square.real
            return complex(-np.sqrt(square.real)) if is_single else c
    return None


def approaching_zeros(solved: Solved, q: int, closest: float) -> list[complex]:
    """c of each one that is near and not yet followed; one of each conjugate pair.

    One that is first seen within `closest` of the strip may have crossed its edge already.
    """
    own, found = solved.zeros[q], []
    known = np.concatenate([own.near(), np.exp(own.real)])
    for guess, log in _dips(solved, q):
        c = _polished(solved, q, guess, known) if log > _HIDDEN_BY_ROUNDING else None
        is_too_close = guess.imag < _UNRESOLVED if c is None else depth(c) > -closest
        if is_too_close:
            raise LostError(f"a zero reaches the strip unseen at N = {solved.system.size:.4g}")
        if c is not None and depth(c) > -FOLLOWED_WITHIN:
            found.append(c)
            known = np.append(known, [c, c.conjugate()] if c.imag else [c])
    return found
