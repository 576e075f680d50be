"""Limits from the functional equations, where each level keeps its quantum numbers at every N."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from tnlattice._errors import ConvergenceError
from tnlattice.lattice.free_energy import free_energy_per_face
from tnlattice.lattice.rows import PlacedColumn, Row
from tnlattice.report.progress import Report
from tnlattice.scaling.fitting import LEAST_SIZES, SPARSE_RATIO, Fit, best_fit, polynomial_fit
from tnlattice.scaling.limits import Limits, series_for
from tnlattice.scaling.tails import Measured, far_limit
from tnlattice.solvers.protocol import DeclinedError, Offer, Problem, ranking
from tnlattice.solvers.registry import TBA
from tnlattice.solvers.tba.energies import free_energy
from tnlattice.solvers.tba.pieces import free_columns
from tnlattice.solvers.tba.solver import LimitingLevel, limiting_levels
from tnlattice.solvers.tba.states import scaled_energy

# The last still fits a 64-bit integer.
FAR_SIZES = tuple(10**n for n in range(3, 19, 3))
_ROUNDING = 1e-13


def has_far_limits(row: Row) -> bool:
    return isinstance(TBA.assess(Problem(row, 1)), Offer)


def _limit(
    row: Row, sizes: np.ndarray, values: np.ndarray, noise: np.ndarray, degree: int | None
) -> tuple[Measured, Fit | None]:
    if degree:
        fit = polynomial_fit(sizes, values, min(degree, len(sizes) - 1))
    elif sizes[-1] < SPARSE_RATIO * sizes[0]:
        fit = best_fit(sizes, values, series_for(row), noise=noise.max())
    else:
        # The least irrelevant field that a boundary can carry has the weight 1 + 2/period.
        period = max(row.model.coxeter - row.model.fusion, row.model.fusion + 2)
        return far_limit(sizes, values, noise, 2 / period), None
    return Measured(fit.limit, fit.error) if fit else Measured(np.nan, np.inf), fit


def _boundary_free_energy(row: Row) -> Measured:
    """It is an integral, whose quadrature is judged on the bulk's, known by another formula."""
    model, u = row.model, row.angles.u
    ends, with_column = (
        float(free_energy(model, free_columns(row, 0) + columns, u))
        for columns in (Counter(), Counter([PlacedColumn(model.fusion, 0.0)]))
    )
    miss = abs(with_column - ends - 2 * free_energy_per_face(model, float(u)))
    return Measured(ends, 4 * miss + _ROUNDING * (1 + abs(ends)))


def _table(row: Row, levels: Sequence[LimitingLevel]) -> tuple[np.ndarray, np.ndarray]:
    """Scaled energies and their errors, each as [level, size]."""
    g, u = row.model.coxeter, float(row.angles.u)
    energies = [
        [scaled_energy(x.density, g, size, u) for size, x in level.solved.items()]
        for level in levels
    ]
    return np.array(energies), np.array([[x.error for x in y.solved.values()] for y in levels])


def far_limits(rows: Sequence[Row], count: int, degree: int | None, report: Report) -> Limits:
    """The rows are of one parity. Those that are not past the seeds are left out."""
    row = rows[-1]
    try:
        levels = limiting_levels(row, count, [x.size for x in rows], LEAST_SIZES, report)
    except DeclinedError as error:
        raise ConvergenceError(f"{error.refusal.cause}: ask for fewer levels") from None
    sizes = np.array(list(levels[0].solved))
    energies, noise = _table(row, levels)
    own = [_limit(row, sizes, *x, degree)[0] for x in zip(energies, noise, strict=True)]
    lowest = int(np.argmin([x.value for x in own]))
    sequences, noise = energies - energies[lowest], noise + noise[lowest]
    gaps, fits = zip(
        *(_limit(row, sizes, *x, degree) for x in zip(sequences, noise, strict=True)), strict=True
    )
    values, errors = np.array(gaps).T
    # A level's place is only as sure as its neighbours' values, so the errors bound the places.
    lower, upper = np.sort(values - errors), np.sort(values + errors)
    order = np.argsort(values, kind="stable")
    values = values[order]
    errors = np.maximum(values - lower, upper - values)
    signs = np.array([levels[n].sign for n in order])
    by_sign = ranking(values, signs < 0, 2 * errors)
    errors = errors + np.abs(values[by_sign] - values)
    order, signs = order[by_sign][:count], signs[by_sign][:count]
    return Limits(
        sizes=sizes,
        gaps=values[:count],
        errors=errors[:count],
        sequences=sequences[order].T,
        signs=signs,
        fits=[fits[n] for n in order],
        ground=own[lowest],
        boundary=_boundary_free_energy(row),
        solver="tba",
    )
