"""Higher states from lower ones, without an exact solve at the size that they need.

The phase of each hole is a multiple of 2π. Adding one more moves the hole into the sea, raises the
weight by one, and hardly changes the rest of the solution.
"""

from dataclasses import replace

import numpy as np

from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.holes import has_simple_holes
from tnlattice.solvers.tba.discretisation.states import States, joined
from tnlattice.solvers.tba.observables.energies import likely_limits
from tnlattice.solvers.tba.problem.plateaus import conformal
from tnlattice.solvers.tba.solving.continuation import WAYS, continued
from tnlattice.solvers.tba.solving.newton import solved


def _phases(states: States) -> np.ndarray:
    return states.system.drive.counting(states.holes.nodes, states.holes.places)


def _with_a_deeper_hole(states: States) -> States:
    """A guess for each hole that has a vacancy between itself and the centre."""
    holes, phases = states.holes, _phases(states)
    deeper = phases + 2 * np.pi * np.sign(phases.real)
    places = states.system.drive.places(holes.nodes, deeper)
    is_taken = (np.abs(deeper[:, :, None] - phases[:, None]) < np.pi) & holes.present[:, None]
    is_free = holes.present & ~is_taken.any(axis=2) & (places.real * holes.places.real > 0)
    own, slots = np.nonzero(is_free)
    guess, is_moved = states.only(own), slots[:, None] == np.arange(phases.shape[1])
    moved = np.where(is_moved, places[own], guess.holes.places)
    return guess.with_holes(guess.holes._replace(places=moved))


def _are_first(states: States) -> np.ndarray:
    """Which states repeat no earlier one. A descendant may have several parents."""
    from scipy.spatial.distance import cdist  # it would add a tenth to the start of every process

    phases = np.sort(np.where(states.holes.present, _phases(states).real, 0), axis=1)
    # A zero near the edge may be a hole in one and not in the other, so whole t_q are compared.
    values = np.hstack([states.at(q, states.basis(q).contour) for q in states.system.nodes])
    apart = cdist(*[values.view(float)] * 2) / np.linalg.norm(values, axis=1)
    is_same = (cdist(phases, phases) < np.pi) & (apart < tuning.SAME_DESCENDANT)
    return ~np.tril(is_same, -1).any(axis=1)


@np.errstate(all="ignore")  # a guess may overflow, and then does not converge
def _lineage(pool: States, count: int) -> States:
    parents, limits = pool, likely_limits(pool)
    while len(parents) and len(guess := _with_a_deeper_hole(parents)):
        top = np.sort(limits)[count - 1] if len(limits) >= count else np.inf
        if not len(guess := guess.only(likely_limits(guess) < top)):
            break
        solution = solved(guess)
        children = solution.states.only(
            solution.stays_near(guess) & has_simple_holes(solution.states)
        )
        parents = children.only(_are_first(joined([pool, children]))[len(pool) :])
        if len(parents):
            pool, limits = joined([pool, parents]), np.append(limits, likely_limits(parents))
    return pool.only(np.argsort(limits)[:count])


def with_descendants(seeds: States, size: int, count: int) -> States:
    """At a larger size: the `count` lowest of these states and of all that descend from them."""
    found = continued(seeds, conformal(seeds.system, size), ways=WAYS[:1])
    found = _lineage(found, count) if len(found) else found
    return replace(found, labels=np.arange(len(found)))
