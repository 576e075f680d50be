"""Zeros of t_p become holes as they enter the sea, and stop being holes as they leave it."""

import numpy as np

from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.states import Holes, States

_SPACING, _STEP, _ITERATIONS = 0.01, 1e-6, 6


def _zeros_near(states: States, guesses: Holes) -> Holes:
    """By Newton's method. A guess that leads to no zero leaves its slot empty."""
    z = guesses.places + 0j
    for _ in range(_ITERATIONS):
        values = states.smooth(states.chain.p, np.hstack([z, z + _STEP, z - _STEP]))
        value, ahead, behind = np.split(values, 3, axis=1)
        change = np.where(guesses.present, 2 * _STEP * value / (ahead - behind), 0)
        z = z - change / np.maximum(np.abs(change) / tuning.HOLE_LEAVES.height, 1)
    return Holes(z, guesses.present & (np.abs(change) < _STEP))


def _is_inside(states: States, z: np.ndarray, box: tuning.Box) -> np.ndarray:
    return (np.abs(z.real) < states.chain.edge + box.beyond) & (np.abs(z.imag) < box.height)


def _may_collide(states: States, z: np.ndarray) -> np.ndarray:
    return np.abs(z.real) > states.chain.edge - tuning.COLLISION_DEPTH


def _is_paired(states: States, zeros: Holes, within: float) -> np.ndarray:
    """Two zeros that meet go on as a complex pair, which they could not do as two holes."""
    is_free = zeros.present & _may_collide(states, zeros.places)
    is_near = np.abs(zeros.places[:, None] - zeros.places[:, :, None]) < within
    return is_free & ((is_near & is_free[:, None]).sum(axis=2) > 1)


def _other_zeros(states: States) -> Holes:
    """Those near the axis and the edge that are no holes."""
    chain = states.chain
    end = chain.edge + tuning.HOLE_LEAVES.beyond + tuning.PAIR_ENTERS
    x = np.arange(-end, end, _SPACING)
    x = x[x > 0] if chain.is_strip else x
    squares = (
        np.abs(states.smooth(chain.p, x[(near := np.abs(x) > chain.edge - tuning.SHORE)] + 0j)) ** 2
    )
    before, here, after = squares[:, :-2], squares[:, 1:-1], squares[:, 2:]
    # Near a zero the square is a parabola, whose depth tells the zero's height.
    is_close = 2 * _SPACING**2 * here < (before + after - 2 * here) * tuning.HOLE_LEAVES.height**2
    dips = (here < before) & (here <= after) & is_close
    guesses = Holes(np.broadcast_to(x[near][1:-1], dips.shape), dips).packed()
    if not dips.any():
        return guesses
    z, is_zero = _zeros_near(states, guesses)
    is_own = (z.real > 0) | (not chain.is_strip)
    return Holes(z, is_zero & is_own)


def _changes(states: States) -> tuple[Holes, np.ndarray]:
    """The zeros that become holes, and which holes stop being so."""
    holes, others = states.holes, _other_zeros(states)
    both, count = Holes(*map(np.hstack, zip(holes, others, strict=True))), holes.places.shape[1]
    enters = _is_inside(states, others.places, tuning.HOLE_ENTERS)
    enters &= ~_is_paired(states, both, tuning.PAIR_ENTERS)[:, count:]
    leaves = ~_is_inside(states, holes.places, tuning.HOLE_LEAVES)
    leaves |= _is_paired(states, both, tuning.PAIR_LEAVES)[:, :count]
    return others._replace(present=others.present & enters).packed(), holes.present & leaves


def _is_double(states: States, near: float) -> np.ndarray:
    """A double zero meets a hole's one equation, where the lattice would ask for two."""
    z, present = states.holes
    value, ahead = (states.smooth(states.chain.p, z + 0j + step) for step in (0, near))
    pairs = (np.abs(z[:, None] - z[:, :, None]) < near) & present[:, None]
    return present & ((np.abs(value) < np.abs(ahead - value)) | (pairs.sum(axis=2) > 1))


def has_simple_holes(states: States) -> np.ndarray:
    return np.asarray(~_is_double(states, tuning.SAME_HOLE).any(axis=1))


def has_collided(states: States) -> np.ndarray:
    """On a rough basis: whether a hole has run into another zero within one step."""
    is_free = states.holes.present & _may_collide(states, states.holes.places)
    if not is_free.any():
        return np.zeros(len(states), bool)
    return (is_free & _is_double(states, tuning.COLLIDED)).any(axis=1)


def _exchanged(states: States, entering: Holes, leaves: np.ndarray) -> States:
    chain, (places, present) = states.chain, states.holes

    def smooth(q: int, x: np.ndarray) -> np.ndarray:
        if q != chain.p:
            return states.smooth(q, x)
        gone, new = (y.factor(chain.is_strip, x) for y in (Holes(places, leaves), entering))
        return states.smooth(q, x) * gone / new

    holes = Holes(
        np.hstack([places, entering.places]), np.hstack([present & ~leaves, entering.present])
    )
    return States.fitted(
        chain, states.resolution, states.labels, smooth, holes.packed(), states.is_real
    )


@np.errstate(all="ignore")
def regrouped(now: States, before: States | None = None) -> tuple[States, States | None]:
    """`before` holds the same states a step earlier. It gets the same holes, for a secant."""
    entering, leaves = _changes(now)
    if not (entering.present.any() or leaves.any()):
        return now, before
    now_regrouped = _exchanged(now, entering, leaves)
    if before is None:
        return now_regrouped, None
    shift = np.sign(entering.places.real) * (before.chain.edge - now.chain.edge)
    earlier = _zeros_near(before, entering._replace(places=entering.places + shift))
    is_found = (earlier.present == entering.present).all()
    return now_regrouped, _exchanged(before, earlier, leaves) if is_found else None
