"""Damped Gauss–Newton steps for a batch of states, on the normal equations."""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from tnlattice._arrays import Array, Namespace
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.collocation import jacobian, residuals, rows_for
from tnlattice.solvers.tba.residuals import HOLES, Rows
from tnlattice.solvers.tba.states import States, joined

_BATCH_BYTES = 3e7  # of the normal matrices: more states at once would fall out of the cache


def _as_rows(array: Array, is_real: bool) -> np.ndarray:
    """For real unknowns, a complex equation is two real ones."""
    return np.ascontiguousarray(array, complex).view(float) if is_real else np.asarray(array)


def _places(states: States) -> list[slice]:
    """Of each block among all unknowns."""
    sizes = [x.shape[1] for x in (states.holes.places, *states.coefficients)]
    return [slice(stop - size, stop) for size, stop in zip(sizes, accumulate(sizes), strict=True)]


def shifted(states: States, change: np.ndarray | float) -> States:
    """With `change` [state, unknown] added."""
    places = _places(states)
    change = np.broadcast_to(change, (len(states), places[-1].stop))
    holes = states.holes._replace(places=states.holes.places + change[:, places[HOLES]])
    moved = [x + change[:, y] for x, y in zip(states.coefficients, places[1:], strict=True)]
    return replace(states, coefficients=tuple(moved), holes=holes)


def damping_for(misfits: Array, xp: Namespace = np) -> Array:
    return xp.clip(misfits, tuning.LEAST_DAMPING, tuning.MOST_DAMPING)


class Mode(NamedTuple):
    """For each state, the change that the equations resist least."""

    changes: np.ndarray
    stiffness: np.ndarray  # the least singular value of the Jacobian


