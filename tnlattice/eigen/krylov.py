"""Krylov steps: Lanczos for a symmetric operator and Arnoldi for any other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tnlattice.eigen.backends import Backend, noise
from tnlattice.eigen.problem import ROUNDING, Array

# The chance that a random vector is too nearly orthogonal to a hidden eigenvector to reveal it.
_MISS_PROBABILITY = 1e-8


class Factorisation(NamedTuple):
    """A keptᵀ = keptᵀ projected + ahead couplingᵀ. Rows that are not live are zero."""

    kept: Array
    fresh: Array  # scratch rows for the steps between two restarts
    ahead: Array
    projected: Array
    coupling: Array
    live: Array


class Search(NamedTuple):
    """Evidence that no eigenvector with one of the `probes` as its eigenvalue is still hidden.

    A hidden eigenvector's overlap with each basis vector follows from its overlap with the random
    start, by the Krylov recurrence. `growth` holds the ratios. No overlap can pass 1, so a huge
    ratio shows that the start had no such component.
    """

    probes: Array
    growth: Array  # [basis vector, probe]; the last row belongs to the vector ahead
    cleared: Array


def _overlaps(rows: Array, vector: Array) -> Array:
    return (rows @ vector.conj()).conj()


def _norm(xp: Any, vector: Array) -> Array:
    return xp.sqrt((vector.conj() @ vector).real)


def random_direction(backend: Backend, kept: Array, seed: Any) -> Array:
    """A unit vector orthogonal to the kept rows."""
    vector = noise(backend.xp, kept.shape[1], seed).astype(kept.dtype)
    vector = backend.loop(2, lambda _, x: x - _overlaps(kept, x) @ kept, vector)
    return vector / _norm(backend.xp, vector)


def _orthogonalise(backend: Backend, kept: Array, fresh: Array, used: Array, vector: Array) -> Any:
    """Gram–Schmidt, repeated while a pass removes more than it leaves."""
    xp = backend.xp

    def one_pass(carry: Any) -> Any:
        vector, total, _, _, passes = carry
        old, new = _overlaps(kept, vector), xp.where(used, _overlaps(fresh, vector), 0)
        vector = vector - old @ kept - new @ fresh
        removed, norm = xp.concatenate([old, new]), _norm(xp, vector)
        return vector, total + removed, norm, _norm(xp, removed) > norm, passes + 1

    start = vector, xp.zeros(len(kept) + len(fresh), vector.dtype), xp.zeros(()), np.True_, 0
    return backend.repeat(lambda carry: carry[3] & (carry[4] < 3), one_pass, start)[:3]


def expand(
    backend: Backend, apply: Callable[[Array], Array], state: Factorisation, search: Search, symmetric: bool
) -> tuple[Factorisation, Search]:
    """Fill the fresh rows. `projected`, `coupling`, `live` and `growth` then cover all rows."""
    xp, kept = backend.xp, state.kept
    keep, steps = len(kept), len(state.fresh)
    position = xp.arange(keep + steps)
    enough = np.sqrt(kept.shape[1]) / _MISS_PROBABILITY

    def step(j: Any, carry: Any) -> Any:
        fresh, vector, columns, norms, growth, cleared, scale = carry
        fresh = backend.put(fresh, j, vector)
        image, local = apply(vector), 0.0
        if symmetric:  # with the three-term recurrence taken out, one full pass is enough
            previous = xp.maximum(j - 1, 0)
            alpha, beta = vector @ image, xp.where(j > 0, norms[previous], 0)
            image = image - alpha * vector - beta * fresh[previous]
            local = alpha * (position == keep + j) + beta * (position == keep + j - 1)
        image, column, norm = _orthogonalise(backend, kept, fresh, xp.arange(steps) <= j, image)
        column = column + local
        scale = xp.maximum(scale, xp.abs(column).max())
        # An exhausted space gives a zero vector, and the remaining rows stay dead.
        exhausted = norm <= ROUNDING / 10 * scale
        inverse = xp.where(exhausted, 0, 1 / xp.where(exhausted, 1, norm))
        grown = (search.probes * growth[keep + j] - column @ growth[:-1]) * inverse
        cleared = cleared | exhausted | (xp.abs(grown) > enough)
        growth = backend.put(xp.where(cleared, 0, growth), keep + j + 1, xp.where(cleared, 0, grown))
        norms = backend.put(norms, j, xp.where(exhausted, 0, norm))
        return fresh, image * inverse, backend.put(columns, j, column), norms, growth, cleared, scale

    start = (
        state.fresh,
        state.ahead,
        xp.zeros((steps, keep + steps), kept.dtype),
        xp.zeros(steps),
        xp.pad(search.growth, ((0, steps), (0, 0))),
        search.cleared,
        xp.abs(state.projected).max(),
    )
    fresh, ahead, columns, norms, growth, cleared, _ = backend.loop(steps, step, start)
    old = xp.concatenate([state.projected, state.coupling[None], xp.zeros((steps - 1, keep))])
    below = xp.diag(xp.concatenate([xp.zeros(keep), norms[:-1]]), -1)
    projected = xp.concatenate([old, columns.T], axis=1) + below
    if symmetric:
        projected = xp.triu(projected) + xp.triu(projected, 1).T
    coupling = xp.where(position == keep + steps - 1, norms[-1], 0)
    live = xp.concatenate([state.live, xp.ones(1, bool), norms[:-1] > 0])
    return Factorisation(kept, fresh, ahead, projected, coupling, live), Search(search.probes, growth, cleared)
