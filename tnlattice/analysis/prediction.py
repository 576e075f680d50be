"""The levels and multiplicities that conformal field theory requires of the lattice."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from tnlattice._errors import InputError, one_of, whole_number
from tnlattice.analysis.display import Table, Tabular
from tnlattice.cft import QSeries
from tnlattice.cft._coset import Field
from tnlattice.cft._series import total
from tnlattice.lattice.boundaries import (
    AnyBoundary,
    Boundary,
    BoundaryLike,
    Coset,
    FixedPoint,
    as_boundary,
)
from tnlattice.lattice.model import RSOS, checked_model

if TYPE_CHECKING:
    from tnlattice.transfer.operators import Operator

Content = dict[tuple[Field, int], int]
_SAME_ANGLE = 1e-9


def written(content: Content) -> str:
    """A sum of characters, such as 2 b(1,1,0) − b(1,1,2); a minus marks negative eigenvalues."""
    text = ""
    for (field, sign), count in content.items():
        name = f"b({field if isinstance(field, str) else ','.join(map(str, field))})"
        text += f" {'+' if sign > 0 else '−'} {f'{count} ' if count > 1 else ''}{name}"
    return text.removeprefix(" +").strip()


@dataclass(frozen=True, repr=False, eq=False)
class Prediction(Tabular):
    """What `predict` gives. The arrays have one entry per level."""

    gaps: np.ndarray
    signs: np.ndarray | None
    """The sign of each eigenvalue; None on the torus, where the phase is a momentum."""
    ground: Fraction
    """The lowest exponent: Δ_0 − c/24, or Δ_0 + Δ̄_0 − c/12 on the torus."""
    series: QSeries
    """Σ q^exponent over the levels, with their multiplicities on the lattice."""
    content: Content
    """{(field, sign of its eigenvalues): how often it occurs}; empty on the torus."""

    def _table(self) -> Table:
        shown = [
            (e - self.ground, n)
            for e, n in self.series.terms.items()
            if e - self.ground < self.gaps[-1] + 1e-9
        ]
        columns = {"gap": [str(e) for e, _ in shown], "multiplicity": [str(n) for _, n in shown]}
        return Table(
            f"{written(self.content) or 'Torus'}, ground exponent {self.ground}", dict(columns)
        )


def conformal_form(model: RSOS, boundary: AnyBoundary) -> AnyBoundary | None:
    """The boundary with its default ξ, or None if its ξ is not the conformal one."""
    summands, xis = boundary._summands(model), boundary._xis(model)
    if isinstance(boundary, FixedPoint):
        return boundary
    if isinstance(boundary, Boundary):
        columns = summands[0].columns
        level = columns[0].level if columns else 0
        for l in range(min(level, model.fusion) + 1) if len(columns) < 2 else ():
            if level - l + 1 < model.coxeter - model.fusion:
                xi = xis[int(columns[0].xi)] if columns else None
                if found := conformal_form(model, Coset(level - l + 1, boundary.end, l, xi)):
                    return found
        return None
    if summands[0].columns and abs(xis[0] - boundary._conformal_xi(model)) > _SAME_ANGLE:
        return None
    return boundary._with_xis([None])


def _terms(model: RSOS, boundary: AnyBoundary, flipped: bool) -> list[tuple[Field, int]]:
    """The Cardy labels of the summands, with their signs. An odd size sends l to p − l."""
    if isinstance(boundary, FixedPoint):
        return [(f"f{3 - boundary.which if flipped else boundary.which}", 1)]
    assert not isinstance(boundary, Boundary)
    return [
        ((boundary.r, boundary.s, model.fusion - l if flipped else l), sign)
        for l, sign in boundary._checked_content(model)
    ]


def cylinder_content(model: RSOS, left: AnyBoundary, right: AnyBoundary, odd: bool) -> Content:
    found: Counter[tuple[Field, int]] = Counter()
    for (first, one), (second, other) in product(
        _terms(model, left, False), _terms(model, right, odd)
    ):
        between = model._conformal.cylinder(first, second)
        found.update({(field, one * other): n for field, n in between.items()})
    return dict(sorted(found.items(), key=lambda item: model.theory.weight(item[0][0])))


def _long_enough(series: Callable[[int], QSeries], levels: int) -> tuple[QSeries, int]:
    order = 3
    while sum((found := series(order)).terms.values()) < levels:
        order *= 2
    return found, order


def _exponents(series: QSeries, levels: int) -> list[Fraction]:
    exponents: list[Fraction] = []
    for exponent, count in series.terms.items():
        exponents += [exponent] * min(int(count), levels - len(exponents))
    return exponents


def lowest_exponents(series: Callable[[int], QSeries], levels: int) -> list[Fraction]:
    """`series` gives the same series to any order."""
    return _exponents(_long_enough(series, levels)[0], levels)


def predict(
    model: RSOS,
    left: BoundaryLike = None,
    right: BoundaryLike = None,
    *,
    parity: int | str = 0,
    levels: int = 10,
    periodic: bool = False,
    sublattice: str | None = None,
) -> Prediction:
    """The tower of levels that the lattice tends to, for μ = pλ and 0 < u < λ.

    `parity` is "even", "odd" or the size N itself. With `periodic` it is the tower of the torus,
    for even N.
    """
    model, levels = checked_model(model), whole_number("levels", levels, 1, 10**6)
    if isinstance(parity, str):
        parity = ("even", "odd").index(one_of("the parity", parity, ("even", "odd")))
    odd = whole_number("the parity", parity, 0) % 2 == 1
    one_of(
        "the sublattice",
        sublattice,
        (None, "odd", "even") if periodic and model.fusion % 2 == 0 else (None,),
    )
    if periodic:
        if odd or left is not None or right is not None:
            raise InputError(
                "the torus is predicted for even N and has no boundaries: leave them out"
            )
        series, _ = _long_enough(
            lambda order: model._conformal.torus(sublattice, order).series(), levels
        )
        exponents = _exponents(series, levels)
        return Prediction(
            np.array([float(e - exponents[0]) for e in exponents]), None, exponents[0], series, {}
        )

    first, second = (conformal_form(model, as_boundary(end)) for end in (left, right))
    if first is None or second is None:
        raise InputError("only a boundary with its conformal ξ has a prediction: leave ξ out")
    content = cylinder_content(model, first, second, odd)
    if not content:
        raise InputError(
            f"no path of {'odd' if odd else 'even'} size joins {first} to {second}: change a label"
        )

    def part(signs: tuple[int, ...], order: int) -> QSeries:
        return total(
            model.theory.character(x, order) * (n * (sign in signs))
            for (x, sign), n in content.items()
        )

    series, order = _long_enough(lambda order: part((1, -1), order), levels)
    signed = [(e, sign) for sign in (1, -1) for e in _exponents(part((sign,), order), levels)]
    signed = sorted(signed, key=lambda level: level[0])[:levels]
    gaps = np.array([float(e - signed[0][0]) for e, _ in signed])
    return Prediction(gaps, np.array([sign for _, sign in signed]), signed[0][0], series, content)


def in_conformal_regime(operator: "Operator") -> bool:
    """Whether the bulk has the paper's crossing parameter and lies in the physical strip."""
    (u, mu, *_), model = operator._theta, operator.model
    if operator._structure.row != model.fusion or abs(mu - model.fusion * model.lam) > _SAME_ANGLE:
        return False
    return operator._lowest_first or (not np.iscomplexobj(u) and 0 < u < model.lam)


def prediction_for(operator: "Operator", levels: int) -> Prediction | None:
    """The prediction for an operator, or None where its ξ, μ, u or size has none."""
    model, ends = operator.model, operator._boundaries()
    if not in_conformal_regime(operator) or not all(conformal_form(model, end) for end in ends):
        return None
    if ends:
        return predict(model, *ends, parity=operator.size, levels=levels)
    if operator.size % 2:
        return None
    return predict(model, levels=levels, periodic=True, sublattice=operator._structure.sublattice)
