"""What a boundary stands for on a lattice: a direct sum of columns and end heights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from itertools import product
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Angle, Array
from tnlattice._errors import InputError, whole_number
from tnlattice.cft._coset import Field
from tnlattice.lattice.angles import CONFORMAL_WITHIN, checked_angle
from tnlattice.lattice.boundaries import (
    NS,
    AnyBoundary,
    Boundary,
    Coset,
    FixedPoint,
    LabelledBoundary,
    NSTilde,
    Ramond,
    without_xis,
)
from tnlattice.lattice.faces import column_scalar
from tnlattice.lattice.model import Model

Conformal = LabelledBoundary | FixedPoint

# A superpartner has levels at a finite energy. They keep at least this share of it as N grows.
KEPT_ENERGY = 0.7


class Rule(Enum):
    """How a column finds its ξ, when it is not one of the boundary's own parameters."""

    SUPERPARTNER = "−λ/2"
    FIXED_POINT = "(μ + λ)/2"


class Column(NamedTuple):
    level: int
    xi: int | Rule  # an index into the boundary's parameters, or a rule

    @property
    def is_superpartner(self) -> bool:
        return self.xi is Rule.SUPERPARTNER


@dataclass(frozen=True)
class Summand:
    """One term of a boundary's direct sum. It holds no numbers that could be traced."""

    end: int
    columns: tuple[Column, ...]  # from the bulk outwards
    sign: int = 1
    residue: int | None = None  # the height beside the bulk is held to this, mod 4

    @property
    def is_superpartner(self) -> bool:
        return any(column.is_superpartner for column in self.columns)

    def inhomogeneities(self, model: Model, xis: Sequence[Angle], mu: Angle) -> list[Angle]:
        rules = {Rule.SUPERPARTNER: -model.lam / 2, Rule.FIXED_POINT: (mu + model.lam) / 2}
        return [rules[c.xi] if isinstance(c.xi, Rule) else xis[c.xi] for c in self.columns]

    def edge_heights(self, model: Model) -> np.ndarray:
        """Which heights may stand between the bulk and this summand."""
        heights = np.arange(1, model.graph.nodes + 1)
        return heights > 0 if self.residue is None else heights % 4 == self.residue

    def paths_to_bulk(self, model: Model) -> np.ndarray:
        """How many paths lead from the end through the columns to each height beside the bulk."""
        counts = np.eye(model.graph.nodes)[self.end - 1]
        for column in self.columns:
            counts = counts @ model.graph.edges(column.level)
        return counts * self.edge_heights(model)


class Term(NamedTuple):
    """A summand of a labelled boundary is the coset boundary (r, s, l), times a sign."""

    l: int
    sign: int


def terms_of(model: Model, boundary: LabelledBoundary) -> list[Term]:
    if not isinstance(boundary, Coset) and model.fusion != 2:
        raise InputError(f"{boundary} needs fusion level 2: use a coset boundary r,s,l instead")
    where, graph = f"of boundary {boundary} on {model.graph}", model.graph
    whole_number(f"r {where}", boundary.r, 1, model.coxeter - model.fusion - 1)
    whole_number(f"s {where}", boundary.s, 1, graph.nodes)
    if isinstance(boundary, Coset):
        return [Term(whole_number(f"l {where}", boundary.l, 0, model.fusion), 1)]
    if isinstance(boundary, Ramond):
        return [Term(1, 1)]
    if isinstance(boundary, NS):
        return [Term(0, 1), Term(2, 1)]
    # With this overall sign the vacuum sees +χ^NS~. On A graphs the distance is s − 1.
    distance = next(n for n in range(graph.nodes) if graph.edges(n)[0, boundary.s - 1])
    sign = -1 if (boundary.r - 1 - distance) // 2 % 2 else 1
    return [Term(0, sign), Term(2, -sign)]


def conformal_xi(model: Model, boundary: LabelledBoundary) -> float:
    return (model.fusion + 0.5 - terms_of(model, boundary)[0].l) * model.lam


def xis_of(model: Model, boundary: AnyBoundary) -> tuple[Array, ...]:
    """The boundary's own parameters."""
    if isinstance(boundary, FixedPoint):
        return ()
    if isinstance(boundary, Boundary):
        return tuple(checked_angle("xi", xi) for _, xi in boundary.columns)
    default = conformal_xi(model, boundary)
    return (checked_angle("xi", default if boundary.xi is None else boundary.xi),)


