"""The limit of a sequence at sizes that are far apart, with no assumed series.

Its distance from the limit is a sum of powers of N. Aitken's method measures the slowest power on
three neighbouring sizes and removes it, and is then applied to its own result.
"""

from typing import NamedTuple

import numpy as np

_SAFETY = 1.5
# A step must exceed the noise by this factor for its power to be measured.
_CLEAR_OF_NOISE = 8
# Logarithms, and sums of powers, can look a little slower than the slowest power.
_SLACK = 0.8


class Measured(NamedTuple):
    value: float
    error: float


class _Terms(NamedTuple):
    logs: np.ndarray  # ln N
    values: np.ndarray
    noise: np.ndarray


def _bounded(terms: _Terms, power: float) -> Measured:
    """The last term, whose error is all that could follow if the steps shrank at this power."""
    shrinking, steps = np.exp(-power * np.diff(terms.logs)), np.abs(np.diff(terms.values))
    # One step can be small by chance, so the one before it counts too.
    step = max(steps[-1], steps[-2] * shrinking[-2] ** 2 if len(steps) > 1 else 0)
    tail = step * shrinking[-1] / (1 - shrinking[-1]) * (1 if len(steps) > 1 else 4)
    return Measured(float(terms.values[-1]), float(_SAFETY * tail + terms.noise[-1]))


def _without_power(three: _Terms, slowest: float) -> Measured | None:
    from scipy.optimize import brentq

    (first, second), (early, late) = np.diff(three.values), np.diff(three.logs)
    if abs(second) <= _CLEAR_OF_NOISE * three.noise.max():
        return Measured(three.values[-1], three.noise[-1] + abs(second) / np.expm1(slowest * late))

    def excess(power: float) -> float:
        return np.expm1(power * early) / -np.expm1(-power * late) - first / second

    if not excess(slowest) < 0 < excess(4):
        return None
    gain = 1 / np.expm1(brentq(excess, slowest, 4, xtol=1e-14) * late)
    return Measured(three.values[-1] + gain * second, three.noise.max() * (1 + 2 * gain) ** 2)


def _accelerated(terms: _Terms, slowest: float) -> _Terms:
    """As many of the last terms as follow a power law, each without it."""
    found: list[Measured] = []
    for stop in range(len(terms.logs), 2, -1):
        if not (term := _without_power(_Terms(*(x[stop - 3 : stop] for x in terms)), slowest)):
            break
        found.insert(0, term)
    values, noise = np.reshape(found, (-1, 2)).T
    return _Terms(terms.logs[len(terms.logs) - len(found) :], values, noise)


def far_limit(sizes: np.ndarray, values: np.ndarray, noise: np.ndarray, slowest: float) -> Measured:
    """No correction to the `values` may fall more slowly than N^(−slowest)."""
    terms, estimates = _Terms(np.log(sizes.astype(float)), values, noise), []
    while len(terms.logs) >= 2:
        estimates.append(_bounded(terms, _SLACK * slowest))
        terms = _accelerated(terms, _SLACK * slowest)
    return min(estimates, key=lambda estimate: estimate.error)
