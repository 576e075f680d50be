"""A column at θ = iη beside one edge at N = ∞. It stands at x = −scale/π.

States are seeded in the ultraviolet, where the column is a free spin, and followed to the infrared.
They are counted against the characters at both ends.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnlattice.cft._coset import Label
from tnlattice.lattice.model import Model
from tnlattice.report.progress import Report, silent
from tnlattice.solvers.continuum import Curves, FlowProblem, FlowState, FlowTerm
from tnlattice.solvers.protocol import DeclinedError, Solver, StateName
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.states import States, joined
from tnlattice.solvers.tba.observables.energies import scaled_energies
from tnlattice.solvers.tba.observables.reading import Observable
from tnlattice.solvers.tba.observables.refinement import cannot_vouch, refined
from tnlattice.solvers.tba.problem.geometry import Column
from tnlattice.solvers.tba.problem.parts import coset_tower
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.problem.towers import StripTower, Tower, exponents
from tnlattice.solvers.tba.solving.continuation import WAYS, Way, continued
from tnlattice.solvers.tba.solving.newton import solved
from tnlattice.solvers.tba.states.chiral import at_the_edge
from tnlattice.solvers.tba.states.families import count_up_to, far_size, seeded
from tnlattice.solvers.tba.states.names import names_of

_log = logging.getLogger(__name__)


class _Copy(NamedTuple):
    """One way in which each state of a tower is a level."""

    shift: float  # the exponent of the other chirality
    term: int
    rank: int  # of that exponent in its character


class _Towers(NamedTuple):
    ultraviolet: StripTower
    infrared: StripTower
    copies: list[_Copy]  # by their rising shifts

    def lowest(self, end: StripTower, count: int) -> np.ndarray:
        return np.add.outer(exponents(end, count), [x.shift for x in self.copies]).ravel()


def _towers(model: Model, column: int, terms: Sequence[FlowTerm], count: int) -> list[_Towers]:
    g, p, copies = model.coxeter, model.fusion, dict[tuple[StripTower, StripTower], list[_Copy]]()
    spin, middle = Column(column, 1j, is_free=True), Column(column, 0j, (abs(column - p) + 1) / 2)
    for n, term in enumerate(terms):
        shifts = [0.0]
        if term.other:
            other = coset_tower(g, p, term.other)
            shifts = exponents(other, count_up_to(other, exponents(other, count)[-1])).tolist()
        ends = coset_tower(g, p, term.label, spin), coset_tower(g, p, term.label, middle)
        copies.setdefault(ends, []).extend(
            [_Copy(x, n, k) for k, x in enumerate(shifts)] * term.copies
        )
    return [_Towers(*x, sorted(y)) for x, y in copies.items()]


def _places(g: int, scales: np.ndarray) -> np.ndarray:
    """Of the column. Further from the edge it changes no digit."""
    return np.clip(-scales / np.pi, -tuning.FREE_FOR_GOOD * g, tuning.FREE_FOR_GOOD * g)


class _Held:
    """The states of all towers up to a reach in the ultraviolet, numbered in that order."""

    def __init__(self, towers: Sequence[_Towers], reach: float, exact: Solver) -> None:
        counts = [count_up_to(x.ultraviolet, reach - x.copies[0].shift) for x in towers]
        own: dict[Tower, int] = {x.ultraviolet: n for x, n in zip(towers, counts, strict=True) if n}
        found, groups, count = seeded(own, None, exact, silent), dict[TSystem, list[States]](), 0
        for states in (at_the_edge(found[x]) for x in own):
            labels, count = count + np.arange(len(states)), count + len(states)
            groups.setdefault(states.system, []).append(replace(states, labels=labels))
        self.groups = [joined(x) for x in groups.values()]  # the equations see no label
        self.all, owners = np.arange(count), np.repeat(np.arange(len(towers)), counts)
        # Each curve is a state and one of its tower's copies.
        self.copies = [x for n in owners.tolist() for x in towers[n].copies]
        self.states = self.all.repeat([len(towers[n].copies) for n in owners.tolist()])
        self.shifts = np.array([x.shift for x in self.copies])
        # The limits of each state, and for each tower those of the lowest that is not in hand.
        limits = self.rough(-2 * np.log(far_size(towers[0].infrared)) / np.pi)[1]
        starts = [exponents(x.ultraviolet, n + 1) for x, n in zip(towers, counts, strict=True)]
        ends = [_matched(x.infrared, limits[owners == n]) for n, x in enumerate(towers)]
        self.limits = np.array([np.concatenate([x[:-1] for x in y]) for y in (starts, ends)])
        self.nexts = np.array([[x[-1] for x in y] for y in (starts, ends)]) + [
            x.copies[0].shift for x in towers
        ]

    def at(self, place: float, wanted: np.ndarray, ways: Sequence[Way] = WAYS) -> Iterator[States]:
        for group in (x for x in self.groups if np.isin(x.labels, wanted).any()):
            states = continued(group, group.system.with_thetas([-1j * place]), wanted, ways)
            if len(states) < len(group.among(wanted)):
                raise cannot_vouch(f"a state was lost on the way to the scale {-np.pi * place:.3g}")
            yield states

    def rough(self, place: float) -> tuple[list[States], np.ndarray]:
        """With the energy of each state."""
        found, energies = list(self.at(place, self.all)), np.zeros(len(self.all))
        for states in found:
            energies[states.labels] = scaled_energies(states)
        if np.isnan(energies).any():
            raise cannot_vouch("a state has a zero deep in the sea")
        return found, energies

    def curves(self, energies: np.ndarray) -> np.ndarray:
        return energies[..., self.states] + self.shifts


def _matched(tower: StripTower, limits: np.ndarray) -> np.ndarray:
    """The exponent that each of these is near, and last the lowest that none is."""
    left, found = exponents(tower, len(limits) + 1).tolist(), limits.copy()
    while left[-1] <= limits.max(initial=-np.inf) + tuning.NEAR_LIMIT:
        left = exponents(tower, 2 * len(left)).tolist()
    for n in np.argsort(limits):
        found[n] = left.pop(int(np.abs(np.subtract(left, limits[n])).argmin()))
    if (np.abs(found - limits) > tuning.NEAR_LIMIT).any():
        raise cannot_vouch("a state does not end on the infrared characters")
    return np.append(found, left[0])


def _gaps(curves: np.ndarray) -> np.ndarray:
    return curves - curves.min(axis=1, keepdims=True)


class ColumnFlow:
    """The lowest levels at each scale, and the states to which they belong."""

    def __init__(self, problem: FlowProblem, exact: Solver) -> None:
        model, column, terms, scales, count = problem
        self._model, self._terms, self._count, self._exact = model, terms, count, exact
        self._towers = _towers(model, column, terms, count)
        self._places, self._order = np.unique(_places(model.coxeter, scales), return_inverse=True)

    def _hold_enough(self, report: Report) -> np.ndarray:
        """The rough energies [place, curve] of states among which are the lowest at each place.

        One that is not in hand is high at both ends. In between, its gap is allowed to dip below
        both further than that of any state in hand.
        """
        count, more = self._count, self._count + tuning.FAIR_SAMPLE
        first = np.sort(np.concatenate([x.lowest(x.ultraviolet, more) for x in self._towers]))
        last = np.sort(np.concatenate([x.lowest(x.infrared, more) for x in self._towers]))
        reach = max(first[more - 1], first[0] + last[count - 1] - last[0] + tuning.RISE_MARGIN)
        while True:
            self._held = held = _Held(self._towers, reach + tuning.NEAR_LIMIT, self._exact)
            floor = (held.nexts.min(axis=1) - [first[0], last[0]]).min()
            floor -= tuning.RISE_MARGIN * tuning.LARGEST_RISE + 2 * tuning.ROUGH_ERROR
            if (cut := max(x[count - 1] - x[0] for x in (first, last))) < floor:
                found = list[tuple[list[States], np.ndarray]]()
                for place in self._places.tolist():
                    report(len(found), 3 * len(self._places))
                    found.append(held.rough(place))
                self._rough = [x for x, _ in found]
                curves = held.curves(np.array([x for _, x in found]))
                dips = _gaps(held.curves(held.limits)).min(axis=0) - _gaps(curves)
                cut = np.sort(_gaps(curves))[:, count - 1].max() + tuning.FALL_MARGIN * max(
                    dips.max(), 0
                )
                if cut < floor:
                    return curves
            reach = max(held.nexts[0].min(), reach + cut - floor)
            _log.info(
                "a level that is not in hand may be among the lowest: reaching to %.3g", reach
            )

    def _refine(self, n: int, wanted: np.ndarray) -> None:
        """Those of these states that the tables lack at the place of this number."""

        def enter(groups: Iterator[States]) -> None:
            for states in filter(len, groups):
                found = refined(
                    states, Observable.of(states.system, states.system.drive.probe)
                ).reading
                self._values[n, states.labels] = found.levels.value.real
                self._errors[n, states.labels] = found.errors

        wanted = wanted[np.isinf(self._values[n, wanted])]
        try:
            enter(x.among(wanted) for x in self._rough[n])
        except DeclinedError:  # a state may have strayed on the rough basis
            enter(self._held.at(self._places[n], wanted, WAYS[1:]))

    def solve(self, report: Report) -> Curves:
        rough, held, total = self._hold_enough(report), self._held, len(self._places)
        self._values, self._errors = np.full((2, total, len(held.all)), np.inf)
        for n, curves in enumerate(rough):
            report(total + 2 * n, 3 * total)
            self._refine(
                n, held.states[curves <= np.sort(curves)[self._count - 1] + 2 * tuning.ROUGH_ERROR]
            )
        energies = held.curves(self._values)[self._order]
        errors = self._errors[self._order][:, held.states]
        # With all that tie with the last.
        lowest = np.argsort(energies)[:, : np.isfinite(energies).sum(axis=1).max()]
        terms = np.array([x.term for x in held.copies])
        energies, errors = (np.take_along_axis(x, lowest, 1) for x in (energies, errors))
        return Curves(energies, errors, terms[lowest], held.shifts[lowest])

    def _others(self, copies: Sequence[_Copy]) -> dict[Label, list[StateName]]:
        """The names of the states of the chirality that does not flow."""
        counts: dict[Label, int] = {}
        for copy in copies:
            if label := self._terms[copy.term].other:
                counts[label] = max(counts.get(label, 0), copy.rank + 1)
        edges = {x: _lowest_at_the_edge(self._model, x, n, self._exact) for x, n in counts.items()}
        return {label: names_of(x, x.labels) for label, x in edges.items()}

    def states(self) -> list[FlowState]:
        """Those that are among the lowest at any scale, or at an end."""
        held = self._held
        curves = held.curves(np.vstack([self._values, held.limits]))
        tops = np.sort(curves)[:, self._count - 1, None] + tuning.SAME_LEVEL
        wanted = np.unique(held.states[own := np.flatnonzero((curves <= tops).any(axis=0))])
        for n in range(len(self._places)):
            self._refine(n, wanted)
        names: dict[int, tuple[StateName, ...]] = {}
        for group in filter(lambda x: len(x.among(wanted)), held.groups):
            labels = group.among(wanted).labels
            both = zip(names_of(group, labels, 1), names_of(group, labels, -1), strict=True)
            names.update(zip(labels, both, strict=True))
        others, found = self._others([held.copies[n] for n in own]), []
        for state, (shift, term, rank) in ((held.states[n], held.copies[n]) for n in own):
            other = [others[x][rank]] if (x := self._terms[term].other) else []
            start, end = held.limits[:, state] + shift
            ends = [(*other, x) for x in names[state]]
            found.append(
                FlowState(term, self._values[self._order, state] + shift, start, end, *ends)
            )
        return found


def _lowest_at_the_edge(model: Model, label: Label, count: int, exact: Solver) -> States:
    tower = coset_tower(model.coxeter, model.fusion, label)
    counts = {tower: count_up_to(tower, exponents(tower, count)[-1])}
    return at_the_edge(seeded(counts, None, exact, silent)[tower])  # type: ignore[arg-type]


def g_function(model: Model, level: int, scales: np.ndarray, exact: Solver) -> np.ndarray:
    """|t_k| of a ring's vacuum, the same on every graph. Its edge lies ln 2/π further in."""
    states, values = _lowest_at_the_edge(model, (1, 1, 0), 1, exact), []
    for resolution in tuning.FINE[-2:]:
        states = solved(states.refitted(resolution)).states
        values.append(
            np.abs(states.smooth(level, _places(model.coxeter, scales - np.log(2)) + 0j))[0]
        )
    if not np.abs(values[1] - values[0]).max() < tuning.ACCEPTED_ERROR:
        raise cannot_vouch("no two bases agree on the g-function")
    return values[1]
