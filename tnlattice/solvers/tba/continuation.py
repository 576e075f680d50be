"""Carry one state from its seed to any size, by steps in ln N."""

import math
from bisect import bisect, insort
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.energies import correction
from tnlattice.solvers.tba.equations import LostError, Solved
from tnlattice.solvers.tba.grid import ROUGH, Resolution
from tnlattice.solvers.tba.guesses import (
    moved,
    numbered,
    whole_logs,
    with_zeros,
)
from tnlattice.solvers.tba.lookout import approaching_zeros
from tnlattice.solvers.tba.newton import solve
from tnlattice.solvers.tba.runaways import reflected, with_measured_decays, without_runaways
from tnlattice.solvers.tba.zeros import depth, regrouped, with_new

_FIRST_STRIDE, _SHORTEST_STRIDE = 0.3, 0.005
# How far ahead a runaway zero is left behind, and how far when the steps fall to a crawl.
_ALWAYS_LEFT, _LEFT_IN_NEED, _CRAWL = 8.0, 4.2, 0.04
_LEAPS, _MOST_LEAPS = (0.1, 0.25, 0.5, 1.0, 1.7), 4  # back and ahead, in ln N
_MOST_TRIES = 150
_AT_A_GOAL = 1e-4  # the tolerance at a size that was asked for
# A zero that is first seen closer to the strip than this may have crossed it during the step.
_TOO_CLOSE, _TOO_CLOSE_IN_A_SEED = 0.12, 0.01


@np.errstate(all="ignore")
def refined(solved: Solved, resolution: Resolution) -> Solved:
    """The same state at the same size, on another grid."""
    return solve(moved(solved, solved.system.size, resolution, None), resolution.tolerance)[0]


def _reviewed(solved: Solved, closest: float, tolerance: float) -> Solved | None:
    """The state with the zeros that have come near, in new variables; None if nothing changes."""
    system, zeros = solved.system, solved.zeros
    for q, node in enumerate(system.nodes):
        if node.is_bulk:
            continue
        zeros[q] = regrouped(zeros[q], node.integers)
        for c in approaching_zeros(solved, q):
            if depth(c) > -closest:
                raise LostError(f"a zero reaches the strip unseen at N = {system.size:.4g}")
            zeros[q] = with_new(zeros[q], c)
    if [x.shape for x in zeros] == [x.shape for x in solved.zeros]:
        return None
    return solve(with_zeros(solved, zeros, whole_logs(solved), system.nodes), tolerance)[0]


def _shortened(solved: Solved, resolution: Resolution, lead: float) -> Solved | None:
    if (guess := without_runaways(solved, lead)) is None:
        return None
    try:
        guess = with_measured_decays(moved(guess, solved.system.size, resolution, None))
        return solve(numbered(guess), resolution.tolerance)[0]
    except LostError:
        return None


def _is_smooth(*three: Solved) -> bool:
    """Whether the energy goes on from the first two, between a line in 1/N and one in ln N."""
    sizes = np.array([x.system.size for x in three])
    first, second = np.diff([correction(x).energy(1, None) for x in three] * sizes)
    slow, fast = (np.divide(*np.diff(x)[::-1]) for x in (1 / sizes, np.log(sizes)))
    return bool(0.5 * slow < second / first < 1.2 * fast)


class _Stop(NamedTuple):
    solved: Solved
    older: Solved | None  # the stop before, unless the variables have changed since

    @property
    def size(self) -> float:
        return self.solved.system.size

    def advanced(self, size: float, resolution: Resolution) -> tuple["_Stop", int]:
        new, steps = solve(moved(self.solved, size, resolution, self.older), resolution.tolerance)
        new = with_measured_decays(new)
        if shortened := _shortened(new, resolution, _ALWAYS_LEFT):
            return _Stop(shortened, None), steps
        if changed := _reviewed(new, _TOO_CLOSE, resolution.tolerance):
            return _Stop(changed, None), steps
        if any(x.has_near for x in new.zeros):  # the poles follow the zeros
            new = with_zeros(new, new.zeros, whole_logs(new), new.system.nodes)
        return _Stop(new, self.solved), steps


