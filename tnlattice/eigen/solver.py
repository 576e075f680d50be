"""Solve one matrix: densely, on the host, from the host on the device, or inside a trace."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tnlattice._runtime import current_device
from tnlattice.eigen.backends import Backend, Device, Host
from tnlattice.eigen.problem import Array, Family, Settings, Solution
from tnlattice.eigen.restarts import State, capacity, cycle, goes_on, initial_state
from tnlattice.eigen.ritz import ritz_pairs, separate_copies, tie_width, wanted

Report = Callable[[int], None]

# Up to these dimensions NumPy has finished before the device program would have compiled.
HOST_DIM = {"cpu": 100_000}
_HOST_DIM_ELSEWHERE = 4096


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


def _dense(backend: Backend, family: Family, settings: Settings, weights: Any, dtype: type) -> Solution:
    xp, dim = backend.xp, family.dim
    matrix = family.apply(weights, xp.eye(dim, dtype=dtype), xp)
    ritz = ritz_pairs(xp, matrix, xp.ones(dim, bool), settings)
    count, bound = wanted(xp, ritz, settings, dim)
    vectors = ritz.vectors if settings.symmetric else separate_copies(xp, ritz, tie_width(bound))
    residuals = xp.linalg.norm(matrix @ vectors - vectors * ritz.values, axis=0)
    good = (xp.where(xp.arange(dim) < count, residuals, 0) <= bound).all() & xp.isfinite(matrix).all()
    return Solution(ritz.values, residuals, count, good, np.True_, tie_width(bound), dim, vectors.T, None)


def _finish(backend: Backend, family: Family, settings: Settings, weights: Any, state: State) -> Solution:
    """Read off the eigenpairs, and measure their residuals with the operator itself."""
    xp, basis = backend.xp, state.factorisation
    tie, slots = tie_width(state.bound), len(basis.kept)
    values, mixing = xp.diagonal(basis.projected), None
    if not settings.symmetric:
        ritz = ritz_pairs(xp, basis.projected, xp.arange(slots) < state.count, settings)
        values, mixing = ritz.values, separate_copies(xp, ritz, tie).T
    steps = state.progress.cycles * settings.basis(family.dim)[1] + state.count
    complete = state.count < capacity(settings, family.dim)
    solution = Solution(values, None, state.count, None, complete, tie, steps, basis.kept, mixing)

    def measure(slot: Any, residuals: Array) -> Array:
        vector = solution.vectors(slot)
        error = family.apply(weights, vector, xp) - values[slot] * vector
        return backend.put(residuals, slot, xp.sqrt((error.conj() @ error).real))

    residuals = backend.loop(state.count, measure, xp.zeros(slots))
    good = state.progress.done & (residuals <= state.bound).all()
    return solution._replace(residuals=residuals, converged=good)


def _cycle(backend: Backend, family: Family, settings: Settings, weights: Any, state: State) -> State:
    return cycle(backend, lambda vector: family.apply(weights, vector, backend.xp), state, settings)


_compiled_start = jax.jit(partial(initial_state, Device), static_argnums=(0, 1, 2))
compiled_cycle = jax.jit(partial(_cycle, Device), static_argnums=(0, 1), donate_argnums=3)
_compiled_dense = jax.jit(partial(_dense, Device), static_argnums=(0, 1, 3))


@partial(jax.jit, static_argnums=(0, 1))
def _compiled_finish(family: Family, settings: Settings, weights: Any, state: State) -> Solution:
    # Returning the basis would copy it.
    return _finish(Device, family, settings, weights, state)._replace(basis=None)


def solve_traced(
    family: Family, settings: Settings, theta: Sequence[Array], transposed: bool = False, active: Any = True
) -> Solution:
    """The whole solve as one JAX program. It takes no steps unless `active`."""
    weights, dtype = family.prepare(theta, jnp, transposed), _dtype(theta)
    if settings.is_dense(family.dim):
        return _dense(Device, family, settings, weights, dtype)
    state = jax.lax.while_loop(
        lambda state: goes_on(state.progress, settings) & active,
        partial(_cycle, Device, family, settings, weights),
        initial_state(Device, family.dim, dtype, settings, None),
    )
    return _finish(Device, family, settings, weights, state)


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
        return (partial(_dense, Host) if on_host else _compiled_dense)(family, settings, weights, dtype)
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
    if on_host:
        return _finish(Host, family, settings, weights, state)
    kept = state.factorisation.kept
    state = state._replace(factorisation=state.factorisation._replace(fresh=None, ahead=None))
    return jax.device_get(_compiled_finish(family, settings, weights, state))._replace(basis=kept)
