"""Carry states along a straight line in the parameters, by a secant and Newton's method.

There is one policy for failure. A state whose step fails takes shorter ones. If the shortest fails,
it starts the line again in the next of the `WAYS`. After the last it is lost.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from tnlattice._duals import Numbers
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.holes import carried_holes, has_simple_holes, regrouped
from tnlattice.solvers.tba.discretisation.states import States, joined
from tnlattice.solvers.tba.discretisation.unknowns import Holes
from tnlattice.solvers.tba.problem.drives.protocol import Drive
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.solving.newton import solved
from tnlattice.solvers.tba.tuning import Resolution

_log = logging.getLogger(__name__)


class Way(NamedTuple):
    basis: int  # its place in `tuning.FOLLOWING`
    detour: float = 0.0


# The last serves a soft mode, which amplifies the error of a basis. One arises far from a column.
WAYS = Way(0), Way(1), Way(1, tuning.DETOUR), Way(1, -tuning.DETOUR), Way(2)


class Path(NamedTuple):
    """It goes on beyond its end."""

    start: TSystem
    end: TSystem
    detour: float = 0.0

    @property
    def length(self) -> float:
        return float(np.pi * np.abs(self.end.parameters - self.start.parameters).max(initial=0))

    def at(self, distance: float) -> TSystem:
        if distance == self.length:
            return self.end
        share = distance / self.length
        aside = 1j * self.detour * np.sin(np.pi * share) * min(np.pi / self.length, 1)
        return self.start.moved((share + aside) * (self.end.parameters - self.start.parameters))

    @property
    def is_real(self) -> bool:
        return all(x.is_real for x in (self.start, self.at(self.length / math.e), self.end))


def _drift(old: TSystem, new: TSystem, x: np.ndarray) -> np.ndarray:
    """How far the features of t_q at x have moved: with an edge, or with a column near them."""
    centres, edges = np.array(new.geometry.centres), [y for x in new.drive.seas for y, _ in x.edges]
    own = centres - old.geometry.centres - new.drive.drift(old.drive, centres)
    nearness = (1 + (x[:, None] - np.append(centres, edges)) ** 2) ** -3.0
    return new.drive.drift(old.drive, x) + nearness[:, : len(own)] @ own / nearness.sum(axis=1)


def _dying_out(old: TSystem, new: TSystem) -> float:
    """The rate of change over the second of two steps, against that over the first.

    As two edges part, a state changes like its slowest tail, e^(−2πx/g), from one of them to the
    middle. A straight secant would go on too far, and would amplify any noise in the sea.
    """
    return float(np.exp(-np.pi * max(_width(new) - _width(old), 0) / (2 * new.g)))


def _width(system: TSystem) -> float:
    return float(np.ptp([y for x in system.drive.seas for y, _ in x.edges]))


class Progress(NamedTuple):
    """States at a distance along a path, and the same states a step earlier."""

    now: States
    distance: float = 0.0
    before: States | None = None
    last_step: float = 1.0
    next_step: float | None = None
    is_regular: bool = True  # whether the Jacobian of every state is far from singular

    @property
    def step(self) -> float:
        return self.next_step or tuning.FIRST_STEP

    def only(self, which: np.ndarray) -> "Progress":
        before = self.before and self.before.only(which)
        return self._replace(now=self.now.only(which), before=before)

    def predicted(self, system: TSystem, distance: float) -> States:
        now, ratio = self.now, (distance - self.distance) / self.last_step
        mixture = [(now, 1.0)]
        if self.before:
            ratio *= _dying_out(self.before.system, system)
            mixture = [(now, 1 + ratio), (self.before, -ratio)]

        def smooth(q: int, x: np.ndarray) -> Numbers:
            return sum(w * y.smooth(q, x - _drift(y.system, system, x.real)) for y, w in mixture)

        places = sum(
            w * carried_holes(y.holes, y.system.drive, system.drive).places for y, w in mixture
        )
        holes = now.holes._replace(places=places).packed(now.holes.nodes.shape[1])
        return States.fitted(system, now.resolution, now.labels, smooth, holes, now.is_real)


def turns(drive: Drive, found: Holes, guess: Holes) -> np.ndarray:
    """The correction that counts for holes that miss their guess. One turn is another state."""
    now, guessed = (drive.counting(x.nodes, x.places) for x in (found, guess))
    apart = np.where(found.present, np.abs(now - guessed), 0).max(axis=1, initial=0)
    return tuning.TURN * apart / (2 * np.pi)


def regularity(g: int, singular_values: Numbers) -> Numbers:
    """Below 1 the equations are soft, and another branch of solutions may pass close by."""
    return (singular_values * g / tuning.REGULAR).clip(max=1)


@np.errstate(all="ignore")
def _corrected(guess: States) -> tuple[States, np.ndarray, bool]:
    """With the corrections, which are ∞ for a state that was not found near its guess."""
    states, found = solved(guess)
    corrections = np.maximum(
        states.distances(guess), turns(guess.system.drive, states.holes, guess.holes)
    )
    share = regularity(guess.system.g, found.softest.value)
    is_rough = guess.resolution == tuning.ROUGH
    largest = tuning.LARGEST_CORRECTION if is_rough else tuning.REFIT_CORRECTION
    is_near = found.is_settled & (corrections < largest * share) & has_simple_holes(states)
    return states, np.where(is_near, corrections, np.inf), bool((share[is_near] == 1).all())


def steps(path: Path, last: Progress, stop: float) -> Iterator[Progress]:
    """The progress after each step. A state that is lost is left out from there on."""
    step = last.step
    while last.distance < stop and len(last.now):
        distance = stop if stop - last.distance < 1.3 * step else last.distance + step
        step = distance - last.distance
        found, corrections, is_regular = _corrected(last.predicted(path.at(distance), distance))
        is_found = np.isfinite(corrections)
        if is_found.mean() <= 0.5 and step >= tuning.SHORTEST_STEP:
            step /= 3
            continue
        now = found.only(is_found)
        if not is_found.all() and step >= tuning.SHORTEST_STEP:
            *_, late = steps(path, last.only(~is_found)._replace(next_step=step / 3), distance)
            now = joined([now, late.now]) if len(late.now) else now
        before: States | None = last.now.labelled(now.labels)
        if len(now):
            has_secant = np.array_equal(now.holes.nodes, last.now.labelled(now.labels).holes.nodes)
            now, before = regrouped(now, before if has_secant else None)
        usual = np.quantile(corrections.clip(1e-9, 1), 0.9)
        growth = np.clip(np.sqrt(now.resolution.correction / usual), 0.5, tuning.MOST_GROWTH)
        longest = tuning.LONGEST_STEP if before else 2 * tuning.FIRST_STEP
        # A correction that no step lessens would otherwise halve the steps for ever.
        shortest = min(tuning.MOST_GROWTH * step, tuning.SHORTEST_STEP / 3)
        next_step = np.clip(step * growth, shortest, longest)
        last = Progress(now, distance, before, step, next_step, is_regular)
        step = last.step
        yield last


@lru_cache(maxsize=64)
def _branch(states: States, path: Path) -> dict[int, Progress]:
    """The steps along a path, as far as anyone has needed them."""
    return {0: Progress(states.refitted(tuning.ROUGH, states.is_real and path.is_real))}


def steps_towards(states: States, end: TSystem) -> list[Progress]:
    """On the rough basis, up to the last step. They are kept for all ends in that direction."""
    whole = Path(states.system, end)
    if whole.length < 1.3 * tuning.FIRST_STEP:
        return [Progress(states.refitted(tuning.ROUGH, states.is_real and whole.is_real))]
    direction = np.round(np.pi * (end.parameters - states.system.parameters) / whole.length, 9)
    path = Path(states.system, states.system.moved(direction))
    known, count = _branch(states, path), 0
    while len((last := known[count]).now) and last.distance + last.step < whole.length:
        if (count := count + 1) not in known:
            known[count] = next(steps(path, last, np.inf))
    return [known[n] for n in range(count + 1)]


def repeated(states: States) -> np.ndarray:
    """The labels of the states that are the same solution as another."""
    (z, nodes), coefficients = states.unknowns
    # Deep holes crowd together, while their counting function stays 2π apart.
    counts = states.system.drive.counting(nodes, z.real)
    places = np.sort(np.where(nodes, z.real - tuning.HOLE_WEIGHT * counts, 0), axis=1)
    features = np.hstack([places, *coefficients])
    apart = np.array([np.linalg.norm(features - x, axis=1) for x in features], ndmin=2)
    is_repeated = (apart < tuning.SAME_STATE * states.resolution.residual).sum(axis=1) > 1
    return states.labels[is_repeated[: len(states)]]


def continued(
    states: States, end: TSystem, wanted: np.ndarray | None = None, ways: Sequence[Way] = WAYS
) -> States:
    """At `end`: those with the `wanted` labels if any way keeps them all, and else the most.

    Along one line, a way takes only those that the last has lost. A detour may exchange two.
    Two states that end as one have slipped, and count as lost.
    """
    start = states if wanted is None else states.among(wanted)
    if not Path(states.system, end).length:
        return States(end, start.resolution, start.labels, start.unknowns)
    by_detour: dict[float, States] = {}
    for basis, detour in ways:
        path, found = Path(states.system, end, detour), by_detour.get(detour)
        if detour and path.is_real and path._replace(detour=0).is_real:
            continue  # only the size moves, which stays real
        if not basis:
            first = steps_towards(states, end)[-1]
            first = first.only(np.isin(first.now.labels, start.labels))
        else:
            rest = start.without(found.labels) if found else start
            is_real = states.is_real and path.is_real
            first = Progress(rest.refitted(tuning.FOLLOWING[basis], is_real))
        late = [first, *steps(path, first, path.length)][-1].now
        both = joined([x for x in (found, late) if x] or [late])
        by_detour[detour] = both.without(np.setdiff1d(repeated(both), repeated(start)))
        if len(by_detour[detour]) == len(start):
            break
        _log.info("%d of %d states arrived at %s", len(by_detour[detour]), len(start), end)
    return max(by_detour.values(), key=len)


def through(
    states: States, stops: Sequence[TSystem], bases: Sequence[Resolution] = tuning.FOLLOWING
) -> Iterator[list[States]]:
    """At each stop in turn. They lie on one real line, in the order in which it meets them.

    A state that is lost starts the line again, on the next of the `bases`.
    """
    path, last = Path(states.system, stops[-1]), Progress(states.refitted(bases[0]))
    later: list[Iterator[list[States]]] = []
    for n, stop in enumerate(stops):
        start, distance = last.now, Path(states.system, stop).length
        if len(start):
            last = [last, *steps(path, last, distance)][-1]
        if len(last.now):
            last = last.only(~np.isin(last.now.labels, repeated(last.now)))
        if len(bases) > 1 and len(lost := start.without(last.now.labels)):
            _log.info("%d states need a finer basis on the way to %s", len(lost), stop)
            later.append(through(states.among(lost.labels), stops[n:], bases[1:]))
        yield [x for x in (replace(last.now, system=stop), *chain(*map(next, later))) if len(x)]


def forget_branches() -> None:
    _branch.cache_clear()
