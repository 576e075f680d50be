"""Krylov steps: Lanczos for a symmetric operator and Arnoldi for any other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from tnlattice._arrays import Array
from tnlattice.solvers.krylov.backends import Backend, Index, length, noise
from tnlattice.solvers.krylov.problem import ROUNDING, Settings
from tnlattice.solvers.krylov.search import Search, decisive_growth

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


def random_direction(backend: Backend, kept: Array, seed: Index) -> Array:
    """A unit vector orthogonal to the kept rows."""
    vector = noise(backend.xp, kept.shape[1], seed).astype(kept.dtype)
    vector = backend.loop(2, lambda _, x: x - backend.overlaps(kept, x) @ kept, vector)
    return vector / length(backend.xp, vector)


class _Image(NamedTuple):
    """The operator's image of the newest vector, with some of the basis taken out."""

    vector: Array
    column: Array  # what was taken out, along each kept and fresh row
    norm: Array


class _Pass(NamedTuple):
    image: _Image
    again: Array
    number: Index


class _Sweep(NamedTuple):
    taken: Array
    fresh: Array
    ahead: Array
    columns: Array
    norms: Array
    growth: Array
    cleared: Array
    scale: Array  # of the operator, as far as it has shown
    peaks: Array  # the largest growth at each probe so far


