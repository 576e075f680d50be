"""The levels of a bulk flow with their slopes and errors, and the names of its states."""

from collections.abc import Iterable

import numpy as np

from tnlattice._arrays import picked
from tnlattice.cft._perturbed import ConformalEnd
from tnlattice.machine.rates import rates
from tnlattice.report.progress import Report, silent
from tnlattice.solvers.continuum import BulkLevels, BulkProblem, BulkState
from tnlattice.solvers.protocol import DeclinedError, Solver, StateName
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.carrying import Carried, room_for
from tnlattice.solvers.tba.discretisation.states import States, in_batches
from tnlattice.solvers.tba.observables.reading import Observable, Reading
from tnlattice.solvers.tba.observables.refinement import Aim, cannot_vouch, refined
from tnlattice.solvers.tba.problem.drives.bulk import Boosted
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.solving.continuation import through
from tnlattice.solvers.tba.states.bulk_selection import Selection
from tnlattice.solvers.tba.states.unglued import chiral_name

_AIM = Aim(2 * tuning.GOOD_ENOUGH)  # a level is the sum over two seas


def _slopes(system: TSystem) -> np.ndarray:
    """[variable, 1], in ln mR: the drive's parameter moves, and so does the probe's."""
    return np.array([1 / np.pi, *[0] * len(system.columns), 1])[:, None]


def _observable(system: TSystem) -> Observable:
    """The energy with its slope, and on a ring the spin."""
    probe = system.drive.probe
    assert isinstance(probe, Boosted)
    probes = (probe, probe._replace(sign=-1))[: len(system.drive.seas)]
    return Observable.of(system, *probes, slopes=_slopes(system), order=1)


def _batches(groups: Iterable[States], labels: np.ndarray) -> list[States]:
    return in_batches(x.among(labels) for x in groups)


