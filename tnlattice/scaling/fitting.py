"""The limit of a sequence in N, with an error from fits that ought to agree with it."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np

Term = tuple[Fraction, int]  # N^(−power) · ln(N)^logs
LEAST_SIZES = 3
# Sizes that span this factor are too far apart for a fit in powers of 1/N.
SPARSE_RATIO = 100
# Along the axis of the charges. With only one, both names mean the transfer matrix.
TRANSFER, SMOOTHEST = 0, -1
_MOST_TERMS = 10
_ROUNDING = 3e-14
_SAFETY = 1.5
_SMALL_GAP = 0.02
_FARTHEST = 0.25
_ENOUGH_GUIDES = 4
_GUIDE = 0.02  # the relative error up to which a fit sets the scale for the other levels
# The relative error of a level that has no better fit, by the number of charges measured.
_DOUBT = {1: 0.15, 2: 0.05}


class Fit(NamedTuple):
    limit: float
    error: float
    sizes: np.ndarray  # those that the fit used
    terms: Sequence[Term]
    coefficients: np.ndarray
    inverted: bool  # the fit is to 1/value

    def curve(self, inverse_size: np.ndarray) -> np.ndarray:
        values = _design(inverse_size * self.sizes[-1], self.terms) @ self.coefficients
        return 1 / values if self.inverted else values


def correction_terms(g: int, p: int, ring: bool, boundary_field: bool = False) -> list[list[Term]]:
    """Series for the corrections to a scaled gap: the one to fit, then rivals to judge it by.

    The leading irrelevant fields give N^(−4/(p+2)) and N^(−4/(g−p)), where the theory has them.
    At a boundary, a power of exactly 1 resonates with the stress tensor and gives ln N / N.
    With `boundary_field`, a boundary carries the second field too, at half the power.
    """
    fields = [Fraction(4, period) for period in (p + 2, g - p) if period >= 4]
    resonant = 1 in fields and not ring
    combined = {
        sum(n * power for n, power in zip(counts, [*fields, Fraction(1)], strict=True))
        for counts in product(range(12), repeat=len(fields) + 1)
    }

    def series(depth: Fraction | int, logs: int) -> list[Term]:
        powers = {Fraction(n) for n in range(_MOST_TERMS + 1)} | {
            Fraction(x) for x in combined if x <= depth
        }
        terms = [(power, 0) for power in powers] + [(Fraction(n), 1) for n in range(1, logs + 1)]
        return sorted(terms)

    found = [series(1, resonant), series(2, 2 * resonant), series(0, 1)]
    if boundary_field and g - p > 4:
        halves = {(n * fields[-1] / 2 + k, 0) for n, k in product(range(12), repeat=2)}
        found.append(sorted({*found[0], *halves}))
    return [terms for n, terms in enumerate(found) if terms not in found[:n]]


def _design(x: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    log = np.log(np.where(x > 0, x, 1))
    return np.stack([x ** float(power) * log**logs for power, logs in terms], axis=1)


def _fit(
    sizes: np.ndarray,
    values: np.ndarray,
    terms: Sequence[Term],
    inverted: bool,
    which: int,
    noise: float,
) -> Fit:
    """Least squares. The limit is coefficient `which`, and the error only that of rounding."""
    solver = np.linalg.pinv(_design(sizes[-1] / sizes, terms), rtol=1e-15)
    coefficients = solver @ (1 / values if inverted else values)
    return Fit(
        float(coefficients[which]),
        float(np.linalg.norm(solver[which]) * noise),
        sizes,
        terms,
        coefficients,
        inverted,
    )


def best_fit(
    sizes: np.ndarray,
    values: np.ndarray,
    series: Sequence[Sequence[Term]],
    inverted: bool = False,
    which: int = 0,
    noise: float = _ROUNDING,
) -> Fit | None:
    """Interpolate the n largest sizes with n terms, for the n that its neighbours confirm best."""
    usable = np.isfinite(values) & (values > 0 if inverted else True)
    count = int(np.argmin([*usable[::-1], False]))
    if count < LEAST_SIZES + which:
        return None

    def interpolant(terms: Sequence[Term], n: int) -> Fit:
        return _fit(sizes[-n:], values[-n:], terms[:n], inverted, which, noise)

    fits = [
        interpolant(series[0], n) for n in range(1 + which, min(count, _MOST_TERMS + which) + 1)
    ]
    judged = []
    for older, old, fit in zip(fits, fits[1:], fits[2:], strict=False):
        rivals = [interpolant(terms, len(fit.sizes)) for terms in series[1:]]
        spreads = [abs(fit.limit - other.limit) for other in (old, *rivals)]
        # Two orders can agree by chance, so the step before them counts too.
        error = _SAFETY * max(*spreads, abs(old.limit - older.limit) / 5) + fit.error
        judged.append(fit._replace(error=error))
    best = min(judged, key=lambda fit: fit.error)
    if not inverted:
        return best
    if best.error >= best.limit / 2:
        return None
    return best._replace(limit=1 / best.limit, error=1 / (best.limit - best.error) - 1 / best.limit)


def polynomial_fit(
    sizes: np.ndarray, values: np.ndarray, degree: int, which: int = 0
) -> Fit | None:
    """The paper's fit: one polynomial in 1/N through all sizes, judged by the degree below."""
    sizes, values = sizes[np.isfinite(values)], values[np.isfinite(values)]
    if len(sizes) <= degree + which:
        return None
    terms = [(Fraction(n), 0) for n in range(degree + which + 1)]
    fit, lower = (_fit(sizes, values, x, False, which, _ROUNDING) for x in (terms, terms[:-1]))
    return fit._replace(error=abs(fit.limit - lower.limit) + fit.error)


