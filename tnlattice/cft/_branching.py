"""Branching functions from the sum d_{j1 j2 j3} of Date, Jimbo, Kuniba, Miwa and Okado."""

from fractions import Fraction
from functools import lru_cache
from itertools import count, product
from math import isqrt

from tnlattice.cft._series import QSeries, divide_by_euler, from_coefficients


def _numerator(m1: int, m2: int, j1: int, j2: int, j3: int, length: int) -> list[int]:
    """The alternating sum with ξ = η = 0, where no part of an exponent is negative."""

    def lattice(m: int, j: int) -> list[tuple[int, int, int]]:
        reach = isqrt(length // m) + 2
        return [
            (sign, sign * (2 * m * n + j), m * n * n + j * n)
            for sign, n in product((1, -1), range(-reach, reach + 1))
        ]

    values = [0] * length
    for (sign1, shift1, base1), (sign2, shift2, base2) in product(lattice(m1, j1), lattice(m2, j2)):
        slope = (j3 + 1 + shift1 + shift2) // 2
        sign = -sign1 * sign2 * (1 if slope >= 0 else -1)
        for k in count(1) if slope >= 0 else count(0, -1):
            exponent = base1 + base2 + k * (k - 1) // 2 + k * slope
            if exponent >= length:
                break
            values[exponent] += -sign if k % 2 else sign
    return values


@lru_cache(maxsize=4096)
def _expansion(g: int, p: int, r: int, s: int, l: int, order: int) -> tuple[Fraction, list[int]]:
    m1, m2 = g - p, p + 2
    length = 8
    while not any(values := _numerator(m1, m2, r, l + 1, s, length)):
        length *= 2
    first = next(n for n, value in enumerate(values) if value)
    values = _numerator(m1, m2, r, l + 1, s, first + order)[first:]
    for _ in range(3):
        values = divide_by_euler(values)
    lead = Fraction(r * r, 4 * m1) + Fraction((l + 1) ** 2, 4 * m2) - Fraction(s * s, 4 * g)
    return lead - Fraction(1, 8) + first, values


def branching_series(g: int, p: int, r: int, s: int, l: int, order: int) -> QSeries:
    """b^{(l)}_{r,s} for r + s + l even, with `order` coefficients."""
    return from_coefficients(*_expansion(g, p, r, s, l, order))
