"""Two bases vouch for a level only if the second is truly the finer."""

import numpy as np
import pytest

import tnlattice as tn
from tnlattice.report.progress import silent
from tnlattice.solvers.registry import KRYLOV
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.problem.parts import parts_of
from tnlattice.solvers.tba.solving import newton
from tnlattice.solvers.tba.states.selection import lowest_levels
from tnlattice.transfer.operators import row_of

A4 = tn.RSOS("A4")


@pytest.mark.parametrize("operator", [tn.DoubleRow(A4, 10**6), tn.Periodic(A4, 10**6)])
def test_each_fine_basis_solves_the_equations_better_than_the_last(operator):
    row = row_of(operator)
    ground, *_ = lowest_levels(row, parts_of(row), 1, KRYLOV, silent).wanted
    states, residuals = ground.states, np.zeros(len(tuning.FINE))
    for n, resolution in enumerate(tuning.FINE):
        states, found = newton.solved(states.refitted(resolution))
        residuals[n] = found.residuals.max()
    assert (residuals[1:] < residuals[:-1] / 4).all() and residuals[-1] < 1e-13
