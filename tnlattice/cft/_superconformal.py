"""The unitary N = 1 superconformal minimal models, and their relation to the level-2 coset."""

from collections.abc import Sized
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import product
from math import isqrt, sqrt

import numpy as np

from tnlattice._errors import InputError, one_of, whole_number
from tnlattice.cft._coset import (
    CosetTheory,
    Field,
    checked_order,
    field_indices,
    integers,
    representative,
)
from tnlattice.cft._series import (
    Exact,
    QSeries,
    TorusFunction,
    constant,
    divide_by_euler,
    exact,
    from_coefficients,
    total,
)

SuperField = tuple[str, int, int]
SECTORS = ("NS", "NS~", "R", "R~")


@dataclass(frozen=True)
class SuperconformalTheory:
    """The theory with c = (3/2)(1 − 8/(m(m+2))).

    A field is (sector, r, s). The sectors "NS" and "NS~" have r − s even, "R" has r − s odd, and
    "R~" holds only the fixed point (m/2, m/2 + 1) of an even m.
    """

    m: int
    """The number of the model, from 3 on. Its lattice is A_{m+1} at p = 2."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "m", whole_number("m", self.m, 3))

    @cached_property
    def coset(self) -> CosetTheory:
        """The same theory, described by branching functions."""
        return CosetTheory(self.m + 2, 2)

    @property
    def central_charge(self) -> Fraction:
        """c = (3/2)(1 − 8/(m(m + 2)))."""
        return self.coset.central_charge

    def _gamma(self, r: int, s: int, n: int) -> Fraction:
        m = self.m
        return Fraction((2 * m * (m + 2) * n - r * (m + 2) + s * m) ** 2 - 4, 8 * m * (m + 2))

    def _checked_pair(self, r: int, s: int) -> tuple[int, int]:
        return whole_number("r", r, 1, self.m - 1), whole_number("s", s, 1, self.m + 1)

    def weight(self, r: int, s: int) -> Fraction:
        """The conformal weight of the Kac labels (r, s)."""
        r, s = self._checked_pair(r, s)
        return self._gamma(r, s, 0) + Fraction((r - s) % 2, 16)

    def kac_table(self) -> dict[tuple[int, int], Fraction]:
        """Every weight, by its Kac labels (r, s)."""
        labels = product(range(1, self.m), range(1, self.m + 2))
        return {(r, s): self.weight(r, s) for r, s in labels}

    def _is_fixed(self, r: int, s: int) -> bool:
        return (2 * r, 2 * s) == (self.m, self.m + 2)

    def _checked(self, field: SuperField) -> SuperField:
        if isinstance(field, str) or not isinstance(field, Sized) or len(field) != 3:
            raise InputError(f"a field is (sector, r, s), such as ('NS', 1, 1), not {field!r}")
        sector = str(one_of("the sector", field[0], SECTORS))
        r, s = self._checked_pair(*field[1:])
        if (r - s) % 2 != sector.startswith("R"):
            raise InputError(f"{field} is no field: r − s is even for NS and NS~, and odd for R")
        if sector == "R~" and not self._is_fixed(r, s):
            raise InputError("R~ holds only the fixed point (m/2, m/2 + 1), for even m")
        return sector, r, s

    def _in_domain(self, field: SuperField) -> SuperField:
        """The member of the paper's fundamental domain that has the same character."""
        sector, r, s = self._checked(field)
        r, s, _ = representative(self.coset, (r, s, (r - s) % 2))
        return sector, r, s

    @cached_property
    def fields(self) -> tuple[SuperField, ...]:
        """The fields by sector, in the order of the rows of `s_matrix`."""
        found = {
            self._in_domain((sector, r, s))
            for sector, (r, s) in product(SECTORS, self.kac_table())
            if (r - s) % 2 == sector.startswith("R") and (sector != "R~" or self._is_fixed(r, s))
        }
        return tuple(sorted(found, key=lambda x: (SECTORS.index(x[0]), x)))

    def character(self, field: SuperField, order: int = 12) -> QSeries:
        """The character from its product formula, to `order` powers of q above the first."""
        (sector, r, s), order = self._checked(field), checked_order(order)
        if sector == "R~":
            return constant(1, order)
        twist = -1 if sector == "NS~" else 1
        values = [0] * (2 * order)  # in powers of √q
        reach = isqrt(order) + 2
        for n, sign in product(range(-reach, reach + 1), (1, -1)):
            index = int(2 * (self._gamma(sign * r, s, n) - self._gamma(r, s, 0)))
            if index < len(values):
                values[index] += sign * twist ** (index % 2)
        for mode in range(2 if sector == "R" else 1, len(values), 2):
            for index in range(len(values) - 1, mode - 1, -1):
                values[index] += twist * values[index - mode]
        lead = self.weight(r, s) - self.central_charge / 24
        return from_coefficients(lead, divide_by_euler(values, stride=2), Fraction(1, 2))

    def to_coset(self, field: SuperField) -> dict[Field, int]:
        """The character of a field as a combination of the characters of `coset.fields`."""
        sector, r, s = self._in_domain(field)
        if sector.startswith("NS"):
            return {(r, s, 0): 1, (r, s, 2): 1 if sector == "NS" else -1}
        if self._is_fixed(r, s):
            return {"f1": 1 if sector == "R" else -1, "f2": 1}
        return {(r, s, 1): 1}

    def from_coset(self, field: Field) -> dict[SuperField, Fraction]:
        """The character of a coset field as a combination of superconformal characters."""
        parts = {self.coset.fields[index] for index in field_indices(self.coset, field)}
        shares = {}
        for candidate in self.fields:
            row = self.to_coset(candidate)  # the rows are orthogonal, so this is the inverse
            shares[candidate] = Fraction(sum(row.get(part, 0) for part in parts), len(row))
        return {candidate: share for candidate, share in shares.items() if share}

    def _sector(self, sector: str) -> list[SuperField]:
        return [field for field in self.fields if field[0] == sector]

    def _g(self, field: SuperField) -> float:
        return sqrt(0.5) if self._is_fixed(*field[1:]) else 1.0

    def _s_block(self, rows: list[SuperField], columns: list[SuperField]) -> np.ndarray:
        m = self.m
        left, right = (np.array([x[1:] for x in fields]) for fields in (rows, columns))
        sines = np.sin(np.pi * left[:, None] * right[None] / [m, m + 2]).prod(axis=2)
        factors = np.outer([self._g(x) for x in rows], [self._g(x) for x in columns])
        return 4 / sqrt(m * (m + 2)) * sines * factors

    def s_matrix(self) -> np.ndarray:
        """The S matrix on `fields`. It acts on √2 χ^R, except at the fixed point."""
        even, odd = self._sector("NS"), self._sector("R")
        n, k = len(even), len(odd)
        matrix = np.zeros((len(self.fields),) * 2)
        matrix[:n, :n] = self._s_block(even, even)
        matrix[n : 2 * n, 2 * n : 2 * n + k] = self._s_block(even, odd)
        matrix[2 * n : 2 * n + k, n : 2 * n] = self._s_block(odd, even)
        if self._sector("R~"):
            matrix[-1, -1] = 1
        return matrix

    def fusion(self, first: SuperField, second: SuperField) -> dict[SuperField, int]:
        """The fusion product from the generalised Verlinde formula; empty where it vanishes."""
        i, j = sorted(map(self._in_domain, (first, second)), key=self.fields.index)
        even, odd = self._sector("NS"), self._sector("R")
        rules = {("NS", "NS"): "NS", ("NS~", "NS~"): "NS~", ("NS", "R"): "R", ("R", "R"): "NS"}
        if (i[0], j[0]) in rules:
            targets = self._sector(rules[i[0], j[0]])
            rows = self._s_block([i, j, even[0], *targets], odd if i[0] == "NS~" else even)
            values = rows[3:] @ (rows[0] * rows[1] / rows[2])
            values *= np.array([self._g(k) for k in targets]) / (self._g(i) * self._g(j))
        elif j[0] == "R~" and i[0] in ("NS~", "R~"):
            targets = self._sector("NS~") if i[0] == "R~" else [j]
            column = self._s_block([even[0], *(targets if i[0] == "R~" else [i])], [j])[:, 0]
            values = (2 if i[0] == "R~" else 1) * column[1:] / column[0]
        else:
            return {}
        return {k: int(n) for k, n in zip(targets, integers(values), strict=True) if n}

    def cylinder(self, left: SuperField, right: SuperField, order: int = 12) -> QSeries:
        """Σ n χ over the fusion product of two boundaries."""
        terms = [self.character(k, order) * n for k, n in self.fusion(left, right).items()]
        return total(terms or [constant(0, checked_order(order))])

    def g_factor(self, boundary: SuperField) -> float:
        """The Affleck–Ludwig g in the normalisation of `cylinder`; 0 for NS~ and R~."""
        parts = self.to_coset(boundary).items()
        value = sum(sign * self.coset.g_factor(field) for field, sign in parts)
        return {"NS": value / sqrt(2), "R": value}.get(boundary[0], 0.0)

    def torus(self, a: Exact = Fraction(1, 4), b: Exact = 0, order: int = 12) -> TorusFunction:
        """a Σ (|χ^NS|² + |χ^NS~|² + 2|χ^R|²) over the Kac table, plus b |χ^R~|²."""
        terms, a, b = [], exact(a), exact(b)
        for field in self.fields:
            share = {"R": 4 * a, "R~": b}.get(field[0], 2 * a)  # the table holds each field twice
            if field[0] == "R" and self._is_fixed(*field[1:]):
                share = 2 * a
            character = self.character(field, order)
            terms.append((Fraction(share), character, character))
        return TorusFunction(tuple(terms))
