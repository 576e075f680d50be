"""Many points at once on a device: the host finds the states of a few anchors, and the device
carries them to all points nearby. A point that fails any check is left to the host."""

import logging
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from tnlattice._arrays import picked
from tnlattice.lattice.rows import Row
from tnlattice.machine.memory import budget
from tnlattice.report.progress import silent
from tnlattice.solvers.protocol import DeclinedError, Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.device import Job, Lanes, rounded_up, start_jets, start_lanes
from tnlattice.solvers.tba.discretisation.basis import bases_of
from tnlattice.solvers.tba.discretisation.collocation import discretised
from tnlattice.solvers.tba.discretisation.holes import has_simple_holes, is_inside
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.discretisation.unknowns import Unknowns
from tnlattice.solvers.tba.levels import Levels, Request, of_part, ranked
from tnlattice.solvers.tba.observables.energies import correction_of, still
from tnlattice.solvers.tba.observables.reading import Observable, Reading
from tnlattice.solvers.tba.observables.refinement import Refined
from tnlattice.solvers.tba.problem.factors import Jet
from tnlattice.solvers.tba.problem.free_energy import (
    Energy,
    bound_energy,
    boundary_energy,
    common_energy,
    face_energy,
)
from tnlattice.solvers.tba.problem.parts import Part, parts_of
from tnlattice.solvers.tba.problem.plateaus import conformal_unit
from tnlattice.solvers.tba.solving.continuation import repeated, turns
from tnlattice.solvers.tba.solving.derivatives import Response, Wanted
from tnlattice.solvers.tba.states.completeness import floor
from tnlattice.solvers.tba.states.selection import Chosen, cut_for, lowest_levels

_MOST_LANES = 256  # at once. Their products fill a card
_BYTES_PER_ENTRY = 100  # of a real normal matrix, with its factor and the Jacobian behind it
_log = logging.getLogger(__name__)


