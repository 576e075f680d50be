"""The levels and multiplicities that conformal field theory requires of the lattice."""

from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from tnlattice._errors import InputError, one_of, whole_number
from tnlattice._untraced import untraced
from tnlattice.cft import QSeries
from tnlattice.cft._coset import Field, Label
from tnlattice.cft._series import first_exponents, long_enough, total
from tnlattice.cft._torus import Charges, TwistedTorus
from tnlattice.lattice.boundaries import (
    AnyBoundary,
    BoundaryLike,
    Coset,
    as_boundary,
)
from tnlattice.lattice.inputs import model_inputs
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Row, checked_size
from tnlattice.lattice.rsos import RSOS, model_of
from tnlattice.lattice.seams import (
    Seam,
    SeamLike,
    as_seam,
    defect_label,
    seam_columns,
    seams_that_close,
)
from tnlattice.lattice.summands import Conformal, cardy_terms, conformal_form
from tnlattice.report.datasets import Inputs, Variable, dataset, label_variables
from tnlattice.report.tables import Table, Tabular
from tnlattice.scaling.torus_labels import RingLimit

if TYPE_CHECKING:
    import xarray as xr

Content = dict[tuple[Field, int], int]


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
    """The limits of the scaled gaps, each as often as it occurs."""
    signs: np.ndarray | None
    """The sign of each eigenvalue; None on the torus, where the phase is a momentum."""
    ground: Fraction
    """The lowest exponent: Δ_0 − c/24, or Δ_0 + Δ̄_0 − c/12 on the torus."""
    series: QSeries
    """Σ q^exponent over the levels, with their multiplicities on the lattice."""
    content: Content
    """{(field, sign of its eigenvalues): how often it occurs}; empty on the torus."""
    _inputs: Inputs | None = None
    _ring: RingLimit | None = None

    @cached_property
    def _labels(self) -> tuple[np.ndarray, ...]:
        if self._ring is None:
            raise InputError(
                "only the prediction for a ring has spins, charges and momenta: use tn.predict "
                "with periodic=True"
            )
        return self._ring.labels(self.ground, self.gaps)

    @property
    def spins(self) -> np.ndarray:
        """On the torus: Δ − Δ̄. Equal gaps go by rising |spin|, positive first, charges."""
        return self._labels[0]

    @property
    def charges(self) -> np.ndarray:
        """On the torus, [level, 2]: the charges (s, s̄), as `Spectrum.charges` gives them."""
        return self._labels[1]

    @property
    def momenta(self) -> np.ndarray:
        """On the torus: the limit of each of `Spectrum.momenta`, which is 0 or π."""
        return self._labels[2]

    def to_xarray(self) -> "xr.Dataset":
        """The numbers of each `level` and the `ground`, with the inputs as attributes."""
        variables = {
            "gaps": Variable("level", self.gaps),
            "signs": Variable("level", self.signs),
            "ground": Variable("", float(self.ground)),
        }
        if self._ring is not None:
            variables |= label_variables("level", *self._labels)
        return dataset(
            variables, {**(self._inputs or {}), "content": written(self.content) or None}
        )

    def _table(self) -> Table:
        shown = [
            (e - self.ground, n)
            for e, n in self.series.terms.items()
            if e - self.ground < self.gaps[-1] + 1e-9
        ]
        columns = {"gap": [str(e) for e, _ in shown], "multiplicity": [str(n) for _, n in shown]}
        return Table(f"{written(self.content) or 'Torus'}, ground exponent {self.ground}", columns)


def cylinder_content(model: Model, left: Conformal, right: Conformal, odd: bool) -> Content:
    found: Counter[tuple[Field, int]] = Counter()
    pairs = product(cardy_terms(model, left), cardy_terms(model, right, odd))
    for (first, one), (second, other) in pairs:
        between = model.theory.cylinder(first, second)
        found.update({(field, one * other): n for field, n in between.items()})
    return dict(sorted(found.items(), key=lambda item: model.coset.weight(item[0][0])))


def twisted_torus(model: Model, seam: Label, odd: bool, *others: Label) -> TwistedTorus:
    """One more face is a defect too, which sends l to p − l."""
    r, s, l = seam
    lines = (r, 1, l), (1, 1, odd * model.fusion), *others
    return TwistedTorus(model.graph, model.coset, s - 1, lines)


def _torus(model: Model, seam: Seam | None, odd: bool) -> TwistedTorus:
    seam_columns(model, seam)
    if (label := defect_label(model, seam)) is None:
        raise InputError("only a seam with its conformal ξ has a prediction: give its coset label")
    if (sum(label) + odd * model.fusion) % 2:
        what = f"with the seam {Coset(*label)}" if seam else "with no seam"
        raise InputError(
            f"no ring of {'odd' if odd else 'even'} size closes {what}: "
            f"{seams_that_close(model, odd * model.fusion)}"
        )
    return twisted_torus(model, label, odd)


