"""Samples of a state's eigenvalue under the rows of one level, and the zeros that they show."""

from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.energies import shifts_of
from tnlattice.solvers.tba.fused import FusedRows
from tnlattice.solvers.tba.zeros import FOLLOWED_WITHIN

_VANISHES = 1e-7
_SAMPLES_ON_AXIS, _SAMPLES_ON_EDGE, _IMAGINARY_SAMPLES = 70, 40, 20
# A complex zero bends ln(1 + y) at least so much, and is then read off so many samples.
_TELLING_CURVATURE, _WINDOW = 6.0, 9
_ON_AN_AXIS, _BESIDE_A_REAL_ZERO = 0.05, 0.15


class Profile(NamedTuple):
    """One state under the rows of one level."""

    vanishes: bool  # identically
    at_origin: int  # double zeros of the eigenvalue
    c: np.ndarray  # cosh πx along both axes, from a little beyond the strip
    values: np.ndarray  # the eigenvalue there, with no change of sign at the origin
    x: np.ndarray
    log: np.ndarray  # ln(1 + y) at x
    phases: np.ndarray  # of the eigenvalue at x − i/2


class Sampler:
    """Reads a row on the imaginary x axis, on the real one, and on the strip's edge."""

    def __init__(self, rows: FusedRows, size: int) -> None:
        self.rows, self.model, lam = rows, rows.model, rows.model.lam
        reach = np.log(size) / np.pi + 4 / lam
        self.imaginary = np.linspace(0.5 + FOLLOWED_WITHIN, 0.015, _IMAGINARY_SAMPLES)
        self.real = 0.25 * np.sinh(np.linspace(0.05, np.arcsinh(4 * reach), _SAMPLES_ON_AXIS))
        self.edge = 0.6 * np.sinh(np.linspace(0.03, np.arcsinh(reach / 0.6), _SAMPLES_ON_EDGE))

    def profiles(self, level: int, vectors: np.ndarray) -> list[Profile]:
        model, shifts = self.model, shifts_of(self.model, self.rows.columns, level)
        lines = [self.imaginary, 1j * self.real, 0.5 + 1j * self.edge, np.array([0, 0.02j, 0.04j])]
        u = (np.concatenate(lines) + (model.fusion - level + 1) / 2) * model.lam
        values = self.rows.eigenvalues(level, u, vectors)
        stops = np.cumsum([len(line) for line in lines])
        imaginary, real, edge, origin = np.split(values, stops[:-1], axis=1)
        scale = self.rows.log_scale(level, 1j * model.lam * self.edge)
        logs = 2 * (np.log(np.abs(edge) + 1e-300) + scale) - shifts.log_inversion(self.edge)
        phases = np.unwrap(np.angle(edge))
        return list(map(self._profile, imaginary.real, real.real, logs, phases, np.abs(origin)))

    def _profile(
        self,
        imaginary: np.ndarray,
        real: np.ndarray,
        log: np.ndarray,
        phases: np.ndarray,
        origin: np.ndarray,
    ) -> Profile:
        at_zero, first, second = origin
        vanishes, order = bool(log[self.edge < 1].max() < 2 * np.log(_VANISHES)), 0
        if not vanishes and at_zero < _VANISHES * second:
            order = max(round(np.log(second / first) / np.log(4)), 1)
        c = np.concatenate([np.cos(np.pi * self.imaginary), np.cosh(np.pi * self.real)])
        values = np.concatenate([imaginary * (-1) ** order, real])
        return Profile(vanishes, order, c, values, self.edge, log, phases)


def _crossings(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where the values change sign, from a cubic through four of them."""
    found = []
    for n in np.flatnonzero(values[:-1] * values[1:] < 0).tolist():
        near = slice(start := min(max(n - 1, 0), len(points) - 4), start + 4)
        between = np.linspace(0, points[n + 1] - points[n], 200)
        cubic = np.linalg.solve(np.vander(points[near] - points[n]), values[near])
        found.append(points[n] + between[np.abs(np.polyval(cubic, between)).argmin()])
    return np.array(found)


def _flattened(values: np.ndarray) -> np.ndarray:
    """The values over a smooth positive envelope, which a cubic could not follow."""
    logs = np.log(np.abs(values) + 1e-300)
    index = np.arange(len(values))
    trend = np.polynomial.Chebyshev.fit(index, logs, 8)(index)
    return np.sign(values) * np.exp(logs - trend)


def zeros_on_axes(profile: Profile, fixed: int) -> np.ndarray:
    """Their c, without the `fixed` ones at c = 0, which could hide a zero beside them."""
    c = profile.c
    # One axis for both: c − 1 below the origin, and ln c above it.
    axis = np.where(c < 1, c - 1, np.log(np.maximum(c, 1)))
    crossings = _crossings(axis, _flattened(profile.values * (1 + 1 / c) ** fixed))
    return np.where(crossings < 0, 1 + crossings, np.exp(crossings))


def _zero_beside(profile: Profile, n: int) -> complex:
    """The x of the zero that is closest to the n-th sample on the edge, from a polynomial."""
    start = np.clip(n - _WINDOW // 2, 0, len(profile.x) - _WINDOW)
    x, log, phases = (y[start : start + _WINDOW] for y in (profile.x, profile.log, profile.phases))
    x, log = x - profile.x[n], log / 2 + 1j * phases
    flat = np.exp(log - np.polyval(np.polyfit(x, log, 1), x))
    roots = np.roots(np.polyfit(x, flat, _WINDOW - 1))
    return profile.x[n] - 0.5j + roots[np.abs(roots).argmin()]


def complex_zeros(profile: Profile, real: np.ndarray) -> list[complex]:
    """The c of one of each pair in or near the strip. `real` holds the x of the real zeros."""
    x, found = profile.x, []
    slopes = np.diff(profile.log) / np.diff(x)
    curvature = np.pad(2 * np.diff(slopes) / (x[2:] - x[:-2]), 2, mode="edge")
    is_dip = (curvature[1:-1] > curvature[:-2]) & (curvature[1:-1] >= curvature[2:])
    for n in np.flatnonzero(is_dip & (curvature[1:-1] > _TELLING_CURVATURE)).tolist():
        zero = _zero_beside(profile, n).conjugate()
        is_known = np.abs(zero - real).min(initial=np.inf) < _BESIDE_A_REAL_ZERO
        if not is_known and zero.real > _ON_AN_AXIS and 0 < zero.imag < 0.5 + FOLLOWED_WITHIN:
            found.append(np.cosh(np.pi * zero))
    return found
