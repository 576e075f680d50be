"""Hand the host's levels to JAX: a callback under `jit` and `vmap`, and a rule for derivatives.

The rule for a table of order n asks for the table of order n + 1, so one solve serves `grad`,
`jacfwd`, `jacrev` and `hessian`.
"""

import logging
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from tnlattice._arrays import Array, is_traced, zero_tangent
from tnlattice._errors import Error, InputError
from tnlattice._matrices import Parameters
from tnlattice.solvers.protocol import DeclinedError
from tnlattice.solvers.tba.free_energy import Jet
from tnlattice.solvers.tba.levels import Levels, Request

# The levels at known angles.
Host = Callable[[Request, Parameters], Levels]
_log = logging.getLogger(__name__)


def _unknown(count: int, angles: int) -> Levels:
    def jet(*shape: int) -> Jet:
        return Jet(*(np.full(shape + (angles,) * n, complex(np.nan, np.nan)) for n in range(3)))

    nothing = np.full(count, np.nan)
    return Levels(
        jet(), jet(count), jet(count), np.ones(count, int), nothing, nothing, np.zeros(count, int)
    )


def _at_every_point(host: Host, request: Request, *arrays: Array) -> Levels:
    """Under `vmap` each angle has an axis for each batch. Neighbours are solved in turn."""
    points = np.stack([np.asarray(x).ravel() for x in arrays], axis=1) + 0j
    found = [_unknown(request.levels, len(arrays))] * len(points)
    for n in np.lexsort([*points.imag.T, *points.real.T]):
        try:
            found[n] = host(request, points[n].tolist())
        except (DeclinedError, Error) as error:  # a running program cannot raise
            _log.info("returning NaN: %s", error)
    shape = np.shape(arrays[0])
    return jax.tree.map(lambda *x: np.reshape(x, shape + np.shape(x[0])), *found)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _table(host: Host, request: Request, parameters: Parameters) -> Levels:
    if not is_traced(*parameters):
        return jax.tree.map(jnp.asarray, host(request, [np.asarray(x) for x in parameters]))
    shapes = _unknown(request.levels, len(parameters))
    callback = partial(_at_every_point, host, request)
    return jax.pure_callback(callback, shapes, *parameters, vmap_method="broadcast_all")


def _table_rule(
    host: Host, request: Request, primals: tuple[Parameters], tangents: tuple[Sequence[Array]]
) -> tuple[Levels, Levels]:
    (parameters,), (changes,) = primals, tangents
    moving = [n for n, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    if request.order == 2 and moving:
        raise InputError("tn.spectrum has two derivatives: take finite differences for a third")
    places = tuple(sorted({*request.places, *moving}))
    higher = request._replace(order=request.order + bool(moving), places=places)
    table = _table(host, higher, parameters)
    still = jax.tree.map(zero_tangent, table)

    def moved(jet: Jet, zero: Jet) -> Jet:
        value = sum((jet.first[..., n] * changes[n] for n in moving), zero.value)
        first = sum((jet.second[..., n] * changes[n] for n in moving if request.order), zero.first)
        return Jet(value, first, zero.second)

    return table, still._replace(
        common=moved(table.common, still.common),
        own=moved(table.own, still.own),
        spread=moved(table.spread, still.spread),
    )


_table.defjvp(_table_rule, symbolic_zeros=True)


def traced_levels(host: Host, count: int, parameters: Parameters) -> Levels:
    """Differentiable twice. Under `jit` or `vmap`, a point that fails is NaN."""
    return _table(host, Request(count), tuple(parameters))
