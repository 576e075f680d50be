"""The derivatives of a function of solved states, by the implicit function theorem.

Along a direction in the parameters the residual stays zero to each order. That is one linear solve
with the Jacobian for each order, whose right side is an exact derivative of the residual.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import is_traced, namespace
from tnlattice._duals import Numbers, slope
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.residual import Discretised
from tnlattice.solvers.tba.discretisation.unknowns import Unknowns
from tnlattice.solvers.tba.solving.newton import Linearised

# Of the change in the variables, and of the unknowns. The variables are the system's parameters,
# and last the probe's, which the equations do not hold.
Function = Callable[[Numbers, Unknowns], Numbers]


class Wanted(NamedTuple):
    order: int
    variables: tuple[int, ...]  # the places of those that move
    axes: Numbers  # of all variables. Real states stay real along them; analyticity does the rest


class _Tangent(NamedTuple):
    variables: Numbers | None
    unknowns: Numbers | None


def _along(function: Function, tangent: _Tangent) -> Function:
    def derivative(change: Numbers, unknowns: Unknowns) -> Numbers:
        def moved(step: Numbers) -> Numbers:
            own = change if tangent.variables is None else change + step * tangent.variables
            is_still = tangent.unknowns is None
            return function(
                own, unknowns if is_still else unknowns.shifted(step * tangent.unknowns)
            )

        xp = namespace(change, *unknowns.coefficients)
        return slope(moved, xp.zeros(()), xp.ones(()))

    return derivative


class Response:
    """How solutions of the equations, with this change in their variables, follow further ones."""

    def __init__(
        self, equations: Discretised, change: Numbers, unknowns: Unknowns, wanted: Wanted
    ) -> None:
        self._equations, self._point, self._wanted = equations, (change, unknowns), wanted
        self._count, self._units = len(unknowns.holes.nodes), np.eye(len(wanted.axes))
        # The largest of the linear solves. A basis that suffices for a state may be too coarse for
        # the way in which it moves.
        self.residuals = namespace(change).zeros(self._count)
        self.tangents = {n: self._tangent(n) for n in wanted.variables}

    @cached_property
    def _linearised(self) -> Linearised:
        change, unknowns = self._point
        here = self._equations.moved(change[:-1]) if is_traced(change) else self._equations
        damping = np.full(self._count, tuning.LEAST_DAMPING)
        return Linearised(here, unknowns, here.residuals(unknowns), damping)

    def _residual(self, change: Numbers, unknowns: Unknowns) -> Numbers:
        return self._equations.moved(change[:-1]).residuals(unknowns)

    def _cancelling(self, source: Function) -> Numbers:
        found, left = self._linearised.refined_solution(source(*self._point))
        self.residuals = namespace(left).maximum(self.residuals, left)
        return -found

    def _tangent(self, n: int) -> _Tangent:
        own = _Tangent(self._wanted.axes * self._units[n], None)
        if n == len(self._units) - 1:
            return own
        return own._replace(unknowns=self._cancelling(_along(self._residual, own)))

    def derivatives(self, function: Function) -> tuple[Numbers, Numbers]:
        """[state, variable] and [state, variable, variable]."""
        (order, variables, axes), units, tangents = self._wanted, self._units, self.tangents
        first, second = (np.zeros((self._count, *[len(axes)] * n), complex) for n in (1, 2))
        for n in variables:
            first = (
                first + _along(function, tangents[n])(*self._point)[:, None] * units[n] / axes[n]
            )
        for m, n in combinations_with_replacement(variables if order == 2 else (), 2):
            rate = _along(_along(function, tangents[m]), tangents[n])(*self._point)
            if tangents[n].unknowns is not None:
                bend = self._cancelling(_along(_along(self._residual, tangents[m]), tangents[n]))
                rate = rate + _along(function, _Tangent(None, bend))(*self._point)
            places = np.maximum(np.outer(units[m], units[n]), np.outer(units[n], units[m]))
            second = second + (rate / (axes[m] * axes[n]))[:, None, None] * places
        return first, second
