"""Newton's step for a series: the one that best agrees with the integral equations in the tail."""

from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.grid import SERIES_LEAD, Grid
from tnlattice.solvers.tba.series import Tail

_TERM_RATIO = np.exp(-SERIES_LEAD)  # of successive terms where the series takes over, at most
_GRID_NOISE = 1e-10


class Match(NamedTuple):
    change: np.ndarray  # of the amplitudes
    length: float  # of that change, in the angles θ
    misfit: float  # before it, relative to the series' own size


NO_SERIES = Match(np.zeros(0), 0.0, 0.0)


def matched(tail: Tail, grid: Grid, excesses: np.ndarray) -> Match:
    """`excesses` @ (1, the change) is what each y at the tail's nodes will be off by.

    High terms hardly reach the integral equations. Left free they would fit noise, and give θ false
    roots. So each is drawn to zero, in units in which it is of order one, as hard as the noise is.
    """
    if not np.isfinite(excesses).all():
        raise np.linalg.LinAlgError
    degrees, amplitudes = tail.series.degrees, tail.series.amplitudes
    units = (_TERM_RATIO / tail.w(grid.end)) ** degrees / degrees
    slopes = excesses[:, 1:] * units
    scale = np.abs(slopes).max() / _TERM_RATIO
    excess = excesses[:, 0] / scale
    # The noise is the first term that is left out, and what this step's linearity leaves out.
    noise = max(_TERM_RATIO ** (degrees[-1] + 2), _GRID_NOISE) + excess @ excess
    matrix = np.vstack([slopes / scale, noise * np.eye(len(units))])
    change = -units * np.linalg.lstsq(matrix, np.append(excess, noise * amplitudes / units))[0]
    angles = tail.w(grid.x[grid.inner :, None]) ** degrees @ change
    return Match(change, np.abs(angles).max(), np.abs(excess).max())
