"""The levels of a ring with given charges: solve all sectors until enough are among them."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from tnlattice._arrays import known
from tnlattice.lattice.sectors import sector_sizes
from tnlattice.solvers.labels import with_labels
from tnlattice.solvers.protocol import DeclinedError, Found, Obstacle, Partials, Problem
from tnlattice.transfer.sectors import dimension

_PER_LEVEL = (
    "eigenvalues",
    "energies",
    "residuals",
    "sectors",
    "vectors",
    "first",
    "second",
    "copies",
)


def first_try(problem: Problem) -> Problem:
    """For the levels of all sectors, at known angles."""
    row = problem.row.at(jax.tree.map(known, problem.row.angles))
    levels = (problem.levels + 1) * min(len(sector_sizes(row)), 4)
    plain = replace(problem, partials=Partials(), traced_order=0, start=None)
    return replace(plain, row=row, levels=levels, charges=None, vectors=True)


def in_one_sector(problem: Problem, solve: Callable[[Problem], Found]) -> Found:
    assert problem.charges is not None
    whole = first_try(problem)
    count = min(problem.levels, sector_sizes(whole.row)[problem.charges])
    while (found := solve(whole)).converged:
        found = with_labels(whole.row, found)
        (own,) = np.nonzero((np.asarray(found.charges) == problem.charges).all(axis=1))
        # The last level listed may lack some copies.
        is_past = len(own) >= count and found.gaps[-1] > found.gaps[own[count - 1]] + 1e-8
        if is_past or whole.levels >= dimension(whole.row.layout):
            break
        whole = replace(whole, levels=2 * whole.levels)
    else:
        raise DeclinedError(Obstacle.FAILED, "the levels of all sectors did not converge")
    labels, own = found, own[:count]
    if problem.order:
        found = solve(replace(problem, levels=int(own[-1]) + 1, charges=None))
    tables = {x: y[own] for x in _PER_LEVEL if (y := getattr(found, x)) is not None}
    errors = found.errors[own] + found.errors[own[0]]
    return found._replace(**tables)._replace(
        gaps=found.gaps[own] - found.gaps[own[0]],
        errors=errors * (np.arange(len(own)) > 0),
        vectors=tables["vectors"] if problem.vectors else None,
        spins=np.asarray(labels.spins)[own],
        charges=np.asarray(labels.charges)[own],
    )
