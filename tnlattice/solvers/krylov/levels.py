"""The leading levels of a direct sum of matrices, with derivatives up to a given order."""

import logging
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np

from tnlattice._arrays import Array, Scaled, is_traced
from tnlattice._errors import ConvergenceError, InputError
from tnlattice._matrices import Family, Kind, Parameters, Shortcuts
from tnlattice.machine.compiling import compiled, is_staging
from tnlattice.machine.memory import keep_freed_pages
from tnlattice.machine.threads import one_blas_thread
from tnlattice.solvers.krylov.conditioning import with_true_errors
from tnlattice.solvers.krylov.guided import guiding, solve_guided
from tnlattice.solvers.krylov.merging import Levels, Part, merge
from tnlattice.solvers.krylov.operand import Method, Point
from tnlattice.solvers.krylov.perturbation import Request, Slopes, slopes
from tnlattice.solvers.krylov.problem import Settings, Solution
from tnlattice.solvers.krylov.ritz import score
from tnlattice.solvers.krylov.solver import (
    DENSE_DIM,
    Hints,
    Report,
    cuts_a_level,
    entries_needed,
    fits,
    runs_on_host,
    solve_now,
    solve_traced,
)
from tnlattice.solvers.krylov.standings import Standings

NO_DERIVATIVES = Request()
# Below this, one program for all counts of levels is worth more than shorter tables.
_FEW_SLOTS = 32
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    families: tuple[Family, ...]
    kinds: tuple[Kind | None, ...]  # None: symmetric or general, as the running program finds
    settings: Settings
    strict: bool = True
    vectors: bool = False
    start: Array | None = field(default=None, compare=False)
    report: Callable[[int, int], None] | None = field(default=None, compare=False)
    shortcuts: Shortcuts | None = field(default=None, compare=False)

    @property
    def symmetric(self) -> bool:
        return all(kind is Kind.SYMMETRIC for kind in self.kinds)

    @property
    def count(self) -> int:
        """How many levels the result has."""
        return min(self.settings.levels, sum(family.dim for family in self.families))

    def method(self, family: Family, kind: Kind) -> Method:
        levels = min(self.settings.levels, family.dim)
        return Method(family, replace(self.settings, levels=levels, kind=kind))


def _sector_entries(method: Method, order: int, traced: bool) -> float:
    family, settings = method.family, method.settings
    solving = entries_needed(family, settings, traced)
    if settings.lowest and settings.symmetric and not traced and family.dim > DENSE_DIM:
        solving = max(solving, entries_needed(family, guiding(settings), traced))
    if not order:
        return solving
    work, basis = family.workspace(), settings.slots(family.dim) * float(family.dim)
    sides = 1 if settings.symmetric else 2
    linear_solve = 0 if order == 1 else (8 if settings.symmetric else 60) * family.dim
    # A reverse pass keeps every step of an application, and the weights have tangents.
    reverse_pass = sides * (3 * work.per_vector + 5**order * work.weights)
    return max(solving, sides * basis + linear_solve + reverse_pass)


def entries_for(job: Job, order: int = 0, traced: bool = False) -> float:
    """The peak number of entries that `evaluate` holds."""
    sectors = zip(job.families, job.kinds, strict=True)
    methods = [job.method(family, kind or Kind.GENERAL) for family, kind in sectors]
    peak = max(_sector_entries(method, order, traced) for method in methods)
    copies = job.vectors * (3 if job.symmetric else 6)
    return peak + copies * job.count * float(sum(family.dim for family in job.families))


def _part(job: Job, solution: Solution, derivatives: Slopes | None) -> Part:
    vectors = solution.vectors.rows() if job.vectors else None
    if vectors is not None and derivatives:
        vectors = derivatives.turn.T @ vectors[: len(derivatives.turn)]
    return Part(solution.levels, vectors, derivatives)


_compiled_slopes = compiled(5, outermost=True)(slopes)


def _last_score(solution: Solution, settings: Settings) -> Array:
    """Once the transpose has as many levels down to this one, it need not search for more."""
    return score(solution.levels.values[solution.levels.held - 1], settings)


def _both_sides(
    method: Method, parameters: Parameters, active: Array, searches_twice: bool
) -> tuple[Solution, Solution]:
    """In a loop, so that the solve is compiled once, and the second reuses the first's memory."""

    def one_side(ceiling: Array, transposed: Array) -> tuple[Array, Solution]:
        found = solve_traced(method, Point(parameters, transposed), active, ceiling)
        return ceiling if searches_twice else _last_score(found, method.settings), found

    unknown: Array = jnp.asarray(np.inf, float)
    both = jax.lax.scan(one_side, unknown, np.array([False, True]))[1]
    right, left = (jax.tree.map(itemgetter(n), both) for n in range(2))
    return with_true_errors(jnp, method.settings, right, left), left


