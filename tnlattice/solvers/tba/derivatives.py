"""The derivatives of solved states in θ and μ, by the implicit function theorem.

Along a direction, r(c + εc₁ + ε²c₂/2, θ + ε) = 0 to each order in ε. That is one linear solve with
the Jacobian for each of c₁ and c₂. Its right side is a derivative of the equations, which
central differences give: they are analytic, and are known to rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.collocation import residuals, rows_for
from tnlattice.solvers.tba.energies import Probe, corrections
from tnlattice.solvers.tba.free_energy import Jet
from tnlattice.solvers.tba.newton import Linearised, batches, shifted
from tnlattice.solvers.tba.residuals import Rows
from tnlattice.solvers.tba.states import States


class _Stencil(NamedTuple):
    steps: np.ndarray
    weights: np.ndarray

    def of(self, function: Callable[[float], Array]) -> np.ndarray:
        return np.tensordot(self.weights, [function(x) for x in self.steps.tolist()], 1)


_TINY, _SHORT, _LONG = tuning.DIFFERENCE_STEPS
_OF_EQUATIONS = _Stencil(_TINY * np.array([-1, 1]), np.array([-1, 1]) / 2 / _TINY)
_FIRST = _Stencil(_SHORT * np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / 12 / _SHORT)
_SECOND = _Stencil(
    _LONG * np.arange(-3, 4), np.array([2, -27, 270, -490, 270, -27, 2]) / 180 / _LONG**2
)


class _Curve(NamedTuple):
    """The solution along one direction in θ, as far as it is known."""

    states: States
    direction: np.ndarray  # the bulk's θ, then each column's
    first: np.ndarray | float = 0.0
    second: np.ndarray | float = 0.0

    def at(self, step: float) -> States:
        chain = self.states.chain
        bulk, *thetas = (chain.thetas + step * self.direction).tolist()
        moved = replace(chain.moved(bulk, thetas), anchor=chain)
        change = step * self.first + step**2 / 2 * self.second
        return replace(shifted(self.states, change), chain=moved)

    def response(self, system: list[Rows], linearised: Linearised, stencil: _Stencil) -> np.ndarray:
        def misses(step: float) -> Array:
            return residuals(states := self.at(step), rows_for(states, system))

        return -linearised.refined_solution(stencil.of(misses))

    def slope(self, probe: Probe, stencil: _Stencil) -> np.ndarray:
        return stencil.of(lambda step: corrections(self.at(step), probe))


def _of_batch(states: States, probe: Probe, has_v: bool, active: Sequence[int], order: int) -> Jet:
    def in_v(more: int) -> Probe:
        return probe._replace(order=probe.order + more)

    chain, count = states.chain, len(states.chain.thetas) + 1
    first = np.zeros((len(states), count), complex)
    second = np.zeros((len(states), count, count), complex)
    first[:, 0] = corrections(states, in_v(1)) if has_v else 0
    second[:, 0, 0] = corrections(states, in_v(2)) if order == 2 and has_v else 0
    if not active:
        return Jet(first[:, 0], first, second)
    system = rows_for(states)
    linearised = Linearised(states, system, np.full(len(states), tuning.LEAST_DAMPING))

    def curvature(curve: _Curve) -> np.ndarray:
        return curve._replace(second=curve.response(system, linearised, _SECOND)).slope(
            probe, _SECOND
        )

    # Real states stay real if each θ moves along its own axis. The rest follows by analyticity.
    axes, curves = np.where(chain.thetas.imag != 0, 1j, 1), {}
    stencil = _FIRST if order == 2 else _OF_EQUATIONS  # a second derivative magnifies its rounding
    for n in active:
        curve = _Curve(states, axes * np.eye(count - 1)[n])
        curves[n] = curve = curve._replace(first=curve.response(system, linearised, stencil))
        first[:, n + 1] = curve.slope(probe, _FIRST) / axes[n]
        if order == 2:
            mixed = curve.slope(in_v(1), _FIRST) if has_v else 0
            second[:, 0, n + 1] = second[:, n + 1, 0] = mixed / axes[n]
            second[:, n + 1, n + 1] = curvature(curve) / axes[n] ** 2
    for m, n in combinations(active if order == 2 else (), 2):
        one, two = curves[m], curves[n]
        both = curvature(_Curve(states, one.direction + two.direction, one.first + two.first))
        mixed = both - sum(second[:, k + 1, k + 1] * axes[k] ** 2 for k in (m, n))
        second[:, m + 1, n + 1] = second[:, n + 1, m + 1] = mixed / (2 * axes[m] * axes[n])
    return Jet(first[:, 0], first, second)


@np.errstate(all="ignore")
def correction_slopes(
    states: States, probe: Probe, slopes: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of `corrections` in the angles, from the slopes [v and each θ, angle]."""
    active = np.flatnonzero(slopes[1:].any(axis=1)).tolist()
    jets = [_of_batch(x, probe, slopes[0].any(), active, order) for x in batches(states)]
    first, second = (
        np.concatenate([x.first for x in jets]),
        np.concatenate([x.second for x in jets]),
    )
    return first @ slopes, slopes.T @ second @ slopes
