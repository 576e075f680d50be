"""States of a bulk flow, among which are the lowest at each length and at both ends.

Those that are low in the ultraviolet are glued there. Those that are low among slow kinks alone are
made at that end, and followed back. Every state must reach a level of its own at the other end.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import count, islice, product, takewhile

import numpy as np

from tnlattice.cft._kinks import KinkEnd, Level
from tnlattice.report.progress import Report
from tnlattice.solvers.continuum import BulkProblem
from tnlattice.solvers.protocol import Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.states import States, in_batches
from tnlattice.solvers.tba.observables.energies import scaled_energies
from tnlattice.solvers.tba.observables.refinement import cannot_vouch
from tnlattice.solvers.tba.problem.drives.bulk import Bulk
from tnlattice.solvers.tba.solving.continuation import through
from tnlattice.solvers.tba.states.bulk_completeness import (
    Followed,
    lowest_missing,
    reached,
    shortfall,
)
from tnlattice.solvers.tba.states.bulk_ends import limits_of, mirrored, with_momenta
from tnlattice.solvers.tba.states.glued import Movers

_log = logging.getLogger(__name__)
Family = tuple[float | Fraction, ...]


def _drives(problem: BulkProblem) -> list[Bulk]:
    """At the ultraviolet end, at each length, and at the infrared end."""
    theory, lengths = problem.theory, problem.lengths * (2 - problem.theory.is_ring)
    g, p = theory.ultraviolet.coset.g, theory.ultraviolet.coset.p
    apart = np.exp(np.pi * tuning.EDGES_APART * g)
    last = tuning.HEAVY if isinstance(theory.infrared, KinkEnd) else 2 * apart
    stops = [min(2 / apart, lengths[0]), *lengths.tolist(), max(last, lengths[-1])]
    driven, images = (p, g - 2 - p if theory.is_reversed else p), (1, -1)[: 2 - theory.is_ring]
    return [Bulk(driven, images, float(x)) for x in stops]


def _nth(levels: Iterator[Level], number: int) -> Level:
    return next(islice(levels, number - 1, None))


def _family(level: Level) -> Family:
    """Levels that share it have the same sequences of vacua between their kinks."""
    return level.mass, *(x % 1 for x in level.momenta[:1])


class Selection:
    """The lengths of the problem must rise."""

    def __init__(self, problem: BulkProblem, exact: Solver, report: Report) -> None:
        self._problem, self._exact, self._report = problem, exact, report
        self._drives, self._labels = _drives(problem), count()
        self._reach = -np.inf  # every state that starts below it is in hand
        self.followed = dict[int, Followed]()  # by the label
        self.groups: list[list[States]] = [[] for _ in self._drives]  # at each of the drives

        theory, _, levels, spin = problem
        end, last = theory.infrared, _nth(theory.infrared.levels(spin), levels)
        first = _nth(theory.ultraviolet.levels(spin), levels + tuning.FAIR_SAMPLE)
        risen = 0 if isinstance(end, KinkEnd) else last.energy + tuning.RISE_MARGIN
        self._glue(float(max(first.energy, risen)))
        mass = np.array([x.length for x in self._drives[1:-1]]) / (2 * np.pi)
        while True:
            missing = lowest_missing(end, spin, states := self.followed.values())
            short = shortfall(end, states, self._reach, missing, mass, self.cuts())
            if max(short) < 0 and missing[:2] > last[:2]:
                return
            _log.info("a level that is not in hand may be among the lowest")
            if short.others > 0 or not self._descend(max(last, missing)):
                self._glue(self._reach + np.clip(short.others, tuning.RISE_MARGIN, 1))

    def cuts(self) -> np.ndarray:
        """At each length, the rough energy of the last level that is wanted."""
        own = [x.energies for x in self.followed.values() for _ in x.images(x.start)]
        return np.sort(own, axis=0)[self._problem.levels - 1]

    def _follow(self, states: States, kinds: Sequence[tuple[int, bool]], step: int) -> None:
        """To the other end: the infrared if `step` is 1, and the ultraviolet if it is −1."""
        systems, found = [states.system._replace(drive=x) for x in self._drives], []
        for groups in through(states, systems[::step]):
            if sum(map(len, groups)) < len(states):
                raise cannot_vouch("a state was lost on its way along the flow")
            found.append(groups)
            self._report(len(found), 3 * len(systems))
        found, energies = found[::step], np.zeros((len(systems), states.labels.max() + 1))
        for n, groups in enumerate(found):
            self.groups[n] += groups
            for own in groups:
                energies[n, own.labels] = scaled_energies(own)
        if np.isnan(energies).any():
            raise cannot_vouch("a state has a zero deep in the sea")
        starts = limits_of(self._problem.theory.ultraviolet, found[0])
        ends = limits_of(self._problem.theory.infrared, found[-1])
        for n, kind in zip(states.labels.tolist(), kinds, strict=True):
            if step == 1 or not self._is_glued(starts[n]):
                self.followed[n] = Followed(*kind, starts[n], ends[n], energies[1:-1, n])

    def _is_glued(self, start: Level) -> bool:
        return start.energy < self._reach

    def _glue(self, reach: float) -> None:
        """Take all states that start up to this, and at least one more level of them."""
        (theory, _, _, spin), before = self._problem, self._reach
        exponents = (float(x.energy) for x in theory.ultraviolet.levels(spin))
        beyond = next(x for x in exponents if x > max(reach, before + 2 * tuning.SAME_LEVEL))
        self._reach = beyond - tuning.SAME_LEVEL
        self.followed = {
            n: x for n, x in self.followed.items() if not before <= x.start.energy < self._reach
        }
        expected = theory.ultraviolet.below(self._reach, spin)
        if expected.total() > tuning.MOST_GLUED:
            raise cannot_vouch(f"that would take over {tuning.MOST_GLUED} states")
        movers = Movers(theory, self._reach, self._exact)
        glued = {next(self._labels): x for x in movers.glued(before, spin)}
        pairs, labels = [x.pair for x in glued.values()], np.array([*glued])
        for states in movers.states(pairs, labels, self._drives[0]):
            self._follow(states, [glued[n][1:] for n in states.labels], 1)
        starts = (y for x in self.followed.values() for y in x.images(x.start))
        if Counter(filter(self._is_glued, starts)) != expected:
            raise cannot_vouch("its states are not those of the ultraviolet characters")

    def _descend(self, last: Level) -> bool:
        """Complete the levels of kinks up to a little past this one, from a level of each family
        that is whole. False if there is none."""
        end, held = self._problem.theory.infrared, reached(self.followed.values())
        if not isinstance(end, KinkEnd):
            return False
        top = last.mass, last.energy * Fraction(1 + tuning.RISE_MARGIN) + 1
        levels = dict.fromkeys(takewhile(lambda x: x[:2] <= top, end.levels(self._problem.spin)))
        lacking = [x for x in levels if held[x] < end.copies(x)]
        whole = {_family(x): x for x in sorted(held, reverse=True) if held[x] == end.copies(x)}
        if any(_family(x) not in whole for x in lacking):
            return False
        self.followed = {
            n: x
            for n, x in self.followed.items()
            if x.end not in lacking or self._is_glued(x.start)
        }
        self._made_from(whole, lacking)
        held = reached(self.followed.values())
        return all(held[x] == end.copies(x) for x in lacking)

    def _made_from(self, templates: Mapping[Family, Level], levels: Sequence[Level]) -> None:
        """Each level gets a state for each state of its family's template."""
        theory, _, _, spin = self._problem
        made = list[States]()
        kinds = dict[int, tuple[int, bool]]()
        has_mirrors = theory.is_ring and not spin
        for level, group in product(levels, self.groups[-1]):
            if has_mirrors and level < level.mirrored:
                continue
            template = templates[_family(level)]
            own = [(n, x) for n, x in self.followed.items() if n in group.labels]
            direct = [n for n, x in own if x.end == template]
            images = [n for n, x in own if x.has_mirror and x.end.mirrored == template]
            for parents in filter(None, (direct, images)):
                states = group.labelled(np.array(parents))
                states = mirrored(states, theory.is_reversed) if parents is images else states
                made.append(
                    with_momenta(states, level, np.fromiter(self._labels, int, len(states)))
                )
                for n, parent in zip(made[-1].labels.tolist(), parents, strict=True):
                    kinds[n] = self.followed[parent].copies, has_mirrors and level != level.mirrored
        for states in in_batches(made):
            self._follow(states, [kinds[n] for n in states.labels], -1)
