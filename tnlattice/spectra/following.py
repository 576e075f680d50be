"""Follow levels along one parameter, through their crossings."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tnlattice._arrays import is_traced
from tnlattice._errors import InputError, TooLargeError, whole_number
from tnlattice._untraced import cannot_trace, untraced
from tnlattice.lattice.inputs import angle_inputs, row_inputs
from tnlattice.lattice.rows import Row
from tnlattice.report.datasets import Variable, dataset, label_variables
from tnlattice.report.progress import progress_bar
from tnlattice.report.tables import Table, Tabular, fixed
from tnlattice.solvers.choice import solve
from tnlattice.solvers.krylov.interface import KrylovOptions
from tnlattice.solvers.labels import listed_copies, missing_copies, with_labels
from tnlattice.solvers.mps.interface import MpsOptions
from tnlattice.solvers.protocol import Found, Labels, Problem
from tnlattice.spectra.labels import has_labels, no_labels, with_all_copies
from tnlattice.spectra.units import scaled
from tnlattice.transfer.operators import Operator, matrix_of
from tnlattice.transfer.sectors import countable_dimension

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The share of an eigenvector that must lie in the next point's level for the two to be one track.
_LEAST_OVERLAP = 0.5
_FEWEST_EXTRA_LEVELS, _MOST_EXTRA_LEVELS = 4, 64
_SAME_MOMENTUM = 1e-6


@dataclass(frozen=True, repr=False, eq=False)
class Flow(Tabular):
    """What `follow` found. Column n of each table continues level n of the first point."""

    values: np.ndarray
    """Of the parameter, one for each point."""
    eigenvalues: np.ndarray
    """[point, level]."""
    energies: np.ndarray
    """[point, level]. At a large size their differences lose digits, which `scaled_gaps` keeps."""
    scaled_gaps: np.ndarray
    """Measured from the lowest level at each point, whether it is followed or not."""
    ranks: np.ndarray
    """The place of each level in the sorted spectrum at each point."""
    overlaps: np.ndarray
    """The share of each eigenvector that lies in the same level at the point before.

    It is 1 with "tba", which has no vectors.
    """
    _unit: str  # of the scaled gaps, in TeX
    _rows: tuple[Row, ...]
    _solver: str
    _labels: Labels | None  # each with the point as its first axis

    def _of_ring(self) -> Labels:
        if self._labels is None:
            raise no_labels()
        return self._labels

    @property
    def spins(self) -> np.ndarray:
        """On a ring, [point, level]: as `Spectrum.spins`."""
        return np.asarray(self._of_ring().spins)

    @property
    def charges(self) -> np.ndarray:
        """On a ring, [point, level, 2]: as `Spectrum.charges`."""
        return np.asarray(self._of_ring().charges)

    @property
    def momenta(self) -> np.ndarray:
        """On a ring, [point, level]: as `Spectrum.momenta`."""
        return np.asarray(self._of_ring().momenta)

    def to_xarray(self) -> "xr.Dataset":
        """The tables by `point` and `level`. The values and the moving angles are coordinates."""
        names = "eigenvalues", "energies", "scaled_gaps", "ranks", "overlaps"
        variables = {x: Variable("point level", getattr(self, x)) for x in names}
        if self._labels is not None:
            variables |= label_variables("point level", self.spins, self.charges, self.momenta)
        inputs, coords = row_inputs(self._rows[0]), {"value": Variable("point", self.values)}
        angles, points = angle_inputs(self._rows[0]), [row_inputs(x) for x in self._rows]
        for name, first in points[0].items():
            column = [x.get(name) for x in points]
            if all(np.array_equal(np.asarray(x), np.asarray(first)) for x in column):
                continue
            del inputs[name]
            if (
                name in angles
                and len({None if x is None else np.asarray(x).shape for x in column}) == 1
            ):
                dims = "point" + f" {name}_column" * angles[name].ndim
                coords[name] = Variable(dims, column, "radian")
            else:
                coords[name] = Variable("point", list(map(str, column)), None)
        return dataset(variables, inputs | {"solver": self._solver}, coords)

    def _table(self) -> Table:
        columns = {
            "first rank": [str(n) for n in self.ranks[0]],
            "first gap": [fixed(x, 4) for x in self.scaled_gaps[0]],
            "last rank": [str(n) for n in self.ranks[-1]],
            "last gap": [fixed(x, 4) for x in self.scaled_gaps[-1]],
            "least overlap": [fixed(x, 3) for x in self.overlaps.min(axis=0)],
        }
        return Table(
            f"Levels followed from {fixed(self.values[0], 4)} to {fixed(self.values[-1], 4)}",
            columns,
        )

    @untraced
    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The scaled gaps against the parameter."""
        from tnlattice.report.plots import flow_plot

        return flow_plot(self.values, self.scaled_gaps, self._unit, ax)


