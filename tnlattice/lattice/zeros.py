"""The zeros of an eigenvalue in one period, from its values.

Without the sines that all states share, it is a polynomial in e^(2iλv), and on a strip in cos 2λv.
Its values at guesses for the zeros give a matrix whose eigenvalues are better guesses, as in
Fortune's method. That stays well-conditioned, where the coefficients would not be.
"""

from collections.abc import Callable

import numpy as np

from tnlattice._errors import ConvergenceError
from tnlattice.lattice.blocks import Ring
from tnlattice.lattice.inversion import centre, common_shifts, shifts
from tnlattice.lattice.rows import Row

Logarithm = Callable[[np.ndarray], np.ndarray]  # of that polynomial, at points v
ACCURACY = 1e-6  # of a zero, over λ
_MOST_ROUNDS, _SETTLED, _NEAR = 30, 1e-9, 1e-4
# Over g, beyond the zeros of the bulk. Further out a zero cannot be told from one at infinity.
_FARTHEST = 1.5


def _columns(row: Row, block: int) -> list[tuple[int, complex, int]]:
    """The level and θ of each kind of column, with its number. A ring has the mirror images."""
    own, angles = list(row.layout.blocks.values())[block], row.angles
    placed = (
        own.columns(angles)
        if isinstance(own, Ring)
        else [y for x in own.columns(angles) for y in x]
    )
    kinds = [(row.model.fusion, 0.0, row.size), *((k, xi, 1) for k, xi in placed)]
    return [(k, -centre(row.model, k, xi, angles.mu), n) for k, xi, n in kinds]


def as_u(row: Row, v: np.ndarray) -> np.ndarray:
    return row.model.lam * v + (row.angles.mu - (row.layout.level - 1) * row.model.lam) / 2


def log_common(row: Row, block: int, v: np.ndarray) -> np.ndarray:
    """Of the sines that divide a whole face."""
    g, lam, total = row.model.coxeter, row.model.lam, np.zeros(len(v), complex)
    for k, theta, count in _columns(row, block):
        half = common_shifts(g, k, row.layout.level)[:, None] + 0.5
        for side in (1,) if row.is_ring else (1, -1):
            total += count * np.log(np.sin(lam * (half + theta + side * v))).sum(axis=0)
    return total


def degree(row: Row, block: int) -> int:
    """The number of zeros in one period; on a strip, of their pairs ±v."""
    g, q = row.model.coxeter, row.layout.level
    return sum(count * len(shifts(g, k, q)) for k, _, count in _columns(row, block))


def _guesses(row: Row, count: int) -> np.ndarray:
    """The bulk's zeros lie near the lines Re v = ±t/2, with the density 1/cosh πx."""
    lines = shifts(row.model.coxeter, row.model.fusion, row.layout.level)
    lines = np.append(lines, -lines if row.is_ring else [])
    x = np.log(np.tan(np.pi / 2 * (np.arange(count) + 0.4) / count)) / np.pi
    return np.resize(lines if len(lines) else 1.0, count) + 0.01 + 1j * x


def in_period(row: Row, v: np.ndarray) -> np.ndarray:
    """Sorted, in the period that holds the strips about v = 0 and v = g/2."""
    g = row.model.coxeter
    v = v - g * np.floor((v.real + g / 4 + 0.1) / g)
    return v[np.lexsort((v.imag, np.round(v.real, 1)))]


@np.errstate(all="ignore")
def zeros_of(
    row: Row, block: int, logarithm: Logarithm, known: np.ndarray | None = None
) -> np.ndarray:
    """As values of v. The factors of any `known` zeros have been left out of the logarithm."""
    known = np.zeros(0) if known is None else known
    lam, count = row.model.lam, degree(row, block) - len(known) // (2 - row.is_ring)
    bound = np.log(4 * row.size) / np.pi + _FARTHEST * row.model.coxeter
    # In ω = 1/(z − z₀), a zero at infinity is like any other. v₀ is no special point.
    variable = (lambda v: np.exp(2j * lam * v)) if row.is_ring else (lambda v: np.cos(2 * lam * v))
    origin = np.array([0.23 + 0.11j])

    def from_omega(omega: np.ndarray) -> np.ndarray:
        z = variable(origin) + 1 / omega
        v = (np.log(z) / 1j if row.is_ring else np.arccos(z)) / (2 * lam)
        return np.where(
            np.abs(v.imag) < 2 * bound, v, np.arange(count) / count + 2j * bound * np.sign(v.imag)
        )

    v, step = _guesses(row, count), np.inf if count else 0
    for _ in range(_MOST_ROUNDS if count else 0):
        omega, points = 1 / (variable(v) - variable(origin)), np.append(v, origin)
        logs = logarithm(points) + row.is_ring * 1j * lam * count * points
        apart = np.log(omega[:, None] - omega + np.eye(count)).sum(axis=1)
        corrections = np.exp(logs[:-1] - logs[-1] + count * np.log(omega) - apart)
        if not np.isfinite(corrections).all():
            v = v + 1e-9 * np.exp(1j * np.arange(count))  # off a removable singularity
            continue
        steps = np.abs(corrections / omega**2 * 2e-4 / (variable(v + 1e-4) - variable(v - 1e-4)))
        last = step
        step = max(steps[np.abs(v.imag) < bound].max(initial=0), np.abs(corrections).max())
        if step < _SETTLED or last / 2 < step < _NEAR:  # the second is the floor that rounding sets
            break
        v = from_omega(np.linalg.eigvals(np.diag(omega) - corrections[:, None]))
    if not step < ACCURACY:
        raise ConvergenceError("the zeros of this eigenvalue do not settle", "try another size")
    v = v[np.abs(v.imag) < bound]
    return in_period(row, np.concatenate([known, v, [] if row.is_ring else -v]))
