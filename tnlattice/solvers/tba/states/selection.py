"""The lowest levels of a row among its towers."""

import logging
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.rows import Row
from tnlattice.report.progress import Report
from tnlattice.solvers.protocol import Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.observables.energies import scaled_energies
from tnlattice.solvers.tba.observables.refinement import cannot_vouch
from tnlattice.solvers.tba.problem.free_energy import bound_energy
from tnlattice.solvers.tba.problem.parts import Copy, Part
from tnlattice.solvers.tba.problem.plateaus import conformal_unit, probe_of
from tnlattice.solvers.tba.problem.towers import RingTower, exponents
from tnlattice.solvers.tba.solving.continuation import WAYS, Way
from tnlattice.solvers.tba.states.completeness import band, floor, with_a_sample
from tnlattice.solvers.tba.states.families import Seeded, count_up_to, seeded, too_small
from tnlattice.solvers.tba.states.fixed_points import share_of, taken
from tnlattice.solvers.tba.states.routes import states_at
from tnlattice.solvers.tba.states.seeds import handedness

_log = logging.getLogger(__name__)


class Held(NamedTuple):
    """The states of one part that are in hand."""

    part: Part
    seeded: Seeded
    copies: np.ndarray  # of each state in the row, which may have none of some


class Chosen(NamedTuple):
    part: Part
    seeded: Seeded
    copies: np.ndarray
    states: States

    @property
    def places(self) -> list[Copy]:
        """Of every copy of every state."""
        return [x for count in self.copies for x in self.part.places[:count]]

    def only(self, which: np.ndarray) -> "Chosen":
        return self._replace(copies=self.copies[which], states=self.states.only(which))


class Selection(NamedTuple):
    held: list[Chosen]
    wanted: list[Chosen]  # the lowest levels, and any that may tie with the last


def reach_for(row: Row, parts: Sequence[Part], offsets: Sequence[float], count: int) -> float:
    """The limit of the last level that is wanted. It only decides how many states are seeded."""
    count = int(count / share_of(row))
    limits = [
        np.repeat(exponents(x.tower, count), len(x.places)) + y
        for x, y in zip(parts, offsets, strict=True)
    ]
    return float(np.sort(np.concatenate(limits))[count - 1]) + tuning.NEAR_LIMIT


def _copies(row: Row, part: Part, own: Seeded) -> np.ndarray:
    """Of each state. One sublattice of a ring lacks the zero modes."""
    copies, tower = np.full(len(own.labels), len(part.places)), part.tower
    if isinstance(tower, RingTower) and tower.is_own_partner and (index := tower.torus.index):
        last = list(row.layout.blocks)[part.places[-1].block]
        is_zero = handedness(own.family.seeds.labelled(own.labels)) == 0
        copies[np.flatnonzero(is_zero)[: abs(index)]] -= last == ("even" if index > 0 else "odd")
    return copies


def held_up_to(
    row: Row, parts: Sequence[Part], reaches: Sequence[float], exact: Solver, report: Report
) -> list[Held]:
    """Each part has its own reach, which leaves out its offset."""
    counts = {x: n for x, y in zip(parts, reaches, strict=True) if (n := count_up_to(x.tower, y))}
    most = {x.tower: max(n for y, n in counts.items() if y.tower == x.tower) for x in counts}
    towers = seeded(most, row, exact, report)
    found = [Held(x, y := towers[x.tower], _copies(row, x, y)) for x in counts]
    if share_of(row) == 1:
        return found
    groups = [list(x) for _, x in groupby(found, lambda x: (x.part.block, x.part.columns))]
    copies = [y for x in groups for y in taken(row, [(h.part, h.seeded) for h in x], exact)]
    return [x._replace(copies=y) for x, y in zip(found, copies, strict=True)]


def cut_for(held: Sequence[Chosen], energies: Sequence[np.ndarray], count: int) -> float:
    """Above the last level that is wanted and any that may tie with it; ∞ if there are too few."""
    levels = [np.repeat(y, x.copies) for x, y in zip(held, energies, strict=True)]
    return (
        np.sort(np.concatenate([*levels, np.full(count, np.inf)]))[count - 1]
        + 2 * tuning.ROUGH_ERROR
    )


def lowest_levels(
    row: Row,
    parts: Sequence[Part],
    count: int,
    exact: Solver,
    report: Report,
    ways: tuple[Way, ...] = WAYS,
) -> Selection:
    unit = conformal_unit(row)
    offsets = [bound_energy(row, x).jet(row).value.real / unit if x.is_bound else 0 for x in parts]
    offset_of, probe = dict(zip(parts, offsets, strict=True)), probe_of(row).over(unit)
    ground, reach = (reach_for(row, parts, offsets, x) for x in (1, count))
    while True:
        reaches = [with_a_sample(x, reach - offset_of[x], reach - ground) for x in parts]
        helds = held_up_to(row, parts, reaches, exact, report)
        held = [Chosen(*x, states_at(x.seeded, x.part.system, ways)) for x in helds]
        own = dict.fromkeys(parts, np.zeros(0)) | {
            x.part: scaled_energies(x.states, probe) for x in held
        }
        energies = [own[x.part] + offset_of[x.part] for x in held]
        if np.isnan(np.concatenate(energies)).any():
            raise cannot_vouch("a state has a zero deep in the sea")
        cut, safe = cut_for(held, energies, count), floor(parts, offsets, [own[x] for x in parts])
        if cut < safe:
            wanted = [
                x.only((y <= cut) & (x.copies > 0)) for x, y in zip(held, energies, strict=True)
            ]
            return Selection(held, [x for x in wanted if len(x.states)])
        nexts = [exponents(x.tower, len(own[x]) + 1)[-1] + offset_of[x] for x in parts]
        short = (cut if np.isfinite(cut) else reach + 1) - safe
        reach = min(nexts) + tuning.NEAR_LIMIT + np.clip(short / 2, 0, 1)
        if reach - ground > band(parts):
            raise too_small()
        _log.info("a level that is not in hand may be among the lowest: reaching to %.3g", reach)
