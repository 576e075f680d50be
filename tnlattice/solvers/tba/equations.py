"""The T-system: the equations that one state's eigenvalues obey, under the rows of all levels q.

Write [z] = sin λz and v = ix. A strip is a ring in which each column (k, θ) has a mirror image
(k, −θ). With products over all columns and images, z = v + θ, and t/2 from `shifts`,

    a T_q(v + ½) T_q(v − ½) = f_q + b_q T_{q−1} T_{q+1},        q = 1 … g − 3,

    f_q = Π Π_t [t/2 + z][t/2 − z],     b_q = Π_{k=q} [z] Π_{k=g−2−q} cos λz,     T_0 = T_{g−2} = 1.

On a ring a = 1. On a strip a, f_q and b_q gain [n + 2v][n − 2v], with n = 1, q + 1 and 0.

The unknowns are t_q = T_q / (κ_q^N norm_q). The bulk's own solution κ_q takes the bulk's columns
out of f and b, and leaves the size in one place: the factor (−B)^N of b_p. The norm is any function
that makes t_q of order one.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array, Namespace
from tnlattice.lattice.inversion import root_offsets, shifts
from tnlattice.solvers.tba.tuning import SMALLEST_SINE

Levels = tuple[int, ...]  # of rows. A function of them and of points x gives [level, point]


class Column(NamedTuple):
    level: int
    theta: complex
    home: float  # the real θ at which its tower was seeded
    is_free: bool = False  # whether it was seeded far outside the sea, where it is a free spin


class Terms(NamedTuple):
    """Of the equation for t_q, up to a common factor."""

    a: Array
    f: Array
    b: Array


class Sides(NamedTuple):
    left: Array
    right: Array


class Tame(NamedTuple):
    """For `tameness`: a/f at x ± i/2, b/f of q ± 1, and their products; times all four f."""

    up: Array
    down: Array
    above: Array
    below: Array
    both_sides: Array
    both_levels: Array


def relation(terms: Terms, up: Array, down: Array, above: Array, below: Array) -> Array:
    """The T-system at x, in t_q(x ± i/2) and t_{q±1}(x)."""
    return terms.a * up * down - terms.f - terms.b * above * below


def tameness(w: Tame, own: Array, up: Array, down: Array, above: Array, below: Array) -> Array:
    """The Y-system divided by t_q(x), in t_q(x ± i) and t_{q±2}(x). It holds where t_q = 0 too."""
    linear = w.up * up + w.down * down + w.above * above + w.below * below
    return linear - own * (w.both_sides * up * down - w.both_levels * above * below)


def factorisation(w: Sides, own: Array, above: Array, below: Array, over: Array) -> Array:
    """Where f_q(v) and f_{q+1}(v + ½) both vanish, their two equations multiply to one.

    It holds t_q(v − ½), t_{q+1}(v + 1), t_{q−1}(v) and t_{q+2}(v + ½). The factors t_q(v + ½) and
    t_{q+1}(v) cancel. Without it both could vanish, on a branch that has a pole outside the strip.
    """
    return w.left * own * above - w.right * below * over


def hole_phase(terms: Terms, above: Array, below: Array, xp: Namespace) -> Array:
    """At x = z + i/2, for a zero z of t_p, the right side of the T-system vanishes."""
    return xp.log(-terms.b * above * below / terms.f)


class _Sines(NamedTuple):
    """[level q, t, 1]: λt/2 and [t/2]² for one column, padded to one length."""

    angles: np.ndarray
    squares: np.ndarray
    present: np.ndarray

    def product(self, factors: Array, xp: Namespace) -> Array:
        return xp.where(self.present, factors, 1).prod(axis=1)


@cache
def _sines(g: int, k: int, levels: Levels) -> _Sines:
    halves = [shifts(g, k, q) for q in levels]
    present = np.arange(max(map(len, halves))) < np.array([[len(x)] for x in halves])
    angles = np.zeros((*present.shape, 1))
    angles[present, 0] = np.pi / g * np.concatenate(halves)
    return _Sines(angles, np.sin(angles) ** 2, present[:, :, None])


@cache
def _neighbours(levels: Levels) -> tuple[Levels, np.ndarray, np.ndarray]:
    """Every q ± 1, and where each q + 1 and each q − 1 stands among them."""
    beside = tuple(sorted({q + step for q in levels for step in (1, -1)}))
    above, below = (np.searchsorted(beside, np.add(levels, step)) for step in (1, -1))
    return beside, above, below


@lru_cache(maxsize=1024)
def _sizes_at_centre(g: int, k: int, levels: Levels, theta: float, least: float) -> np.ndarray:
    """|[t/2 + θ][t/2 − θ]|, where no sine counts as smaller than [least]."""
    angles, floor = _sines(g, k, levels).angles, np.sin(np.pi / g * least) ** 4
    pair = [
        floor + (1 - floor) * np.sin(angles + side * np.pi / g * theta) ** 4 for side in (1, -1)
    ]
    return (pair[0] * pair[1]) ** 0.25


@dataclass(frozen=True)
class Chain:
    """All that the equations know of a row. Its size may be any positive number."""

    g: int
    p: int
    size: float
    parity: int  # of the lattice's size, which stays as `size` grows
    columns: tuple[Column, ...]
    bulk: complex = 0.0  # θ of the bulk's columns: (p − μ/λ)/2
    is_strip: bool = True
    anchor: "Chain | None" = None  # a chain close by whose norm this one keeps, for derivatives

    @property
    def lam(self) -> float:
        return np.pi / self.g

    @property
    def nodes(self) -> range:
        return range(1, self.g - 2)

    @property
    def images(self) -> tuple[int, ...]:
        return (1, -1) if self.is_strip else (1,)

    @cached_property
    def edge(self) -> float:
        """Where the sea ends: B^N is 1 far out, 1/e here, and nothing further in."""
        chain = self.anchor or self
        weight = abs(sum(np.exp(1j * np.pi * image * chain.bulk) for image in self.images))
        return float(np.log(2 * self.size * weight) / np.pi)

    @cached_property
    def centres(self) -> list[float]:
        """Where each column and image stands on the real axis of x."""
        columns = (self.anchor or self).columns
        return [-image * x.theta.imag for x in columns for image in self.images]

    @property
    def is_real(self) -> bool:
        """Whether the equations keep their form under complex conjugation."""
        return not self.bulk.imag and all(
            x.theta.real % (self.g / 2) == 0 or (self.is_strip and not x.theta.imag)
            for x in self.columns
        )

    @property
    def thetas(self) -> np.ndarray:
        """The bulk's, then each column's."""
        return np.array([self.bulk, *(x.theta for x in self.columns)], complex)

    def moved(self, bulk: complex, thetas: list[complex]) -> "Chain":
        columns = tuple(x._replace(theta=y) for x, y in zip(self.columns, thetas, strict=True))
        return replace(self, bulk=bulk, columns=columns)

    @cached_property
    def placed(self) -> list[tuple[Column, int, float]]:
        """Each column and image, with its sign and its centre."""
        pairs = [(x, image) for x in self.columns for image in self.images]
        return [(*pair, centre) for pair, centre in zip(pairs, self.centres, strict=True)]

    def _damping(self, centre: float, x: Array, xp: Namespace) -> Array:
        """Every sine of a column is taken times this, against overflow. It cancels throughout."""
        return xp.exp(-self.lam * xp.abs(x.real - centre))

    def log_damping(self, q: int, x: np.ndarray) -> np.ndarray:
        """Of all that `norm` and T_q are taken times."""
        counts = [len(shifts(self.g, column.level, q)) for column, _, _ in self.placed]
        return -self.lam * np.abs(x.real[..., None] - self.centres) @ np.array(counts, float)

    @cached_property
    def _near_zeros(self) -> list[tuple[complex, float, int]]:
        """Each [z ± v] of f_p that vanishes for |Im x| < ½: as z, Im z at the anchor, and ±."""
        found = []
        for column, fixed in zip(self.columns, (self.anchor or self).columns, strict=True):
            offsets = root_offsets(self.g, column.level, self.p, column.home).tolist()
            for side, offset in [(1, y) for y in offsets] + [(-1, self.g - y) for y in offsets]:
                if not column.is_free and offset + side * fixed.theta.real < 0.5:
                    z, height = offset + side * column.theta, side * fixed.theta.imag
                    found += [(z, height, side * image) for image in self.images]
        return found

    def _poles(self, x: Array, xp: Namespace) -> Array:
        """In the sea, a zero of a or f_p gives t_p a pole nearby. This moves it to |Im x| = 2."""
        lam, factor = self.lam, xp.ones_like(x)
        if self.is_strip:
            square = xp.sinh(lam * x) ** 2
            factor = (square + np.sin(2 * lam) ** 2) / (square + np.sin(lam) ** 2)
        for z, height, sign in self._near_zeros:
            v = 1j * sign * x
            factor = factor * xp.sin(lam * (2 + 1j * height + v)) / xp.sin(lam * (1.5 + z + v))
        return factor

    def _size(self, levels: Levels, x: Array, least: float, xp: Namespace) -> Array:
        """About that of T_q, if no sine counts as smaller than [least]."""
        size = xp.ones((len(levels), len(x)))
        for column, _, centre in (self.anchor or self).placed:
            at_centre = _sizes_at_centre(self.g, column.level, levels, column.theta.real, least)
            factors = xp.sqrt(xp.sinh(self.lam * (x - centre)) ** 2 + at_centre)
            factors = factors * self._damping(centre, x, xp)
            size = size * _sines(self.g, column.level, levels).product(factors, xp)
        return size

    def norm(self, levels: Levels, x: Array, xp: Namespace = np) -> Array:
        """It follows the size of T_q as far as it can with no singularity for |Im x| < 2."""
        norm, is_sea = self._size(levels, x, 2, xp), np.array(levels)[:, None] == self.p
        return xp.where(is_sea, norm * self._poles(x, xp), norm) if is_sea.any() else norm

    def usual_size(self, levels: Levels, x: np.ndarray) -> Array:
        """Of t_q on the strip at Re x. Many columns make it small."""
        return self._size(levels, x.real, SMALLEST_SINE, np) / self._size(levels, x.real, 2, np)

    def sea(self, x: Array, xp: Namespace = np) -> Array:
        """(−B)^N, with B = Π tanh(π(x − iθ)/2) over the bulk's column and its image."""
        side = xp.where(x.real < 0, -1, 1)
        decays = [xp.exp(-np.pi * side * (x - 1j * image * self.bulk)) for image in self.images]
        sign = -1 if self.is_strip else side
        return sign**self.parity * xp.exp(-2 * self.size * sum(map(xp.arctanh, decays)))

    def _of_columns(self, levels: Levels, x: Array, xp: Namespace) -> tuple[Array, Array]:
        """The factors of f and of b that the columns give, the bulk's among them."""
        lam, q = self.lam, np.array(levels)[:, None]
        f = b = xp.ones((len(levels), len(x)))
        for column, image, centre in self.placed:
            z, damping = lam * (1j * x + image * column.theta), self._damping(centre, x, xp)
            sine, sines = xp.sin(z) * damping, _sines(self.g, column.level, levels)
            f = f * sines.product(sines.squares * damping**2 - sine**2, xp)
            b = b * xp.where(q == column.level, sine, 1)
            b = b * xp.where(q == self.g - 2 - column.level, xp.cos(z) * damping, 1)
        return f, xp.where(q == self.p, b * self.sea(x, xp), b) if self.p in levels else b

    def terms(self, levels: Levels, x: Array, xp: Namespace = np) -> Terms:
        lam, q, (f, b) = self.lam, np.array(levels)[:, None], self._of_columns(levels, x, xp)
        norms = self.norm(levels, xp.concatenate([x + 0.5j, x - 0.5j]), xp)
        a = norms[:, : len(x)] * norms[:, len(x) :]
        beside, above, below = _neighbours(levels)
        norms = self.norm(beside, x, xp)
        b = b * norms[above] * norms[below]
        if self.is_strip:
            square, size = xp.sinh(2 * lam * x) ** 2, xp.cosh(2 * lam * x.real) ** 2
            ends = [(np.sin(n * lam) ** 2 + square) / size for n in (1, q + 1, 0)]
            a, f, b = a * ends[0], f * ends[1], b * ends[2]
        return Terms(a, f, b * ((q > 0) & (q < self.g - 2)))  # y_0 = y_{g−2} = 0

    def common_zeros(self, q: int, side: int) -> np.ndarray:
        """The v at which f_q(v) and f_{q+1}(v + side/2) vanish, each within g/2 of the axis."""
        found = []
        for column, image, _ in self.placed:
            own, above = (np.outer([1, -1], shifts(self.g, column.level, n)) for n in (q, q + 1))
            found += [y - image * column.theta for y in np.intersect1d(own, above - side / 2)]
        return np.array(found, complex) - self.g * np.round(np.real(found) / self.g)

    def sides(self, q: int, side: int, x: np.ndarray, near: np.ndarray) -> Sides:
        """For `factorisation` or its mirror image: analytic in x, and damped as at `near`."""
        half, v = -0.5j * side, 1j * x
        left = self.norm((q,), x - half) * self.norm((q + 1,), x + 2 * half)
        right = self.norm((q - 1,), x) * self.norm((q + 2,), x + half)
        right = (
            right * self._of_columns((q,), x, np)[1] * self._of_columns((q + 1,), x + half, np)[1]
        )
        if self.is_strip:
            ends = np.sin(self.lam * (2 * v + side * np.array([[-1], [2], [0], [1]])))
            left, right = left * ends[0] * ends[1], right * ends[2] * ends[3]
        logs = [self.log_damping(n, near) - self.log_damping(n, x) for n in (q, q + 1)]
        return Sides(*(y[0] * np.exp(logs[0] + logs[1]) for y in (left, right)))

    def tame(self, levels: Levels, x: np.ndarray) -> Tame:
        both = self.terms(levels, np.concatenate([x + 0.5j, x - 0.5j]))
        up, down = (Terms(*(y[:, half] for y in both)) for half in np.s_[: len(x), len(x) :])
        others, *places = _neighbours(levels)
        both = self.terms(others, x)
        above, below = (Terms(*(y[place] for y in both)) for place in places)
        sides, beside = up.f * down.f, above.f * below.f
        return Tame(
            up=up.a * down.f * beside,
            down=down.a * up.f * beside,
            above=above.b * below.f * sides,
            below=below.b * above.f * sides,
            both_sides=up.a * down.a * beside,
            both_levels=above.b * below.b * sides,
        )

    def at_half(self, levels: Levels) -> Array:
        """t_q(i/2) on a strip, where the row is a multiple of the identity.

        The T-system holds only its square. Without the sign, each conformal θ is a double root.
        """
        x, lam = np.array([0.5j]), self.lam
        known = np.sin(lam * (np.array(levels)[:, None] + 1)) / np.sin(lam)
        for column, centre in zip(self.columns, self.centres[::2], strict=True):
            sines, damping = _sines(self.g, column.level, levels), self._damping(centre, x, np)
            known = known * sines.product(
                (sines.squares - np.sin(lam * column.theta) ** 2) * damping**2, np
            )
        return known / self.norm(levels, x)
