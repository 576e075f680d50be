"""The points on the half line x > 0 at which the functions L_q are held, and their integrals.

The midpoint rule converges like exp(−π/step), as every integrand is analytic up to Im x = ½. Beyond
the last zero the functions are analytic in exp(−2λx), and a few Chebyshev points hold them out to
infinity. If a series holds the tail instead, those points are where it is matched.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# The kernel has fallen below rounding at this distance.
_KERNEL_REACH = 11.0
# The bulk's edge lies this far beyond ln N / π.
_EDGE = 0.7
# A series takes over where exp(−2λx) has fallen at least by the exponential of this.
SERIES_LEAD = 1.6
_OVERLAP = 0.7  # it is matched from so much earlier on, or a jump at the end could go unseen


class Resolution(NamedTuple):
    step: float
    margin: float  # between the last feature and the tail, in units of 1/λ
    tail_points: int
    least_decay: float  # exp(−2λx) where they stop, over its value where they begin
    degree: int  # of a series
    tolerance: float  # of Newton's method


ROUGH = Resolution(1 / 6, 0.6, 7, 0.12, 10, 1e-2)
CAREFUL = Resolution(1 / 9, 1.5, 9, 0.1, 13, 1e-3)  # for a state that the rough grid loses
# Two of these that agree give a level and its error. The first two are usually enough.
LADDER = (
    Resolution(1 / 9, 1.0, 12, 0.03, 18, 1e-9),
    Resolution(1 / 11, 1.3, 13, 0.03, 19, 1e-9),
    Resolution(1 / 14, 1.7, 9, 0.03, 15, 1e-9),
    Resolution(1 / 18, 1.1, 18, 0.03, 25, 1e-9),
)


def bulk_edge(size: float) -> float:
    return math.log(size) / np.pi + _EDGE


def log_cosh(x: np.ndarray | float) -> np.ndarray:
    """ln cosh πx, the variable in which zeros and kernels are simplest."""
    y = np.pi * np.abs(x)
    near = np.log1p(2 * np.sinh(np.minimum(y, 1) / 2) ** 2)
    return np.where(y < 1, near, y - np.log(2) + np.log1p(np.exp(-2 * y)))


def position(level: np.ndarray) -> np.ndarray:
    """The inverse of `log_cosh`; 0 for an imaginary x."""
    level = np.maximum(level, 0)
    return (level + np.log1p(np.sqrt(-np.expm1(-2 * level)))) / np.pi


def _chebyshev(nodes: np.ndarray, angles: np.ndarray, points: np.ndarray) -> np.ndarray:
    """[point, node]: barycentric interpolation from the nodes cos²(angle/2)."""
    terms = (-1.0) ** np.arange(len(nodes)) * np.sin(angles) / (points[:, None] - nodes + 1e-300)
    return terms / terms.sum(axis=1, keepdims=True)


class Grid:
    """`x` are the nodes. Integrals run over the points `w`, which begin with the same."""

    def __init__(
        self, lam: float, step: float, end: float, tail: int, least_decay: float, has_series: bool
    ) -> None:
        angles = (np.arange(tail) + 0.5) * np.pi / tail
        decays = least_decay + (1 - least_decay) * np.cos(angles / 2) ** 2
        tail_nodes = end - (np.log(decays) + _OVERLAP * has_series) / (2 * lam)
        self.lam, self.end, self.step = lam, end, step
        self.w = np.arange(step / 2, tail_nodes[-1] + _KERNEL_REACH, step)
        self.log_cosh_w = log_cosh(self.w)
        self.inner = int(np.searchsorted(self.w, end))
        self.x = np.concatenate([self.w[: self.inner], tail_nodes])
        self.log_cosh_x = log_cosh(self.x)
        decays_beyond = np.exp(-2 * lam * (self.w[self.inner :] - end))
        self._tail = _chebyshev(decays, angles, decays_beyond) * (not has_series)
        self.weights = self.convolution(self.log_cosh_x)
        self.kernel = self.on_nodes(self.weights)

    def convolution(self, log_cosh_x: np.ndarray) -> np.ndarray:
        """[x, w]: the weights of ∫ f(w) dw / (2 cosh π(x − w)), for an even f."""
        own, other = log_cosh_x[:, None], self.log_cosh_w
        apart = np.minimum(np.abs(own - other), 600)
        return self.step / (2 * np.cosh(apart) - np.exp(-own - other))

    def on_nodes(self, weights: np.ndarray) -> np.ndarray:
        """Weights on `w` as weights on `x`."""
        inner, outer = weights[..., : self.inner], weights[..., self.inner :]
        return np.concatenate([inner, outer @ self._tail], axis=-1)

    def extended(self, values: np.ndarray) -> np.ndarray:
        """A function on `w`, from its values on `x`. It is zero where a series holds it."""
        return np.concatenate([values[: self.inner], self._tail @ values[self.inner :]])


_shared_grid = lru_cache(maxsize=48)(Grid)


def grid_for(lam: float, resolution: Resolution, last_feature: float, has_series: bool) -> Grid:
    if has_series:
        lead = SERIES_LEAD + (resolution.margin - ROUGH.margin) / 3
        end = np.ceil(4 * (last_feature + lead / (2 * lam))) / 4
    else:
        end = np.ceil(2 * (last_feature + resolution.margin / lam)) / 2
    return _shared_grid(
        lam, resolution.step, float(end), resolution.tail_points, resolution.least_decay, has_series
    )
