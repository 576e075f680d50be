"""The series of a seed's tail, from exact samples of its functions."""

import math
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.equations import Description, LostError
from tnlattice.solvers.tba.grid import ROUGH, SERIES_LEAD, grid_for, log_cosh
from tnlattice.solvers.tba.guesses import last_feature
from tnlattice.solvers.tba.series import Series, Tail

_FIRST_TERMS = 3
_LEAST_LEAD = SERIES_LEAD - 0.4
_PULL = 1e-6  # of the amplitudes towards zero, which settles those that the samples leave open


class Samples(NamedTuple):
    size: int
    x: np.ndarray
    logs: np.ndarray  # [level, point]: ln(1 + y)


def _nearest_s(limits: np.ndarray) -> int:
    """Far out, 1 + y_q tends to (sin (q + 1)sλ / sin sλ)²."""
    g = len(limits) + 3
    angles = np.pi / g * np.arange(1, g // 2 + 1)[:, None]
    known = np.abs(np.sin(np.arange(2, g - 1) * angles) / np.sin(angles))
    return 1 + int(np.abs(known - np.sqrt(limits)).max(axis=1).argmin())


def _from_first_level(start: Series, samples: Samples, zeros: np.ndarray, last: float) -> Series:
    """At s = g/2 every y is even in the amplitudes, but the first eigenvalue is about θ_1."""
    lam = np.pi / start.coxeter
    grid = grid_for(lam, ROUGH, last, True)
    x = log_cosh(grid.x[grid.inner :])
    logs = grid.convolution(x) @ np.interp(grid.w, samples.x, samples.logs[0])
    values = np.exp(logs) * np.tanh((x[:, None] - zeros) / 2).prod(axis=1)
    w = Tail(start, samples.size).w(grid.x[grid.inner :])
    terms = np.sin(2 * lam * start.degrees) * w[:, None] ** start.degrees
    return start._replace(amplitudes=np.linalg.lstsq(terms, values)[0])


def _fitted(start: Series, samples: Samples, last: float, power: float) -> Series:
    """To this power of 1 + y."""
    from scipy.optimize import least_squares  # slow to import, and most boundaries never need it

    def tail(amplitudes: np.ndarray) -> Tail:
        return Tail(start._replace(amplitudes=amplitudes), samples.size)

    is_far = 2 * np.pi / start.coxeter * (samples.x - last) > _LEAST_LEAD
    if not is_far.any():
        raise LostError("the tail of a seed lies beyond its samples")
    x, wanted = samples.x[is_far], np.exp(samples.logs[:, is_far] * power)
    term_sizes = start.degrees * tail(start.amplitudes).w(last) ** start.degrees
    pull = _PULL * np.ptp(wanted, axis=1).max() * term_sizes

    def excess(amplitudes: np.ndarray) -> np.ndarray:
        return np.append(np.exp(power * tail(amplitudes).logs(x).value) - wanted, pull * amplitudes)

    def slopes(amplitudes: np.ndarray) -> np.ndarray:
        own = tail(amplitudes).logs(x)
        return np.vstack(
            [*power * np.exp(power * own.value)[..., None] * own.by_series, np.diag(pull)]
        )

    found = least_squares(excess, start.amplitudes, slopes, method="lm", max_nfev=60)
    return start._replace(amplitudes=found.x)


def with_series(state: Description, samples: Samples) -> Description:
    """With a series for its tail, if it needs one."""
    g, s = len(samples.logs) + 3, _nearest_s(np.exp(samples.logs[:, -1]))
    if math.gcd(g, s) == 1:
        return state
    series = Series(g, s, np.full(_FIRST_TERMS, 0.01), (0,) * len(samples.logs))
    last = last_feature(state._replace(series=series), samples.size)
    if 2 * s == g:
        series = _from_first_level(series, samples, state.zeros[0].real, last)
    # The square root keeps what a tiny 1 + y says, but has a kink that a first fit may not pass.
    series = _fitted(series, samples, last, 1.0)
    return state._replace(series=_fitted(series.up_to(ROUGH.degree), samples, last, 0.5))
