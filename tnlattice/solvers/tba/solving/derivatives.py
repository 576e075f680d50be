"""The derivatives of a function of solved states, by the implicit function theorem.

Along a direction in the parameters the residual stays zero to each order. That is one linear solve
with the Jacobian for each order, whose right side is an exact derivative of the residual.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from tnlattice._arrays import is_traced, picked
from tnlattice._duals import Numbers, slope
from tnlattice.solvers.tba.arrays import namespace
from tnlattice.solvers.tba.discretisation.residual import Discretised
from tnlattice.solvers.tba.discretisation.unknowns import Unknowns
from tnlattice.solvers.tba.solving.linearisation import Lineariser

# Of the change in the variables, and of the unknowns. The variables are the system's parameters,
# and last the probe's, which the equations do not hold.
Function = Callable[[Numbers, Unknowns], Numbers]


class Wanted(NamedTuple):
    order: int
    variables: tuple[int, ...]  # the places of those that move
    axes: Numbers  # of all variables. Real states stay real along them; analyticity does the rest


class Tangent(NamedTuple):
    variables: Numbers | None
    unknowns: Numbers | None


def along(function: Function, *tangents: Tangent) -> Function:
    """Its derivative along each of them in turn."""
    if not tangents:
        return function
    (variables, moves), inner = tangents[0], along(function, *tangents[1:])

    def derivative(change: Numbers, unknowns: Unknowns) -> Numbers:
        def moved(own: Numbers, *arrays: Numbers) -> Numbers:
            return inner(own, unknowns.with_arrays(*arrays))

        rates = (None if moves is None else moves[:, x] for x in unknowns.blocks)
        return slope(moved, (change, variables), *zip(unknowns.arrays, rates, strict=True))

    return derivative


def _for_each(function: Callable[..., Numbers], *trees: Numbers) -> Numbers:
    """Over their first axis. A program holds the function once."""
    if is_traced(*(leaves := jax.tree.leaves(trees))):
        return jax.vmap(function)(*trees)
    found = [function(*picked(trees, n)) for n in range(len(leaves[0]))]
    return jax.tree.map(lambda *x: np.stack(x), *found)


class Response:
    """How solutions of the equations, with this change in their variables, follow further ones.

    The lineariser's equations have the change in them already.
    """

    def __init__(
        self,
        equations: Discretised,
        change: Numbers,
        lineariser: Lineariser,
        unknowns: Unknowns,
        wanted: Wanted,
    ) -> None:
        self._equations, self._point, self._wanted = equations, (change, unknowns), wanted
        self._lineariser, self._count = lineariser, len(unknowns.holes.nodes)
        self._units = np.eye(len(wanted.axes))[list(wanted.variables)]
        # The largest of the linear solves. A basis that suffices for a state may be too coarse for
        # the way in which it moves.
        self.residuals = np.zeros(self._count)
        own = Tangent(wanted.axes * self._units, None)
        self.tangents = own._replace(unknowns=self._cancelling(self._units[:, -1] == 0, own))

    @cached_property
    def _inverse(self) -> Callable[[Numbers], tuple[Numbers, Numbers]]:
        return self._lineariser.inverse_at(self._point[1])

    def _residual(self, change: Numbers, unknowns: Unknowns) -> Numbers:
        return self._equations.moved(change[:-1]).residuals(unknowns)

    def _cancelling(self, acts: np.ndarray, *tangents: Tangent) -> Numbers:
        """[direction, state, unknown]: the change that cancels this derivative of the residual.

        It is zero but for the directions that `acts` marks.
        """
        if not acts.any():
            return np.zeros((len(acts), self._count, self._point[1].blocks[-1].stop))
        solution, xp = self._inverse, namespace(self._point[0])
        found, left = _for_each(
            lambda *x: solution(along(self._residual, *x)(*self._point)), *picked(tangents, acts)
        )
        self.residuals = xp.maximum(self.residuals, left.max(axis=0))
        return -xp.tensordot(np.eye(len(acts))[:, acts], found, 1)

    def derivatives(self, function: Function) -> tuple[Numbers, Numbers]:
        """[state, variable] and [state, variable, variable]."""
        units, xp = self._units / self._wanted.axes, namespace(self._point[0])
        first, second = (np.zeros((self._count, *units.shape[1:] * n), complex) for n in (1, 2))

        def rates(*tangents: Tangent) -> Numbers:
            return _for_each(lambda *x: along(function, *x)(*self._point), *tangents).T

        if len(units):
            first = rates(self.tangents) @ units
        if len(units) and self._wanted.order == 2:
            m, n = np.triu_indices(len(units))
            pairs = picked(self.tangents, m), picked(self.tangents, n)
            bends = Tangent(None, self._cancelling(self._units[n, -1] == 0, *pairs))
            halves = (rates(*pairs) + rates(bends)) / (1 + (m == n))
            second = xp.einsum("sk,ki,kj->sij", halves, units[m], units[n])
            second = second + second.swapaxes(1, 2)
        return first, second
