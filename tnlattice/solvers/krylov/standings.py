"""The best levels of the sectors solved so far, which later sectors have to beat."""

import numpy as np

from tnlattice._arrays import Scaled, times_power_of_two
from tnlattice.solvers.krylov.problem import Settings
from tnlattice.solvers.krylov.ritz import score


class Standings:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._scores: list[Scaled] = []

    def add(self, values: Scaled, copies: int) -> None:
        scores = np.repeat(score(values.mantissa, self._settings), copies)
        self._scores.append(Scaled(scores, values.exponent))

    def bars(self, own: Settings, copies: int) -> Scaled | None:
        """The score that a sector's first, second, … level needs to be among the best."""
        if not self._scores:
            return None
        exponent = np.max([x.exponent for x in self._scores])
        known = [times_power_of_two(x.mantissa, x.exponent - exponent, np) for x in self._scores]
        best = np.append(np.sort(np.concatenate(known))[::-1], -np.inf)
        places = self._settings.levels - 1 - copies * np.arange(own.levels)
        return Scaled(best[np.clip(places, 0, len(best) - 1)], exponent)
