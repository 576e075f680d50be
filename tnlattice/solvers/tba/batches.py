"""Many points at once on a device: the host finds the states of a few anchors, and the device
carries them to all points nearby. A point that fails any check is left to the host."""

import logging
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import picked
from tnlattice.lattice.rows import Row
from tnlattice.report.progress import silent
from tnlattice.solvers.protocol import DeclinedError, Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.carrying import Carried, Room, room_for
from tnlattice.solvers.tba.device import start_jets
from tnlattice.solvers.tba.levels import Levels, Request, of_part, ranked
from tnlattice.solvers.tba.observables.energies import correction_of
from tnlattice.solvers.tba.observables.reading import Reading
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
from tnlattice.solvers.tba.states.completeness import floor
from tnlattice.solvers.tba.states.selection import Chosen, cut_for, lowest_levels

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
            if all(len(correction_of(x.states)[0].seas[0].segments) for x in held):
                yield _Cell(points, anchor, held)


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
    places = [cell.anchor.parts.index(x.part) for x in cell.held]
    offsets = [x.value.real / unit for x in bounds]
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


def _carried(request: Request, cell: _Cell) -> list[Carried]:
    row = cell.anchor.row
    return [
        Carried(x.states, request.observable(row, x.part), cell.changes @ x.part.slopes(row).T)
        for x in cell.held
    ]


def _started(
    cell: _Cell, carried: list[Carried], request: Request, room: Room
) -> Callable[[], dict[int, Levels]]:
    row = cell.anchor.row
    energies: list[Energy] = [
        face_energy(row),
        boundary_energy(row),
        *(bound_energy(row, x) for x in cell.anchor.parts),
    ]
    orders = row.model.coxeter, int(row.is_chain), request.order
    runs = [start_jets(x.factors, orders, room.width, cell.changes) for x in energies]
    started = [x.start(room) for x in carried]

    def answers() -> dict[int, Levels]:
        jets = [x.completed(y()) for x, y in zip(energies, runs, strict=True)]
        readings = [[Refined(y, x.signs) for y in x.readings()] for x in started]
        return {
            x.number: found
            for n, x in enumerate(cell.points)
            if (found := _answer(cell, x, [y[n] for y in readings], picked(jets, n), request))
        }

    return answers


def solved_on_device(rows: Mapping[int, Row], request: Request, exact: Solver) -> dict[int, Levels]:
    """The rows differ in their angles alone."""
    if not (cells := list(_cells(rows, request, exact))):
        return {}
    held = [y.states for x in cells for y in x.held]
    # The bases at any μ, so that other batches can share the program.
    bulks = 0.0, tuning.MOST_MU / 2
    systems = (y for x in held for y in (x.system, *(x.system.with_lattice(bulk=z) for z in bulks)))
    if not (room := room_for(held, systems, request.levels * len(rows))):
        return {}
    # A program's loops hold the thread that calls it, so another prepares and reads the cells.
    with ThreadPoolExecutor(1) as host:
        prepared = zip(cells, host.map(partial(_carried, request), cells), strict=True)
        answers = [host.submit(_started(x, y, request, room)) for x, y in prepared]
    found = {n: x for own in answers for n, x in own.result().items()}
    _log.info(
        "the device has settled %d of %d points, from %d anchors", len(found), len(rows), len(cells)
    )
    return found
