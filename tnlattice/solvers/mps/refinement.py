"""Sweep one strip at falling cutoffs, until its levels are as accurate as was asked."""

import logging
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from tnlattice.machine.threads import one_blas_thread
from tnlattice.report.progress import Report
from tnlattice.solvers.mps import tuning
from tnlattice.solvers.mps.errors import History
from tnlattice.solvers.mps.levels import Levels, levels_in
from tnlattice.solvers.mps.mpo import mpo_of
from tnlattice.solvers.mps.room import Room
from tnlattice.solvers.mps.states import Solved
from tnlattice.solvers.mps.sweeps import Sweeper, Truncation
from tnlattice.solvers.mps.task import Task

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    solved: Solved
    levels: Levels
    errors: np.ndarray  # of each scaled energy
    discarded: float
    steps: int
    trouble: str  # why the accuracy was missed, if it was
    lacks_a_level: bool


class _Verdict(NamedTuple):
    trouble: str
    lacks_a_level: bool = False


_DONE, _LACKS_A_LEVEL = _Verdict(""), _Verdict("a level is missing among its states", True)


class _Refiner:
    def __init__(self, task: Task, count: int, start: Solved | None, report: Report) -> None:
        self._task, self._room, self._history = task, Room(task, count), History(task)
        self._has_spares = start is None
        self._kept: np.ndarray | None = None  # the levels that go on into the next sweep
        mpo = mpo_of(task.guide.network, task.guide.angles)
        self._cap = self._room.first_cap
        if start:
            self._cutoff, self._sweeper = start.cutoff, Sweeper.resumed(mpo, start.states, report)
            return
        first = 2 * np.pi * tuning.FIRST_ERROR / task.size**2
        self._cutoff = min(first, tuning.LOOSEST_CUTOFF)
        size = task.size_for(tuning.FIRST_STATES * count)
        self._sweeper = Sweeper.at_random(mpo, size, count, report)
        limits = Truncation(tuning.GROWTH_CUTOFF, self._room.first_cap)
        with one_blas_thread():
            for _ in range(tuning.FIRST_SWEEPS):
                self._sweeper.sweep(limits)
            self._sweeper.grow(task.network.strip, limits)
            if self._cutoff < tuning.LOOSEST_CUTOFF:  # or the bond would widen to hold the heat
                self._sweeper.sweep(limits)
        _log.info(
            "grew %d levels to N = %d: bond %d", count, task.size, self._sweeper.bond_dimension
        )

    def _levels_of(self, task: Task) -> Levels:
        blocks = self._sweeper.environments if task is self._task.guide else ()
        return levels_in(task.network, task.angles, self._sweeper.states(), blocks)

    def _swept(self) -> tuple[Levels, float]:
        task, is_wide = self._task, self._sweeper.bond_dimension > tuning.THREADED_BOND
        if self._kept is not None:
            self._sweeper.keep(self._kept)
        self._cap, self._kept = self._room.cap(self._sweeper), None
        with nullcontext() if is_wide else one_blas_thread():
            discarded = self._sweeper.sweep(Truncation(self._cutoff, self._cap))
            levels = self._levels_of(task)
        self._history.add(levels.energies, discarded)
        return levels, discarded.inward

    def _drop_spares(self, levels: Levels) -> bool:
        """Keep the guide's levels up to a clear gap above the wanted. False if none is in sight."""
        task, guide = self._task, self._task.guide
        own = levels if guide is task else self._levels_of(guide)
        gaps = (own.energies - own.energies[0]) / guide.unit
        highest = gaps[np.abs(levels.mixing[: task.levels] @ own.mixing.T).argmax(axis=1)].max()
        if task.exact is None and guide is not task:
            top = (levels.energies[task.levels - 1] - levels.energies[0]) / task.unit
            highest = max(highest, task.highest_under_guide(top))
        count = max(int((gaps <= highest + tuning.CLEAR_GAP).sum()), task.levels)
        self._has_spares, self._kept = False, own.mixing[:count]
        return count < len(gaps) or count == task.dim

    def _tighten(self, most: float) -> None:
        factor = self._history.likely_error() / (tuning.AIM * self._task.accuracy)
        # An estimate needs a clear step. With the exact levels, a near miss needs a small one.
        is_near = self._task.exact is not None and factor < tuning.NEAR_MISS
        factor /= tuning.LAST_TIGHTENING if factor > tuning.LAST_TIGHTENING else 1
        factor = min(max(factor, 1 / tuning.AIM if is_near else tuning.LEAST_TIGHTENING), most)
        # Most bonds of a short chain keep all their states, and the others set the pace.
        biting = min(self._cutoff, self._history.last.inward or self._cutoff)
        self._cutoff = max(biting / factor, tuning.TIGHTEST_CUTOFF)

    def _advance(self, levels: Levels, is_accurate: bool) -> _Verdict | None:
        """After a sweep that has settled. None asks for another."""
        if is_accurate and (self._history.is_explained() or not self._has_spares):
            return _DONE
        if self._has_spares and not self._drop_spares(levels):
            return _DONE if is_accurate and self._task.exact else _LACKS_A_LEVEL
        if is_accurate:
            return None
        if self._history.is_stalled():
            return _LACKS_A_LEVEL
        most = self._room.most_tightening(self._sweeper)
        is_capped = self._sweeper.bond_dimension == self._cap and self._history.is_capped(
            self._cutoff
        )
        if is_capped or most < 1 / tuning.AIM:
            return _Verdict(self._room.cause(self._sweeper.bond_dimension))
        self._tighten(most)
        return None

    def refined(self) -> Outcome:
        task = self._task
        for _ in range(tuning.MOST_SWEEPS):
            levels, discarded = self._swept()
            errors = self._history.errors()
            message = "bond %d: discarded weight %.1e, error %.1e"
            _log.info(message, self._sweeper.bond_dimension, discarded, errors.max())
            is_accurate = bool(errors.max() <= task.accuracy)
            is_settled = self._history.is_settled(tuning.SPARES_SETTLED * self._has_spares)
            if verdict := is_settled and self._advance(levels, is_accurate):
                break
        else:
            verdict = _DONE if is_accurate else _Verdict("more sweeps and states do not help")
        if verdict.lacks_a_level and task.exact is None:
            errors = np.full(task.levels, np.inf)
        solved = Solved(self._sweeper.states().mixed(levels.mixing), self._cutoff)
        return Outcome(solved, levels, errors, discarded, self._sweeper.steps, *verdict)


def refine(task: Task, start: Solved | None, report: Report) -> Outcome:
    """Only the exact levels can tell whether the states of a nearby point still lead."""
    if start and task.exact and start.states.levels >= task.levels:
        found = _Refiner(task, start.states.levels, start, report).refined()
        if not found.trouble:
            return found
    count = task.with_spares(task.levels)
    while (found := _Refiner(task, count, None, report).refined()).lacks_a_level:
        if count >= min(task.dim, tuning.MOST_SPARES * (task.levels + tuning.FEWEST_SPARES)):
            break
        count = task.with_spares(task.with_spares(count))
        _log.info("a wanted level may lie above those in hand: trying again with %d", count)
    return found
