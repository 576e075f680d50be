"""A column at θ = iη beside one edge at N = ∞. It stands at x = −scale/π.

States are seeded in the ultraviolet, where the column is a free spin, and followed to the infrared.
They are counted against the characters at both ends.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.model import Model
from tnlattice.report.progress import Report, silent
from tnlattice.solvers.protocol import Curves, DeclinedError, FlowTerm, Solver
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

_log = logging.getLogger(__name__)


class _Term(NamedTuple):
    ultraviolet: StripTower
    infrared: StripTower
    shifts: np.ndarray


def _places(g: int, scales: np.ndarray) -> np.ndarray:
    """Of the column. Further from the edge it changes no digit."""
    return np.clip(-scales / np.pi, -tuning.FREE_FOR_GOOD * g, tuning.FREE_FOR_GOOD * g)


class _Held:
    """The states of all terms up to a reach in the ultraviolet, numbered in that order."""

    def __init__(self, terms: Sequence[_Term], reach: float, exact: Solver) -> None:
        self.counts = [count_up_to(x.ultraviolet, reach - x.shifts[0]) for x in terms]
        own: dict[Tower, int] = {
            x.ultraviolet: n for x, n in zip(terms, self.counts, strict=True) if n
        }
        towers, groups, count = seeded(own, None, exact, silent), dict[TSystem, list[States]](), 0
        for states in (at_the_edge(towers[x]) for x in own):
            labels, count = count + np.arange(len(states)), count + len(states)
            groups.setdefault(states.system, []).append(replace(states, labels=labels))
        self.groups = [joined(x) for x in groups.values()]  # the equations see no label
        self.terms = np.repeat(np.arange(len(terms)), self.counts)
        # Each curve is a state and one of its term's shifts.
        shifts = [terms[n].shifts for n in self.terms.tolist()]
        self.states = np.repeat(np.arange(count), list(map(len, shifts)))
        self.shifts = np.concatenate(shifts)

    def at(self, place: float, wanted: np.ndarray, ways: Sequence[Way] = WAYS) -> Iterator[States]:
        for group in (x for x in self.groups if np.isin(x.labels, wanted).any()):
            states = continued(group, group.system.with_thetas([-1j * place]), wanted, ways)
            if len(states) < len(group.among(wanted)):
                raise cannot_vouch(f"a state was lost on the way to the scale {-np.pi * place:.3g}")
            yield states

    def rough(self, place: float) -> tuple[list[States], np.ndarray]:
        """With the energy of each state."""
        found, energies = (
            list(self.at(place, np.arange(len(self.terms)))),
            np.zeros(len(self.terms)),
        )
        for states in found:
            energies[states.labels] = scaled_energies(states)
        if np.isnan(energies).any():
            raise cannot_vouch("a state has a zero deep in the sea")
        return found, energies

    def curves(self, energies: np.ndarray) -> np.ndarray:
        return energies[..., self.states] + self.shifts


def _first_missing(tower: StripTower, limits: np.ndarray) -> float:
    """The lowest exponent of the characters that is not among these."""
    expected = exponents(tower, len(limits) + 1)
    misses = np.append(np.sort(limits), np.inf) - expected
    first = np.argmax(np.abs(misses) > tuning.NEAR_LIMIT)
    if misses[first] < 0:
        raise cannot_vouch("a state does not end on the infrared characters")
    return expected[first]


def _lowest(terms: Sequence[_Term], end: int, count: int) -> np.ndarray:
    levels = [np.add.outer(exponents(x[end], count), x.shifts).ravel() for x in terms]  # type: ignore[arg-type]
    return np.sort(np.concatenate(levels))[:count]


def _complete(
    terms: Sequence[_Term], places: np.ndarray, count: int, exact: Solver, report: Report
) -> tuple[_Held, list[list[States]], np.ndarray]:
    """States among which are the lowest at each place, with their rough energies [place, state].

    One that is not in hand is high at both ends. In between, its gap is allowed to dip below both
    further than that of any state in hand.
    """
    first, last = (_lowest(terms, end, count + tuning.FAIR_SAMPLE) for end in (0, 1))
    reach = first[0] + max(first[-1] - first[0], last[count - 1] - last[0] + tuning.RISE_MARGIN)
    while True:
        held = _Held(terms, reach + tuning.NEAR_LIMIT, exact)
        ends = held.rough(-2 * np.log(far_size(terms[0].infrared)) / np.pi)[1]
        starts = [exponents(x.ultraviolet, n + 1) for x, n in zip(terms, held.counts, strict=True)]
        nexts = [
            (own[-1] + x.shifts[0], _first_missing(x.infrared, ends[held.terms == n]) + x.shifts[0])
            for n, (x, own) in enumerate(zip(terms, starts, strict=True))
        ]
        floor = (np.min(nexts, axis=0) - [first[0], last[0]]).min()
        floor -= tuning.RISE_MARGIN * tuning.LARGEST_RISE + 2 * tuning.ROUGH_ERROR
        cut = max(x[count - 1] - x[0] for x in (first, last))
        if cut < floor:
            found = list[tuple[list[States], np.ndarray]]()
            for place in places.tolist():
                report(len(found), 3 * len(places))
                found.append(held.rough(place))
            curves = held.curves(energies := np.array([x for _, x in found]))
            gaps, start = (
                curves - curves.min(axis=1, keepdims=True),
                np.concatenate([x[:-1] for x in starts]),
            )
            dips = np.minimum(held.curves(start) - first[0], held.curves(ends) - last[0]) - gaps
            cut = np.sort(gaps)[:, count - 1].max() + tuning.FALL_MARGIN * max(dips.max(), 0)
            if cut < floor:
                return held, [x for x, _ in found], energies
        reach = max(min(x for x, _ in nexts), reach + cut - floor)
        _log.info("a level that is not in hand may be among the lowest: reaching to %.3g", reach)


def _refined(groups: Sequence[States], count: int) -> np.ndarray:
    """[energy or error, state], with ∞ for the states that are not given."""
    table = np.full((2, count), np.inf)
    for states in filter(len, groups):
        found = refined(states, Observable.of(states.system, states.system.drive.probe))
        table[:, states.labels] = found.reading.levels.value.real, found.reading.errors
    return table


def flow(
    model: Model,
    column: int,
    terms: Sequence[FlowTerm],
    scales: np.ndarray,
    count: int,
    exact: Solver,
    report: Report,
) -> Curves:
    g, p, shifts = model.coxeter, model.fusion, dict[tuple[StripTower, StripTower], list[float]]()
    spin, middle = Column(column, 1j, is_free=True), Column(column, 0j, (abs(column - p) + 1) / 2)
    for label, own in terms:
        ends = [coset_tower(g, p, label, x) for x in (spin, middle)]
        shifts.setdefault((ends[0], ends[1]), []).extend(own)
    distinct = [_Term(*x, np.sort(y)[:count]) for x, y in shifts.items()]
    places, order = np.unique(_places(g, scales), return_inverse=True)
    held, rough, energies = _complete(distinct, places, count, exact, report)
    found = list[tuple[np.ndarray, np.ndarray]]()
    for place, groups, curves in zip(places.tolist(), rough, held.curves(energies), strict=True):
        report(len(places) + 2 * len(found), 3 * len(places))
        wanted = held.states[curves <= np.sort(curves)[count - 1] + 2 * tuning.ROUGH_ERROR]
        try:
            values, errors = _refined([x.among(wanted) for x in groups], len(held.terms))
        except DeclinedError:  # a state may have strayed on the rough basis
            values, errors = _refined(list(held.at(place, wanted, WAYS[1:])), len(held.terms))
        lowest = np.argsort(levels := held.curves(values))[:count]
        found.append((levels[lowest], errors[held.states[lowest]]))
    return Curves(*np.array(found)[order].swapaxes(0, 1))


def g_function(model: Model, level: int, scales: np.ndarray, exact: Solver) -> np.ndarray:
    """|t_k| of a ring's vacuum, the same on every graph. Its edge lies ln 2/π further in."""
    tower = coset_tower(model.coxeter, model.fusion, (1, 1, 0))
    states, values = at_the_edge(seeded({tower: 1}, None, exact, silent)[tower]), []
    for resolution in tuning.FINE[-2:]:
        states = solved(states.refitted(resolution)).states
        values.append(
            np.abs(states.smooth(level, _places(model.coxeter, scales - np.log(2)) + 0j))[0]
        )
    if not np.abs(values[1] - values[0]).max() < tuning.ACCEPTED_ERROR:
        raise cannot_vouch("no two bases agree on the g-function")
    return values[1]
