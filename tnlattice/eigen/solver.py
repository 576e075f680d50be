"""Solve one matrix: densely, on the host, from the host on the device, or inside a trace."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tnlattice._runtime import current_device
from tnlattice.eigen.backends import Backend, Device, Host
from tnlattice.eigen.problem import Array, Family, Settings, Solution
from tnlattice.eigen.restarts import State, capacity, cycle, goes_on, initial_state
from tnlattice.eigen.ritz import ritz_pairs, sensitivities, separate_copies, tie_width, wanted

Report = Callable[[int], None]

# Up to these dimensions NumPy has finished before the device program would have compiled.
HOST_DIM = {"cpu": 100_000}
_HOST_DIM_ELSEWHERE = 4096
_DENSE_RESCUE = 1500
# An eigenvalue whose estimated error passes this many tolerances does not count as converged.
_ILL_CONDITIONED = 1000


def is_traced(theta: Sequence[Array]) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in theta)


def _dtype(theta: Sequence[Array]) -> type:
    return complex if any(x.dtype.kind == "c" for x in theta) else float


def entries_needed(family: Family, settings: Settings) -> float:
    """The peak number of entries, of the matrix's own type, that a solve holds."""
    dim, (work, tables) = float(family.dim), family.workspace()
    if settings.is_dense(family.dim):
        return dim * (work + (6 if settings.symmetric else 16) * dim) + tables
    rows = sum(settings.basis(family.dim))
    return dim * (rows + 3) + work * (1 if settings.symmetric else 2) + tables + 10.0 * rows**2


def _judged(xp: Any, solution: Solution, bound: Array, conditions: Array | None) -> Solution:
    """Check the measured residuals, and what they are worth if the matrix is far from normal."""
    values, found = solution.values, xp.arange(len(solution.values)) < solution.count
    good = solution.residuals <= bound
    if conditions is not None:
        scale = xp.abs(values).max()
        doubt = conditions * xp.maximum(solution.residuals, 1e-16 * scale)
        # Rounding scatters the zeros of a Jordan block far beyond its own size.
        null = (xp.abs(values) <= 100 * doubt) & (xp.abs(values) <= 1e-4 * scale)
        good = good & (null | (doubt <= _ILL_CONDITIONED * bound))
        values = xp.where(null, 0, values)
    return solution._replace(values=values, converged=solution.converged & (good | ~found).all())


def _dense(
    backend: Backend, family: Family, settings: Settings, weights: Any, dtype: type
) -> Solution:
    xp, dim = backend.xp, family.dim
    matrix = family.apply(weights, xp.eye(dim, dtype=dtype), xp)
    ritz, conditions = ritz_pairs(xp, matrix, xp.ones(dim, bool), settings), None
    count, bound = wanted(xp, ritz, settings, dim)
    if not settings.symmetric:
        ritz = separate_copies(xp, matrix, ritz, bound)
        conditions = sensitivities(xp, ritz)
    residuals = xp.linalg.norm(matrix @ ritz.vectors - ritz.vectors * ritz.values, axis=0)
    finite, tie = xp.isfinite(matrix).all(), tie_width(bound)
    solution = Solution(
        ritz.values, residuals, count, finite, np.True_, tie, dim, ritz.vectors.T, None
    )
    return _judged(xp, solution, bound, conditions)


def _finish(
    backend: Backend, family: Family, settings: Settings, weights: Any, state: State
) -> Solution:
    """Read off the eigenpairs, and measure their residuals with the operator itself."""
    xp, basis, progress = backend.xp, state.factorisation, state.progress
    slots = len(basis.kept)
    values, mixing, conditions = xp.diagonal(basis.projected), None, None
    if not settings.symmetric:
        ritz = ritz_pairs(xp, basis.projected, xp.arange(slots) < state.count, settings)
        ritz = separate_copies(xp, basis.projected, ritz, state.bound)
        values, mixing, conditions = ritz.values, ritz.vectors.T, sensitivities(xp, ritz)
    solution = Solution(
        values,
        None,
        state.count,
        progress.done,
        state.count < capacity(settings, family.dim),
        tie_width(state.bound),
        progress.applications + state.count,
        basis.kept,
        mixing,
    )

    def measure(slot: Any, residuals: Array) -> Array:
        vector = solution.vectors(slot)
        error = family.apply(weights, vector, xp) - values[slot] * vector
        return backend.put(residuals, slot, xp.sqrt((error.conj() @ error).real))

    residuals = backend.loop(state.count, measure, xp.zeros(slots))
    residuals = xp.where(progress.finite, residuals, np.nan)
    return _judged(xp, solution._replace(residuals=residuals), state.bound, conditions)