class BulkSolution:
    def __init__(self, problem: BulkProblem, exact: Solver, report: Report) -> None:
        lengths, self._order = np.unique(problem.lengths, return_inverse=True)
        self._problem = problem._replace(lengths=lengths)
        self._held = Selection(self._problem, exact, report)
        # The energies, their errors and their slopes, by the length and the label.
        self._table = np.full((3, len(lengths), max(self._held.followed) + 1), np.inf)

    def _with_spins(self, labels: np.ndarray, found: Reading) -> Reading:
        """The distance of each spin from its whole number counts among the errors."""
        spins = [[self._held.followed[x].start.spin] for x in labels.tolist()]
        return found._replace(errors=found.errors + np.abs(found.others - spins).sum(axis=1))

    def _enter(self, n: int, labels: np.ndarray, found: Reading) -> None:
        if not found.errors.max(initial=0) <= tuning.ACCEPTED_ERROR:
            raise cannot_vouch("the spin of a state is not whole")
        levels = found.levels
        self._table[:, n, labels] = levels.value.real, found.errors, levels.first[:, 0].real

    def _on_the_device(self, wanted: np.ndarray) -> None:
        """Lengths that lie near each other share an anchor. What fails a check is left out."""
        logs, jobs = np.log(self._problem.lengths), []
        cells = (logs - logs[0]) // tuning.LENGTH_CELL
        for cell in (np.flatnonzero(cells == x) for x in np.unique(cells)):
            anchor, labels = cell[len(cell) // 2], np.flatnonzero(wanted[cell].any(axis=0))
            steps = logs[cell, None] - logs[anchor] + 0j
            for states in _batches(self._held.groups[anchor + 1], labels):
                jobs.append((cell, states, steps @ _slopes(states.system).T))
        anchors = [x for _, x, _ in jobs]
        lanes = max((len(x) * len(y) for x, y, _ in jobs), default=0)
        if not jobs or not (room := room_for(anchors, (x.system for x in anchors), lanes)):
            return
        runs = [Carried(x, _observable(x.system), changes).start(room) for _, x, changes in jobs]
        for (cell, states, _), run in zip(jobs, runs, strict=True):
            for n, found in zip(cell.tolist(), run.readings(), strict=True):
                found = self._with_spins(states.labels, found)
                rough = [self._held.followed[x].energies[n] for x in states.labels.tolist()]
                is_good = np.abs(found.levels.value - rough) < tuning.ROUGH_ERROR
                is_good &= _AIM.shortfall(found) <= 1
                self._enter(n, states.labels[is_good], picked(found, is_good))

    def _on_the_host(self, n: int, states: States, tier: int = 1) -> None:
        try:
            found = refined(states, _observable(states.system), aim=_AIM).reading
            self._enter(n, states.labels, self._with_spins(states.labels, found))
        except DeclinedError:  # a state may have strayed on the basis that it was followed on
            if tier == len(tuning.FOLLOWING):
                raise
            starts = _batches(self._held.groups[0], states.labels)
            again = [
                y
                for x in starts
                for y in next(through(x, [states.system], tuning.FOLLOWING[tier:]))
            ]
            if sum(map(len, again)) < len(states):
                raise
            for own in again:
                self._on_the_host(n, own, tier + 1)

    def _refine(self, wanted: np.ndarray, report: Report) -> None:
        """Those of these [length, label] that the table lacks."""
        if rates().is_card and len(wanted) > 1:  # one length does not repay a compilation
            self._on_the_device(wanted & np.isinf(self._table[0]))
        for n, groups in enumerate(own := self._held.groups[1:-1]):
            report(len(own) + 2 * n, 3 * len(own))
            for states in _batches(groups, np.flatnonzero(wanted[n] & np.isinf(self._table[0, n]))):
                self._on_the_host(n, states)

    def solve(self, report: Report) -> BulkLevels:
        followed, rough = self._held.followed, np.full(self._table[0].shape, np.inf)
        rough[:, list(followed)] = np.transpose([x.energies for x in followed.values()])
        self._refine(rough <= self._held.cuts()[:, None] + 2 * tuning.ROUGH_ERROR, report)
        labels, spins = zip(
            *((n, y.spin) for n, x in followed.items() for y in x.images(x.start)), strict=True
        )
        energies, errors, slopes = self._table[:, self._order][:, :, labels]
        return BulkLevels(energies, errors, slopes, np.array(spins))

    def _lowest(self) -> list[int]:
        """The states that are among the lowest at any length, or at an end."""
        followed, last = self._held.followed, self._problem.levels - 1
        labels = [n for n, x in followed.items() for _ in x.images(x.start)]
        energies = self._table[0][:, labels]
        is_low = (energies <= np.sort(energies)[:, last, None] + tuning.SAME_LEVEL).any(axis=0)
        for limits in (
            [followed[n].start[:2] for n in labels],
            [followed[n].end[:2] for n in labels],
        ):
            top = sorted(limits)[last]
            is_low |= [x <= top for x in limits]
        return np.unique(np.compress(is_low, labels)).tolist()

    def _names(self, state: States, is_dual: bool) -> tuple[StateName, ...]:
        """With the other sign of the coupling, the second sea has its nodes in reverse."""
        turns = is_dual, is_dual != self._problem.theory.is_reversed
        return tuple(chiral_name(state, n, turns[n]) for n in range(len(state.system.drive.seas)))

    def states(self) -> list[BulkState]:
        theory, held, found = self._problem.theory, self._held, list[BulkState]()
        wanted = np.zeros(self._table[0].shape, bool)
        wanted[:, (lowest := self._lowest())] = True
        self._refine(wanted, silent)
        for n in lowest:
            (first,), (last,) = (_batches(held.groups[x], np.array([n])) for x in (0, -1))
            starts = self._names(first, theory.fusion != theory.ultraviolet.coset.p)
            copies, has_mirror, start, end, _ = held.followed[n]
            own = BulkState(self._table[0, self._order, n], start, end, starts, ())
            if isinstance(theory.infrared, ConformalEnd):
                own = own._replace(infrared=self._names(last, False))
            mirror = BulkState(
                own.energies, start.mirrored, end.mirrored, starts[::-1], own.infrared[::-1]
            )
            found += [own, mirror][: 1 + has_mirror] * copies
        return found
