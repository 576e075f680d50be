"""Grow the bond of one strip until its levels are as accurate as was asked.

An energy's error is proportional to the weight that a sweep discards. The change from one bond to
the next measures the factor between them.
"""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.angles import Angles
from tnlattice.machine.memory import Budget, budget, gigabytes, host_budget
from tnlattice.report.progress import Report
from tnlattice.solvers.mps.chain import ends_of
from tnlattice.solvers.mps.cuts import Cut
from tnlattice.solvers.mps.levels import Levels, levels_in
from tnlattice.solvers.mps.states import Solved
from tnlattice.solvers.mps.sweeps import LEFT, RIGHT, Effort, Sweeper
from tnlattice.transfer.networks import DoubleRowNetwork

_MOST_VISITS, _MOST_BONDS = 30, 8
_FIRST_ITERATIONS, _LAST_ITERATIONS = 30, 8
_SPARE_WEIGHT, _MIXING = 1e-2, 1e-2
# The discarded weight falls at most like this power of the bond.
_BEST_POWER, _WORST_POWER = 7.8, 3.0
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 3.3
# What a unit of discarded weight costs a scaled gap, over N: a lower bound, the guess that picks
# the second bond, an upper bound, and the figure that ends the sweeps at a bond.
_LEAST_COST, _USUAL_COST, _MOST_COST, _FIRST_COST = 0.1, 0.15, 10.0, 0.15
_SAME_MULTIPLET = 1.03
_NOISE = 2e-15  # of a discarded weight, and of an energy per face
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
    network: DoubleRowNetwork
    angles: Angles
    levels: int
    unit: float  # of the operator's energies
    accuracy: float
    is_alone: bool  # no other strip shares the spectrum, so only differences matter

    @property
    def size(self) -> int:
        return self.network.strip.size

    @property
    def dim(self) -> int:
        return self.network.space.dim

    def with_spares(self, count: int) -> int:
        return min(count + max(3, count // 3), self.dim)

    def first_bond(self, count: int) -> int:
        heights = (self.network.strip.model.graph.nodes + 1) // 2
        return 8 * round(max(3.7 * count, 40) * max(heights / 2, 1) / 8)

    def bytes_needed(self, bond: int, count: int) -> float:
        cut = Cut(self.network.strip.model, bond, True)
        block = sum(x**2 for x in cut.enlarged.values()) + cut.entries
        row_bond = float(self.network.bonds[0].sizes(self.network.space).max())
        through = len(cut.rows_of) * len(cut.sizes) * row_bond
        contracting = 6 * through * max(cut.sizes.values()) ** 2 + 2 * through**2
        # Widening holds the old blocks beside the new, and the result is a copy.
        return 8.0 * (2 * self.size * block + 24 * count * cut.entries + contracting)


class Outcome(NamedTuple):
    solved: Solved
    levels: Levels
    error: float  # of every scaled gap
    discarded: float
    steps: int
    trouble: str  # why the accuracy was missed, if it was


class _Stage(NamedTuple):
    """A bond, swept until more sweeps would gain little."""

    bond: int
    chain_gaps: np.ndarray  # scaled, under the Hamiltonian
    levels: Levels
    discarded: float
    unsettled: float


class _Refiner:
    def __init__(self, task: Task, count: int, start: Solved | None, report: Report) -> None:
        self.task, self.report = task, report
        strip = task.network.strip
        ends, self.weights = ends_of(strip, task.angles), np.ones(count)
        self.chain_unit = np.pi * strip.model.coxeter / task.size
        self.error_per_weight = _MOST_COST * task.size
        if start is None:
            self.sweeper = Sweeper.fresh(strip, ends, task.first_bond(count), count)
        else:
            self.sweeper = Sweeper.resumed(ends, start.states)
            self.error_per_weight = start.error_per_weight
        self.gaps = self._settled(_FIRST_ITERATIONS)
        if start is not None:
            self.focus(self.gaps[: task.levels], 0.0)

    def _settled(self, iterations: int) -> np.ndarray:
        return self.sweeper.settle(Effort(self.weights, iterations)) / self.chain_unit

    def focus(self, wanted_gaps: np.ndarray, error: float) -> None:
        """The bond is spent on the levels that are wanted, or that may turn out to be."""
        is_wanted = self.gaps <= _SAME_MULTIPLET * wanted_gaps.max() + 3 * min(error, 0.1) + 1e-6
        self.weights = np.where(is_wanted, 1.0, _SPARE_WEIGHT)

    def _watched(self) -> np.ndarray:
        """The highest spares may have close neighbours above, and never settle."""
        is_clear = (self.weights == 1) & (_SAME_MULTIPLET * self.gaps <= self.gaps[-1])
        return is_clear | (np.arange(len(self.gaps)) < self.task.levels)

    def stage(self, is_first: bool) -> _Stage:
        """Visit the two ends in turn, until a visit changes less than the truncation does."""
        task, lost, changes = self.task, {}, []
        for visit in range(_MOST_VISITS):
            end = (RIGHT, LEFT)[visit % 2]
            effort = Effort(self.weights, 1 + visit // 8, _MIXING)
            lost[end] = self.sweeper.visit(end, effort, self.report)
            before, self.gaps = self.gaps, self._settled(_LAST_ITERATIONS)
            wanted = self._watched()
            changes.append(np.abs(self.gaps - before)[wanted].max())
            discarded = max(np.sum([*lost.values()], axis=0)[wanted].max() - _NOISE * task.size, 0)
            unsettled = max(changes[-2:]) if is_first or visit > 3 else changes[-1]
            truncation = min(self.error_per_weight, _FIRST_COST * task.size) * discarded
            if visit >= 2 and unsettled <= max(truncation, task.accuracy / 2):
                break
        levels = levels_in(task.network, task.angles, self.sweeper.states())
        return _Stage(self.sweeper.bond, self.gaps, levels, discarded, unsettled)

    def calibrate(self, before: _Stage, now: _Stage) -> None:
        task = self.task
        change = (before.levels.energies - now.levels.energies)[: task.levels] / task.unit
        change = np.abs(change - change[0] * task.is_alone).max()
        measured = change / max(before.discarded - now.discarded, 1e-300)
        bounds = _LEAST_COST * task.size, _MOST_COST * task.size
        self.error_per_weight = float(np.clip(measured, *bounds))

    def error(self, stage: _Stage) -> float:
        rounding = _NOISE * (self.task.size + abs(stage.levels.energies[0])) / self.task.unit
        return float(np.hypot(self.error_per_weight * stage.discarded, stage.unsettled) + rounding)

    def next_bond(self, before: _Stage | None, now: _Stage, is_calibrated: bool) -> int:
        power, factor = _BEST_POWER, self.error_per_weight
        if before is not None and now.discarded:
            power = np.log(before.discarded / now.discarded) / np.log(now.bond / before.bond)
        if not is_calibrated:
            factor = _USUAL_COST * self.task.size
        excess = 1.25 * factor * now.discarded / self.task.accuracy
        growth = excess ** (1 / np.clip(power, _WORST_POWER, _BEST_POWER))
        return 8 * int(np.ceil(now.bond * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH) / 8))


def _wanted_chain_gaps(task: Task, stage: _Stage) -> np.ndarray:
    return (stage.levels.mixing**2 @ stage.chain_gaps)[: task.levels]


def _holds_the_leading(task: Task, stage: _Stage) -> bool:
    """Whether no level that the Hamiltonian puts above all of these could be among the wanted."""
    if len(stage.chain_gaps) == task.dim:
        return True
    own = (stage.levels.energies - stage.levels.energies[0]) / task.unit
    chain = stage.levels.mixing**2 @ stage.chain_gaps
    chain, top = chain - chain[0], stage.chain_gaps[-1] - chain[0]
    ratio = np.min(own[chain > top / 4] / chain[chain > top / 4], initial=1)
    return bool(own[task.levels - 1] * _SAME_MULTIPLET <= ratio * top)


def _room() -> Budget:
    """The states are on the host, even where JAX has been given no CPU for the steps."""
    return min(budget(), host_budget())


def _widest_within(task: Task, bond: int, count: int, held: int) -> int:
    free = _room().bytes + task.bytes_needed(held, count) / 2
    return next((x for x in range(bond, held, -8) if task.bytes_needed(x, count) <= free), held)


def _refined(task: Task, count: int, start: Solved | None, report: Report) -> Outcome | None:
    """None if `count` levels of the Hamiltonian do not hold the operator's leading ones."""
    refiner, before, trouble = _Refiner(task, count, start, report), None, ""
    for attempt in range(_MOST_BONDS):
        now = refiner.stage(is_first=before is None)
        if not _holds_the_leading(task, now):
            return None
        if before is not None:
            refiner.calibrate(before, now)
        error = refiner.error(now)
        _log.info("bond %d: discarded weight %.1e, error %.1e", now.bond, now.discarded, error)
        if error <= task.accuracy:
            break
        wanted = refiner.next_bond(before, now, before is not None or start is not None)
        bond = _widest_within(task, wanted, count, now.bond)
        if not now.discarded or attempt == _MOST_BONDS - 1:
            trouble = "more sweeps and states do not help"
        elif bond < min(wanted, _LEAST_GROWTH * now.bond):
            needed = gigabytes(task.bytes_needed(wanted, count))
            trouble = f"a bond of {wanted} needs {needed} and {_room()}"
        if trouble:
            break
        refiner.focus(_wanted_chain_gaps(task, now), _FIRST_COST * task.size * now.discarded)
        refiner.sweeper.widen(bond)
        before = now
    solved = Solved(refiner.sweeper.states().mixed(now.levels.mixing), refiner.error_per_weight)
    return Outcome(solved, now.levels, error, now.discarded, refiner.sweeper.steps, trouble)


def refine(task: Task, start: Solved | None, report: Report) -> Outcome | None:
    """None if the operator orders its levels too differently from the Hamiltonian."""
    count = task.with_spares(task.levels)
    if start is not None and start.states.levels >= count:
        count = start.states.levels
    else:
        start = None
    while (
        outcome := _refined(task, count, start, report)
    ) is None and count < 4 * task.levels + 24:
        count, start = task.with_spares(count + 2), None
        _log.info("a wanted level may lie above those in hand: trying again with %d", count)
    return outcome