def _signed(model: Model, summand: Summand, xis: Sequence[float]) -> Summand:
    """Drop empty columns, and choose the sign that makes the leading eigenvalue positive."""
    summand = replace(summand, columns=tuple(c for c in summand.columns if c.level))
    angles = summand.inhomogeneities(model, xis, model.default_mu)
    scalars = [
        column_scalar(model.graph, column.level, model.fusion, xi, np).mantissa
        for column, xi in zip(summand.columns, angles, strict=True)
    ]
    return replace(summand, sign=summand.sign * int(np.sign(np.prod(scalars))))


def _has_fixed_points(model: Model) -> bool:
    return model.fusion == 2 and model.coxeter % 2 == 0 and model.graph.family == "A"


def summands_of(model: Model, boundary: AnyBoundary) -> tuple[Summand, ...]:
    """This also checks that the model has such a boundary."""
    if isinstance(boundary, Boundary):
        whole_number(f"the end height on {model.graph}", boundary.end, 1, model.graph.nodes)
        levels = [model.checked_level("a column level", k, 0) for k, _ in boundary.columns]
        return (Summand(boundary.end, tuple(Column(k, n) for n, k in enumerate(levels) if k)),)
    if isinstance(boundary, FixedPoint):
        if not _has_fixed_points(model):
            raise InputError(
                f"{boundary} exists on A5, A7, A9, … at fusion level 2: choose one of them"
            )
        half = model.coxeter // 2
        columns = (Column(half - 1, Rule.FIXED_POINT),)
        return (_signed(model, Summand(half, columns, residue=5 - 2 * boundary.which), []),)
    first, *partners = terms_of(model, boundary)
    own, extra = Column(boundary.r + first.l - 1, 0), Column(2, Rule.SUPERPARTNER)
    summands = [Summand(boundary.s, (own,), first.sign)]
    summands += [Summand(boundary.s, (own, extra), term.sign) for term in partners]
    return tuple(_signed(model, x, [conformal_xi(model, boundary)]) for x in summands)


def check_row(summands: Sequence[Summand], row: int) -> None:
    if row % 2 and any(summand.residue is not None for summand in summands):
        raise InputError("f1 and f2 split only under rows of even level: choose an even row")


def conformal_form(model: Model, boundary: AnyBoundary) -> Conformal | None:
    """The labelled boundary with its default ξ, or None if its ξ is not the conformal one."""
    columns, xis = summands_of(model, boundary)[0].columns, xis_of(model, boundary)
    if isinstance(boundary, FixedPoint):
        return boundary
    if isinstance(boundary, Boundary):
        return _as_coset(model, boundary)
    if columns and np.abs(xis[0] - conformal_xi(model, boundary)) > CONFORMAL_WITHIN:
        return None
    label = without_xis(boundary)
    assert not isinstance(label, Boundary)
    return label


def _as_coset(model: Model, boundary: Boundary) -> Conformal | None:
    columns = [(level, xi) for level, xi in boundary.columns if level] or [(0, 0.0)]
    if len(columns) > 1:
        return None
    ((level, xi),) = columns
    for l in range(min(level, model.fusion) + 1):
        exists = level - l + 1 < model.coxeter - model.fusion
        if exists and (found := conformal_form(model, Coset(level - l + 1, boundary.end, l, xi))):
            return found
    return None


def standard_boundaries(model: Model) -> list[Conformal]:
    """Every coset and superconformal boundary of the model, on both sublattices."""
    labels = list(product(range(1, model.coxeter - model.fusion), range(1, model.graph.nodes + 1)))
    found: list[Conformal] = [Coset(r, s, l) for r, s in labels for l in range(model.fusion + 1)]
    if model.fusion == 2:
        found += [kind(r, s) for kind in (NS, NSTilde, Ramond) for r, s in labels]
    return [*found, FixedPoint(1), FixedPoint(2)] if _has_fixed_points(model) else found


def cardy_terms(
    model: Model, boundary: Conformal, flipped: bool = False
) -> list[tuple[Field, int]]:
    """The Cardy labels of the summands, with their signs. An odd size sends l to p − l."""
    if isinstance(boundary, FixedPoint):
        return [(f"f{3 - boundary.which if flipped else boundary.which}", 1)]
    return [
        ((boundary.r, boundary.s, model.fusion - l if flipped else l), sign)
        for l, sign in terms_of(model, boundary)
    ]