def level_fit(sizes: np.ndarray, gaps: np.ndarray, series: Sequence[Sequence[Term]]) -> Fit | None:
    """The best fit to the last of one level's gaps [size, charge], if it is credible."""
    # 1/gap takes up the shift of N by ln N and a constant exactly.
    fit = best_fit(sizes, gaps[:, SMOOTHEST], series, inverted=gaps[-1, SMOOTHEST] > _SMALL_GAP)
    rough = gaps[-1].mean()
    # A track that jumped to another level runs far from the data, and can look precise.
    return fit if fit and abs(fit.limit - rough) <= _FARTHEST * (rough + 0.5) else None


class Estimates(NamedTuple):
    values: np.ndarray
    errors: np.ndarray

    @staticmethod
    def of(fits: Sequence[Fit | None]) -> "Estimates":
        values = [fit.limit if fit else np.nan for fit in fits]
        return Estimates(np.array(values), np.array([fit.error if fit else np.inf for fit in fits]))


def _scaled_like_the_guides(last: np.ndarray, fitted: Estimates) -> Estimates:
    """A rough limit for each level: its last gap, times what the good fits show on average."""
    rough = last.mean(axis=1)
    guides = (fitted.errors <= _GUIDE * rough) & (rough > 0.5)
    ratios, share = fitted.values[guides] / rough[guides], _DOUBT[last.shape[1]]
    if not len(ratios):
        return Estimates(rough, 2 * share * np.maximum(rough, 0.5))
    if len(ratios) >= _ENOUGH_GUIDES:
        share = np.clip(1.5 * ratios.std(), share / 4, share)
    return Estimates(rough * np.median(ratios), share * np.maximum(rough, 0.5))


def _reconciled(fitted: Estimates, rough: Estimates) -> Estimates:
    """A fit stands if it is the more precise of the two, or if they agree."""
    distance = np.abs(fitted.values - rough.values)
    is_precise = fitted.errors <= rough.errors
    stands = is_precise | (distance <= 2 * rough.errors)
    widest = np.where(is_precise, np.inf, np.hypot(rough.errors, distance / 2))
    return Estimates(
        np.where(stands, fitted.values, rough.values),
        np.where(stands, np.minimum(fitted.errors, widest), rough.errors),
    )


def _lowest_unseen(last_gaps: np.ndarray, limits: np.ndarray) -> float:
    """How far a level that was not computed might come down."""
    high = last_gaps > 0.5
    return last_gaps.max() * np.min(limits[high] / last_gaps[high], initial=1)


def ranked_limits(last: np.ndarray, fits: Sequence[Fit | None]) -> tuple[np.ndarray, Estimates]:
    """The order of the levels at N = ∞, and the value and error of each place in that order.

    `last` holds the gaps [level, charge] at the largest size. A doubtful level might belong in
    another place, and one that was not computed might come down from above. Both widen the errors.
    """
    fitted = Estimates.of(fits)
    limits, errors = _reconciled(fitted, _scaled_like_the_guides(last, fitted))
    lower, upper = np.sort(limits - 2 * errors), np.sort(limits + 2 * errors)
    lower = np.minimum(lower, _lowest_unseen(last[:, TRANSFER], limits))
    order = np.argsort(limits, kind="stable")
    ranked = limits[order]
    return order, Estimates(ranked, np.maximum(ranked - lower, upper - ranked) / 2)