class _Point(NamedTuple):
    """One solved point, with the tracks that pass through it."""

    solver: str
    found: Found
    ranks: np.ndarray  # of each track's level
    shares: np.ndarray
    tracks: np.ndarray  # [track, level]: each track's state, in the states of `found`
    is_open: np.ndarray  # for each track: degenerate from the start, so any copy may be its state


def _copies(found: Found) -> np.ndarray:
    """[level, level]: which are one level. Solutions keep their identity where levels meet."""
    if not found.copies:
        return np.eye(len(found.energies), dtype=bool)
    same = listed_copies(found)
    if found.labels is not None:  # a level keeps its labels, so they tell its copies apart
        _, charges, momenta = map(np.asarray, found.labels)
        same &= (charges[:, None] == charges).all(axis=2)
        same &= ~(np.abs(np.sin((momenta[:, None] - momenta) / 2)) > _SAME_MOMENTUM)
    return same


def _continued(previous: _Point, found: Found) -> _Point:
    from scipy.optimize import linear_sum_assignment

    assert previous.found.states and found.states
    overlaps, same = previous.found.states.overlaps(found.states), _copies(found)
    amplitudes = previous.tracks @ overlaps
    # Copies of one level are an arbitrary basis, so a track is compared with their whole span.
    shares = np.abs(amplitudes) ** 2 @ same
    merits = shares + 1e-6 * np.abs(amplitudes) ** 2
    # An open track takes the lowest of the branches that leave its level.
    is_open, span = previous.is_open, _copies(previous.found)[previous.ranks]
    shares[is_open] = (span @ np.abs(overlaps) ** 2 @ same / same.sum(axis=0))[is_open]
    preference = np.outer(np.arange(len(span), 0, -1), np.arange(len(same))) / span.size
    merits[is_open] = ((shares > _LEAST_OVERLAP) - 1e-3 * preference)[is_open]
    rows, ranks = linear_sum_assignment(merits, maximize=True)
    tracks = np.where(is_open[:, None], np.eye(len(same))[ranks], amplitudes * same[ranks])
    tracks = tracks / np.maximum(np.linalg.norm(tracks, axis=1, keepdims=True), 1e-300)
    shares, is_open = np.minimum(shares[rows, ranks], 1), is_open & (same[ranks].sum(axis=1) > 1)
    return _Point(previous.solver, found, ranks, shares, tracks, is_open)


def _tracked(row: Row, name: str, found: Found, levels: int, previous: _Point | None) -> _Point:
    if has_labels(row) and found.labels is None:
        with suppress(TooLargeError):  # the levels can still be followed
            found = with_labels(row, found)
    if previous is not None and name == previous.solver:
        return _continued(previous, found)
    tracks = np.eye(len(found.energies))[:levels]
    is_open = _copies(found)[:levels].sum(axis=1) > 1
    return _Point(name, found, np.arange(len(tracks)), np.ones(len(tracks)), tracks, is_open)