@dataclass(frozen=True)
class _Stepper:
    """What stays fixed between two restarts."""

    backend: Backend
    apply: Callable[[Array], Array]
    basis: Factorisation
    search: Search
    glance: Array
    settings: Settings

    def first(self) -> _Sweep:
        xp, basis, growth = self.backend.xp, self.basis, self.search.growth
        keep, steps, probes = len(basis.kept), len(basis.fresh), growth.shape[1]
        return _Sweep(
            taken=xp.zeros((), int),
            fresh=basis.fresh,
            ahead=basis.ahead,
            columns=xp.zeros((steps, keep + steps), basis.kept.dtype),
            norms=xp.zeros(steps),
            growth=xp.concatenate([growth[:-1], xp.zeros((steps, probes)), growth[-1:]]),
            cleared=self.search.cleared,
            scale=xp.abs(basis.projected).max(),
            peaks=xp.ones(probes),
        )

    def _image(self, sweep: _Sweep, fresh: Array, row: Array) -> _Image:
        """With Lanczos's three-term recurrence taken out, one pass of Gram–Schmidt is enough."""
        xp, keep = self.backend.xp, len(self.basis.kept)
        vector, unknown = self.apply(sweep.ahead), xp.zeros(())
        position = xp.arange(keep + len(fresh))
        if not self.settings.symmetric:
            return _Image(vector, xp.zeros(len(position), vector.dtype), unknown)
        previous = (sweep.taken - 1) % len(fresh)
        alpha, beta = sweep.ahead.conj() @ vector, sweep.norms[previous]
        vector = vector - alpha * sweep.ahead - beta * fresh[previous]
        column = alpha * (position == keep + row) + beta * (position == keep + previous)
        norm = self.backend.branch(self.glance, lambda: length(xp, vector), lambda: unknown)
        return _Image(vector, column, norm)

    def _orthogonalised(self, image: _Image, fresh: Array, used: Array, needed: Array) -> _Image:
        """Gram–Schmidt, if `needed`, and again while a pass removes more than it leaves."""
        backend, xp, kept = self.backend, self.backend.xp, self.basis.kept

        def shares(rows: Array, mask: Array, vector: Array) -> Array:
            nothing = xp.zeros(len(rows), vector.dtype)
            return backend.branch(
                xp.any(mask), lambda: backend.overlaps(rows, vector) * mask, lambda: nothing
            )

        def one_pass(last: _Pass) -> _Pass:
            vector = last.image.vector
            old, new = shares(kept, self.basis.live, vector), shares(fresh, used, vector)
            vector = vector - backend.combine(old, kept) - backend.combine(new, fresh)
            removed, norm = xp.concatenate([old, new]), length(xp, vector)
            image = _Image(vector, last.image.column + removed, norm)
            return _Pass(image, length(xp, removed) > norm, last.number + 1)

        start = _Pass(image, needed, 0)
        return backend.repeat(lambda x: x.again & (x.number < 3), one_pass, start).image

    def step(self, sweep: _Sweep) -> _Sweep:
        backend, xp, glance = self.backend, self.backend.xp, self.glance
        (keep, dim), steps = self.basis.kept.shape, len(sweep.fresh)
        row = sweep.taken % steps
        fresh = backend.put(sweep.fresh, row, sweep.ahead)
        image = self._image(sweep, fresh, row)
        # Two passes in a row clear the locked levels out of both vectors of the recurrence.
        needed = ~glance | (sweep.taken % 8 >= 6) | (image.norm < _SAFE_STEP * sweep.scale)
        image = self._orthogonalised(image, fresh, (xp.arange(steps) <= row) & ~glance, needed)

        # An exhausted space gives a zero vector, and the remaining rows stay dead.
        scale = xp.maximum(sweep.scale, xp.abs(image.column).max())
        exhausted = image.norm <= xp.where(glance, _SHORTEST_GLANCE_STEP, ROUNDING / 10) * scale
        inverse = xp.where(exhausted, 0, 1 / xp.where(exhausted, 1, image.norm))

        # It settles the search too, except in a glance, which cannot see what the space held.
        growth = backend.put(sweep.growth, keep + row, sweep.growth[-1])
        grown = (self.search.probes * growth[-1] - image.column @ growth[:-1]) * inverse
        cleared = sweep.cleared | (exhausted & ~glance) | (xp.abs(grown) > decisive_growth(dim))
        return _Sweep(
            taken=sweep.taken + 1,
            fresh=fresh,
            ahead=image.vector * inverse,
            columns=backend.put(sweep.columns, row, image.column),
            norms=backend.put(sweep.norms, row, xp.where(exhausted, 0, image.norm)),
            growth=xp.where(cleared, 0, backend.put(growth, keep + steps, grown)),
            cleared=cleared,
            scale=scale,
            peaks=xp.maximum(sweep.peaks, xp.abs(grown)),
        )

    def goes_on(self, sweep: _Sweep) -> Array:
        xp, room = self.backend.xp, sweep.taken < len(sweep.fresh)
        if self.settings.lockstep:
            return room
        # A ratio that falls again points to a hidden copy, which takes a proper basis to find.
        stalled = (~sweep.cleared & (xp.abs(sweep.growth[-1]) < sweep.peaks / 100)).any()
        room = xp.where(self.glance, (sweep.taken < _LONGEST_GLANCE) & ~stalled, room)
        just_cleared = sweep.cleared.all() & ~self.search.cleared.all()
        return room & ~just_cleared

    def extended(self, sweep: _Sweep) -> Factorisation:
        """The factorisation whose small arrays cover the kept and the fresh rows."""
        xp, basis = self.backend.xp, self.basis
        keep, steps = len(basis.kept), len(basis.fresh)
        old = xp.concatenate([basis.projected, basis.coupling[None], xp.zeros((steps - 1, keep))])
        below = xp.diag(xp.concatenate([xp.zeros(keep), sweep.norms[:-1]]), -1)
        projected = xp.concatenate([old, sweep.columns.T], axis=1) + below
        if self.settings.symmetric:
            projected = xp.triu(projected) + xp.triu(projected, 1).conj().T
        position, filled = xp.arange(keep + steps), xp.where(self.glance, 0, sweep.taken)
        is_last = (position == keep + filled - 1) & ~self.glance
        live = xp.concatenate([basis.live, xp.ones(1, bool), sweep.norms[:-1] > 0])
        return Factorisation(
            kept=basis.kept,
            fresh=sweep.fresh,
            ahead=sweep.ahead,
            projected=projected,
            coupling=xp.where(is_last, sweep.norms[filled - 1], 0),
            live=live & (position < keep + filled),
        )


class Expansion(NamedTuple):
    factorisation: Factorisation
    search: Search
    steps: Array


def expand(
    backend: Backend,
    apply: Callable[[Array], Array],
    basis: Factorisation,
    search: Search,
    glance: Array,
    settings: Settings,
) -> Expansion:
    """Fill the fresh rows.

    A `glance` only advances the search, whose argument needs the recurrence but no orthogonal
    basis. So it skips most of the Gram–Schmidt work, overwrites its rows and leaves them dead.
    """
    stepper = _Stepper(backend, apply, basis, search, glance, settings)
    sweep = backend.repeat(stepper.goes_on, stepper.step, stepper.first())
    advanced = search._replace(growth=sweep.growth, cleared=sweep.cleared)
    return Expansion(stepper.extended(sweep), advanced, sweep.taken)