class Track:
    """One state at every size from its seed's on. It remembers where it has been."""

    @np.errstate(all="ignore")
    def __init__(self, seed: Solved, resolution: Resolution = ROUGH) -> None:
        self._resolution, self._exact = resolution, resolution._replace(tolerance=_AT_A_GOAL)
        seed = refined(seed, self._exact)
        self._stops = [_Stop(_reviewed(seed, _TOO_CLOSE_IN_A_SEED, _AT_A_GOAL) or seed, None)]
        self._leaps: list[float] = []

    @property
    def reached(self) -> float:
        return self._stops[-1].size

    def _march(self, here: _Stop, size: float, leaves_zeros: bool) -> Solved:
        stride, way = _FIRST_STRIDE, 1 if size > here.size else -1
        if here.older is not None:
            stride = max(stride, 1.5 * abs(math.log(here.size / here.older.system.size)))
        for _ in range(_MOST_TRIES):
            if here.size == size:
                return here.solved
            left = abs(math.log(size / here.size))
            ahead = size if 1.125 * stride > left else here.size * math.exp(way * stride)
            try:
                here, steps = here.advanced(
                    ahead, self._exact if ahead == size else self._resolution
                )
            except LostError:
                stride = min(stride, left) / 3
                if (
                    stride < _CRAWL
                    and leaves_zeros
                    and (shortened := _shortened(here.solved, self._exact, _LEFT_IN_NEED))
                ):
                    here, stride = _Stop(shortened, None), _FIRST_STRIDE / 2
                elif stride < _SHORTEST_STRIDE:
                    raise
                continue
            insort(self._stops, here, key=lambda stop: stop.size)
            growth = 2.5 if steps <= 2 else 1.7 if steps <= 3 else 1.1 if steps <= 4 else 0.7
            stride = stride * growth if here.older else min(stride, _FIRST_STRIDE / 2)
        raise LostError(f"the steps stay too short at N = {here.size:.4g}")

    def _from_nearest(self, size: float, leaves_zeros: bool = True) -> Solved:
        """From the last stop before, or back from the first after if a leap lies between."""
        index = bisect(self._stops, size, key=lambda stop: stop.size) - 1
        if any(self._stops[index].size <= leap < size for leap in self._leaps):
            return self._march(self._stops[index + 1]._replace(older=None), size, True)
        return self._march(self._stops[index], size, leaves_zeros)

    def _mirror_images(self) -> Iterator[tuple[Solved, Solved]]:
        """Earlier states, each with a guess for the other side of infinity."""
        for distance, power in product(_LEAPS, (1, 2)):
            start = max(self.reached / math.exp(distance), self._stops[0].size)
            with suppress(LostError):
                before = self._from_nearest(start)
                if guess := reflected(before, power, self._resolution):
                    yield before, guess

    def _leaped(self) -> bool:
        """Try to pass the size where the steps ended, as one where a zero has passed infinity."""
        last = self._stops[-1].solved
        for (before, guess), distance in product(self._mirror_images(), _LEAPS):
            with suppress(LostError):
                size = last.system.size * math.exp(distance)
                after = solve(moved(guess, size, self._resolution, None), _AT_A_GOAL)[0]
                if _is_smooth(before, last, after):
                    self._stops.append(_Stop(numbered(after), None))
                    self._leaps.append(last.system.size)
                    return True
        return False

    @np.errstate(all="ignore")
    def at(self, size: float) -> Solved:
        """On a rough grid."""
        for _ in range(_MOST_LEAPS):
            try:
                return self._from_nearest(size, leaves_zeros=False)
            except LostError:
                if size < self.reached or not self._leaped():
                    break
        return self._from_nearest(size)
