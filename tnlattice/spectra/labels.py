"""What needs every copy of a level: its mean heights, and on a ring its labels."""

from dataclasses import replace

import numpy as np

from tnlattice._errors import InputError
from tnlattice.lattice.rows import Row
from tnlattice.solvers.choice import offered, solve
from tnlattice.solvers.labels import listed_copies, missing_copies, with_labels
from tnlattice.solvers.protocol import Found, Labels, Problem
from tnlattice.spectra.observables import require_one_converged


def has_labels(row: Row) -> bool:
    return row.is_ring and row.layout.level == row.model.fusion


def no_labels() -> InputError:
    return InputError(
        "only a ring with rows of level p has spins, charges and momenta: use tn.Periodic"
    )


def ready_for_labels(problem: Problem, solver: str) -> Problem:
    """The Krylov solver reads the labels off its vectors, and would else solve twice."""
    choice = offered(problem, solver) if has_labels(problem.row) else None
    if choice is None or not choice.solver.traits.holds_vectors:
        return problem
    return kept if offered(kept := replace(problem, vectors=True), solver) else problem


def with_all_copies(problem: Problem, solver: str, found: Found) -> Found:
    """The same levels with their states, and then any copies that the count has cut off."""
    while found.states is None or missing_copies(found).any():
        levels = len(found.energies) + int(missing_copies(found).max())
        found = solve(replace(problem, levels=levels, vectors=True), solver).found
    return found


def _branch_order(found: Found, resolved: Found) -> np.ndarray:
    """Derivatives list the copies of a level as branches. This is each one's labelled copy."""
    order = np.arange(len(found.energies))
    if found.of_energies is None:
        return order
    from scipy.optimize import linear_sum_assignment

    rates = np.hstack([np.reshape(x, (len(order), -1)) for x in found.of_energies if x is not None])
    for copies in np.unique(listed_copies(found), axis=0):
        if not np.allclose(rates[copies], rates[copies][0], equal_nan=True):
            basis, branches = (np.asarray(x.vectors)[copies].T for x in (resolved, found))
            shares = np.abs(np.linalg.lstsq(basis, branches)[0].T) ** 2
            order[copies] = order[copies][linear_sum_assignment(shares, maximize=True)[1]]
    return order


def read_only(labels: Labels) -> Labels:
    arrays = [np.array(x) for x in labels]
    for array in arrays:
        array.flags.writeable = False
    return Labels(*arrays)


def labelled(problem: Problem, solver: str, found: Found) -> Labels:
    if not has_labels(problem.row):
        raise no_labels()
    require_one_converged(found)
    order = np.arange(len(found.energies))
    if found.labels is None:
        whole = with_all_copies(problem, solver, found)
        found = with_labels(problem.row, whole)
        order = _branch_order(whole, found)[order]
    assert found.labels is not None
    return read_only(Labels(*(np.asarray(x)[order] for x in found.labels)))
