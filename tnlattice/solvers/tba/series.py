"""The tail of a state in which some 1 + y_q tends to zero.

The integral equations give such a tail as a difference far below the error of any grid. But with
w = exp(−2λ(x − X)), where X is the bulk's edge, every choice of the α_k in

    θ_q(w) = (q + 1)sλ + Σ α_k sin(k(q + 1)λ) w^k,
    1 + y_q = |sin θ_q(w e^{iλ}) / sin θ_0(w e^{i(q + 1)λ})|²

solves the Y-system exactly, so the α_k are the unknowns of the tail. Those with k ≡ 0 or ±s
modulo g change nothing, and are left out.

Where (q + 1)s is a multiple of g, zeros of the eigenvalue pass through infinity as N grows. These
*far* zeros are the smallest roots w_n of θ_q − θ_q(0). They give the eigenvalue the factor
F = Π (1 − w_n/w(x))(1 − w_n/w(−x)), and 1 + y_q the factor G = F(x + i/2) F(x − i/2).
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.grid import bulk_edge

# Higher terms are too loosely fixed to say where the series converges.
_TELLING_DEGREE = 3


class Series(NamedTuple):
    """Levels are counted from 0, so that the level q has the index q − 1."""

    coxeter: int
    s: int
    amplitudes: np.ndarray  # the α_k
    far_counts: tuple[int, ...]  # of each level

    @property
    def degrees(self) -> np.ndarray:
        k = np.arange(1, 1 + self.coxeter * len(self.amplitudes))
        is_free = (k % self.coxeter) * ((k + self.s) % self.coxeter) * ((k - self.s) % self.coxeter)
        return k[is_free != 0][: len(self.amplitudes)]

    @property
    def decaying(self) -> list[int]:
        return [q for q in range(self.coxeter - 3) if (q + 2) * self.s % self.coxeter == 0]

    def up_to(self, degree: int) -> "Series":
        padded = self._replace(amplitudes=np.pad(self.amplitudes, (0, degree)))
        return self._replace(amplitudes=padded.amplitudes[padded.degrees <= degree])

    def converges_from(self, size: float) -> float:
        """An estimate of the x beyond which it does."""
        k = self.degrees[self.degrees <= _TELLING_DEGREE]
        leads = np.log(k * np.abs(self.amplitudes[: len(k)]) + 1e-300) / k
        return bulk_edge(size) + leads.max() * self.coxeter / (2 * np.pi)


class Logarithm(NamedTuple):
    value: np.ndarray  # […, point]
    by_series: np.ndarray  # […, point, term]: its derivative in the amplitudes


class _Roots(NamedTuple):
    w: np.ndarray
    by_series: np.ndarray  # [root, term]


class Tail:
    """A series at one size."""

    def __init__(self, series: Series, size: float) -> None:
        g, self.series, self._edge = series.coxeter, series, bulk_edge(size)
        self._lam, self._degrees = math.pi / g, series.degrees
        self._rungs = np.arange(1, g - 1)  # q + 1, from q = 0
        multiples = self._rungs[:, None] * self._degrees
        self._sines = np.sin(self._lam * multiples) * (multiples % g != 0)
        self._limits = self._lam * (self._rungs * series.s % g)

    def w(self, x: np.ndarray | float) -> np.ndarray:
        return np.exp(-2 * self._lam * (x - self._edge))

    def x(self, w: np.ndarray) -> np.ndarray:
        return self._edge - np.log(w + 1e-300 + 0j) / (2 * self._lam)

    def logs(self, x: np.ndarray) -> Logarithm:
        """ln(1 + y) of every level."""
        powers, turn = self.w(x)[:, None] ** self._degrees, 1j * self._lam * self._degrees
        above = self._sines[1:] * np.exp(turn), self._limits[1:, None]
        below = self._sines[0] * np.exp(turn * self._rungs[1:, None]), self._limits[0]
        parts = []
        for weights, limits in (above, below):
            angles = limits + (weights * self.series.amplitudes) @ powers.T
            slopes = (weights[:, None] / np.tan(angles)[..., None]).real * powers
            parts.append(Logarithm(np.log(np.abs(np.sin(angles))), slopes))
        return Logarithm(*(2 * (first - second) for first, second in zip(*parts, strict=True)))

    def _polynomial(self, q: int) -> np.ndarray:
        """θ/w of a level that decays, from the highest power down."""
        coefficients = np.zeros(self._degrees[-1])
        coefficients[-self._degrees] = self._sines[q + 1] * self.series.amplitudes
        return coefficients

    def roots(self, q: int) -> np.ndarray:
        """Those in w of a level that decays, the smallest first."""
        roots = np.roots(self._polynomial(q)) + 0j
        return roots[np.argsort(np.abs(roots))]

    @cached_property
    def _far_roots(self) -> dict[int, _Roots]:
        found = {}
        for q in np.flatnonzero(self.series.far_counts).tolist():
            w = self.roots(q)[: self.series.far_counts[q], None]
            slopes = np.polyval(np.polyder(self._polynomial(q)), w)
            found[q] = _Roots(w[:, 0], -self._sines[q + 1] * w ** (self._degrees - 1) / slopes)
        return found

    def far_zeros(self, levels: Sequence[int]) -> np.ndarray:
        """Their w."""
        return np.concatenate([[], *(x.w for q, x in self._far_roots.items() if q in levels)])

    def far_factor(self, levels: Sequence[int], x: np.ndarray) -> tuple[Logarithm, np.ndarray]:
        """ln F of these levels together, and its derivative in x."""
        roots, value, by_roots, by_x = self.far_zeros(levels), 0j * x, 0j * x[:, None], 0j * x
        for side in (1, -1):
            inverse = 1 / self.w(side * x)[:, None]
            factors = 1 - roots * inverse + 0j
            value, by_roots = value + np.log(factors).sum(axis=1), by_roots - inverse / factors
            by_x = by_x + 2 * self._lam * side * (1 - 1 / factors).sum(axis=1)
        slopes = [x.by_series for q, x in self._far_roots.items() if q in levels]
        by_series = by_roots @ np.vstack([np.zeros((0, len(self._degrees))), *slopes])
        return Logarithm(value, by_series), by_x

    def log_g(self, q: int, x: np.ndarray) -> Logarithm:
        half, _ = self.far_factor([q], x + 0.5j)
        return Logarithm(2 * half.value.real, 2 * half.by_series.real)
