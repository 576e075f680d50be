"""The levels of a ring with given charges: solve all sectors until enough are among them."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from tnlattice._arrays import is_traced, known, namespace
from tnlattice.lattice.sectors import sector_sizes
from tnlattice.solvers.labels import listed_copies, missing_copies, with_labels
from tnlattice.solvers.protocol import (
    Copies,
    DeclinedError,
    Found,
    Labels,
    Obstacle,
    Partials,
    Problem,
    Vectors,
)
from tnlattice.transfer.sectors import dimension

Solve = Callable[[Problem], Found]
_PER_LEVEL = "eigenvalues", "energies", "residuals", "sectors"


def first_try(problem: Problem) -> Problem:
    """For the levels of all sectors, at known angles."""
    row = problem.row.at(jax.tree.map(known, problem.row.angles))
    levels = (problem.levels + 1) * min(len(sector_sizes(row)), 4)
    plain = replace(problem, partials=Partials(), traced_order=0, start=None)
    return replace(plain, row=row, levels=levels, charges=None, vectors=True)


def _enough(problem: Problem, count: int, solve: Solve) -> tuple[Problem, Found, np.ndarray]:
    """Labelled levels of all sectors, with every copy of the wanted ones; and where those stand."""
    whole = first_try(problem)
    while (found := solve(whole)).converged:
        found = with_labels(whole.row, found)
        assert found.labels is not None
        is_own = (np.asarray(found.labels.charges) == problem.charges).all(axis=1)
        own = np.flatnonzero(is_own & (missing_copies(found) == 0))
        if len(own) >= count or whole.levels >= dimension(whole.row.layout):
            return whole, found, own
        whole = replace(whole, levels=2 * whole.levels)
    raise DeclinedError(Obstacle.FAILED, "the levels of all sectors did not converge")


def _branches(problem: Problem, whole: Problem, vectors: np.ndarray, solve: Solve) -> np.ndarray:
    """Derivatives list the copies of a level as branches. This finds those of the `vectors`."""
    from scipy.optimize import linear_sum_assignment

    moving = tuple(n for n, x in enumerate(problem.row.angles.flat()) if is_traced(x))
    partials = Partials(moving, problem.traced_order) if moving else problem.partials
    turned = np.asarray(solve(replace(whole, partials=partials, strict=False)).vectors)
    overlaps = np.abs(vectors.conj() @ turned.T) / np.linalg.norm(turned, axis=1)
    return linear_sum_assignment(np.nan_to_num(overlaps) ** 2, maximize=True)[1]


def in_one_sector(problem: Problem, solve: Solve) -> Found:
    assert problem.charges is not None
    count = min(problem.levels, sector_sizes(first_try(problem).row)[problem.charges])
    whole, labelled, own = _enough(problem, count, solve)
    assert labelled.labels is not None
    same, found = listed_copies(labelled), labelled
    copies, own = same[:, own].sum(axis=1), own[:count]
    places, vectors = own, np.asarray(labelled.vectors)[own]
    if problem.order:
        levels = int(np.flatnonzero(same[own].any(axis=0)).max()) + 1
        if same[own].sum() > len(own):
            places = _branches(problem, replace(whole, levels=levels), vectors, solve)
        found = solve(replace(problem, levels=levels, charges=None))
    tables = {x: y[places] for x in _PER_LEVEL if (y := getattr(found, x)) is not None}
    errors = found.errors[places] + found.errors[places[0]]
    with np.errstate(invalid="ignore"):
        gaps = tables["energies"] - tables["energies"][0]
    slopes = found.of_energies and found.of_energies.of_levels(places)
    return found._replace(**tables)._replace(
        of_energies=slopes,
        of_gaps=slopes and slopes.from_lowest(),
        gaps=gaps,
        errors=namespace(errors).where(np.arange(len(own)) > 0, errors, 0),
        states=Vectors(vectors) if problem.vectors else None,
        copies=Copies(copies[own], same[np.ix_(own, own)].argmax(axis=1)),
        labels=Labels(*(x[own] for x in labelled.labels)),
    )
