"""Thick restarts that find every leading level, and every copy of it.

One Krylov space holds one copy of each eigenvalue, and need not show the leading one first. So once
the wanted levels have converged they are locked, and the solver looks again from a new random
vector. It stops when a look has changed nothing and its `Search` is cleared. Every cycle has the
same shapes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array, Namespace
from tnlattice.solvers.krylov.backends import Backend
from tnlattice.solvers.krylov.problem import ROUNDING, Settings
from tnlattice.solvers.krylov.ritz import Ritz, Selection, ritz_pairs, wanted
from tnlattice.solvers.krylov.schur import invariant_basis, whole_pairs
from tnlattice.solvers.krylov.search import Search, carried_over, new_search, no_search, resolves
from tnlattice.solvers.krylov.steps import Expansion, Factorisation, expand, random_direction


class Progress(NamedTuple):
    cycles: Array
    applications: Array
    settled: Array  # how many wanted levels have converged
    done: Array
    sound: Array  # False once a number was not finite


class State(NamedTuple):
    factorisation: Factorisation
    search: Search
    locked: Array  # the scores of the locked levels
    needs_direction: Array
    just_locked: Array  # with every level in hand, so that a glance may settle the matter
    chosen: Selection
    ceiling: Array  # a score that no level is known to pass
    progress: Progress


def initial_state(
    backend: Backend,
    dim: int,
    dtype: type,
    settings: Settings,
    start: Array | None = None,
    ceiling: Array | float = np.inf,
) -> State:
    xp, (keep, steps) = backend.xp, settings.basis(dim)
    kept, ahead = xp.zeros((keep, dim), dtype), xp.zeros(dim, dtype)
    if start is not None:  # a little noise keeps every eigenvector within reach
        ahead = start / xp.maximum(xp.linalg.norm(start), 1e-300)
        ahead = ahead + 1e-4 * random_direction(backend, kept, 0)
        ahead = ahead / xp.linalg.norm(ahead)
    zero, no = xp.zeros((), int), xp.zeros((), bool)
    return State(
        factorisation=Factorisation(
            kept=kept,
            fresh=xp.zeros((steps, dim), dtype),
            ahead=ahead,
            projected=xp.zeros((keep, keep), dtype),
            coupling=xp.zeros(keep, dtype),
            live=xp.zeros(keep, bool),
        ),
        search=no_search(xp, dim, dtype, settings),
        locked=xp.full(keep, -np.inf, float),
        needs_direction=xp.asarray(start is None),
        just_locked=no,
        chosen=Selection(zero, zero, zero, xp.zeros(())),
        ceiling=xp.asarray(ceiling, float),
        progress=Progress(cycles=zero, applications=zero, settled=zero, done=no, sound=~no),
    )


class _Round(NamedTuple):
    """The Ritz pairs after one round of steps."""

    ritz: Ritz
    chosen: Selection
    mixing: Array  # [basis row, slot]: an orthonormal basis of the leading pairs
    residuals: Array  # of each column of `mixing`

    def is_wanted(self, xp: Namespace) -> Array:
        return xp.arange(len(self.residuals)) < self.chosen.held

    def is_present(self) -> Array:
        return self.ritz.scores[: len(self.residuals)] > -np.inf

    def wanted_scores(self, xp: Namespace) -> Array:
        return xp.where(self.is_wanted(xp), self.ritz.scores[: len(self.residuals)], -np.inf)


def _take_steps(
    backend: Backend,
    apply: Callable[[Array], Array],
    state: State,
    glance: Array,
    settings: Settings,
) -> Expansion:
    basis = state.factorisation
    ahead = backend.branch(
        state.needs_direction,
        lambda: random_direction(backend, basis.kept, state.progress.cycles + 1),
        lambda: basis.ahead,
    )
    return expand(backend, apply, basis._replace(ahead=ahead), state.search, glance, settings)


def _extract_pairs(backend: Backend, full: Factorisation, settings: Settings) -> _Round:
    xp, (keep, dim) = backend.xp, full.kept.shape
    ritz = ritz_pairs(xp, full.projected, full.live, settings)
    chosen = wanted(xp, ritz, settings, settings.capacity(dim))
    mixing = ritz.vectors[:, :keep]
    if not settings.symmetric:
        # A conjugate pair at the cut is wanted whole.
        whole = whole_pairs(ritz, chosen.held, full.kept.dtype.kind != "c")
        chosen = chosen._replace(held=2 * chosen.held - whole)
        mixing = invariant_basis(backend, full.projected, full.live, ritz, chosen.held, keep)
    return _Round(ritz, chosen, mixing, xp.abs(full.coupling @ mixing))


def _has_converged(xp: Namespace, found: _Round, settings: Settings) -> Array:
    ritz, chosen, is_wanted = found.ritz, found.chosen, found.is_wanted(xp)
    target = chosen.bound
    if settings.proxy:
        # The error of a vector is its residual over the distance to the levels left out.
        distance = ritz.scores[chosen.last] - ritz.scores[chosen.held]
        target = xp.clip(settings.tolerance * distance, ROUNDING / 30 * ritz.scale, target)
    elif not settings.symmetric:
        # The error is the residual times a condition number, of which the basis sees only a part.
        condition = xp.where(is_wanted, ritz.conditions[: len(is_wanted)], 1).max()
        target = xp.maximum(target / condition**2, ROUNDING * ritz.scale)
    # Locking drops these residuals, and the true ones must stay below the bound even so.
    return xp.linalg.norm(found.residuals * is_wanted) <= target / 3


def _is_unchanged(xp: Namespace, found: _Round, locked: Array, settings: Settings) -> Array:
    """Whether the wanted levels are all there, and are the ones that were locked."""
    is_wanted = found.is_wanted(xp)
    moved = xp.where(is_wanted, found.wanted_scores(xp), 0) - xp.where(is_wanted, locked, 0)
    same = (xp.abs(moved) <= found.chosen.tie) & (is_wanted == (locked > -np.inf))
    return same.all() & (found.chosen.held >= settings.levels)


def _restart(
    backend: Backend, expansion: Expansion, found: _Round, lock: Array, settings: Settings
) -> tuple[Factorisation, Search]:
    """Keep the leading pairs, or on a `lock` only the wanted ones and a new search."""
    xp, full = backend.xp, expansion.factorisation
    keep, dim = full.kept.shape
    fits = xp.arange(keep) < whole_pairs(found.ritz, keep, full.kept.dtype.kind != "c")
    live = found.is_present() & xp.where(lock, found.is_wanted(xp), fits)
    mixing = found.mixing * live
    restarted = full._replace(
        kept=backend.recombine(full.kept, full.fresh, mixing.T),
        projected=mixing.conj().T @ full.projected @ mixing,
        coupling=xp.where(lock, 0, full.coupling @ mixing),
        live=live,
    )
    renewed = new_search(xp, found.ritz, found.chosen, dim, settings)
    carried = carried_over(xp, expansion.search, mixing)
    pairs = zip(renewed, carried, strict=True)
    return restarted, Search(*(xp.where(lock, new, old) for new, old in pairs))


def cycle(
    backend: Backend, apply: Callable[[Array], Array], state: State, settings: Settings
) -> State:
    """Take one round of steps, judge the Ritz pairs, and restart."""
    xp = backend.xp
    may_glance = settings.symmetric and not settings.lockstep
    glance = state.just_locked if may_glance else np.zeros((), bool)
    expansion = _take_steps(backend, apply, state, glance, settings)

    found = _extract_pairs(backend, expansion.factorisation, settings)
    # A glance does not see the whole spectrum, which sets the bound.
    bound = xp.where(glance, state.chosen.bound, found.chosen.bound)
    found = found._replace(chosen=found.chosen._replace(bound=bound))

    converged = _has_converged(xp, found, settings)
    unchanged = _is_unchanged(xp, found, state.locked, settings)
    cleared, is_settled = expansion.search.cleared.all(), found.residuals <= bound
    moving = found.is_present() & ~found.is_wanted(xp) & ~is_settled
    proven = cleared & resolves(xp, expansion.search, found.ritz, moving, settings)
    proven = proven | (found.ritz.scores[found.chosen.last] >= state.ceiling - found.chosen.tie)
    sound = found.ritz.sound & xp.isfinite(found.residuals).all()

    lock = glance | (converged & (~unchanged | cleared))
    factorisation, search = _restart(backend, expansion, found, lock, settings)
    return State(
        factorisation=factorisation,
        search=search,
        locked=xp.where(lock, found.wanted_scores(xp), state.locked),
        needs_direction=lock,
        just_locked=lock & ~glance & (found.chosen.held >= settings.levels),
        chosen=found.chosen,
        ceiling=state.ceiling,
        progress=Progress(
            cycles=state.progress.cycles + 1,
            applications=state.progress.applications + expansion.steps,
            settled=(found.is_wanted(xp) & is_settled).sum(),
            done=converged & unchanged & proven & sound,
            sound=sound,
        ),
    )


def goes_on(progress: Progress, restarts: int) -> Array:
    return ~progress.done & progress.sound & (progress.cycles <= restarts)
