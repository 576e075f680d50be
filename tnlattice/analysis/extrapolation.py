"""Conformal data from spectra at several sizes, with errors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from tnlattice._errors import InputError, one_of, whole_number
from tnlattice.analysis.charges import Sample, sample, sampling_job
from tnlattice.analysis.display import Table, Tabular, fixed, progress_bar
from tnlattice.analysis.fitting import (
    LEAST_SIZES,
    Fit,
    Term,
    best_fit,
    correction_terms,
    level_fit,
    polynomial_fit,
    ranked_limits,
)
from tnlattice.analysis.free_energy import bulk_free_energy
from tnlattice.analysis.prediction import (
    Prediction,
    conformal_form,
    in_conformal_regime,
    prediction_for,
)
from tnlattice.analysis.spectra import gap_unit
from tnlattice.analysis.tracking import follow_sizes
from tnlattice.lattice.boundaries import BoundaryLike, Coset, FixedPoint
from tnlattice.lattice.model import RSOS
from tnlattice.lattice.notation import MOST_SIZES
from tnlattice.lattice.scalars import Angle
from tnlattice.transfer.operators import DoubleRow, Operator, Periodic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ENOUGH_SIZES = 5


def _with_error(value: float, error: float) -> str:
    return f"{fixed(value)} ± {error:.1e}" if np.isfinite(error) else "unsupported: too few sizes"


@dataclass(frozen=True, repr=False, eq=False)
class Extrapolation(Tabular):
    """What `extrapolate` found. A number that the sizes cannot support is NaN, with error ∞."""

    gaps: np.ndarray
    gap_errors: np.ndarray
    signs: np.ndarray
    """The sign of each level's eigenvalue at the largest size."""
    ground: float
    """Δ_0 − c/24, or Δ_0 + Δ̄_0 − c/12 on the torus."""
    ground_error: float
    boundary_free_energy: float | None
    """Of both boundaries together; None on the torus."""
    boundary_free_energy_error: float | None
    sizes: np.ndarray
    """The sizes that were used."""
    scaled_gaps: np.ndarray
    """[size, level]: the sequences that were fitted."""
    prediction: Prediction | None
    """For comparison only: no fit sees it."""
    notes: tuple[str, ...]
    _fits: Sequence[Fit | None]
    _operator: Operator

    @property
    def _vacuum_factor(self) -> int | None:
        """c over −`ground`, where the lowest state is sure to be the vacuum."""
        ends = [conformal_form(self._operator.model, end) for end in self._operator._boundaries()]
        if not ends:
            return 12
        same = ends[0] is not None and ends[0] == ends[1]
        return 24 if same and (self.sizes % 2 == 0).any() else None

    def _central_charge(self, number: float) -> float:
        if self._vacuum_factor is None:
            raise InputError(
                "c follows from the vacuum alone: use equal boundaries and even sizes, or the torus"
            )
        return self._vacuum_factor * number

    @property
    def central_charge(self) -> float:
        """c, for equal conformal boundaries at even sizes, or for the torus."""
        return self._central_charge(-self.ground)

    @property
    def central_charge_error(self) -> float:
        return self._central_charge(self.ground_error)

    @property
    def _title(self) -> str:
        return f"{self._operator._description}, N = {self.sizes[0]} to {self.sizes[-1]}"

    def _table(self) -> Table:
        columns = {
            "n": [str(n) for n in range(len(self.gaps))],
            "gap": [fixed(x) for x in self.gaps],
            "error": [f"{x:.1e}" for x in self.gap_errors],
        }
        ground = f"ground exponent {_with_error(self.ground, self.ground_error)}"
        if self.prediction is not None:
            columns["predicted"] = [
                str(Fraction(x).limit_denominator()) for x in self.prediction.gaps
            ]
            columns["off by"] = [f"{x:+z.1e}" for x in self.gaps - self.prediction.gaps]
            ground += f", predicted {self.prediction.ground} = {float(self.prediction.ground):.6f}"
        notes = [ground]
        if self._vacuum_factor:
            notes.append(
                f"central charge {_with_error(self.central_charge, self.central_charge_error)}"
            )
        if self.boundary_free_energy is not None and self.boundary_free_energy_error is not None:
            notes.append(
                "boundary free energy "
                f"{_with_error(self.boundary_free_energy, self.boundary_free_energy_error)}"
            )
        return Table(self._title, dict(columns), [*notes, *self.notes])

    def plot(self, kind: str = "both", ax: "Axes | None" = None) -> "Figure":
        """Draw the "fits" against 1/N, the "tower" with its degeneracies, or "both"."""
        from tnlattice.analysis import plots

        one_of("the kind of plot", kind, ("fits", "tower") if ax else ("both", "fits", "tower"))
        if kind == "both":
            return plots.extrapolation_plot(self)
        return (plots.fits_plot if kind == "fits" else plots.tower_plot)(self, ax)


def _either_parity(operator: Operator) -> bool:
    """Whether a boundary is its own image under l → p − l, so that odd N holds the same levels."""
    model = operator.model
    ends = [conformal_form(model, end) for end in operator._boundaries()]
    return all(ends) and any(
        2 * end.l == model.fusion if isinstance(end, Coset) else not isinstance(end, FixedPoint)
        for end in ends
    )


