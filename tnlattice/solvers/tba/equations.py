"""The T-system: the equations that one state's eigenvalues obey, under the rows of all levels q.

Write [z] = sin λz and v = ix. A strip is a ring in which each column (k, θ) has a mirror image
(k, −θ). With products over all columns and images, z = v + θ, and t/2 from `shifts`,

    a T_q(v + ½) T_q(v − ½) = f_q + b_q T_{q−1} T_{q+1},        q = 1 … g − 3,

    f_q = Π Π_t [t/2 + z][t/2 − z],     b_q = Π_{k=q} [z] Π_{k=g−2−q} cos λz,     T_0 = T_{g−2} = 1.

On a strip a, f_q and b_q gain [n + 2v][n − 2v], with n = 1, q + 1 and 0. On a ring a = 1, and the
phases of T_q are those in which it is real at x = +∞: then b_q has [z]/i, and T_{g−2} = ±1.

The unknowns are t_q = T_q / (κ_q^N norm_q). The bulk's own solution κ_q takes the bulk's columns
out of f and b, and leaves the size in one place: the factor (−B)^N of b_p. The norm is any function
that makes t_q of order one.

The T-system of double rows is due to Behrend, Pearce and O'Brien (hep-th/9507118), and tameness to
Bergeron and Reutenauer (arXiv:1002.1089).
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array
from tnlattice.lattice.inversion import shifts
from tnlattice.solvers.tba.chain import Chain, Levels
from tnlattice.solvers.tba.norms import damping, log_damping, norm, sines_of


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


def hole_phase(terms: Terms, above: Array, below: Array) -> Array:
    """At x = z ± i/2, for a zero z of t_p, the right side of the T-system vanishes."""
    return np.log(-terms.b * above * below / terms.f)


def bound_hole(terms: Terms, above: Array, below: Array, sea: Array) -> Array:
    """The same where B^N has died: the hole then lies exponentially close to a zero of f."""
    return sea + terms.f / (terms.b / sea * above * below)


@cache
def _neighbours(levels: Levels) -> tuple[Levels, np.ndarray, np.ndarray]:
    """Every q ± 1, and where each q + 1 and each q − 1 stands among them."""
    beside = tuple(sorted({q + step for q in levels for step in (1, -1)}))
    above, below = (np.searchsorted(beside, np.add(levels, step)) for step in (1, -1))
    return beside, above, below


def sea(chain: Chain, x: Array) -> Array:
    """(−B)^N, with B = Π tanh(π(x − iθ)/2) over the bulk's column and its image."""
    side = np.where(x.real < 0, -1, 1)
    decays = [np.exp(-np.pi * side * (x - 1j * image * chain.bulk)) for image in chain.images]
    sign = -1 if chain.is_strip else side
    return sign**chain.parity * np.exp(-2 * chain.size * sum(map(np.arctanh, decays)))


def _of_columns(chain: Chain, levels: Levels, x: Array) -> tuple[Array, Array]:
    """The factors of f and of b that the columns give, the bulk's among them."""
    lam, q = chain.lam, np.array(levels)[:, None]
    f = np.ones((len(levels), len(x)))
    b = np.where(q == chain.g - 3, chain.twist, f)
    for column, image, centre in chain.placed:
        z, scale = lam * (1j * x + image * column.theta), damping(chain, centre, x)
        sine, sines = np.sin(z) * scale, sines_of(chain.g, column.level, levels)
        f = f * sines.product(sines.squares * scale**2 - sine**2)
        b = b * np.where(q == column.level, sine if chain.is_strip else sine / 1j, 1)
        b = b * np.where(q == chain.g - 2 - column.level, np.cos(z) * scale, 1)
    return f, np.where(q == chain.p, b * sea(chain, x), b) if chain.p in levels else b


def terms_at(chain: Chain, levels: Levels, x: Array) -> Terms:
    lam, q, (f, b) = chain.lam, np.array(levels)[:, None], _of_columns(chain, levels, x)
    norms = norm(chain, levels, np.concatenate([x + 0.5j, x - 0.5j]))
    a = norms[:, : len(x)] * norms[:, len(x) :]
    beside, above, below = _neighbours(levels)
    norms = norm(chain, beside, x)
    b = b * norms[above] * norms[below]
    if chain.is_strip:
        square, size = np.sinh(2 * lam * x) ** 2, np.cosh(2 * lam * x.real) ** 2
        ends = [(np.sin(n * lam) ** 2 + square) / size for n in (1, q + 1, 0)]
        a, f, b = a * ends[0], f * ends[1], b * ends[2]
    return Terms(a, f, b * ((q > 0) & (q < chain.g - 2)))  # y_0 = y_{g−2} = 0


def common_zeros(chain: Chain, q: int, side: int) -> np.ndarray:
    """The v at which f_q(v) and f_{q+1}(v + side/2) vanish, each within g/2 of the axis."""
    found = []
    for column, image, _ in chain.placed:
        own, above = (np.outer([1, -1], shifts(chain.g, column.level, n)) for n in (q, q + 1))
        found += [y - image * column.theta for y in np.intersect1d(own, above - side / 2)]
    return np.array(found, complex) - chain.g * np.round(np.real(found) / chain.g)


def sides_at(chain: Chain, q: int, side: int, x: np.ndarray, near: np.ndarray) -> Sides:
    """For `factorisation` or its mirror image: analytic in x, and damped as at `near`."""
    half, v = -0.5j * side, 1j * x
    left = norm(chain, (q,), x - half) * norm(chain, (q + 1,), x + 2 * half)
    right = norm(chain, (q - 1,), x) * norm(chain, (q + 2,), x + half)
    right = right * _of_columns(chain, (q,), x)[1] * _of_columns(chain, (q + 1,), x + half)[1]
    if chain.is_strip:
        ends = np.sin(chain.lam * (2 * v + side * np.array([[-1], [2], [0], [1]])))
        left, right = left * ends[0] * ends[1], right * ends[2] * ends[3]
    logs = [log_damping(chain, n, near) - log_damping(chain, n, x) for n in (q, q + 1)]
    return Sides(*(y[0] * np.exp(logs[0] + logs[1]) for y in (left, right)))


def tame_at(chain: Chain, levels: Levels, x: np.ndarray) -> Tame:
    both = terms_at(chain, levels, np.concatenate([x + 0.5j, x - 0.5j]))
    up, down = (Terms(*(y[:, half] for y in both)) for half in np.s_[: len(x), len(x) :])
    others, *places = _neighbours(levels)
    both = terms_at(chain, others, x)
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


def at_half(chain: Chain, levels: Levels) -> Array:
    """t_q(i/2) on a strip, where the row is a multiple of the identity.

    The T-system holds only its square. Without the sign, each conformal θ is a double root.
    """
    x, lam = np.array([0.5j]), chain.lam
    known = np.sin(lam * (np.array(levels)[:, None] + 1)) / np.sin(lam)
    for column, centre in zip(chain.columns, chain.centres[::2], strict=True):
        sines, scale = sines_of(chain.g, column.level, levels), damping(chain, centre, x)
        known = known * sines.product((sines.squares - np.sin(lam * column.theta) ** 2) * scale**2)
    return known / norm(chain, levels, x)
