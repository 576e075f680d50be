"""Two bases vouch for a level only if the second is truly the finer."""

import numpy as np
import pytest

import tnlattice as tn
from tnlattice.report.progress import silent
from tnlattice.solvers.registry import KRYLOV
from tnlattice.solvers.tba import newton, tuning
from tnlattice.solvers.tba.parts import parts_of
from tnlattice.solvers.tba.selection import lowest_levels
from tnlattice.transfer.operators import row_of

A4 = tn.RSOS("A4")


@pytest.mark.parametrize("operator", [tn.DoubleRow(A4, 10**6), tn.Periodic(A4, 10**6)])
def test_each_fine_basis_solves_the_equations_better_than_the_last(operator):
    row = row_of(operator)
    (ground, *_), _ = lowest_levels(row, parts_of(row), 1, KRYLOV, silent)
    solutions = (newton.solved(ground.states.refitted(x)) for x in tuning.FINE)
    misfits = np.array([x.misfits.max() for x in solutions])
    assert (misfits[1:] < misfits[:-1] / 4).all() and misfits[-1] < 1e-13
