"""The points on the half line x > 0 at which the functions L_q are held, and their integrals.

The midpoint rule converges like exp(−π/step), as every integrand is analytic up to Im x = ½. Beyond
the last zero the functions are analytic in exp(−2λx), and a few Chebyshev points hold them out to
infinity.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

# The kernel has fallen below rounding at this distance.
_KERNEL_REACH = 11.0


class Resolution(NamedTuple):
    step: float
    margin: float  # between the last feature and the tail, in units of 1/λ
    tail_points: int
    least_decay: float  # where they stop: further out 1 + y can be too small to tell from an error
    tolerance: float  # of Newton's method


ROUGH = Resolution(1 / 6, 0.6, 7, 0.12, 1e-2)
CAREFUL = Resolution(1 / 9, 1.5, 9, 0.1, 1e-3)  # for a state that the rough grid loses
# Two of these that agree give a level and its error. The first two are usually enough.
LADDER = (
    Resolution(1 / 9, 1.0, 12, 0.03, 1e-9),
    Resolution(1 / 11, 1.3, 13, 0.03, 1e-9),
    Resolution(1 / 14, 1.7, 9, 0.03, 1e-9),
    Resolution(1 / 18, 1.1, 18, 0.03, 1e-9),
    # These end early, before a runaway zero.
    Resolution(1 / 16, 0.5, 10, 0.2, 1e-9),
    Resolution(1 / 20, 0.7, 11, 0.15, 1e-9),
    Resolution(1 / 18, 0.3, 12, 0.1, 1e-9),
)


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

    def __init__(self, lam: float, step: float, end: float, tail: int, least_decay: float) -> None:
        angles = (np.arange(tail) + 0.5) * np.pi / tail
        decays = least_decay + (1 - least_decay) * np.cos(angles / 2) ** 2
        tail_nodes = end - np.log(decays) / (2 * lam)
        self.end, self.step, self.w = (
            end,
            step,
            np.arange(step / 2, tail_nodes[-1] + _KERNEL_REACH, step),
        )
        self.log_cosh_w = log_cosh(self.w)
        self.inner = int(np.searchsorted(self.w, end))
        self.x = np.concatenate([self.w[: self.inner], tail_nodes])
        self.log_cosh_x = log_cosh(self.x)
        beyond = self.w[self.inner :]
        self._tail = _chebyshev(decays, angles, np.exp(-2 * lam * (beyond - end)))
        # What interpolation misses of the function −4λx.
        self._slope_error = 4 * lam * (self._tail @ tail_nodes - beyond)
        self.kernel, self.kernel_slope = self.on_nodes(self.convolution(self.log_cosh_x))

    def convolution(self, log_cosh_x: np.ndarray) -> np.ndarray:
        """[x, w]: the weights of ∫ f(w) dw / (2 cosh π(x − w)), for an even f."""
        own, other = log_cosh_x[:, None], self.log_cosh_w
        apart = np.minimum(np.abs(own - other), 600)
        return self.step / (2 * np.cosh(apart) - np.exp(-own - other))

    def on_nodes(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights on `w` as weights on `x`, and what each unit of `decay` adds to the integral."""
        inner, outer = weights[..., : self.inner], weights[..., self.inner :]
        return np.concatenate([inner, outer @ self._tail], axis=-1), outer @ self._slope_error

    def extended(self, values: np.ndarray, decay: int) -> np.ndarray:
        """A function on `w`, from its values on `x`. It falls like −4λx times `decay`."""
        outer = self._tail @ values[self.inner :] + decay * self._slope_error
        return np.concatenate([values[: self.inner], outer])


_shared_grid = lru_cache(maxsize=48)(Grid)


def grid_for(lam: float, resolution: Resolution, last_feature: float) -> Grid:
    end = np.ceil(2 * (last_feature + resolution.margin / lam)) / 2
    return _shared_grid(
        lam, resolution.step, float(end), resolution.tail_points, resolution.least_decay
    )
