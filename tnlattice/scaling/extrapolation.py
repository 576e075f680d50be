"""Conformal data from spectra at several sizes, with errors."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Angle
from tnlattice._errors import InputError, whole_number
from tnlattice.lattice.boundaries import BoundaryLike, Coset, FixedPoint
from tnlattice.lattice.free_energy import free_energy_per_face
from tnlattice.lattice.notation import MOST_SIZES
from tnlattice.lattice.rows import Charge, Row
from tnlattice.lattice.rsos import RSOS
from tnlattice.lattice.summands import conformal_form
from tnlattice.report.progress import Report, progress_bar
from tnlattice.scaling.charges import Sample, sample
from tnlattice.scaling.fitting import (
    LEAST_SIZES,
    SMOOTHEST,
    TRANSFER,
    Estimates,
    Fit,
    Term,
    best_fit,
    correction_terms,
    level_fit,
    polynomial_fit,
    ranked_limits,
)
from tnlattice.scaling.prediction import prediction_for
from tnlattice.scaling.result import Extrapolation, Source
from tnlattice.scaling.tracking import follow_sizes
from tnlattice.solvers.exact import KRYLOV
from tnlattice.solvers.protocol import Problem
from tnlattice.transfer.operators import make_row
from tnlattice.transfer.sectors import dimension

_ENOUGH_SIZES = 5


class _Measured(NamedTuple):
    value: float
    error: float


class _Levels(NamedTuple):
    """The levels in their order at N = ∞."""

    limits: Estimates
    sequences: np.ndarray  # [size, level]
    signs: np.ndarray
    fits: Sequence[Fit | None]


def _either_parity(row: Row) -> bool:
    """Whether a boundary is its own image under l → p − l, so that odd N holds the same levels."""
    ends = [conformal_form(row.model, end) for end in row.boundaries]
    return all(ends) and any(
        2 * end.l == row.model.fusion if isinstance(end, Coset) else not isinstance(end, FixedPoint)
        for end in ends
    )


def _rows_with_paths(build: Callable[[int], Row], sizes: Iterable[int]) -> list[Row]:
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise InputError(f"sizes must be whole numbers, such as range(10, 21), not {sizes!r}")
    rows, refusal = [], None
    for size in sorted({whole_number("a size", size, 1) for size in islice(sizes, MOST_SIZES)}):
        try:
            rows.append(build(size))
        except InputError as error:
            refusal = error
    if refusal and not rows:
        raise refusal
    return rows


def _of_one_parity(rows: list[Row], notes: list[str]) -> list[Row]:
    even = [row for row in rows if row.size % 2 == 0]
    if even and len(even) < len(rows) and not _either_parity(rows[0]):
        notes.append(
            "Odd sizes hold other levels and were left out: give only odd sizes to see those."
        )
        rows = even
    if len(rows) < LEAST_SIZES:
        raise InputError(
            f"{len(rows)} usable size(s) cannot support a limit: give at least {LEAST_SIZES} of "
            f"one parity, and {_ENOUGH_SIZES} or more for good errors"
        )
    return rows


def _series(row: Row) -> list[list[Term]]:
    model = row.model
    # The field (3, 1, 0) lives on a boundary unless r is at an end of its range.
    outer = 1, model.coxeter - model.fusion - 1
    ends = [conformal_form(model, end) for end in row.boundaries]
    has_field = any(getattr(end, "r", None) not in outer for end in ends)
    return correction_terms(model.coxeter, model.fusion, row.is_ring, has_field)


def _samples(rows: list[Row], levels: int, degree: int | None, report: Report) -> list[Sample]:
    # Levels above the wanted ones may come down among them as N grows.
    computed = levels if degree else levels + max(12, 4 * levels // 5)
    largest = Problem(rows[-1], computed, vectors=not degree)
    KRYLOV.require_room(largest)
    dims = [dimension(row.layout) for row in rows]
    samples: list[Sample] = []
    for row in rows:
        report(sum(dims[: len(samples)]), sum(dims))
        samples.append(sample(replace(largest, row=row, levels=min(computed, dims[-1]))))
    return samples


def _fitted_levels(rows: list[Row], samples: list[Sample], degree: int | None) -> _Levels:
    sizes, table = np.array([row.size for row in rows]), np.array([x.gaps for x in samples])
    table = table[:, np.isfinite(table[-1, :, TRANSFER])]
    if np.isnan(table[-1]).any():  # the Hamiltonian has a pole at this ξ
        table = table[..., [TRANSFER]]
    if degree:
        fits = [polynomial_fit(sizes, track, degree) for track in table[..., TRANSFER].T]
        order, limits = np.arange(len(fits)), Estimates.of(fits)
    else:
        table, series = follow_sizes(sizes, table), _series(rows[-1])
        fits = [level_fit(sizes, table[:, level], series) for level in range(table.shape[1])]
        order, limits = ranked_limits(table[-1], fits)
    sequences, signs = table[:, order, SMOOTHEST], samples[-1].signs[order]
    return _Levels(limits, sequences, signs, [fits[level] for level in order])


def _fitted_ground(
    rows: list[Row], samples: list[Sample], degree: int | None
) -> tuple[_Measured, _Measured | None]:
    """The ground exponent and the boundary free energy."""
    last, sizes, series = rows[-1], np.array([row.size for row in rows]), _series(rows[-1])
    faces = sizes if last.is_ring else 2 * sizes
    bulk = faces * free_energy_per_face(last.model, float(last.angles.u))
    excess = np.array([x.ground_energy for x in samples]) - bulk
    if last.is_ring:
        excess = excess * sizes / sizes[-1]
    else:  # second-order terms matter here, as nothing cancels as it does in a gap
        series = [
            [(Fraction(0), 0), *((power + 1, logs) for power, logs in terms)]
            for terms in [series[min(len(series) // 2, 1)], *series]
        ]

    def coefficient(which: int, unit: float) -> _Measured:
        if degree is None:
            fit = best_fit(sizes, excess, series, which=which)
        else:
            fit = polynomial_fit(sizes, excess, min(degree, len(sizes) - 1 - which), which)
        return _Measured(fit.limit / unit, fit.error / unit) if fit else _Measured(np.nan, np.inf)

    unit = float(last.gap_unit())
    return (
        (coefficient(0, unit), None) if last.is_ring else (coefficient(1, unit), coefficient(0, 1))
    )


def _caveats(sizes: np.ndarray, fits: Sequence[Fit | None]) -> list[str]:
    notes = []
    if len(sizes) < _ENOUGH_SIZES:
        notes.append(f"With fewer than {_ENOUGH_SIZES} sizes the errors are only rough.")
    if unfitted := [str(n) for n, fit in enumerate(fits) if fit is None]:
        notes.append(
            f"Too few or too small sizes for a fit to level {', '.join(unfitted)}: add larger ones."
        )
    return notes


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

    def build(size: int) -> Row:
        ends = None if periodic else (left, right)
        return make_row(model, size, Charge.TRANSFER, ends=ends, sublattice=sublattice, u=u)

    rows = _of_one_parity(_rows_with_paths(build, sizes), notes)
    used = np.array([row.size for row in rows])
    if not rows[-1].in_conformal_regime():
        raise InputError(
            f"the spectrum is conformal for real u between 0 and λ = {model.lam:.6f}: change u"
        )
    if degree is not None:
        degree = whole_number(f"the degree of a fit to {len(used)} sizes", degree, 1, len(used) - 1)
    with progress_bar("sizes", progress) as report:
        samples = _samples(rows, levels, degree, report)

    found = _fitted_levels(rows, samples, degree)
    ground, boundary = _fitted_ground(rows, samples, degree)
    gaps, fits = found.limits.values[:levels], found.fits[:levels]
    return Extrapolation(
        gaps=gaps - gaps[0],
        gap_errors=found.limits.errors[:levels],
        signs=found.signs[:levels],
        ground=ground.value,
        ground_error=ground.error,
        boundary_free_energy=boundary.value if boundary else None,
        boundary_free_energy_error=boundary.error if boundary else None,
        sizes=used,
        scaled_gaps=found.sequences[:, :levels],
        prediction=prediction_for(rows[-1], len(gaps)),
        notes=(*notes, *_caveats(used, fits)),
        _source=Source(rows[-1], used, fits),
    )
