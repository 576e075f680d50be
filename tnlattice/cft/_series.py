"""Truncated q-series with rational exponents and exact coefficients."""

import cmath
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Rational, Real

import numpy as np

from tnlattice._errors import InputError
from tnlattice._untraced import untraced

Exact = int | Fraction


def exact(value: Exact | Rational | float) -> Fraction:
    """With Python integers inside: a Fraction of NumPy's would keep them, and overflow."""
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    return Fraction(float(value) if isinstance(value, Real) else value)


class QSeries:
    """Σ coefficient · q^exponent, known for the exponents below `cutoff`.

    Series add, subtract, multiply and scale by rationals. Two are equal if they agree below
    the lower of their cutoffs.
    """

    __array_ufunc__ = None  # NumPy numbers on the left defer to our own arithmetic

    def __init__(self, terms: Mapping[Fraction, Exact], cutoff: Exact) -> None:
        self.cutoff = exact(cutoff)
        """The exponent from which on the terms are unknown."""
        pairs = sorted((exact(exponent), value) for exponent, value in terms.items() if value)
        self.terms: dict[Fraction, Exact] = {
            exponent: int(value) if value.denominator == 1 else exact(value)
            for exponent, value in pairs
            if exponent < self.cutoff
        }
        """The coefficients, by rising exponent."""

    @property
    def leading_exponent(self) -> Fraction:
        """The lowest exponent; the cutoff if no term lies below it."""
        return next(iter(self.terms), self.cutoff)

    def coefficients(self, step: Exact = 1) -> list[Exact]:
        """The coefficients at the leading exponent and at every `step` above it."""
        lead, step = self.leading_exponent, exact(step)
        if step <= 0 or any((exponent - lead) % step for exponent in self.terms):
            raise InputError(f"the exponents are not spaced by {step}: read `terms` instead")
        count = -((lead - self.cutoff) // step)
        return [self.terms.get(lead + n * step, 0) for n in range(count)]

    def __add__(self, other: "QSeries | Exact") -> "QSeries":
        if isinstance(other, Rational):
            other = QSeries({Fraction(0): other}, self.cutoff)
        if not isinstance(other, QSeries):
            return NotImplemented
        terms = dict(self.terms)
        for exponent, value in other.terms.items():
            terms[exponent] = terms.get(exponent, 0) + value
        return QSeries(terms, min(self.cutoff, other.cutoff))

    __radd__ = __add__

    def __mul__(self, other: "QSeries | Exact") -> "QSeries":
        if isinstance(other, Rational):
            factor = exact(other)
            return QSeries({e: value * factor for e, value in self.terms.items()}, self.cutoff)
        if not isinstance(other, QSeries):
            return NotImplemented
        terms: dict[Fraction, Exact] = defaultdict(int)
        for exponent, value in self.terms.items():
            for other_exponent, other_value in other.terms.items():
                terms[exponent + other_exponent] += value * other_value
        cutoff = min(self.cutoff + other.leading_exponent, other.cutoff + self.leading_exponent)
        return QSeries(terms, cutoff)

    __rmul__ = __mul__

    def __neg__(self) -> "QSeries":
        return self * -1

    def __sub__(self, other: "QSeries | Exact") -> "QSeries":
        return self + (-exact(other) if isinstance(other, Rational) else -other)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, QSeries | Rational):
            return NotImplemented
        return not (self - (other if isinstance(other, QSeries) else exact(other))).terms

    @untraced
    def at_tau(self, tau: complex) -> complex:
        """The value at q = exp(2πiτ), which fixes the branch of the fractional powers."""
        if not complex(tau).imag > 0:
            raise InputError(f"the series converges for 0 < |q| < 1, or Im τ > 0; got τ = {tau}")
        turn = 2j * cmath.pi * complex(tau)
        return sum((float(v) * cmath.exp(turn * float(e)) for e, v in self.terms.items()), 0j)

    @untraced
    def __call__(self, q: complex) -> complex:
        """The value at q, on the principal branch; a float for real positive q."""
        value = self.at_tau(_tau_of(q))
        return value.real if not np.iscomplexobj(q) and q.real > 0 else value

    def _written(self, power: str) -> str:
        def monomial(exponent: Fraction) -> str:
            if exponent.denominator == 1 and 0 <= exponent <= 9:
                return {0: "", 1: "q"}.get(int(exponent), f"q^{exponent}")
            return power % exponent

        lead = self.leading_exponent if self.terms else Fraction(0)
        text = ""
        for exponent, value in self.terms.items():
            factor = "" if abs(value) == 1 and exponent != lead else f"{abs(value)} "
            text += f" {'-' if value < 0 else '+'} {factor}{monomial(exponent - lead)}".rstrip()
        text = f"{text} + O({monomial(self.cutoff - lead) or 1})".removeprefix(" + ").strip()
        return f"{monomial(lead)} ({text})" if lead else text

    def __repr__(self) -> str:
        return self._written("q^(%s)")

    def _repr_latex_(self) -> str:
        return f"${self._written('q^{%s}')}$"


@dataclass(frozen=True)
class TorusFunction:
    """Σ n · χ(q) · conj χ'(q), held as its terms (n, χ, χ')."""

    terms: tuple[tuple[Exact, QSeries, QSeries], ...]
    """Each as (coefficient, left character, right character)."""

    @untraced
    def at_tau(self, tau: complex) -> float:
        """Its value at q = exp(2πiτ)."""
        return sum(
            float(n) * (left.at_tau(tau) * right.at_tau(tau).conjugate()).real
            for n, left, right in self.terms
        )

    @untraced
    def __call__(self, q: complex) -> float:
        return self.at_tau(_tau_of(q))

    def series(self) -> QSeries:
        """The function at real q, whose exponents are Δ + Δ̄ − c/12."""
        return total(left * right * n for n, left, right in self.terms)


def _tau_of(q: complex) -> complex:
    if not 0 < abs(complex(q)) < 1:
        raise InputError(f"the series converges for 0 < |q| < 1, not at q = {q}")
    return cmath.log(q) / (2j * cmath.pi)


def total(summands: Iterable[QSeries]) -> QSeries:
    first, *rest = summands
    return sum(rest, first)


def constant(value: int, cutoff: Exact) -> QSeries:
    return QSeries({Fraction(0): value}, cutoff)


def from_coefficients(lead: Fraction, values: Sequence[int], step: Exact = 1) -> QSeries:
    return QSeries({lead + n * step: v for n, v in enumerate(values)}, lead + len(values) * step)


def divide_by_euler(values: list[int], stride: int = 1) -> list[int]:
    """Divide a power series in x by Π (1 − x^(stride n)), with the pentagonal number theorem."""
    result = list(values)
    for n in range(len(result)):
        k = 1
        while (back := stride * k * (3 * k - 1) // 2) <= n:
            further = n - back - stride * k
            pair = result[n - back] + (result[further] if further >= 0 else 0)
            result[n] += pair if k % 2 else -pair
            k += 1
    return result


def long_enough(series: Callable[[int], QSeries], levels: int) -> tuple[QSeries, int]:
    order = 3
    while sum((found := series(order)).terms.values()) < levels:
        order *= 2
    return found, order


def first_exponents(series: QSeries, levels: int) -> list[Fraction]:
    exponents: list[Fraction] = []
    for exponent, count in series.terms.items():
        exponents += [exponent] * min(int(count), levels - len(exponents))
    return exponents


def lowest_exponents(series: Callable[[int], QSeries], levels: int) -> list[Fraction]:
    """`series` gives the same series to any order."""
    return first_exponents(long_enough(series, levels)[0], levels)