def _solved(problem: Problem, solver: str, levels: int, previous: _Point | None) -> _Point:
    problem = replace(problem, start=previous.found.states if previous else None)
    name, found = solve(problem, solver)
    point = _tracked(problem.row, name, found, levels, previous)
    if has_labels(problem.row) and found.copies and missing_copies(found)[point.ranks].any():
        return _tracked(problem.row, name, with_all_copies(problem, name, found), levels, previous)
    return point


def _labels_of(point: _Point) -> list[np.ndarray]:
    labels = point.found.labels or Labels.unknown(len(point.found.energies))
    return [np.asarray(x)[point.ranks] for x in labels]


@untraced
def follow(
    operator_at: Callable[..., Operator],
    values: Iterable[complex],
    levels: int = 10,
    *,
    solver: str = "auto",
    accuracy: float | None = None,
    max_bond: int | None = None,
    progress: bool = False,
) -> Flow:
    """Follow the `levels` leading levels of `operator_at(values[0])` through all the `values`.

    Each solve starts from the eigenvectors of the last, and their overlaps tell which level is
    which. With "tba" each solution is carried to the next point instead, at any size. If a step is
    too long for that, it raises `InputError`. `solver`, `accuracy` and `max_bond` are those of
    `spectrum`.
    """
    points = np.array([np.asarray(value).tolist() for value in values])
    if points.ndim != 1 or not len(points) or points.dtype.kind not in "iufc":
        raise InputError("values must be a list of numbers, such as numpy.linspace(0, 1, 21)")
    levels, extra = whole_number("levels", levels, 1), _FEWEST_EXTRA_LEVELS
    previous, space, lines, rows, labels = None, None, [], [], []
    with progress_bar("points", progress) as report:
        for index, value in enumerate(points.tolist()):
            report(index, len(points))
            matrix = matrix_of(operator_at(value))
            if is_traced(*matrix.row.angles.flat()):
                raise cannot_trace("follow")
            dim = countable_dimension(layout := matrix.row.layout)
            if (dim or layout) != (space := space or dim or layout):
                raise InputError("the operators act on different spaces: vary only u, μ or ξ")
            while True:
                problem = Problem(
                    matrix.row,
                    levels + extra,
                    accuracy=accuracy,
                    vectors=True,
                    is_followed=True,
                    options=(KrylovOptions(matrix.contraction), MpsOptions(max_bond)),
                )
                if (
                    point := _solved(problem, solver, levels, previous)
                ).shares.min() > _LEAST_OVERLAP:
                    break
                if extra >= _MOST_EXTRA_LEVELS or len(point.found.gaps) == dim:
                    raise InputError(
                        f"level {point.shares.argmin()} was lost between {points[index - 1]:.6g} "
                        f"and {value:.6g}: take smaller steps there, or follow fewer levels"
                    )
                extra *= 2
            if previous and point.solver != previous.solver:  # their states cannot be compared
                break
            previous, (solver, found, ranks, *_) = point, point
            rows.append(matrix.row)
            labels.append(_labels_of(point))
            gaps = scaled(matrix.row, found.gaps[ranks])
            lines.append(
                (found.eigenvalues[ranks], found.energies[ranks], gaps, ranks, point.shares)
            )
    if len(lines) < len(points):
        return follow(
            operator_at, points, levels, solver=point.solver, accuracy=accuracy, progress=progress
        )
    eigenvalues, energies, gaps, ranks, overlaps = map(np.array, zip(*lines, strict=True))
    unit = r"2\pi\sin gu"
    if matrix.row.is_chain:
        unit = r"2\pi g" if matrix.row.is_ring else r"\pi g"
    eigenvalues = eigenvalues if eigenvalues.imag.any() else eigenvalues.real
    stacked = Labels(*map(np.array, zip(*labels, strict=True)))
    private = unit, tuple(rows), solver, stacked if all(map(has_labels, rows)) else None
    return Flow(points, eigenvalues, energies, gaps, ranks, overlaps, *private)
