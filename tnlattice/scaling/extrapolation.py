"""Conformal data from spectra at several sizes, with errors."""

from collections.abc import Callable, Iterable
from itertools import islice

from tnlattice._arrays import Angle
from tnlattice._errors import ConvergenceError, InputError, diagnosis_of, whole_number
from tnlattice._untraced import untraced
from tnlattice.lattice.boundaries import BoundaryLike, Coset, FixedPoint
from tnlattice.lattice.notation import MOST_SIZES
from tnlattice.lattice.rows import Charge, Row, checked_size
from tnlattice.lattice.rsos import RSOS
from tnlattice.lattice.seams import SeamLike
from tnlattice.lattice.summands import conformal_form
from tnlattice.machine.devices import require_double_precision
from tnlattice.report.progress import Report, progress_bar
from tnlattice.scaling.far import FAR_SIZES, far_limits
from tnlattice.scaling.fitting import LEAST_SIZES
from tnlattice.scaling.limits import Limits
from tnlattice.scaling.near import affordable_rows, fits_in_memory, near_limits
from tnlattice.scaling.prediction import prediction_for
from tnlattice.scaling.result import Extrapolation, Source
from tnlattice.solvers.registry import TBA
from tnlattice.transfer.operators import make_row

_ENOUGH_SIZES = 5
_SMALL_SIZES = range(4, 64)
_LARGEST_SIZE = 2**63 - 1

Build = Callable[[int], Row]


def _either_parity(row: Row) -> bool:
    """Whether a boundary is its own image under l → p − l, so that odd N holds the same levels."""
    ends = [conformal_form(row.model, end) for end in row.boundaries]
    return all(ends) and any(
        2 * end.l == row.model.fusion if isinstance(end, Coset) else not isinstance(end, FixedPoint)
        for end in ends
    )


def _rows_with_paths(build: Build, sizes: Iterable[int]) -> list[Row]:
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise InputError(f"sizes must be whole numbers, such as range(10, 21), not {sizes!r}")
    wanted = {
        whole_number("a size", checked_size(x), 1, _LARGEST_SIZE) for x in islice(sizes, MOST_SIZES)
    }
    rows, refusal = [], None
    for size in sorted(wanted):
        try:
            rows.append(build(size))
        except InputError as error:
            refusal = error
    if refusal and not rows:
        raise refusal
    return rows


def _even_or_all(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row.size % 2 == 0] or rows


def _require_conformal(row: Row) -> None:
    if not row.in_conformal_regime():
        raise InputError(
            f"the spectrum is conformal for real u between 0 and λ = {row.model.lam:.6f}: change u"
        )


def _require_enough(rows: list[Row], degree: int | None) -> None:
    if len(rows) < LEAST_SIZES:
        raise InputError(
            f"{len(rows)} usable size(s) cannot support a limit: give at least {LEAST_SIZES} of "
            f"one parity, and {_ENOUGH_SIZES} or more for good errors"
        )
    _require_conformal(rows[-1])
    if degree is not None:
        whole_number(f"the degree of a fit to {len(rows)} sizes", degree, 1, len(rows) - 1)


def _at_given_sizes(
    rows: list[Row], levels: int, degree: int | None, report: Report
) -> tuple[Limits, list[str]]:
    notes, one_parity = [], _even_or_all(rows)
    is_far = not fits_in_memory(one_parity[-1], levels, degree)
    is_far = is_far and TBA.has_limits(one_parity[-LEAST_SIZES:][0])
    if len(one_parity) < len(rows) and (is_far or not _either_parity(rows[0])):
        reason = "have other quantum numbers" if is_far else "hold other levels"
        notes.append(f"Odd sizes {reason} and were left out: give only odd sizes to see those.")
        rows = one_parity
    _require_enough(rows, degree)
    found = (far_limits if is_far else near_limits)(rows, levels, degree, report)
    if len(found.sizes) < len(rows):
        notes.append(f"Sizes below {found.sizes[0]} hold only some levels, and were left out.")
    return found, notes


def _at_chosen_sizes(
    build: Build, levels: int, degree: int | None, report: Report
) -> tuple[Limits, list[str]]:
    notes, small = [], _rows_with_paths(build, _SMALL_SIZES)
    small = small if _either_parity(small[0]) and not small[0].is_ring else _even_or_all(small)
    _require_conformal(small[-1])
    if degree is None and TBA.has_limits(small[-1].resized(FAR_SIZES[0] + small[-1].size % 2)):
        parity = _even_or_all(small)[-1].size % 2
        try:
            return far_limits([build(x + parity) for x in FAR_SIZES], levels, None, report), []
        except ConvergenceError as error:
            notes.append(f"Small sizes were used, as {diagnosis_of(error).cause}.")
    rows = affordable_rows(small, levels, degree)
    _require_enough(rows, degree)
    return near_limits(rows, levels, degree, report), notes


def _caveats(found: Limits) -> list[str]:
    notes = []
    if len(found.sizes) < _ENOUGH_SIZES:
        notes.append(f"With fewer than {_ENOUGH_SIZES} sizes the errors are only rough.")
    unfitted = [str(n) for n, fit in enumerate(found.fits) if fit is None]
    if unfitted and found.solver != TBA.name:
        notes.append(
            f"Too few or too small sizes for a fit to level {', '.join(unfitted)}: add larger ones."
        )
    return notes


@untraced
def extrapolate(
    model: RSOS,
    sizes: Iterable[int] | None = None,
    left: BoundaryLike = None,
    right: BoundaryLike = None,
    *,
    levels: int = 10,
    u: Angle | None = None,
    periodic: bool = False,
    sublattice: str | None = None,
    seam: SeamLike = None,
    degree: int | None = None,
    progress: bool = False,
) -> Extrapolation:
    """Extrapolate the lowest `levels` gaps, the ground exponent and the boundary free energy.

    Without `sizes` it takes 10^3 to 10^18 where the functional equations apply, and otherwise what
    the Krylov solver does in about a minute. Sizes with no path are skipped, and so are the odd
    ones if they hold other levels than the even.
    `degree` replaces the default fit with the paper's: a polynomial in 1/N through the sorted gaps.
    """
    require_double_precision()
    levels = whole_number("levels", levels, 1)
    degree = None if degree is None else whole_number("the degree of a fit", degree, 1)
    if left is not None or right is not None if periodic else (sublattice, seam) != (None, None):
        raise InputError(
            "a ring takes a sublattice and a seam, and a strip takes boundaries: leave one kind out"
        )

    def build(size: int) -> Row:
        ends = None if periodic else (left, right)
        return make_row(
            model, size, Charge.TRANSFER, ends=ends, sublattice=sublattice, seam=seam, u=u
        )

    with progress_bar("sizes", progress) as report:
        if sizes is None:
            found, notes = _at_chosen_sizes(build, levels, degree, report)
        else:
            found, notes = _at_given_sizes(_rows_with_paths(build, sizes), levels, degree, report)
    last, boundary = build(int(found.sizes[-1])), found.boundary
    return Extrapolation(
        gaps=found.gaps - found.gaps[0],
        gap_errors=found.errors,
        signs=found.signs,
        ground=found.ground.value,
        ground_error=found.ground.error,
        boundary_free_energy=boundary.value if boundary else None,
        boundary_free_energy_error=boundary.error if boundary else None,
        sizes=found.sizes,
        scaled_gaps=found.sequences,
        prediction=prediction_for(last, len(found.gaps)),
        notes=(*notes, *_caveats(found)),
        _source=Source(last, found.sizes, found.fits, found.solver),
    )