def _cycle(
    backend: Backend, family: Family, settings: Settings, weights: Any, state: State
) -> State:
    return cycle(backend, lambda vector: family.apply(weights, vector, backend.xp), state, settings)


_compiled_start = jax.jit(partial(initial_state, Device), static_argnums=(0, 1, 2))
compiled_cycle = jax.jit(partial(_cycle, Device), static_argnums=(0, 1), donate_argnums=3)
_compiled_dense = jax.jit(partial(_dense, Device), static_argnums=(0, 1, 3))


@partial(jax.jit, static_argnums=(0, 1))
def _compiled_finish(family: Family, settings: Settings, weights: Any, state: State) -> Solution:
    # Returning the basis would copy it.
    return _finish(Device, family, settings, weights, state)._replace(basis=None)


def solve_traced(
    family: Family,
    settings: Settings,
    theta: Sequence[Array],
    transposed: bool = False,
    active: Any = True,
) -> Solution:
    """The whole solve as one JAX program. It takes no steps unless `active`."""
    weights, dtype = family.prepare(theta, jnp, transposed), _dtype(theta)
    settings = replace(settings, lockstep=True)
    if settings.is_dense(family.dim):
        return _dense(Device, family, settings, weights, dtype)
    empty = initial_state(Device, family.dim, dtype, settings, None)
    # Rows that depend on θ are allocated when this solve starts, and not when the program does.
    basis, zero = empty.factorisation, 0 * theta[0].real
    basis = basis._replace(kept=basis.kept + zero, fresh=basis.fresh + zero)
    state = jax.lax.while_loop(
        lambda state: goes_on(state.progress, settings) & active,
        partial(_cycle, Device, family, settings, weights),
        empty._replace(factorisation=basis),
    )
    return _finish(Device, family, settings, weights, state)


def _reaches_zeros(settings: Settings, state: State) -> bool:
    """Zeros in Jordan blocks come out differently each time, so Arnoldi never settles on them."""
    if settings.symmetric or state.locked[0] == -np.inf or state.progress.done:
        return False
    return state.locked[state.locked > -np.inf].min() < 1e-4 * state.locked[0]


def runs_on_host(family: Family) -> bool:
    return family.dim <= HOST_DIM.get(current_device().platform, _HOST_DIM_ELSEWHERE)


@np.errstate(all="ignore")  # an overflow is reported through `converged`
def solve_now(
    family: Family,
    settings: Settings,
    theta: Sequence[Array],
    transposed: bool = False,
    start: Array | None = None,
    report: Report | None = None,
) -> Solution:
    """Solve at known θ. The host runs the restarts, so it can report and be interrupted."""
    weights, dtype = family.prepare(theta, np, transposed), _dtype(theta)
    on_host = runs_on_host(family)
    if start is not None and dtype is float:
        start = start.real + start.imag
    if settings.is_dense(family.dim):
        return (partial(_dense, Host) if on_host else _compiled_dense)(
            family, settings, weights, dtype
        )
    if on_host:
        advance: Any = partial(_cycle, Host)
        state = initial_state(Host, family.dim, dtype, settings, start)
    else:
        weights, advance = jax.device_put(weights), compiled_cycle
        state = _compiled_start(family.dim, dtype, settings, start)
    while goes_on(progress := jax.device_get(state.progress), settings):
        if report:
            report(int(progress.settled))
        state = advance(family, settings, weights, state)
        if on_host and family.dim <= _DENSE_RESCUE and _reaches_zeros(settings, state):
            return _dense(Host, family, settings, weights, dtype)
    if on_host:
        return _finish(Host, family, settings, weights, state)
    kept = state.factorisation.kept
    state = state._replace(factorisation=state.factorisation._replace(fresh=None, ahead=None))
    return jax.device_get(_compiled_finish(family, settings, weights, state))._replace(basis=kept)