class Linearised:
    """The Jacobian of each state, factorised once for several steps."""

    def __init__(self, states: States, system: list[Rows], damping: np.ndarray) -> None:
        self._is_real, self._places = states.is_real, _places(states)
        self._blocks = [
            {q: _as_rows(x, self._is_real) for q, x in blocks.items()}
            for blocks in jacobian(states, system)
        ]
        self._stops = np.cumsum([next(iter(x.values())).shape[2] for x in self._blocks])
        count = self._places[-1].stop
        normal = np.zeros((len(states), count, count), states.holes.places.dtype)
        for blocks in self._blocks:
            for q, one in blocks.items():
                one = one if self._is_real else one.conj()
                for n, two in ((n, x) for n, x in blocks.items() if n <= q):
                    normal[:, self._places[q], self._places[n]] += one @ two.swapaxes(1, 2)
        diagonal = np.einsum("sii->si", normal)
        diagonal += damping[:, None] ** 2 * np.maximum(diagonal.real, 1)
        factorise, self._solve = get_lapack_funcs(("potrf", "potrs"), (normal,))
        # Transposed, each matrix is in LAPACK's order, and is the conjugate.
        self._factors = [factorise(x.T, overwrite_a=True, clean=False) for x in normal]

    def _solution(self, misses: np.ndarray) -> np.ndarray:
        gradient = np.zeros((len(misses), self._places[-1].stop), misses.dtype)
        for blocks, miss in zip(
            self._blocks, np.split(misses.conj(), self._stops[:-1], 1), strict=True
        ):
            for q, block in blocks.items():
                gradient[:, self._places[q]] += (block @ miss[:, :, None])[:, :, 0]
        return self._inverse(gradient).conj()

    def _inverse(self, vectors: np.ndarray) -> np.ndarray:
        pairs = zip(self._factors, vectors, strict=True)
        return np.array(
            [np.nan * x if failed else self._solve(y, x)[0] for (y, failed), x in pairs]
        )

    def softest(self) -> Mode:
        """By inverse iteration. A singular value below the damping shows as the damping."""
        shape = len(self._factors), self._places[-1].stop
        vectors = np.broadcast_to(np.cos(np.arange(shape[1]) ** 2.0), shape).astype(
            self._factors[0][0].dtype
        )
        for _ in range(tuning.INVERSE_ITERATIONS):
            vectors = self._inverse(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
        lengths = np.linalg.norm(vectors, axis=1)
        return Mode(vectors.conj() / lengths[:, None], lengths**-0.5)

    def solution(self, misses: Array) -> np.ndarray:
        """[state, unknown]: the change that would cause these residuals."""
        return self._solution(_as_rows(misses, self._is_real))

    def refined_solution(self, misses: np.ndarray) -> np.ndarray:
        """The same, with the digits that the normal equations lose put back."""
        wanted = _as_rows(misses, self._is_real)
        change = self._solution(wanted)
        for _ in range(tuning.REFINEMENTS):
            images = [
                sum(change[:, None, self._places[q]] @ x for q, x in blocks.items())
                for blocks in self._blocks
            ]
            change = change + self._solution(wanted - np.concatenate(images, axis=2)[:, 0])
        return change


class Solution(NamedTuple):
    states: States
    misfits: np.ndarray  # the largest residual of each; ∞ if it has not converged
    softest: Mode

    def stays_near(self, guess: States) -> np.ndarray:
        """Which states have converged without becoming others, from a guess on a new basis."""
        return np.isfinite(self.misfits) & (self.states.distances(guess) < tuning.REFIT_CORRECTION)


def _either(which: np.ndarray, one: States, other: States) -> States:
    def mixed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where(which[:, None], first, second)

    return replace(
        one,
        coefficients=tuple(map(mixed, one.coefficients, other.coefficients)),
        holes=one.holes._replace(places=mixed(one.holes.places, other.holes.places)),
    )


def _iterated(states: States, system: list[Rows], attempts: int, caution: np.ndarray) -> Solution:
    """One factorisation, and another for the states that it did not settle."""
    resolution, misses = states.resolution, residuals(states, system)
    sizes = np.abs(misses)
    linearised = Linearised(states, system, caution * damping_for(sizes.max(axis=1)))
    is_moving, is_settled = np.ones(len(states), bool), np.zeros(len(states), bool)
    is_stuck, last = np.zeros(len(states), bool), np.full(len(states), np.inf)
    for count in range(tuning.STEPS_PER_FACTORISATION):
        trial = shifted(states, -linearised.solution(misses))
        misses, lengths = residuals(trial, system), trial.distances(states)
        after = np.abs(misses)
        gain = np.linalg.norm(after, axis=1) / np.linalg.norm(sizes, axis=1)
        # Far from the floor, a Newton step that brings a state nearer may yet raise its residual.
        is_bold = (sizes.max(axis=1) > resolution.misfit) & (lengths < np.minimum(last / 2, 1))
        is_taken = is_moving & ((gain < 1) | is_bold)
        states, sizes = _either(is_taken, trial, states), np.where(is_taken[:, None], after, sizes)
        # A fresh Jacobian that gains nothing has met the floor that the basis or rounding sets.
        is_floor = (count == 0) & (gain > 0.7) & (gain < 1.3)
        is_done = is_floor | (lengths < resolution.settled)
        is_settled |= is_moving & is_done & (sizes.max(axis=1) < resolution.misfit)
        is_stuck |= (count == 0) & ~is_taken
        is_moving, last = is_taken & ~is_settled & (lengths < tuning.CONTRACTION * last), lengths
        if not is_moving.any():
            break
    softest = linearised.softest()
    del linearised
    misfits = np.where(is_settled, sizes.max(axis=1), np.inf)
    if is_settled.all() or attempts == 1:
        return Solution(states, misfits, softest)
    caution = np.where(is_stuck, 30 * caution, np.maximum(caution / 3, 1))
    again = _iterated(states.only(~is_settled), system, attempts - 1, caution[~is_settled])
    for table, later in zip((misfits, *softest), (again.misfits, *again.softest), strict=True):
        table[~is_settled] = later
    states = joined([states.only(is_settled), again.states]).labelled(states.labels)
    return Solution(states, misfits, softest)


def batches(states: States) -> list[States]:
    unknowns = sum(x.shape[1] for x in states.coefficients)
    width = int(max(_BATCH_BYTES // (unknowns**2 * states.holes.places.itemsize), 1))
    return [states.only(slice(n, n + width)) for n in range(0, len(states), width)]


@np.errstate(all="ignore")  # a guess that overflows does not converge
def solved(guess: States, attempts: int = tuning.MOST_FACTORISATIONS) -> Solution:
    system = rows_for(guess)
    parts = [_iterated(x, system, attempts, np.ones(len(x))) for x in batches(guess)]
    states, misfits, modes = zip(*parts, strict=True)
    softest = Mode(*map(np.concatenate, zip(*modes, strict=True)))
    return Solution(joined(states), np.concatenate(misfits), softest)
