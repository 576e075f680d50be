"""Damped Gauss–Newton steps for a batch of states, on the normal equations, in NumPy or in JAX."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from tnlattice._arrays import is_traced, picked
from tnlattice._duals import Numbers
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.arrays import namespace, while_loop
from tnlattice.solvers.tba.discretisation.collocation import discretised
from tnlattice.solvers.tba.discretisation.residual import Discretised
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.discretisation.unknowns import Unknowns, distances
from tnlattice.solvers.tba.solving.linearisation import Lineariser, Mode
from tnlattice.solvers.tba.tuning import Resolution

_BATCH_BYTES = 2e7  # of the normal matrices: more states at once would fall out of the cache


class Iterate(NamedTuple):
    """Each array has the state as its first axis."""

    unknowns: Unknowns
    misses: Numbers
    is_settled: Numbers
    caution: Numbers  # a factor of the damping
    softest: Mode

    @staticmethod
    def first(equations: Discretised, guess: Unknowns) -> "Iterate":
        misses, ones = equations.residuals(guess), np.ones(len(guess.holes.nodes))
        vector = np.zeros((len(ones), guess.blocks[-1].stop), guess.holes.places.dtype)
        return Iterate(guess, misses + 0j, ones == 0, ones, Mode(ones, vector))

    @property
    def residuals(self) -> Numbers:
        """The largest of each state; ∞ if it has not converged."""
        return namespace(self.misses).where(self.is_settled, abs(self.misses).max(axis=1), np.inf)


class _Chord(NamedTuple):
    taken: Numbers  # steps
    now: Iterate
    is_moving: Numbers
    last: Numbers  # the length of the last step


def _advanced(lineariser: Lineariser, resolution: Resolution, start: Iterate) -> Iterate:
    """One factorisation, and the steps that it serves."""
    xp, equations = namespace(start.misses), lineariser.equations
    damping = abs(start.misses).max(axis=1).clip(tuning.LEAST_DAMPING, tuning.MOST_DAMPING)
    linearised = lineariser.at(start.unknowns, start.misses, start.caution * damping)

    def step(chord: _Chord) -> _Chord:
        count, now, is_moving, last = chord
        trial = now.unknowns.shifted(-linearised.solution(now.misses))
        after, lengths = equations.residuals(trial), distances(equations.rims, trial, now.unknowns)
        gain = xp.linalg.norm(after, axis=1) / xp.linalg.norm(now.misses, axis=1)
        # Far from the floor, a Newton step that brings a state nearer may yet raise its residual.
        is_far = abs(now.misses).max(axis=1) > resolution.residual
        is_taken = is_moving & ((gain < 1) | is_far & (lengths < xp.minimum(last / 2, 1)))
        unknowns, misses = jax.tree.map(
            lambda x, y: xp.where(is_taken[:, None], x, y), (trial, after), now[:2]
        )
        # A fresh Jacobian that gains nothing has met the floor that the basis or rounding sets.
        is_done = (count == 0) & (abs(gain - 1) < 0.3) | (lengths < resolution.settled)
        is_done &= is_moving & (abs(misses).max(axis=1) < resolution.residual)
        caution = xp.where(is_taken, xp.maximum(now.caution / 3, 1), 30 * now.caution)
        caution = xp.where(count == 0, caution, now.caution)
        now = Iterate(unknowns, misses, now.is_settled | is_done, caution, now.softest)
        is_moving = is_taken & ~is_done & (lengths < tuning.CONTRACTION * last)
        return _Chord(count + 1, now, is_moving, lengths)

    first = _Chord(0, start, ~start.is_settled, xp.full(len(damping), np.inf))
    most = tuning.STEPS_PER_FACTORISATION
    last = while_loop(lambda x: x.is_moving.any() & (x.taken < most), step, first)
    return last.now._replace(softest=linearised.softest())


def iterated(lineariser: Lineariser, resolution: Resolution, guess: Unknowns) -> Iterate:
    def step(pair: tuple[int, Iterate]) -> tuple[int, Iterate]:
        count, now = pair
        if is_traced(now.misses) or not now.is_settled.any():
            return count + 1, _advanced(lineariser, resolution, now)
        # The host leaves out the states that have settled.
        (rest,), now = np.nonzero(~now.is_settled), jax.tree.map(np.copy, now)
        later = _advanced(lineariser, resolution, picked(now, rest))
        jax.tree.map(lambda x, y: x.__setitem__(rest, y), now, later)
        return count + 1, now

    def goes_on(pair: tuple[int, Iterate]) -> Numbers:
        return (pair[0] < tuning.MOST_FACTORISATIONS) & ~pair[1].is_settled.all()

    return while_loop(goes_on, step, (0, Iterate.first(lineariser.equations, guess)))[1]


class Solution(NamedTuple):
    states: States
    found: Iterate

    @staticmethod
    def of(guess: States, batches: Sequence[Iterate]) -> "Solution":
        found = jax.tree.map(lambda *x: np.concatenate(x), *batches)
        return Solution(replace(guess, unknowns=found.unknowns), found)

    def stays_near(self, guess: States) -> np.ndarray:
        """Which states have converged without becoming others, from a guess on a new basis."""
        is_near = self.states.distances(guess) < tuning.REFIT_CORRECTION
        return self.found.is_settled & is_near


def solved_in_batches(guess: States) -> Iterator[tuple[Solution, Lineariser]]:
    size = guess.unknowns.blocks[-1].stop ** 2 * guess.holes.places.itemsize
    equations, width = discretised(guess), int(max(_BATCH_BYTES // size, 1))
    for batch in (guess.only(slice(n, n + width)) for n in range(0, len(guess), width)):
        found = iterated(lineariser := Lineariser(equations), guess.resolution, batch.unknowns)
        yield Solution(replace(batch, unknowns=found.unknowns), found), lineariser


@np.errstate(all="ignore")  # a guess that overflows does not converge
def solved(guess: States) -> Solution:
    return Solution.of(guess, [x.found for x, _ in solved_in_batches(guess)])
