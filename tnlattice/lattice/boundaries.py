"""Integrable boundaries: their labels, and the columns and end heights they stand for."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar, NamedTuple, Self

import numpy as np

from tnlattice._errors import InputError, whole_number
from tnlattice.lattice.model import RSOS
from tnlattice.lattice.scalars import Angle, checked_angle

# How a column finds its ξ, when it is not one of the boundary's own parameters.
SUPERPARTNER, FIXED_POINT = "superpartner", "fixed point"


class Column(NamedTuple):
    level: int
    xi: int | str  # an index into the boundary's parameters, or one of the rules above


@dataclass(frozen=True)
class Summand:
    """One term of a boundary's direct sum. It holds no numbers that could be traced."""

    end: int
    columns: tuple[Column, ...]  # from the bulk outwards
    sign: int = 1
    residue: int | None = None  # the height beside the bulk is held to this, mod 4

    @property
    def is_superpartner(self) -> bool:
        return any(column.xi == SUPERPARTNER for column in self.columns)

    def inhomogeneities(self, model: RSOS, xis: Sequence[Angle], mu: Angle) -> list[Angle]:
        rules = {SUPERPARTNER: -model.lam / 2, FIXED_POINT: (mu + model.lam) / 2}
        return [rules[c.xi] if isinstance(c.xi, str) else xis[c.xi] for c in self.columns]


def _signed(model: RSOS, summand: Summand, xis: Sequence[float]) -> Summand:
    """Drop empty columns, and choose the sign that makes the leading eigenvalue positive."""
    from tnlattice.lattice.faces import column_scalar

    summand = replace(summand, columns=tuple(c for c in summand.columns if c.level))
    angles = summand.inhomogeneities(model, xis, model.fusion * model.lam)
    scalars = [
        column_scalar(model._diagram, column.level, model.fusion, xi, np).mantissa
        for column, xi in zip(summand.columns, angles, strict=True)
    ]
    return replace(summand, sign=summand.sign * int(np.sign(np.prod(scalars))))


class _Labelled:
    """What the boundaries with labels r and s and one parameter ξ have in common."""

    r: int
    s: int
    xi: Angle | None
    _prefix: ClassVar[str]

    def __post_init__(self) -> None:
        for name in ("r", "s"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        if self.xi is not None:
            object.__setattr__(self, "xi", checked_angle("xi", self.xi))

    def __str__(self) -> str:
        return f"{self._prefix}:{self.r},{self.s}"

    def _content(self, model: RSOS) -> list[tuple[int, int]]:
        """The label l and the sign of each summand."""
        raise NotImplementedError

    def _checked_content(self, model: RSOS) -> list[tuple[int, int]]:
        if self._prefix and model.fusion != 2:
            raise InputError(f"{self} needs fusion level 2: use a coset boundary r,s,l instead")
        where = f"of boundary {self} on {model.graph}"
        whole_number(f"r {where}", self.r, 1, model.coxeter - model.fusion - 1)
        whole_number(f"s {where}", self.s, 1, model._diagram.nodes)
        whole_number(f"l {where}", self._content(model)[0][0], 0, model.fusion)
        return self._content(model)

    def _conformal_xi(self, model: RSOS) -> float:
        return np.float64((model.fusion + 0.5 - self._checked_content(model)[0][0]) * model.lam)

    def _xis(self, model: RSOS) -> tuple[Angle, ...]:
        return (self._conformal_xi(model) if self.xi is None else self.xi,)

    def _with_xis(self, xis: Sequence[Angle | None]) -> Self:
        return replace(self, xi=xis[0])  # type: ignore[type-var]

    def _summands(self, model: RSOS) -> tuple[Summand, ...]:
        (l, sign), *partners = self._checked_content(model)
        column = Column(self.r + l - 1, 0)
        summands = [Summand(self.s, (column,), sign)]
        summands += [Summand(self.s, (column, Column(2, SUPERPARTNER)), n) for _, n in partners]
        return tuple(_signed(model, x, [self._conformal_xi(model)]) for x in summands)


@dataclass(frozen=True)
class Coset(_Labelled):
    """The coset boundary (r, s, l): one column of level r + l − 1, then the end height s.

    `xi` is the column's inhomogeneity, by default the conformal value (p + ½ − l)λ.
    """

    r: int
    s: int
    l: int
    xi: Angle | None = None
    _prefix = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "l", whole_number("l", self.l, 0))

    def __str__(self) -> str:
        return f"{self.r},{self.s},{self.l}"

    def _content(self, model: RSOS) -> list[tuple[int, int]]:
        return [(self.l, 1)]


@dataclass(frozen=True)
class NS(_Labelled):
    """The Neveu–Schwarz boundary (r, s), a direct sum. `xi` is 5λ/2 by default."""

    r: int
    s: int
    xi: Angle | None = None
    _prefix = "NS"

    def _content(self, model: RSOS) -> list[tuple[int, int]]:
        return [(0, 1), (2, 1)]


@dataclass(frozen=True)
class NSTilde(_Labelled):
    """The Neveu–Schwarz boundary (r, s) with opposite signs on its two summands."""

    r: int
    s: int
    xi: Angle | None = None
    _prefix = "NS~"

    def _content(self, model: RSOS) -> list[tuple[int, int]]:
        # With this overall sign the vacuum sees +χ^NS~. On A graphs the distance is s − 1.
        graph = model._diagram
        distance = next(n for n in range(graph.nodes) if graph.edges(n)[0, self.s - 1])
        sign = -1 if (self.r - 1 - distance) // 2 % 2 else 1
        return [(0, sign), (2, -sign)]


