"""Thick restarts that find every copy of a degenerate level.

One Krylov space holds one copy of each eigenvalue. So once the wanted levels have converged they
are locked, and the solver looks again from a new random vector. It stops when a look has changed
nothing and has ruled out a further copy. Every cycle has the same shapes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tnlattice.eigen.backends import Backend
from tnlattice.eigen.krylov import Factorisation, Search, expand, random_direction
from tnlattice.eigen.problem import ROUNDING, Array, Settings
from tnlattice.eigen.ritz import Ritz, invariant_basis, ritz_pairs, sensitivities, tie_width, wanted

# Slots beyond the wanted levels that a restart always keeps, or convergence would stall.
_MARGIN = 3


class Progress(NamedTuple):
    cycles: Array
    applications: Array
    settled: Array  # how many wanted levels have converged
    done: Array
    finite: Array


class State(NamedTuple):
    factorisation: Factorisation
    search: Search
    locked: Array  # the scores of the locked levels
    needs_direction: Array
    just_locked: Array  # with every level in hand, so that a glance may settle the matter
    count: Array
    bound: Array
    progress: Progress


def capacity(settings: Settings, dim: int) -> int:
    return settings.basis(dim)[0] - _MARGIN


def initial_state(
    backend: Backend, dim: int, dtype: Any, settings: Settings, start: Array | None
) -> State:
    xp, (keep, steps) = backend.xp, settings.basis(dim)
    kept, ahead = xp.zeros((keep, dim), dtype), xp.zeros(dim, dtype)
    if start is not None:  # a little noise keeps every eigenvector within reach
        ahead = start / xp.maximum(xp.linalg.norm(start), 1e-300) + 1e-4 * random_direction(
            backend, kept, 0
        )
        ahead = ahead / xp.linalg.norm(ahead)
    small = xp.zeros((keep, keep), dtype), xp.zeros(keep, dtype), xp.zeros(keep, bool)
    probes = xp.zeros(keep, float if settings.symmetric else complex)
    zero, no = xp.zeros((), int), xp.zeros((), bool)
    return State(
        Factorisation(kept, xp.zeros((steps, dim), dtype), ahead, *small),
        Search(probes, xp.zeros((keep + 1, keep), probes.dtype), xp.ones(keep, bool)),
        xp.full(keep, -np.inf, float),
        xp.asarray(start is None),
        no,
        zero,
        xp.zeros(()),
        Progress(zero, zero, zero, no, ~no),
    )


def _new_search(xp: Any, ritz: Ritz, is_wanted: Array, settings: Settings) -> Search:
    """Look for copies of the wanted levels, and for a level of the last modulus and other sign."""
    keep = len(is_wanted)
    slot = xp.arange(keep)
    mirrored = (slot == keep - 1) & (not settings.lowest)
    probes = xp.where(mirrored, -ritz.values[is_wanted.sum() - 1], ritz.values[:keep])
    growth = xp.zeros((keep + 1, keep), probes.dtype) + (xp.arange(keep + 1) == keep)[:, None]
    return Search(probes, growth, ~(is_wanted | mirrored))


def cycle(
    backend: Backend, apply: Callable[[Array], Array], state: State, settings: Settings
) -> State:
    """Take one round of steps, judge the Ritz pairs, and restart."""
    xp, basis, cycles = backend.xp, state.factorisation, state.progress.cycles + 1
    (keep, dim), real = basis.kept.shape, basis.kept.dtype.kind != "c"
    ahead = backend.branch(
        state.needs_direction,
        lambda: random_direction(backend, basis.kept, cycles),
        lambda: basis.ahead,
    )
    may_glance = settings.symmetric and not settings.lockstep
    glance = state.just_locked if may_glance else np.False_
    full, search, taken = expand(
        backend, apply, basis._replace(ahead=ahead), state.search, glance, settings
    )

    ritz = ritz_pairs(xp, full.projected, full.live, settings)
    count, bound = wanted(xp, ritz, settings, capacity(settings, dim))
    bound = xp.where(glance, state.bound, bound)  # a glance does not see the whole spectrum
    splits_pair = (ritz.values.imag > 0) & real
    count = count + splits_pair[count - 1]
    slot, present = xp.arange(keep), ritz.scores[:keep] > -np.inf
    is_wanted = slot < count
    mixing = ritz.vectors[:, :keep]
    if not settings.symmetric:
        mixing = invariant_basis(backend, full.projected, full.live, ritz, (count, keep))
    residuals = xp.abs(full.coupling @ mixing)
    target = bound
    if not settings.symmetric:
        # The error is the residual times a condition number, of which the basis sees only a part.
        condition = xp.where(is_wanted, sensitivities(xp, ritz)[:keep], 1).max()
        target = xp.maximum(bound / condition**2, ROUNDING * ritz.scale)
    # Locking drops these residuals, and the true ones must stay below the bound even so.
    converged = xp.linalg.norm(residuals * is_wanted) <= target / 3

    scores = xp.where(is_wanted, ritz.scores[:keep], -np.inf)
    moved = xp.abs(xp.where(is_wanted, scores, 0) - xp.where(is_wanted, state.locked, 0))
    changed = (moved > tie_width(bound)).any() | (is_wanted != (state.locked > -np.inf)).any()
    changed = changed | (count < settings.levels)
    next_converged = present[count] & (residuals[count] <= bound)
    done = converged & ~changed & (search.cleared.all() | next_converged)
    lock = glance | (converged & (changed | done))

    live = present & xp.where(lock, is_wanted, slot < keep - splits_pair[keep - 1])
    mixing = mixing * live
    restarted = Factorisation(
        backend.recombine(full.kept, full.fresh, mixing.T),
        full.fresh,
        full.ahead,
        mixing.conj().T @ full.projected @ mixing,
        xp.where(lock, 0, full.coupling @ mixing),
        live,
    )
    carried = search._replace(
        growth=xp.concatenate([mixing.T @ search.growth[:-1], search.growth[-1:]])
    )
    renewed = _new_search(xp, ritz, is_wanted, settings)
    finite = xp.isfinite(full.projected).all() & xp.isfinite(full.coupling).all()
    return State(
        restarted,
        Search(*(xp.where(lock, new, old) for new, old in zip(renewed, carried, strict=True))),
        xp.where(lock, scores, state.locked),
        lock,
        lock & ~glance & (count >= settings.levels),
        count,
        bound,
        Progress(
            cycles,
            state.progress.applications + taken,
            (is_wanted & (residuals <= bound)).sum(),
            done & finite,
            finite,
        ),
    )


def goes_on(progress: Progress, settings: Settings) -> Array:
    return ~progress.done & progress.finite & (progress.cycles <= settings.max_restarts)