class _InTurn:
    """The sectors at known parameters. Each gives only the levels that can beat those before it."""

    def __init__(self, job: Job, parameters: Parameters, request: Request) -> None:
        self._job, self._parameters, self._request = job, parameters, request
        self._standings = Standings(job.settings)
        self._of_guides = Standings(guiding(job.settings))

    def _method(self, index: int, copies: int) -> Method:
        family, kind = self._job.families[index], self._job.kinds[index]
        kind = kind or (Kind.SYMMETRIC if family.symmetric_at(self._parameters) else Kind.GENERAL)
        method = self._job.method(family, kind)
        levels = min(method.settings.levels, -(-self._job.settings.levels // copies))
        # The left vectors of a derivative need the same slots as the right ones.
        may_grow = not (self._request.order and kind is Kind.GENERAL)
        return method._replace(settings=replace(method.settings, levels=levels, may_grow=may_grow))

    def _report(self, index: int) -> Report:
        job, levels = self._job, self._job.settings.levels

        def report(settled: int) -> None:
            if job.report:
                job.report(index * levels + min(settled, levels), len(job.families) * levels)

        return report

    def _right(self, index: int, method: Method, copies: int) -> Solution:
        job, parameters, dim = self._job, self._parameters, method.family.dim
        offset = sum(other.dim for other in job.families[:index])
        hints = Hints(
            start=None if job.start is None else job.start[offset : offset + dim],
            # The left vectors and the copies of a level, which derivatives need, are not ranked.
            bars=None if self._request.order else self._standings.bars(method.settings, copies),
        )
        if job.shortcuts and method.settings.symmetric and dim > DENSE_DIM:
            method = method._replace(family=job.shortcuts.quicker(index, parameters))
            if guide := job.shortcuts.guide(index, parameters):
                found = solve_guided(
                    method, parameters, self._report(index), hints, guide, self._of_guides, copies
                )
                if found:
                    return found
        right = solve_now(method, Point(parameters), self._report(index), hints)
        is_dense = right.vectors.mixing is None  # which gives the true errors by itself
        if (
            self._request.order
            or is_dense
            or not (method.settings.is_two_sided and right.levels.converged)
        ):
            return right
        hints = Hints(bars=hints.bars, ceiling=_last_score(right, method.settings))
        left = solve_now(method, Point(parameters, transposed=True), self._report(index), hints)
        return with_true_errors(np, method.settings, right, left)

    def _with_slopes(self, index: int, method: Method, right: Solution) -> Part:
        (family, settings), parameters, report = method, self._parameters, self._report(index)
        # With as many spare slots as states, the solve is dense.
        whole = [replace(settings, spare=family.dim)]
        for roomier in whole if family.dim <= DENSE_DIM else settings.roomier(family.dim):
            if cuts_a_level(right) and fits(family, roomier):
                method = method._replace(settings=roomier)
                right = solve_now(method, Point(parameters), report)
        left = None
        if settings.kind is Kind.GENERAL:
            left = solve_now(method, Point(parameters, transposed=True), report)
            right = with_true_errors(np, method.settings, right, left)
        levels, slots = right.levels, min(len(x.levels.values) for x in (right, left or right))
        slots = min(slots, max(_FEW_SLOTS, 1 << int(levels.held).bit_length()))
        values = levels.values[: levels.held]
        has_copies = (np.abs(values[:, None] - values) <= levels.tie).sum() > len(values)
        static = family, settings, self._request, slots, bool(has_copies)
        found = _compiled_slopes(*static, parameters, right, left)
        return _part(self._job, right, jax.device_get(found))

    def _solved(self, index: int, copies: int) -> Part:
        method = self._method(index, copies)
        _log.info("Krylov search in sector %d, of %d states", index, method.family.dim)
        right = self._right(index, method, copies)
        if self._request.order:
            return self._with_slopes(index, method, right)
        levels = right.levels
        if levels.converged:
            self._standings.add(Scaled(levels.values[: levels.held], levels.exponent), copies)
        return _part(self._job, right, None)

    def parts(self) -> list[Part]:
        job, indices = self._job, range(len(self._job.families))
        twins: list[int | None] = [None for _ in indices]
        if job.shortcuts and not job.vectors and not self._request.order:
            twins = [job.shortcuts.twin(n, self._parameters) for n in indices]
        found: list[Part] = []
        for index, twin in enumerate(twins):
            if twin is None:
                found.append(self._solved(index, 1 + twins.count(index)))
            else:
                free = found[twin].levels._replace(applications=np.zeros((), int))
                found.append(found[twin]._replace(levels=free))
        return found


def _part_traced(job: Job, index: int, parameters: Parameters, request: Request) -> Part:
    family = job.families[index]

    def solved(kind: Kind, running: Array) -> Part:
        method = job.method(family, kind)
        is_iterated = not method.settings.is_dense(family.dim)
        if kind is Kind.GENERAL and (request.order or is_iterated):
            right, left = _both_sides(method, parameters, running, bool(request.order))
        else:
            right, left = solve_traced(method, Point(parameters), running), None
        if not request.order:
            return _part(job, right, None)
        static = family, method.settings, request, len(right.levels.values), True
        return _part(job, right, slopes(*static, parameters, right, left))

    if (kind := job.kinds[index]) is not None:
        return solved(kind, jnp.array(True))
    # Under vmap both branches run, so each is told whether it is the one that counts.
    symmetric = family.symmetric_at(parameters)
    general = jax.jit(partial(solved, Kind.GENERAL))
    types = jax.eval_shape(general, ~symmetric)
    widened = partial(jax.tree.map, lambda like, x: jnp.asarray(x, like.dtype), types)
    return jax.lax.cond(
        symmetric,
        lambda: widened(solved(Kind.SYMMETRIC, symmetric)),
        lambda: widened(general(~symmetric)),
    )


@compiled(2)
def _evaluate_traced(job: Job, request: Request, parameters: Parameters) -> Levels:
    parts = [_part_traced(job, n, parameters, request) for n in range(len(job.families))]
    levels = merge(jnp, parts, job.settings, job.count)
    if not job.strict:
        return levels
    # A running program cannot raise, so a failed solve gives NaN.
    values, vectors, first, second = jax.tree.map(
        lambda x: jnp.where(levels.converged, x, np.nan * (1j if x.dtype.kind == "c" else 1)),
        (levels.values, levels.vectors, levels.first, levels.second),
    )
    return levels._replace(values=values, vectors=vectors, first=first, second=second)


def has_derivatives(levels: Levels) -> bool:
    """Whether every level that can have the derivatives that were asked for has them."""
    tables = [table.logarithm for table in (levels.first, levels.second) if table is not None]
    return all(np.isfinite(table[~levels.vanishing]).all() for table in tables)


def _raise_on_failure(job: Job, levels: Levels, parameters: Parameters) -> None:
    if not job.strict:
        return
    if not levels.converged:
        weights = [x for family in job.families for x in family.prepare(parameters, np).arrays]
        if not all(np.isfinite(x).all() for x in weights):
            raise InputError("the operator has a pole or overflows here: change u, μ or ξ")
        worst = levels.residuals.max()
        causes = "" if job.symmetric else "be too far from normal, be crowded in modulus, or "
        remedy = (
            f"the operator may {causes}cancel to rounding noise, so ask for fewer levels, move u "
            "or μ, or raise max_restarts or the tolerance"
        )
        raise ConvergenceError(
            f"the solve did not converge in {levels.applications} applications (largest residual "
            f"{worst:.1e})",
            f"{remedy}; tn.spectrum(..., strict=False) returns the result flagged",
        )
    if not has_derivatives(levels):
        raise ConvergenceError(
            "the derivatives did not converge, or a level has too many copies, or its copies split "
            "in another way along each angle",
            "ask for fewer levels, vary one angle at a time, or move away from this point",
        )


def evaluate(job: Job, parameters: Parameters, request: Request = NO_DERIVATIVES) -> Levels:
    """The levels at these parameters, with the derivatives of the request."""
    # Inside someone's jit even known parameters are staged, unless NumPy can do all the work.
    on_host = not request.order and all(runs_on_host(x, job.settings) for x in job.families)
    if is_traced(*parameters) or (not on_host and is_staging()):
        return _evaluate_traced(
            replace(job, start=None, report=None, shortcuts=None), request, tuple(parameters)
        )
    parameters = tuple(np.asarray(x)[()] for x in parameters)
    keep_freed_pages()
    # Threads of BLAS that wait for work would take the cores from those of `in_parallel`.
    is_long = max(x.dim for x in job.families) > DENSE_DIM
    with np.errstate(all="ignore"), one_blas_thread() if is_long else nullcontext():
        try:
            parts = _InTurn(job, parameters, request).parts()
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(f"LAPACK failed ({error})", "move u, μ or ξ a little") from None
        levels = merge(np, parts, job.settings, job.count)
        _raise_on_failure(job, levels, parameters)
    return levels
