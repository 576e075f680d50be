"""One eigenstate at any size, to full accuracy."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.continuation import Track, refined
from tnlattice.solvers.tba.energies import NO_CORRECTION, Density, correction
from tnlattice.solvers.tba.equations import LostError, Solved
from tnlattice.solvers.tba.grid import CAREFUL, LADDER

# In units of conformal weight.
_GOOD_ENOUGH, _ROUNDING = 2e-10, 3e-12
ACCEPTED_ERROR = 1e-8
_REMEMBERED_SIZES = 64


class Precise(NamedTuple):
    density: Density
    error: float  # of the scaled energy


def scaled_energy(density: Density, g: int, size: float, u: float | None = None) -> float:
    unit = np.pi * g if u is None else 2 * np.pi * np.sin(g * u)
    return float(density.energy(g, None if u is None else np.asarray(u))) * size / unit


class State:
    """With no `seed`, it is the state whose finite-size correction is zero."""

    def __init__(self, seed: Solved | None, g: int, size: int) -> None:
        self.seed_size, self._seed, self._g = size, seed, g
        self._track = None if seed is None else Track(seed)
        self._is_careful = False
        self._precise: dict[float, Precise] = {}

    def _solved(self, size: float) -> Solved:
        assert self._track is not None and self._seed is not None
        try:
            return self._track.at(size)
        except LostError:
            if self._is_careful:
                raise
        self._track, self._is_careful = Track(self._seed, CAREFUL), True
        return self._track.at(size)

    @property
    def reached(self) -> float:
        return np.inf if self._track is None else self._track.reached

    def rough(self, size: float) -> Density:
        return NO_CORRECTION if self._track is None else correction(self._solved(size))

    def _best_pair(self, size: float) -> Precise:
        solved, best = self._solved(size), Precise(NO_CORRECTION, np.inf)
        densities: list[Density] = []
        for resolution in LADDER:
            try:
                solved = refined(solved, resolution)
            except LostError:
                continue
            densities.append(correction(solved))
            for pair in combinations(densities, 2):
                coarser, finer = (scaled_energy(x, self._g, size) for x in pair)
                if abs(finer - coarser) < best.error:
                    best = Precise(pair[1], abs(finer - coarser))
            if best.error <= _GOOD_ENOUGH:
                break
        if not best.error <= ACCEPTED_ERROR:
            raise LostError(f"no two grids agree on a level at N = {size:.4g}")
        return best._replace(error=best.error + _ROUNDING)

    def precise(self, size: float) -> Precise:
        if self._track is None:
            return Precise(NO_CORRECTION, 0.0)
        if size not in self._precise:
            if len(self._precise) >= _REMEMBERED_SIZES:
                self._precise.clear()
            self._precise[size] = self._best_pair(size)
        return self._precise[size]
