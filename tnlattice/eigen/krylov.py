"""Krylov steps: Lanczos for a symmetric operator and Arnoldi for any other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tnlattice.eigen.backends import Backend, noise
from tnlattice.eigen.problem import ROUNDING, Array, Settings

# The chance that a random vector is too nearly orthogonal to a hidden eigenvector to reveal it.
_MISS_PROBABILITY = 1e-8
# In a glance, a step shorter than this share of the spectrum would let the locked levels back in.
_SAFE_STEP = 1e-2
_SHORTEST_GLANCE_STEP = 1e-6
_LONGEST_GLANCE = 400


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


def _norm(xp: Any, vector: Array) -> Array:
    return xp.sqrt((vector.conj() @ vector).real)


def random_direction(backend: Backend, kept: Array, seed: Any) -> Array:
    """A unit vector orthogonal to the kept rows."""
    vector = noise(backend.xp, kept.shape[1], seed).astype(kept.dtype)
    vector = backend.loop(2, lambda _, x: x - backend.overlaps(kept, x) @ kept, vector)
    return vector / _norm(backend.xp, vector)


def _orthogonalise(
    backend: Backend,
    rows: tuple[Array, Array],
    used: tuple[Array, Array],
    vector: Array,
    norm: Array,
    needed: Array,
) -> tuple[Array, Array, Array]:
    """Gram–Schmidt, if `needed`, and again while a pass removes more than it leaves."""
    xp, (kept, fresh) = backend.xp, rows

    def shares(block: Array, mask: Array, vector: Array) -> Array:
        nothing = xp.zeros(len(block), vector.dtype)
        return backend.branch(
            mask.any(), lambda: backend.overlaps(block, vector) * mask, lambda: nothing
        )

    def one_pass(carry: Any) -> Any:
        vector, total, _, _, passes = carry
        old, new = shares(kept, used[0], vector), shares(fresh, used[1], vector)
        vector = vector - backend.combine(old, kept) - backend.combine(new, fresh)
        removed, norm = xp.concatenate([old, new]), _norm(xp, vector)
        return vector, total + removed, norm, _norm(xp, removed) > norm, passes + 1

    start = vector, xp.zeros(len(kept) + len(fresh), vector.dtype), norm, needed, 0
    return backend.repeat(lambda carry: carry[3] & (carry[4] < 3), one_pass, start)[:3]


class _Sweep(NamedTuple):
    taken: Any
    fresh: Array
    ahead: Array
    columns: Array
    norms: Array
    growth: Array
    cleared: Array
    scale: Array
    peaks: Array


def expand(
    backend: Backend,
    apply: Callable[[Array], Array],
    state: Factorisation,
    search: Search,
    glance: Array,
    settings: Settings,
) -> tuple[Factorisation, Search, Array]:
    """Fill the fresh rows, and count the steps. The small arrays then cover kept and fresh rows.

    A `glance` only advances the search, whose argument needs the recurrence but no orthogonal
    basis. So it skips most of the Gram–Schmidt work, overwrites its rows and leaves them dead.
    """
    xp, kept = backend.xp, state.kept
    keep, steps = len(kept), len(state.fresh)
    position = xp.arange(keep + steps)
    enough = np.sqrt(kept.shape[1]) / _MISS_PROBABILITY

    def step(sweep: _Sweep) -> _Sweep:
        row, previous, vector = sweep.taken % steps, (sweep.taken - 1) % steps, sweep.ahead
        fresh = backend.put(sweep.fresh, row, vector)
        growth = backend.put(sweep.growth, keep + row, sweep.growth[-1])
        image, local, norm = apply(vector), 0.0, xp.zeros(())
        if settings.symmetric:  # with the three-term recurrence taken out, one full pass is enough
            alpha, beta = vector @ image, sweep.norms[previous]
            image = image - alpha * vector - beta * fresh[previous]
            local = alpha * (position == keep + row) + beta * (position == keep + previous)
            norm = backend.branch(glance, lambda: _norm(xp, image), lambda: xp.zeros(()))
        # Two passes in a row clear the locked levels out of both vectors of the recurrence.
        needed = ~glance | (sweep.taken % 8 >= 6) | (norm < _SAFE_STEP * sweep.scale)
        used = state.live, (xp.arange(steps) <= row) & ~glance
        image, column, norm = _orthogonalise(backend, (kept, fresh), used, image, norm, needed)
        column = column + local
        scale = xp.maximum(sweep.scale, xp.abs(column).max())
        # An exhausted space gives a zero vector, and the remaining rows stay dead.
        # It settles the search too, except in a glance, which cannot see what the space held.
        exhausted = norm <= xp.where(glance, _SHORTEST_GLANCE_STEP, ROUNDING / 10) * scale
        inverse = xp.where(exhausted, 0, 1 / xp.where(exhausted, 1, norm))
        grown = (search.probes * growth[-1] - column @ growth[:-1]) * inverse
        cleared = sweep.cleared | (exhausted & ~glance) | (xp.abs(grown) > enough)
        return _Sweep(
            sweep.taken + 1,
            fresh,
            image * inverse,
            backend.put(sweep.columns, row, column),
            backend.put(sweep.norms, row, xp.where(exhausted, 0, norm)),
            xp.where(cleared, 0, backend.put(growth, keep + steps, grown)),
            cleared,
            scale,
            xp.maximum(sweep.peaks, xp.abs(grown)),
        )

    def goes_on(sweep: _Sweep) -> Array:
        if settings.lockstep:
            return sweep.taken < steps
        # A ratio that falls again points to a hidden copy, which takes a proper basis to find.
        stalled = (~sweep.cleared & (xp.abs(sweep.growth[-1]) < sweep.peaks / 100)).any()
        room = xp.where(glance, (sweep.taken < _LONGEST_GLANCE) & ~stalled, sweep.taken < steps)
        return room & (search.cleared.all() | ~sweep.cleared.all())

    growth = xp.concatenate([search.growth[:-1], xp.zeros((steps, keep)), search.growth[-1:]])
    empty = xp.zeros((steps, keep + steps), kept.dtype), xp.zeros(steps)
    scale = xp.abs(state.projected).max()
    start = _Sweep(
        0, state.fresh, state.ahead, *empty, growth, search.cleared, scale, xp.ones(keep)
    )
    taken, fresh, ahead, columns, norms, growth, cleared, _, _ = backend.repeat(
        goes_on, step, start
    )

    old = xp.concatenate([state.projected, state.coupling[None], xp.zeros((steps - 1, keep))])
    below = xp.diag(xp.concatenate([xp.zeros(keep), norms[:-1]]), -1)
    projected = xp.concatenate([old, columns.T], axis=1) + below
    if settings.symmetric:
        projected = xp.triu(projected) + xp.triu(projected, 1).T
    filled = xp.where(glance, 0, taken)
    coupling = xp.where((position == keep + filled - 1) & ~glance, norms[filled - 1], 0)
    live = xp.concatenate([state.live, xp.ones(1, bool), norms[:-1] > 0]) & (
        position < keep + filled
    )
    full = Factorisation(kept, fresh, ahead, projected, coupling, live)
    return full, Search(search.probes, growth, cleared), taken
