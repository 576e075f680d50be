"""What is read off solved states: levels, their derivatives, and how far to trust them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from tnlattice._duals import Numbers
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.arrays import namespace
from tnlattice.solvers.tba.discretisation.residual import Discretised
from tnlattice.solvers.tba.observables.energies import Correction
from tnlattice.solvers.tba.problem.drives.protocol import Probe
from tnlattice.solvers.tba.problem.factors import Jet
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.solving.continuation import regularity
from tnlattice.solvers.tba.solving.derivatives import Response, Tangent, Wanted, along
from tnlattice.solvers.tba.solving.linearisation import Lineariser
from tnlattice.solvers.tba.solving.newton import Iterate


class Observable(NamedTuple):
    probes: tuple[Probe, ...]  # the first gives the levels, in units of conformal weight
    wanted: Wanted
    slopes: Numbers  # [variable, angle]

    @staticmethod
    def of(
        system: TSystem, *probes: Probe, slopes: np.ndarray | None = None, order: int = 0
    ) -> "Observable":
        axes = np.append(np.where(system.real_axes == 0, 1, system.real_axes), 1)
        slopes = np.zeros((len(axes), 0)) if slopes is None else slopes
        variables = tuple(np.flatnonzero(slopes.any(axis=1) & (order > 0)).tolist())
        return Observable(probes, Wanted(order, variables, axes), slopes)


class Reading(NamedTuple):
    """Each array has the state as its first axis."""

    levels: Jet
    others: Numbers  # [state, probe]
    errors: Numbers  # of the levels
    slope_errors: Numbers
    residuals: Numbers  # the largest of the equations

    def against(self, coarser: np.ndarray) -> "Reading":
        """With the distance from the levels on another basis among its errors."""
        errors = self.errors + tuning.ROUNDING + np.abs(self.levels.value - coarser)
        return self._replace(errors=np.where(np.isnan(errors), np.inf, errors))


def reading(
    equations: Discretised,
    correction: Correction,
    observable: Observable,
    change: Numbers,
    lineariser: Lineariser,
    found: Iterate,
) -> Reading:
    """Of solutions of the equations with this change in their variables, in NumPy or in JAX."""
    (probe, *others), wanted, slopes = observable
    xp, unknowns, softest = namespace(change), found.unknowns, found.softest
    levels = partial(correction.energies, probe)
    response = Response(equations, change, lineariser, unknowns, wanted)
    first, second = response.derivatives(levels)
    jet = Jet(levels(change, unknowns), first @ slopes, slopes.T @ second @ slopes)
    columns = [correction.energies(x, change, unknowns)[:, None] for x in others]
    # Two bases can rest at one wrong place along a direction that the equations hardly fix.
    share = regularity(equations.known.geometry.g, softest.value)
    rate = along(levels, Tangent(None, softest.vector))(change, unknowns)
    errors = abs(rate) * (share < 1) * found.residuals / softest.value
    return Reading(
        jet,
        xp.hstack([first[:, :0], *columns]),
        errors,
        response.residuals / share,
        found.residuals,
    )
