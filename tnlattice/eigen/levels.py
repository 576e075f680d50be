"""The leading levels of a direct sum of matrices, with derivatives up to a given order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tnlattice._errors import ConvergenceError, InputError
from tnlattice.eigen.perturbation import Slopes, slopes
from tnlattice.eigen.problem import ROUNDING, Array, Family, Settings, Solution
from tnlattice.eigen.ritz import score
from tnlattice.eigen.solver import entries_needed, is_traced, runs_on_host, solve_now, solve_traced

# The largest basis, in entries, that is worth growing to hold one degenerate level.
_MOST_SPARE_ENTRIES = 2**26
_SPARES = (16, 64)


@dataclass(frozen=True)
class Job:
    families: tuple[Family, ...]
    symmetric: tuple[bool | None, ...]  # None: ask the family while the program runs
    settings: Settings
    strict: bool = True
    vectors: bool = False
    start: Array | None = field(default=None, compare=False)
    report: Callable[[int, int], None] | None = field(default=None, compare=False)

    def settings_for(self, family: Family, symmetric: bool) -> Settings:
        return replace(
            self.settings, levels=min(self.settings.levels, family.dim), symmetric=symmetric
        )


class Levels(NamedTuple):
    values: Array  # [level, 2]: λ and ln λ
    residuals: Array  # relative to the largest modulus
    sectors: Array
    converged: Array
    applications: Array
    vectors: Array | None
    first: Array | None  # [level, 2, parameter]
    second: Array | None  # [level, 2, parameter, parameter]


class _Part(NamedTuple):
    solution: Solution  # without its basis
    vectors: Array | None
    slopes: Slopes | None


def entries_for(job: Job, order: int = 0) -> float:
    """The peak number of entries that `evaluate` holds."""
    peak = 0.0
    for family, symmetric in zip(job.families, job.symmetric, strict=True):
        settings = job.settings_for(family, bool(symmetric))
        needed = entries_needed(family, settings)
        if order:
            (work, tables), sides = family.workspace(), 1 if symmetric else 2
            linear_solve = 0 if order == 1 else 8 if symmetric else 60
            held = (sides * settings.slots(family.dim) + linear_solve) * family.dim
            # A reverse pass keeps every step of an application, and the weights have tangents.
            reverse = sides * (3 * work + 5**order * tables)
            needed = max(
                needed + (sides - 1) * settings.slots(family.dim) * family.dim, held + reverse
            )
        peak = max(peak, needed)
    dim = sum(family.dim for family in job.families)
    copies = job.vectors * 3 * (1 if all(job.symmetric) else 2)
    return peak + copies * min(job.settings.levels, dim) * float(dim)


def _part(job: Job, solution: Solution, derivatives: Slopes | None) -> _Part:
    vectors = solution.vectors() if job.vectors else None
    return _Part(solution._replace(basis=None, mixing=None), vectors, derivatives)


_compiled_slopes = jax.jit(slopes, static_argnums=(0, 1, 2))


def _part_now(
    job: Job, index: int, theta: Sequence[Array], active: tuple[int, ...], order: int
) -> _Part:
    family, symmetric = job.families[index], job.symmetric[index]
    settings = job.settings_for(
        family, bool(family.symmetric_at(theta) if symmetric is None else symmetric)
    )
    offset = sum(other.dim for other in job.families[:index])
    start = None if job.start is None else job.start[offset : offset + family.dim]

    def report(settled: int) -> None:
        if job.report:
            job.report(
                index * settings.levels + min(settled, settings.levels),
                len(job.families) * settings.levels,
            )

    right = solve_now(family, settings, theta, start=start, report=report)
    if not order:
        return _part(job, right, None)
    for spare in _SPARES:
        if right.complete or not right.converged or spare * family.dim > _MOST_SPARE_ENTRIES:
            break
        settings = replace(settings, spare=spare)
        right = solve_now(family, settings, theta, report=report)
    left = None if settings.symmetric else solve_now(family, settings, theta, True, report=report)
    derivatives = _compiled_slopes(family, active, order, theta, right, left)
    return _part(job, right, jax.device_get(derivatives))


def _part_traced(
    job: Job, index: int, theta: Sequence[Array], active: tuple[int, ...], order: int
) -> _Part:
    family = job.families[index]

    def solved(symmetric: bool, running: Any = True) -> _Part:
        settings = job.settings_for(family, symmetric)
        right = solve_traced(family, settings, theta, active=running)
        left = None
        if order and not symmetric:
            # The second solve waits for the first, to reuse its memory. XLA drops a mere barrier.
            later = [x + 0 * right.residuals[0] for x in theta]
            left = solve_traced(family, settings, later, True, running)
        return _part(
            job, right, slopes(family, active, order, theta, right, left) if order else None
        )

    if (symmetric := job.symmetric[index]) is not None:
        return solved(symmetric)
    # Under vmap both branches run, so each is told whether it is the one that counts.
    chosen = family.symmetric_at(theta)
    general = partial(solved, False, ~chosen)
    types = jax.eval_shape(general)
    widen = partial(jax.tree.map, lambda like, x: jnp.asarray(x, like.dtype), types)
    return jax.lax.cond(chosen, lambda: widen(solved(True, chosen)), lambda: widen(general()))


def _order(xp: Any, values: Array, scores: Array, tie: Array) -> Array:
    """Best first. Equal scores go by rising |phase|, with the upper half-plane first."""
    ranking = xp.argsort(-scores, stable=True)
    ranked = xp.maximum(scores[ranking], -1e308)
    group = xp.cumsum(ranked < xp.concatenate([ranked[:1], ranked[:-1]]) - tie)[xp.argsort(ranking)]
    phase = xp.round(xp.abs(xp.angle(values)) * 1e5)
    return xp.lexsort((xp.arange(len(values)), values.imag < -tie, phase, group))


def _merge(xp: Any, job: Job, parts: list[_Part]) -> Levels:
    solutions = [part.solution for part in parts]
    lengths = [len(s.values) for s in solutions]
    values = xp.concatenate([s.values for s in solutions]).astype(complex)
    found = xp.concatenate([xp.arange(len(s.values)) < s.count for s in solutions])
    tie = xp.stack([s.tie for s in solutions]).max()
    scale = xp.abs(xp.where(found, values, 0)).max()
    if not job.settings.lowest:
        values = xp.where(xp.abs(values) <= ROUNDING * scale, 0, values)
    scores = xp.where(found, score(values, job.settings), -np.inf)
    chosen = _order(xp, values, scores, tie)[
        : min(job.settings.levels, sum(f.dim for f in job.families))
    ]
    same = (xp.abs(values[chosen, None] - values) <= tie) & found

    def level_mean(tables: list[Array]) -> Array:
        table = xp.concatenate(tables).astype(complex)
        members = same.reshape(same.shape + (1,) * (table.ndim - 1))
        return xp.where(members, table, 0).sum(axis=1) / members.sum(axis=1)

    derivatives = [
        None if tables[0] is None else level_mean(list(tables))
        for tables in zip(*(part.slopes or (None, None) for part in parts), strict=True)
    ]
    sectors = xp.asarray(np.repeat(np.arange(len(parts)), lengths))[chosen]
    vectors = None
    if job.vectors:
        slots = xp.asarray(np.concatenate([np.arange(n) for n in lengths]))[chosen]
        held: list[Array] = [part.vectors for part in parts]
        rows = [x[slots % len(x)] * (sectors == n)[:, None] for n, x in enumerate(held)]
        vectors = (np if all(isinstance(x, np.ndarray) for x in rows) else jnp).concatenate(
            rows, axis=1
        )
    residuals = xp.concatenate([s.residuals for s in solutions])[chosen]
    return Levels(
        xp.stack([values[chosen], xp.log(values[chosen])], axis=1),
        residuals / xp.where(scale > 0, scale, 1),
        sectors,
        xp.stack([s.converged for s in solutions]).all() & xp.isfinite(scale),
        sum(s.applications for s in solutions),
        vectors,
        *derivatives,
    )


@partial(jax.jit, static_argnums=(0, 2, 3))
def _evaluate_traced(
    job: Job, theta: Sequence[Array], active: tuple[int, ...], order: int
) -> Levels:
    parts = [_part_traced(job, n, theta, active, order) for n in range(len(job.families))]
    levels = _merge(jnp, job, parts)
    if not job.strict:
        return levels
    # A running program cannot raise, so a failed solve gives NaN.
    numbers = {name: getattr(levels, name) for name in ("values", "vectors", "first", "second")}
    return levels._replace(
        **jax.tree.map(lambda x: x * jnp.where(levels.converged, 1, jnp.nan), numbers)
    )


def _raise_on_failure(job: Job, levels: Levels, theta: Sequence[Array]) -> None:
    if not levels.converged:
        weights = jax.tree.leaves([family.prepare(theta, np) for family in job.families])
        if not all(np.isfinite(x).all() for x in (*weights, levels.residuals)):
            raise InputError("the operator has a pole or overflows here: change u, μ or ξ")
    if not job.strict:
        return
    if not levels.converged:
        worst = levels.residuals.max()
        cause = "raise max_restarts or the tolerance"
        if worst < ROUNDING and not all(job.symmetric):
            cause = "it may be too far from normal: ask for fewer levels or a looser tolerance"
        raise ConvergenceError(
            f"the solve did not converge in {levels.applications} applications (largest residual "
            f"{worst:.1e}): {cause}; tn.spectrum(..., strict=False) returns the result flagged"
        )
    if not all(np.isfinite(x).all() for x in (levels.first, levels.second) if x is not None):
        raise ConvergenceError(
            "the derivatives did not converge, or the last level is zero or has too many copies: "
            "ask for fewer levels, or move away from this point"
        )


def evaluate(
    job: Job, theta: Sequence[Array], active: tuple[int, ...] = (), order: int = 0
) -> Levels:
    """The levels at θ, with derivatives up to `order` in its entries `active`."""
    # Inside someone's jit even a known θ is staged, unless NumPy can do all the work.
    on_host = not order and all(map(runs_on_host, job.families))
    if is_traced(theta) or (not on_host and is_traced([jax.device_put(0.0)])):
        return _evaluate_traced(replace(job, start=None, report=None), tuple(theta), active, order)
    theta = tuple(np.asarray(x)[()] for x in theta)
    with np.errstate(all="ignore"):
        parts = [_part_now(job, n, theta, active, order) for n in range(len(job.families))]
        levels = _merge(np, job, parts)
        _raise_on_failure(job, levels, theta)
    return levels
