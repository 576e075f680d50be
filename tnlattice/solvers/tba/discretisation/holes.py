"""Zeros of a driven t_q become holes as they enter its sea, and stop being so as they leave it."""

from functools import partial

import numpy as np

from tnlattice._duals import slope
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.discretisation.unknowns import Holes, hole_points
from tnlattice.solvers.tba.problem.drives.protocol import Drive, depth

_SPACING, _ITERATIONS, _SETTLED = 0.01, 6, 1e-6


def _smooth(states: States, nodes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """[state, slot]: for each slot its own node's t_q."""
    first, *others = (states.smooth(q, z) * (nodes == q) for q in states.system.drive.nodes)
    return sum(others, first)


def _zeros_near(states: States, guesses: Holes) -> Holes:
    """By Newton's method. A guess that leads to no zero leaves its slot empty."""
    z, values = guesses.places + 0j, partial(_smooth, states, guesses.nodes)
    for _ in range(_ITERATIONS):
        change = np.where(guesses.present, values(z) / slope(values, (z, np.ones(z.shape))), 0)
        z = z - change / np.maximum(np.abs(change) / tuning.HOLE_LEAVES.height, 1)
        if not (np.abs(change) > _SETTLED).any():
            break
    return Holes(z, guesses.nodes).only(np.abs(change) < _SETTLED)


def _depth(states: States, zeros: Holes) -> np.ndarray:
    return depth(states.system.drive.seas, zeros.nodes, zeros.places)


def is_inside(states: States, zeros: Holes, box: tuning.Box) -> np.ndarray:
    return (_depth(states, zeros) > -box.beyond) & (np.abs(zeros.places.imag) < box.height)


def _may_collide(states: States, zeros: Holes) -> np.ndarray:
    return zeros.present & (_depth(states, zeros) < tuning.COLLISION_DEPTH)


def _has_neighbour(states: States, zeros: Holes, within: np.ndarray | float) -> np.ndarray:
    """Holes that lie a turn apart are no neighbours, however deep in the sea they crowd."""
    counts = states.system.drive.counting(zeros.nodes, zeros.places)
    is_near = np.abs(zeros.places[:, None] - zeros.places[:, :, None]) < within
    is_near &= np.abs(counts[:, None] - counts[:, :, None]) < np.pi
    is_near &= zeros.nodes[:, None] == zeros.nodes[:, :, None]
    meets_image = (2 * np.abs(zeros.places[:, :, None]) < within)[:, :, 0] & (
        2 * np.abs(counts) < np.pi
    )
    return zeros.present & (
        (is_near.sum(axis=2) > 1) | meets_image & states.system.geometry.is_even
    )


def _side_by_side(*parts: Holes) -> Holes:
    return Holes(*map(np.hstack, zip(*parts, strict=True)))


def _dips(states: States, q: int, beyond: float) -> Holes:
    """Where t_q may have a zero near the axis, up to this far beyond an edge."""
    basis = states.basis(q)
    x = np.arange(basis.contour[0].real, basis.contour[-1].real, _SPACING)
    depths = basis.depth(x)
    x = x[(-beyond < depths) & (depths < 1.75)] + 0j  # one further in would have a weight of forty
    squares = np.abs(states.unknowns.coefficients[q - 1] @ basis.table(x)) ** 2
    before, here, after = squares[:, :-2], squares[:, 1:-1], squares[:, 2:]
    # Near a zero the square is a parabola, whose depth tells the zero's height.
    is_close = 2 * _SPACING**2 * here < (before + after - 2 * here) * tuning.HOLE_LEAVES.height**2
    dips = (here < before) & (here <= after) & is_close
    return Holes(np.broadcast_to(x[1:-1], dips.shape), q * dips).packed()


def other_zeros(states: States, beyond: float) -> Holes:
    """Those of the driven nodes that are no holes, up to this far beyond an edge."""
    found = _side_by_side(*(_dips(states, q, beyond) for q in states.system.drive.nodes))
    if not found.present.any():
        return found
    found = _zeros_near(states, found)
    return found.only((found.places.real > tuning.SAME_HOLE) | (not states.system.geometry.is_even))


def _changes(states: States) -> tuple[Holes, np.ndarray]:
    """The zeros that become holes, and which holes stop being so."""
    holes = states.holes
    others = other_zeros(states, tuning.HOLE_LEAVES.beyond + tuning.PAIR_ENTERS)
    # Two zeros that meet go on as a complex pair, which they could not do as two holes.
    both, count = _side_by_side(holes, others), holes.nodes.shape[1]
    both = both.only(_may_collide(states, both))
    enters = is_inside(states, others, tuning.HOLE_ENTERS)
    enters &= ~_has_neighbour(states, both, tuning.PAIR_ENTERS)[:, count:]
    leaves = ~is_inside(states, holes, tuning.HOLE_LEAVES)
    leaves |= _has_neighbour(states, both, tuning.PAIR_LEAVES)[:, :count]
    return others.only(enters).packed(), holes.present & leaves


def has_simple_holes(states: States) -> np.ndarray:
    """A double zero meets a hole's one equation, where the lattice would ask for two.

    Near an edge, a hole that is merely close to another zero may have run into it.
    """
    holes, is_free = states.holes, _may_collide(states, states.holes)
    near = np.where(is_free & bool(states.resolution.correction), tuning.COLLIDED, tuning.SAME_HOLE)
    value, ahead = (_smooth(states, holes.nodes, holes.places + 0j + x) for x in (0, near))
    is_double = np.abs(value) < np.abs(ahead - value)
    is_double |= _has_neighbour(states, holes, near[:, :, None])
    return ~(holes.present & is_double).any(axis=1)


def _exchanged(states: States, entering: Holes, leaves: np.ndarray) -> States:
    system, holes = states.system, states.holes

    def smooth(q: int, x: np.ndarray) -> np.ndarray:
        w = hole_points(system.geometry, x)
        gone, new = (y.factor(system.geometry, q, w) for y in (holes.only(leaves), entering))
        return states.smooth(q, x) * gone / new

    kept = _side_by_side(holes.only(~leaves), entering).packed()
    return States.fitted(system, states.resolution, states.labels, smooth, kept, states.is_real)


def carried_holes(holes: Holes, old: Drive, new: Drive) -> Holes:
    """They keep the phase of the drive."""
    places = new.places(holes.nodes, old.counting(holes.nodes, holes.places))
    return Holes(np.where(holes.present, places, holes.places), holes.nodes)


@np.errstate(all="ignore")
def regrouped(now: States, before: States | None = None) -> tuple[States, States | None]:
    """`before` holds the same states a step earlier. It gets the same holes, for a secant."""
    entering, leaves = _changes(now)
    if not (entering.present.any() or leaves.any()):
        return now, before
    now_regrouped = _exchanged(now, entering, leaves)
    if before is None:
        return now_regrouped, None
    earlier = _zeros_near(before, carried_holes(entering, now.system.drive, before.system.drive))
    is_found = (earlier.present == entering.present).all()
    return now_regrouped, _exchanged(before, earlier, leaves) if is_found else None
