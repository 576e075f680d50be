"""Carry states along a straight line in ln N, θ and μ, by secants and Newton's method."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.chain import Chain
from tnlattice.solvers.tba.holes import has_collided, regrouped
from tnlattice.solvers.tba.newton import solved
from tnlattice.solvers.tba.states import Holes, States, joined

_log = logging.getLogger(__name__)


class Leg(NamedTuple):
    start: Chain
    end: Chain
    bow: float = 0.0  # sideways in complex θ, to pass a point where two levels merge

    @property
    def length(self) -> float:
        moves = np.pi * np.abs(self.end.thetas - self.start.thetas)
        return float(max(abs(np.log(self.end.size / self.start.size)), moves.max()))

    def at(self, distance: float) -> Chain:
        if distance >= self.length:
            return self.end
        share, start, end = distance / self.length, self.start, self.end
        aside = 1j * self.bow * np.sin(np.pi * share) * min(np.pi / self.length, 1)
        bulk, *thetas = (start.thetas + (share + aside) * (end.thetas - start.thetas)).tolist()
        return replace(
            start.moved(bulk, thetas), size=start.size * (end.size / start.size) ** share
        )

    @property
    def is_real(self) -> bool:
        return all(x.is_real for x in (self.start, self.at(self.length / math.e), self.end))


def _drift(old: Chain, new: Chain, x: np.ndarray) -> np.ndarray:
    """How far the features of t_q at x have moved: with the edge, or with a column near them."""

    def with_edge(x: np.ndarray) -> np.ndarray:
        ramp = np.sin(np.pi / 2 * np.minimum(np.abs(x) / (tuning.RAMP * new.edge), 1)) ** 2
        return (new.edge - old.edge) * np.sign(x) * ramp

    centres = np.array(new.centres)
    own = np.append(centres - old.centres - with_edge(centres), [0, 0])
    nearness = (1 + (x[:, None] - np.append(centres, [new.edge, -new.edge])) ** 2) ** -3.0
    return with_edge(x) + nearness @ own / nearness.sum(axis=1)


def _moved_holes(old: States, new: Chain) -> np.ndarray:
    """They keep the phases of B^N."""
    ratio = np.exp(np.pi * (old.chain.edge - new.edge))
    return old.holes.with_phases(old.holes.phases() * ratio).places


class Track(NamedTuple):
    """States at a distance along a leg, and the same states a step earlier."""

    now: States
    distance: float = 0.0
    before: States | None = None
    last_stride: float = 1.0
    is_firm: bool = True  # whether the Jacobian of every state is far from singular
    next_stride: float = 0.0  # as planned, once a step has been taken

    def only(self, which: np.ndarray) -> "Track":
        return self._replace(
            now=self.now.only(which), before=self.before and self.before.only(which)
        )

    def copied(self) -> "Track":
        """Without the bases that its states have cached, which are too large to keep."""
        return self._replace(now=replace(self.now), before=self.before and replace(self.before))

    def guess(self, chain: Chain, distance: float) -> States:
        now, ratio = self.now, (distance - self.distance) / self.last_stride
        mixture = [(now, 1 + ratio), (self.before, -ratio)] if self.before else [(now, 1.0)]

        def smooth(q: int, x: np.ndarray) -> np.ndarray:
            return np.sum(
                [w * y.smooth(q, x - _drift(y.chain, chain, x.real)) for y, w in mixture], axis=0
            )

        places = np.sum([w * _moved_holes(y, chain) for y, w in mixture], axis=0)
        holes = Holes(places, now.holes.present).packed(places.shape[1])
        return States.fitted(chain, now.resolution, now.labels, smooth, holes, now.is_real)


class _Step(NamedTuple):
    states: States
    corrections: np.ndarray  # ∞ for a state that Newton's method did not find near its guess
    is_firm: bool


def _turns(states: States, guess: States) -> np.ndarray:
    """By how many turns of B^N a hole has missed its guess. One turn leads to another state."""
    now, guessed = states.holes.places, guess.holes.places
    turns = np.abs((now - guessed) * states.chain.width / np.cosh(np.pi * (now + guessed) / 2))
    return np.where(states.holes.present, turns, 0).max(axis=1, initial=0)


@np.errstate(all="ignore")
def _step(track: Track, leg: Leg, distance: float) -> _Step:
    guess = track.guess(leg.at(distance), distance)
    states, misfits, softest = solved(guess, tuning.TRACKING_FACTORISATIONS)
    corrections = np.maximum(states.distances(guess), tuning.TURN * _turns(states, guess))
    # Where the equations are soft, another branch of solutions may pass close by.
    firmness = np.minimum(softest.stiffness * states.chain.g / tuning.FIRM, 1)
    largest = min(np.multiply(tuning.LARGEST_CORRECTION, (1, states.resolution.correction)))
    is_near = np.isfinite(misfits) & (corrections < largest * firmness) & ~has_collided(states)
    return _Step(
        states, np.where(is_near, corrections, np.inf), bool((firmness[is_near] == 1).all())
    )


def _rejoined(leg: Leg, track: Track, step: _Step, distance: float) -> Track:
    """The stragglers of a step take shorter ones by themselves, and may be lost."""
    stride, is_found = distance - track.distance, np.isfinite(step.corrections)
    now, before = step.states.only(is_found), track.now.only(is_found)
    if not is_found.all():
        *_, late = tracks(leg, track.only(~is_found), distance, stride / 3)
        if len(late.now):
            now = joined([now, late.now])
            before = joined([before, track.now.labelled(late.now.labels)])
    has_secant = np.array_equal(now.holes.present, before.holes.present)
    now, earlier = regrouped(now, before if has_secant else None) if len(now) else (now, None)
    return Track(now, distance, earlier, stride, step.is_firm)


def tracks(leg: Leg, track: Track, stop: float, stride: float) -> Iterator[Track]:
    """The track, and the track after each step. A state that is lost is left out from there on."""
    yield track
    while track.distance < stop and len(track.now):
        left = stop - track.distance
        distance = stop if left < 1.3 * stride else track.distance + stride
        stride, step = distance - track.distance, _step(track, leg, distance)
        is_found = np.isfinite(step.corrections)
        if stride < tuning.SHORTEST_STRIDE:
            track = track.only(is_found)
            step = _Step(step.states.only(is_found), step.corrections[is_found], step.is_firm)
        elif is_found.mean() <= 0.5:
            stride /= 3
            continue
        track = _rejoined(leg, track, step, distance)
        usual = np.quantile(step.corrections.clip(1e-9, 1), 0.9) if len(step.corrections) else 1
        growth = np.clip(np.sqrt(track.now.resolution.correction / usual), 0.5, tuning.MOST_GROWTH)
        stride = min(stride * growth, tuning.LONGEST_STRIDE)
        stride = stride if track.before else min(stride, 2 * tuning.FIRST_STRIDE)
        yield track._replace(next_stride=stride)


def repeated(states: States) -> np.ndarray:
    """The labels of the states that are the same solution as another."""
    if len(states) < 2:
        return states.labels[:0]
    z, present = states.holes.places.real, states.holes.present
    # Deep holes crowd together, while their weights stay one apart.
    weights = np.sign(z) * np.exp(np.pi * np.where(present, states.chain.edge - np.abs(z), 0))
    places = np.sort(np.where(present, z - tuning.HOLE_WEIGHT * weights, 0), axis=1)
    features = np.hstack([places, *states.coefficients])
    apart = np.array([np.linalg.norm(features - x, axis=1) for x in features])
    return states.labels[(apart < tuning.SAME_STATE * states.resolution.misfit).sum(axis=1) > 1]


def carried(start: Track, leg: Leg) -> list[Track]:
    """Every step to the leg's end. Two states that end as one have slipped, and count as lost."""
    stride = start.last_stride * tuning.MOST_GROWTH if start.before else tuning.FIRST_STRIDE
    steps = list(tracks(leg, start, leg.length, stride))
    slipped = np.setdiff1d(repeated(steps[-1].now), repeated(start.now))
    return [*steps[:-1], steps[-1].only(~np.isin(steps[-1].now.labels, slipped))]


