"""Carry one state from its seed to any size, by steps in ln N."""

import math
from bisect import bisect, insort
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.equations import Description, LostError, Solved
from tnlattice.solvers.tba.grid import ROUGH, Resolution
from tnlattice.solvers.tba.guesses import moved, redescribed
from tnlattice.solvers.tba.lookout import approaching_zeros
from tnlattice.solvers.tba.newton import solve
from tnlattice.solvers.tba.runaways import with_far_zeros
from tnlattice.solvers.tba.zeros import regrouped, with_new

_FIRST_STRIDE, _SHORTEST_STRIDE = 0.3, 1e-4
_MOST_TRIES = 300
_AT_A_GOAL = 1e-4  # the tolerance at a size that was asked for
_TOO_CLOSE, _TOO_CLOSE_IN_A_SEED = 0.12, 0.01  # to the strip, for a zero that is first seen


@np.errstate(all="ignore")
def refined(solved: Solved, resolution: Resolution) -> Solved:
    """The same state at the same size, on another grid."""
    return solve(moved(solved, solved.system.size, resolution, None), resolution.tolerance)[0]


def _with_near_zeros(solved: Solved, closest: float) -> Description:
    """With the zeros that have come near, each in the variables that suit it now."""
    system, zeros = solved.system, solved.zeros
    for q, node in enumerate(system.nodes):
        if node.is_bulk:
            continue
        zeros[q] = regrouped(zeros[q], node.integers)
        for c in approaching_zeros(solved, q, closest):
            zeros[q] = with_new(zeros[q], c)
    return solved.description._replace(zeros=zeros)


def _reviewed(solved: Solved, closest: float, resolution: Resolution) -> Solved | None:
    """The state in new variables; None if the old ones still suit it."""
    state = with_far_zeros(_with_near_zeros(solved, closest), solved.system.size)
    if state.shape == solved.description.shape:
        return None
    return solve(redescribed(solved, state, resolution), resolution.tolerance)[0]


class _Stop(NamedTuple):
    solved: Solved
    older: Solved | None  # the stop before, unless the variables have changed since

    @property
    def size(self) -> float:
        return self.solved.system.size

    def advanced(self, size: float, resolution: Resolution) -> tuple["_Stop", int]:
        new, steps = solve(moved(self.solved, size, resolution, self.older), resolution.tolerance)
        if reviewed := _reviewed(new, _TOO_CLOSE, resolution):
            return _Stop(reviewed, None), steps
        if any(x.has_near for x in new.zeros):  # the poles follow the zeros
            new = redescribed(new, new.description, resolution)
        return _Stop(new, self.solved), steps


class Track:
    """One state at every size from its seed's on. It remembers where it has been."""

    @np.errstate(all="ignore")
    def __init__(self, seed: Solved, resolution: Resolution = ROUGH) -> None:
        self._resolution, self._exact = resolution, resolution._replace(tolerance=_AT_A_GOAL)
        seed = refined(seed, self._exact)
        self._stops = [_Stop(_reviewed(seed, _TOO_CLOSE_IN_A_SEED, self._exact) or seed, None)]

    @property
    def reached(self) -> float:
        return self._stops[-1].size

    @np.errstate(all="ignore")
    def at(self, size: float) -> Solved:
        """On a rough grid, from the last stop before."""
        here = self._stops[bisect(self._stops, size, key=lambda stop: stop.size) - 1]
        stride = _FIRST_STRIDE
        if here.older is not None:
            stride = max(stride, 1.5 * math.log(here.size / here.older.system.size))
        for _ in range(_MOST_TRIES):
            if here.size == size:
                return here.solved
            left = math.log(size / here.size)
            ahead = size if 1.125 * stride > left else here.size * math.exp(stride)
            try:
                here, steps = here.advanced(
                    ahead, self._exact if ahead == size else self._resolution
                )
            except LostError:
                if (stride := min(stride, left) / 3) < _SHORTEST_STRIDE:
                    raise
                continue
            insort(self._stops, here, key=lambda stop: stop.size)
            growth = 2.5 if steps <= 2 else 1.7 if steps <= 3 else 1.1 if steps <= 4 else 0.7
            stride = stride * growth if here.older else min(stride, _FIRST_STRIDE / 2)
        raise LostError(f"the steps stay too short at N = {here.size:.4g}")