class _Point(NamedTuple):
    number: int
    row: Row
    parts: list[Part]
    angles: np.ndarray

    @property
    def cell(self) -> Hashable:
        """Points that share it have the same towers and free energy, and lie near each other."""
        towers = tuple(
            (
                x.tower,
                x.places,
                x.origins,
                *x.system.real_axes,
                *(2 * y.branch // 1 for y in x.columns),
            )
            for x in self.parts
        )
        return towers, *np.round(self.angles[1:] / self.row.model.lam / (2 * tuning.GRID[0]))


class _Cell(NamedTuple):
    points: list[_Point]
    anchor: _Point
    held: list[Chosen]  # at the anchor

    @property
    def changes(self) -> np.ndarray:
        return np.array([x.angles for x in self.points]) - self.anchor.angles


def _cells(rows: Mapping[int, Row], request: Request, exact: Solver) -> Iterator[_Cell]:
    groups: dict[Hashable, list[_Point]] = {}
    for number, row in rows.items():
        point = _Point(
            number, row, parts_of(row, False, request.charges), np.array(row.angles.flat(), complex)
        )
        groups.setdefault(point.cell, []).append(point)
    for points in (x for x in groups.values() if len(x) > 1):
        angles = np.array([x.angles[1:] for x in points])
        anchor = points[np.abs(angles - angles.mean(axis=0)).max(axis=1).argmin()]
        with suppress(DeclinedError):
            held = lowest_levels(anchor.row, anchor.parts, request.levels, exact, silent).held
            if all(len(correction_of(x.states)[0].segments) for x in held):
                yield _Cell(points, anchor, held)


def _size(states: States) -> int:
    """Room for the bases at any μ: the functions, and the points of the contour."""
    systems = (
        states.system,
        *(states.system.with_lattice(bulk=x) for x in (0.0, tuning.MOST_MU / 2)),
    )
    bases = (y for x in systems for y in bases_of(x, tuning.FINE[1]).values())
    return rounded_up(max(max(2 * len(x.functions.poles) + 1, len(x.contour)) for x in bases))


@np.errstate(all="ignore")
def _tangents(states: States, observable: Observable, changes: np.ndarray) -> list[States]:
    """For each parameter, the rate at which the states move along its axis, in their own form."""
    moving = tuple(np.flatnonzero(changes[:, :-1].any(axis=0)).tolist())
    wanted = Wanted(1, moving, observable.wanted.axes)
    found = Response(discretised(states), still(states.system), states.unknowns, wanted).tangents
    assert found.unknowns is not None
    zero = jax.tree.map(np.zeros_like, states.unknowns)
    rates = dict(zip(moving, found.unknowns, strict=True))
    return [
        replace(states, unknowns=zero.shifted(rates[n]) if n in rates else zero)
        for n in range(len(states.system.parameters))
    ]


class _Carried:
    """The states of one part, on their way to the points of a cell."""

    def __init__(self, cell: _Cell, held: Chosen, request: Request, size: int, width: int) -> None:
        row, self._count, self._runs = cell.anchor.row, len(held.states), []
        observable, changes = (
            request.observable(row, held.part),
            cell.changes @ held.part.slopes(row).T,
        )
        tangents = _tangents(held.states, observable, changes)
        for resolution in tuning.FINE[:2]:
            states, *rates = (x.refitted(resolution) for x in (held.states, *tangents))
            stacked = jax.tree.map(lambda *x: np.stack(x, axis=1), *(x.unknowns for x in rates))
            correction, self.signs = correction_of(states)
            job = Job(discretised(states), correction, observable, states.unknowns, stacked)
            self._runs.append((states, start_lanes(job, size, width, changes)))

    def _levels(self, anchor: States, lanes: Lanes) -> np.ndarray:
        """NaN for a state that fails a check of the continuation."""
        pairs = zip(lanes.unknowns.coefficients, anchor.unknowns.coefficients, strict=True)
        holes, coefficients = lanes.unknowns.holes, tuple(x[:, : y.shape[1]] for x, y in pairs)
        states = replace(
            anchor,
            labels=np.arange(len(holes.nodes)),
            unknowns=Unknowns(holes.packed(), coefficients),
        )
        is_good = lanes.is_near & np.isfinite(lanes.reading.residuals) & has_simple_holes(states)
        is_good &= turns(anchor.system.drive, holes, lanes.guesses) < tuning.REFIT_CORRECTION
        is_good &= (is_inside(states, holes, tuning.HOLE_LEAVES) == holes.present).all(axis=1)
        twins = np.isin(anchor.labels, repeated(anchor))
        for start in (
            range(0, len(states), self._count) if anchor.resolution == tuning.FINE[1] else ()
        ):
            is_good[repeated(states.only(start + np.flatnonzero(~twins)))] = False
        return np.where(is_good, lanes.reading.levels.value, np.nan)

    @np.errstate(all="ignore")
    def readings(self) -> list[Reading]:
        """For each point, in the anchor's unit."""
        (coarse, first), (fine, second) = ((x, y()) for x, y in self._runs)
        levels = second.reading.levels._replace(value=self._levels(fine, second))
        found = second.reading._replace(levels=levels).against(self._levels(coarse, first))
        return [
            picked(found, slice(n, n + self._count))
            for n in range(0, len(found.errors), self._count)
        ]


def _rescaled(found: Reading, ratio: float) -> Reading:
    return found._replace(
        levels=Jet(*(ratio * x for x in found.levels)), errors=ratio * found.errors
    )


def _answer(
    cell: _Cell, point: _Point, found: list[Refined], jets: list[Jet], request: Request
) -> Levels | None:
    """`found` is for the parts in hand. The `jets` are of a face, the boundaries and each part."""
    row, unit, (face, boundaries, *bounds) = point.row, conformal_unit(point.row), jets
    found = [
        x._replace(reading=_rescaled(x.reading, conformal_unit(cell.anchor.row) / unit))
        for x in found
    ]
    places, offsets = (
        [cell.anchor.parts.index(x.part) for x in cell.held],
        [x.value.real / unit for x in bounds],
    )
    own = dict(zip(places, (x.reading.levels.value.real for x in found), strict=True))
    energies = [y + offsets[n] for n, y in own.items()]
    cut = cut_for(cell.held, energies, request.levels)
    is_known = all(np.isfinite(x.reading.errors).all() for x in found)
    if not (
        is_known
        and cut
        < floor(point.parts, offsets, [own.get(n, np.zeros(0)) for n in range(len(offsets))])
    ):
        return None
    common, aim, parts = common_energy(row, face, boundaries), request.aim(row), []
    for n, held, refined, levels in zip(places, cell.held, found, energies, strict=True):
        if (aim.shortfall(refined.reading)[levels <= cut] > 1).any():
            return None
        chosen = held._replace(part=point.parts[n], copies=held.copies * (levels <= cut))
        parts.append(of_part(row, chosen, refined, common, bounds[n]))
    with suppress(DeclinedError):
        return ranked(row, parts, request.levels)
    return None


def _started(
    cell: _Cell, request: Request, size: int, width: int
) -> Callable[[], Iterator[tuple[int, Levels]]]:
    row = cell.anchor.row
    energies: list[Energy] = [
        face_energy(row),
        boundary_energy(row),
        *(bound_energy(row, x) for x in cell.anchor.parts),
    ]
    orders = row.model.coxeter, int(row.is_chain), request.order
    runs = [start_jets(x.factors, orders, width, cell.changes) for x in energies]
    carried = [_Carried(cell, x, request, size, width) for x in cell.held]

    def answers() -> Iterator[tuple[int, Levels]]:
        jets = [x.completed(y()) for x, y in zip(energies, runs, strict=True)]
        readings = [[Refined(y, x.signs) for y in x.readings()] for x in carried]
        for n, point in enumerate(cell.points):
            if found := _answer(cell, point, [x[n] for x in readings], picked(jets, n), request):
                yield point.number, found

    return answers


def solved_on_device(rows: Mapping[int, Row], request: Request, exact: Solver) -> dict[int, Levels]:
    """The rows differ in their angles alone."""
    if not (cells := list(_cells(rows, request, exact))):
        return {}
    held = [y.states for x in cells for y in x.held]
    size, itemsize = max(map(_size, held)), max(x.holes.places.itemsize for x in held)
    room = budget().bytes // (
        _BYTES_PER_ENTRY * (size * len(held[0].system.nodes)) ** 2 * itemsize // 8
    )
    if not (most := int(min(_MOST_LANES, room, 2 * request.levels * len(rows) - 1))):
        return {}
    runs = [_started(x, request, size, 1 << most.bit_length() - 1) for x in cells]
    found = {n: x for run in runs for n, x in run()}
    _log.info(
        "the device has settled %d of %d points, from %d anchors", len(found), len(rows), len(cells)
    )
    return found