def on_torus(
    torus: TwistedTorus, sublattice: str | None, levels: int, charges: Charges | None = None
) -> Prediction:
    series, _ = long_enough(
        lambda order: torus.of_ring(sublattice, charges, order).series(), levels
    )
    exponents = first_exponents(series, levels)
    gaps = np.array([float(e - exponents[0]) for e in exponents])
    return Prediction(gaps, None, exponents[0], series, {})


def _on_ring(
    model: Model,
    seam: Seam | None,
    odd: bool,
    sublattice: str | None,
    levels: int,
    charges: Charges | None = None,
) -> Prediction:
    ring, label = RingLimit(_torus(model, seam, odd), odd, sublattice, charges), None
    if seam is not None:
        label = ",".join(map(str, defect_label(model, seam) or ()))
    inputs = _inputs(model, odd, periodic=True, sublattice=sublattice, seam=label, charge=charges)
    return replace(on_torus(ring.torus, sublattice, levels, charges), _inputs=inputs, _ring=ring)


def _inputs(model: Model, odd: bool, **closure: object) -> Inputs:
    return {**model_inputs(model), "parity": "odd" if odd else "even", **closure}


def _on_strip(
    model: Model, left: AnyBoundary, right: AnyBoundary, odd: bool, levels: int
) -> Prediction:
    first, second = conformal_form(model, left), conformal_form(model, right)
    if first is None or second is None:
        raise InputError("only a boundary with its conformal ξ has a prediction: leave ξ out")
    content = cylinder_content(model, first, second, odd)
    if not content:
        raise InputError(
            f"no path of {'odd' if odd else 'even'} size joins {first} to {second}: change a label"
        )
    inputs = _inputs(model, odd, periodic=False, left=str(first), right=str(second))
    return replace(of_content(model, content, levels), _inputs=inputs)


def of_content(model: Model, content: Content, levels: int) -> Prediction:
    def part(signs: tuple[int, ...], order: int) -> QSeries:
        return total(
            model.coset.character(x, order) * (n * (sign in signs))
            for (x, sign), n in content.items()
        )

    series, order = long_enough(lambda order: part((1, -1), order), levels)
    signed = [(e, sign) for sign in (1, -1) for e in first_exponents(part((sign,), order), levels)]
    exponents, signs = zip(*sorted(signed, key=lambda level: level[0])[:levels], strict=True)
    gaps = np.array([float(e - exponents[0]) for e in exponents])
    return Prediction(gaps, np.array(signs), exponents[0], series, content)


def checked_parity(parity: int | str) -> bool:
    """Whether it is odd."""
    if isinstance(parity, str):
        return one_of("the parity", parity, ("even", "odd")) == "odd"
    if isinstance(parity, float) and parity >= 1:  # a size stands for its parity
        parity = checked_size(parity)
    return whole_number("the parity", parity, 0) % 2 == 1


@untraced
def predict(
    model: RSOS,
    left: BoundaryLike = None,
    right: BoundaryLike = None,
    *,
    parity: int | str = 0,
    levels: int = 10,
    periodic: bool = False,
    sublattice: str | None = None,
    seam: SeamLike = None,
) -> Prediction:
    """The tower of levels that the lattice tends to, for μ = pλ and 0 < u < λ.

    `parity` is "even", "odd" or the size N itself. With `periodic` it is the tower of the torus,
    twisted by the topological defect that `seam` names.
    """
    inner, levels = model_of(model), whole_number("levels", levels, 1, 10**6)
    odd = checked_parity(parity)
    splits = periodic and inner.fusion % 2 == 0
    one_of("the sublattice", sublattice, (None, "odd", "even") if splits else (None,))
    if periodic and (left is not None or right is not None):
        raise InputError("the torus has no boundaries: leave them out")
    if periodic:
        return _on_ring(inner, as_seam(seam), odd, sublattice, levels)
    if seam is not None:
        raise InputError("a seam belongs to a ring: add periodic=True, or use a boundary")
    return _on_strip(inner, as_boundary(left), as_boundary(right), odd, levels)


def prediction_for(row: Row, levels: int, charges: Charges | None = None) -> Prediction | None:
    """The prediction for a row, or None where its ξ, μ, u or size has none."""
    model, ends, odd = row.model, row.boundaries, row.size % 2 == 1
    if not row.in_conformal_regime() or not row.has_conformal_ends():
        return None
    if ends:
        left, right = ends
        return _on_strip(model, left, right, odd, levels)
    return _on_ring(model, row.seam, odd, row.layout.sublattice, levels, charges)


def torus_spins(
    row: Row, prediction: Prediction, charges: Charges | None = None
) -> dict[float, Counter[float]]:
    """For each gap of a ring's prediction, how often each spin Δ − Δ̄ occurs."""
    found: dict[float, Counter[float]] = {gap: Counter() for gap in prediction.gaps.tolist()}
    odd = row.size % 2 == 1
    ring = RingLimit(_torus(row.model, row.seam, odd), odd, row.layout.sublattice, charges)
    for level, count in ring.counts(prediction.ground, prediction.gaps[-1]).items():
        found[float(level.exponent - prediction.ground)][float(level.spin)] += count
    return found
