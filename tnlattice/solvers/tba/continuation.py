"""Carry one state from its seed to any size, by steps in ln N."""

import math
from typing import NamedTuple

import numpy as np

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
from tnlattice.solvers.tba.zeros import depth, regrouped, with_new

_FIRST_STRIDE, _SHORTEST_STRIDE = 0.3, 0.005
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


class _Stop(NamedTuple):
    solved: Solved
    older: Solved | None  # the stop before, unless the variables have changed since

    @property
    def size(self) -> float:
        return self.solved.system.size

    def advanced(self, size: float, resolution: Resolution) -> tuple["_Stop", int]:
        new, steps = solve(moved(self.solved, size, resolution, self.older), resolution.tolerance)
        if changed := _reviewed(new, _TOO_CLOSE, resolution.tolerance):
            return _Stop(changed, None), steps
        has_near = any(x.has_near for x in new.zeros)
        return _Stop(numbered(new) if has_near else new, self.solved), steps


class Track:
    """One state at every size from its seed's on. It remembers where it has been."""

    @np.errstate(all="ignore")
    def __init__(self, seed: Solved, resolution: Resolution = ROUGH) -> None:
        self._resolution, self._exact = resolution, resolution._replace(tolerance=_AT_A_GOAL)
        seed = refined(seed, self._exact)
        self._stops = [_Stop(_reviewed(seed, _TOO_CLOSE_IN_A_SEED, _AT_A_GOAL) or seed, None)]

    @property
    def reached(self) -> float:
        return self._stops[-1].size

    @np.errstate(all="ignore")
    def at(self, size: float) -> Solved:
        """On a rough grid."""
        index = max(n for n, stop in enumerate(self._stops) if stop.size <= size)
        here, stride = self._stops[index], _FIRST_STRIDE
        if here.older is not None:
            stride = max(stride, 1.5 * math.log(here.size / here.older.system.size))
        for _ in range(_MOST_TRIES):
            if here.size >= size:
                return here.solved
            ahead = here.size * math.exp(stride)
            ahead = size if ahead * math.exp(stride / 8) > size else ahead
            try:
                here, steps = here.advanced(
                    ahead, self._exact if ahead == size else self._resolution
                )
            except LostError:
                stride = min(stride, math.log(ahead / here.size)) / 3
                if stride < _SHORTEST_STRIDE:
                    raise
                continue
            index += 1
            self._stops.insert(index, here)
            growth = 2.5 if steps <= 2 else 1.7 if steps <= 3 else 1.1 if steps <= 4 else 0.7
            stride = stride * growth if here.older else min(stride, _FIRST_STRIDE / 2)
        raise LostError(f"the steps stay too short at N = {here.size:.4g}")
