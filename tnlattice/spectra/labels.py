"""What needs every copy of a level: its mean heights, and on a ring its spins and charges."""

from dataclasses import replace

import numpy as np

from tnlattice._errors import InputError
from tnlattice.solvers.choice import solve
from tnlattice.solvers.labels import missing_copies, with_labels
from tnlattice.solvers.protocol import Found, Problem
from tnlattice.spectra.observables import require_one_converged


def with_all_copies(problem: Problem, solver: str, found: Found) -> Found:
    """The same levels with their states, and then any copies that the count has cut off."""
    while found.states is None or missing_copies(found).any():
        levels = len(found.energies) + int(missing_copies(found).max())
        found = solve(replace(problem, levels=levels, vectors=True), solver).found
    return found


def labelled(problem: Problem, solver: str, found: Found) -> tuple[np.ndarray, np.ndarray]:
    """Spins and charges, which cannot be written to."""
    row, count = problem.row, len(found.energies)
    if not row.is_ring or row.layout.level != row.model.fusion:
        raise InputError("only a ring with rows of level p has spins and charges: use tn.Periodic")
    require_one_converged(found)
    if found.labels is None:
        found = with_labels(row, with_all_copies(problem, solver, found))
    assert found.labels is not None
    spins, charges = (np.array(x)[:count] for x in found.labels)
    spins.flags.writeable = charges.flags.writeable = False
    return spins, charges