@dataclass(frozen=True)
class Ramond(_Labelled):
    """The Ramond boundary (r, s), which is the coset boundary (r, s, 1)."""

    r: int
    s: int
    xi: Angle | None = None
    _prefix = "R"

    def _content(self, model: RSOS) -> list[tuple[int, int]]:
        return [(1, 1)]


@dataclass(frozen=True)
class FixedPoint:
    """The resolved fixed point f1 or f2 of A5, A7, A9, … at fusion level 2.

    It has no free ξ: the coset boundary splits in two only at ξ = (μ + λ)/2.
    """

    which: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "which", whole_number("the fixed point", self.which, 1, 2))

    def __str__(self) -> str:
        return f"f{self.which}"

    def _xis(self, model: RSOS) -> tuple[Angle, ...]:
        return ()

    def _with_xis(self, xis: Sequence[Angle | None]) -> Self:
        if any(xi is not None for xi in xis):
            raise InputError(f"{self} is integrable only at ξ = (μ + λ)/2: leave its ξ out")
        return self

    def _summands(self, model: RSOS) -> tuple[Summand, ...]:
        if not _has_fixed_points(model):
            raise InputError(
                f"{self} exists on A5, A7, A9, … at fusion level 2: choose one of them"
            )
        half = model.coxeter // 2
        column = Column(half - 1, FIXED_POINT)
        return (_signed(model, Summand(half, (column,), residue=5 - 2 * self.which), []),)


@dataclass(frozen=True)
class Boundary:
    """A general boundary: `columns` of (level, ξ) from the bulk outwards, then the height `end`.

    Its weights are taken as they are, with no sign to make the leading eigenvalue positive.
    """

    end: int
    columns: Sequence[tuple[int, Angle]] = ()

    def __post_init__(self) -> None:
        try:
            pairs = [(level, xi) for level, xi in self.columns]
        except (TypeError, ValueError):
            raise InputError("columns must be pairs (level, xi), such as [(2, 0.3)]") from None
        columns = [(whole_number("a level", k, 0), checked_angle("xi", xi)) for k, xi in pairs]
        object.__setattr__(self, "end", whole_number("the end height", self.end, 1))
        object.__setattr__(self, "columns", tuple(columns))

    def __str__(self) -> str:
        return f"end {self.end}" + "".join(f", level {level}" for level, _ in self.columns)

    def _xis(self, model: RSOS) -> tuple[Angle, ...]:
        return tuple(xi for _, xi in self.columns)

    def _with_xis(self, xis: Sequence[Angle | None]) -> Self:
        if len(xis) != len(self.columns):
            raise InputError(f"the boundary ({self}) has no single ξ: set each in its columns")
        pairs = zip(self.columns, xis, strict=True)
        return replace(self, columns=[(k, 0.0 if xi is None else xi) for (k, _), xi in pairs])

    def _summands(self, model: RSOS) -> tuple[Summand, ...]:
        whole_number(f"the end height on {model.graph}", self.end, 1, model._diagram.nodes)
        levels = [model._level("a column level", level, 0) for level, _ in self.columns]
        return (Summand(self.end, tuple(Column(k, n) for n, k in enumerate(levels) if k)),)


AnyBoundary = Coset | NS | NSTilde | Ramond | FixedPoint | Boundary
BoundaryLike = AnyBoundary | str | None
_KINDS: dict[str, type[NS | NSTilde | Ramond]] = {"NS": NS, "NS~": NSTilde, "R": Ramond}


def as_boundary(boundary: BoundaryLike) -> AnyBoundary:
    """A boundary from itself, from its written label, or the vacuum from None."""
    if boundary is None:
        return Coset(1, 1, 0)
    if isinstance(boundary, AnyBoundary):
        return boundary
    if isinstance(boundary, str):
        text = unicodedata.normalize("NFKC", boundary).upper().strip()
        text = re.sub(r"\s*([,:~])\s*", r"\1", text).strip("()")
        if match := re.fullmatch(r"([0-9]{1,9}),([0-9]{1,9}),([0-9]{1,9})", text):
            return Coset(*map(int, match.groups()))
        if match := re.fullmatch(r"(NS~?|R):([0-9]{1,9}),([0-9]{1,9})", text):
            return _KINDS[match[1]](int(match[2]), int(match[3]))
        if text in ("F1", "F2"):
            return FixedPoint(int(text[1]))
    raise InputError(
        f"unknown boundary {boundary!r}: write it like '1,1,0', 'NS:1,1', 'NS~:1,1', 'R:2,1' or "
        "'f1'"
    )


def with_xi(boundary: BoundaryLike, xi: Angle | None) -> AnyBoundary:
    """The boundary with its ξ replaced, unless `xi` is None."""
    return as_boundary(boundary) if xi is None else as_boundary(boundary)._with_xis([xi])


def standard_boundaries(model: RSOS) -> list[AnyBoundary]:
    """Every coset and superconformal boundary of the model, on both sublattices."""
    labels = list(
        product(range(1, model.coxeter - model.fusion), range(1, model._diagram.nodes + 1))
    )
    found: list[AnyBoundary] = [Coset(r, s, l) for r, s in labels for l in range(model.fusion + 1)]
    if model.fusion == 2:
        found += [kind(r, s) for kind in (NS, NSTilde, Ramond) for r, s in labels]
    return [*found, FixedPoint(1), FixedPoint(2)] if _has_fixed_points(model) else found


def _has_fixed_points(model: RSOS) -> bool:
    return model.fusion == 2 and model.coxeter % 2 == 0 and model.graph.startswith("A")