def _operators(build: Any, sizes: Iterable[int], notes: list[str]) -> list[Operator]:
    """One operator for each size that has paths and the right parity."""
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise InputError(f"sizes must be whole numbers, such as range(10, 21), not {sizes!r}")
    wanted = sorted({whole_number("a size", size, 1) for size in islice(sizes, MOST_SIZES)})
    found, refusal = [], None
    for size in wanted:
        try:
            found.append(build(size))
        except InputError as error:
            refusal = error
    if refusal and not found:
        raise refusal
    even = [operator for operator in found if operator.size % 2 == 0]
    if even and len(even) < len(found) and not _either_parity(found[0]):
        notes.append(
            "Odd sizes hold other levels and were left out: give only odd sizes to see those."
        )
        found = even
    if len(found) < LEAST_SIZES:
        raise InputError(
            f"{len(found)} usable size(s) cannot support a limit: give at least {LEAST_SIZES} of "
            "one parity, "
            f"and {_ENOUGH_SIZES} or more for good errors"
        )
    return found


def _series(operator: Operator) -> list[list[Term]]:
    model, ends = operator.model, operator._boundaries()
    # The field (3, 1, 0) lives on a boundary unless r is at an end of its range.
    outer = 1, model.coxeter - model.fusion - 1
    field = any(getattr(conformal_form(model, end), "r", None) not in outer for end in ends)
    return correction_terms(model.coxeter, model.fusion, not ends, field)


def _ground_fits(
    operators: list[Operator], samples: list[Sample], degree: int | None
) -> tuple[Any, Any]:
    """The ground exponent and the boundary free energy, each as (value, error)."""
    model, ring = operators[0].model, operators[0]._structure.ends is None
    sizes, unit = np.array([x.size for x in operators]), gap_unit(operators[-1])
    bulk = (1 if ring else 2) * sizes * bulk_free_energy(model, operators[0]._theta[0])
    excess = np.array([x.ground_energy for x in samples]) - bulk
    series = _series(operators[0])
    if ring:
        excess = excess * sizes / sizes[-1]
    else:  # second-order terms matter here, as nothing cancels as it does in a gap
        series = [series[min(len(series) // 2, 1)], *series]
        series = [
            [(Fraction(0), 0), *((power + 1, logs) for power, logs in terms)] for terms in series
        ]

    def fitted(which: int, scale: float) -> tuple[float, float]:
        if degree is None:
            fit = best_fit(sizes, excess, series, which=which)
        else:
            fit = polynomial_fit(sizes, excess, min(degree, len(sizes) - 1 - which), which)
        return (fit.limit / scale, fit.error / scale) if fit else (np.nan, np.inf)

    return (fitted(0, unit), (None, None)) if ring else (fitted(1, unit), fitted(0, 1.0))


def extrapolate(
    model: RSOS,
    sizes: Iterable[int],
    left: BoundaryLike = None,
    right: BoundaryLike = None,
    *,
    levels: int = 10,
    u: Angle | None = None,
    periodic: bool = False,
    sublattice: str | None = None,
    degree: int | None = None,
    progress: bool = False,
) -> Extrapolation:
    """Extrapolate the lowest `levels` gaps, the ground exponent and the boundary free energy.

    Sizes with no path are skipped, and so are the odd ones if they hold other levels than the even.
    `degree` replaces the default fit with the paper's: a polynomial in 1/N through the sorted gaps.
    """
    levels, notes = whole_number("levels", levels, 1), list[str]()
    if left is not None or right is not None if periodic else sublattice is not None:
        raise InputError(
            "a ring takes a sublattice and a strip takes boundaries: leave one of them out"
        )

    def build(size: int) -> Operator:
        return (
            Periodic(model, size, u=u, sublattice=sublattice)
            if periodic
            else DoubleRow(model, size, left, right, u=u)
        )

    operators = _operators(build, sizes, notes)
    largest, used = operators[-1], np.array([operator.size for operator in operators])
    if not in_conformal_regime(largest):
        raise InputError(
            f"the spectrum is conformal for real u between 0 and λ = {model.lam:.6f}: change u"
        )
    if degree is not None:
        degree = whole_number(f"the degree of a fit to {len(used)} sizes", degree, 1, len(used) - 1)
    # Levels above the wanted ones may come down among them as N grows.
    computed = levels if degree else levels + max(12, 4 * levels // 5)
    sampling_job(largest, computed, not degree)
    computed = min(computed, largest.dim)
    with progress_bar("sizes", progress) as report:
        samples: list[Sample] = []
        for operator in operators:
            report(sum(x.dim for x in operators[: len(samples)]), sum(x.dim for x in operators))
            samples.append(sample(operator, computed, not degree))
    table = np.array([x.gaps for x in samples])
    table = table[:, np.isfinite(table[-1, :, 0])]
    if np.isnan(table[-1]).any():  # the Hamiltonian has a pole at this ξ
        table = table[..., :1]

    if degree:
        fits = [polynomial_fit(used, track, degree) for track in table[..., 0].T]
        gaps, errors = np.array([fit[:2] if fit else (np.nan, np.inf) for fit in fits]).T
        order = np.arange(len(fits))
    else:
        table, series = (
            follow_sizes(used, table),
            _series(largest),
        )
        fits = [level_fit(used, table[:, level], series) for level in range(table.shape[1])]
        order, gaps, errors = ranked_limits(table[-1], fits)
    order, gaps, errors = order[:levels], gaps[:levels] - gaps[0], errors[:levels]
    if len(used) < _ENOUGH_SIZES:
        notes.append(f"With fewer than {_ENOUGH_SIZES} sizes the errors are only rough.")
    if unfitted := [str(n) for n, level in enumerate(order) if fits[level] is None]:
        notes.append(
            f"Too few or too small sizes for a fit to level {', '.join(unfitted)}: add larger ones."
        )
    (ground, ground_error), (boundary, boundary_error) = _ground_fits(operators, samples, degree)
    return Extrapolation(
        gaps,
        errors,
        samples[-1].signs[order],
        ground,
        ground_error,
        boundary,
        boundary_error,
        used,
        table[:, order, -1],
        prediction_for(largest, len(order)),
        tuple(notes),
        [fits[level] for level in order],
        largest,
    )