def united(first: States, second: States, start: States) -> States:
    """Two groups from `start` that came to one chain, without any that have become one state."""
    if not len(first) or not len(second):
        return max(first, second, key=len)
    is_real = first.is_real and second.is_real
    both = joined([x.refitted(second.resolution, is_real) for x in (first, second)])
    slipped = np.setdiff1d(repeated(both.refitted(first.resolution)), repeated(start))
    return both.only(~np.isin(both.labels, slipped))


def arrived(states: States, end: Chain, ways: tuning.Ways = ()) -> States:
    """All the states at `end` if any way there keeps them, and else as many as the best way.

    Along one line, a way takes only those that the last has lost. A bow may exchange two.
    """
    if states.chain == end:
        return states
    by_bow: dict[float, States] = {}
    for resolution, bow in ways or tuning.WAYS:
        if bow and (states.chain.thetas == end.thetas).all():
            break
        leg, found = Leg(states.chain, end, bow), by_bow.get(bow)
        rest = states.only(~np.isin(states.labels, found.labels)) if found else states
        late = carried(Track(rest.refitted(resolution, states.is_real and leg.is_real)), leg)[
            -1
        ].now
        by_bow[bow] = united(found, late, states) if found else late
        if len(by_bow[bow]) == len(states):
            break
        _log.info("%d of %d states arrived at θ = %s", len(by_bow[bow]), len(states), end.thetas)
    return max(by_bow.values(), key=len)
