"""Higher states from lower ones, without an exact solve at the size that they need.

The phase of each hole is a multiple of 2π. Adding one more moves the hole into the sea, raises the
weight by one, and hardly changes the rest of the solution.
"""

from dataclasses import replace

import numpy as np

from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.continuation import Leg, Track, carried
from tnlattice.solvers.tba.energies import likely_limits
from tnlattice.solvers.tba.holes import has_simple_holes
from tnlattice.solvers.tba.homes import at_home
from tnlattice.solvers.tba.newton import solved
from tnlattice.solvers.tba.states import States, joined


def _quantum(states: States) -> float:
    """The step in `Holes.phases` that turns B^N once."""
    return np.pi / (2 * states.chain.width)


def _with_a_deeper_hole(states: States) -> States:
    """A guess for each hole that has a vacancy between itself and the centre."""
    holes, phases, quantum = states.holes, states.holes.phases(), _quantum(states)
    deeper = phases + quantum * np.sign(phases.real)
    is_taken = (np.abs(deeper[:, :, None] - phases[:, None]) < quantum / 2) & holes.present[:, None]
    own, slots = np.nonzero(holes.present & ~is_taken.any(axis=2) & (np.abs(deeper) < np.pi / 4))
    guess, is_moved = states.only(own), slots[:, None] == np.arange(phases.shape[1])
    moved = guess.holes.with_phases(np.where(is_moved, deeper[own], phases[own]))
    return replace(guess, holes=moved)


def _are_first(states: States) -> np.ndarray:
    """Which states repeat no earlier one. A descendant may have several parents."""
    from scipy.spatial.distance import cdist  # it would add a tenth to the start of every process

    phases = np.sort(np.where(states.holes.present, states.holes.phases().real, 0), axis=1)
    # A zero near the edge may be a hole in one and not in the other, so whole t_q are compared.
    values = np.hstack([states.at(q, states.basis(q).contour) for q in states.chain.nodes])
    apart = cdist(*[values.view(float)] * 2) / np.linalg.norm(values, axis=1)
    is_same = (cdist(phases, phases) < _quantum(states) / 2) & (apart < tuning.SAME_DESCENDANT)
    return ~np.tril(is_same, -1).any(axis=1)


@np.errstate(all="ignore")  # a guess may overflow, and then does not converge
def _lineage(pool: States, count: int) -> States:
    parents, limits = pool, likely_limits(pool)
    while len(parents) and len(guess := _with_a_deeper_hole(parents)):
        top = np.sort(limits)[count - 1] if len(limits) >= count else np.inf
        if not len(guess := guess.only(likely_limits(guess) < top)):
            break
        solution = solved(guess := replace(guess, labels=np.arange(len(guess))))
        children = solution.states.only(
            solution.stays_near(guess) & has_simple_holes(solution.states)
        )
        parents = children.only(_are_first(joined([pool, children]))[len(pool) :])
        if len(parents):
            pool, limits = joined([pool, parents]), np.append(limits, likely_limits(parents))
    return pool.only(np.argsort(limits)[:count])


def with_descendants(seeds: States, size: int, count: int) -> States:
    """At a larger size: the `count` lowest of these states and of all that descend from them."""
    found = carried(Track(seeds), Leg(seeds.chain, at_home(seeds.chain, size)))[-1].now
    found = _lineage(found, count) if len(found) else found
    return replace(found, labels=np.arange(len(found)))
