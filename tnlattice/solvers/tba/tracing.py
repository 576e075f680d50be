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
from jax.custom_batching import custom_vmap

from tnlattice._arrays import Array, is_traced
from tnlattice._errors import InputError
from tnlattice._matrices import Parameters
from tnlattice._rules import Changes, Rules, with_rules
from tnlattice.machine.compiling import compiled
from tnlattice.solvers.tba.answer import Answer
from tnlattice.solvers.tba.levels import Failure, Request
from tnlattice.solvers.tba.problem.factors import Jet

# The levels at points of known angles. It may use a device unless it is told that it is a callback.
Host = Callable[[Request, list[Parameters], bool], list[Answer | Failure]]
_log = logging.getLogger(__name__)


def _at_every_point(host: Host, request: Request, is_callback: bool, *arrays: Array) -> Answer:
    """Under `vmap` each angle has an axis for each batch. Neighbours are solved in turn."""
    points = np.stack([np.asarray(x).ravel() for x in arrays], axis=1) + 0j
    order = np.lexsort([*points.imag.T[::-1], *points.real.T[::-1]])
    like, shape = Answer.unknown(request.levels, len(arrays)), np.shape(arrays[0])
    found = [like] * len(points)
    for n, levels in zip(order, host(request, points[order].tolist(), is_callback), strict=True):
        if isinstance(levels, Answer):
            found[n] = levels
        else:  # a running program cannot raise
            _log.info("returning NaN: %s", levels)
    return jax.tree.map(lambda x, *y: np.array(y, x.dtype).reshape(shape + x.shape), like, *found)


def _batch_table(host: Host, request: Request, *arrays: Array) -> Answer:
    """JAX inside a callback can deadlock, so only a `vmap` outside `jit` may use the device."""
    if not is_traced(*arrays):
        return jax.tree.map(jax.device_put, _at_every_point(host, request, False, *arrays))
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(arrays[0].shape + x.shape, x.dtype),
        Answer.unknown(request.levels, len(arrays)),
    )

    @custom_vmap
    def called_back(*arrays: Array) -> Answer:
        return jax.pure_callback(partial(_at_every_point, host, request, True), shapes, *arrays)

    @called_back.def_vmap
    def _(count: int, are_batched: Sequence[bool], *arrays: Array) -> tuple[Answer, Answer]:
        pairs = zip(arrays, are_batched, strict=True)
        whole = [
            x if is_batched else jnp.broadcast_to(x, (count, *x.shape)) for x, is_batched in pairs
        ]
        return _batch_table(host, request, *whole), jax.tree.map(lambda _: True, shapes)

    return called_back(*arrays)


def _solved(host: Host, request: Request, parameters: Parameters) -> Answer:
    if is_traced(*parameters):
        return _batch_table(host, request, *map(jnp.asarray, parameters))
    (levels,) = host(request, [[np.asarray(x) for x in parameters]], False)
    if not isinstance(levels, Answer):
        raise levels
    return jax.tree.map(jax.device_put, levels)


@compiled(2)
def _changed(
    places: Sequence[int], order: int, jets: Sequence[Jet], changes: Parameters
) -> list[list[Array]]:
    """Of each table up to this order. One program compiles sooner than its operations would."""

    def change(own: Array, rates: Array) -> Array:
        total = rates[..., np.array(places, int)] @ jnp.array(changes, complex)
        return total if own.dtype.kind == "c" else total.real

    return [[change(*x[n : n + 2]) for n in range(order + 1)] for x in jets]


def _with_change(
    host: Host, request: Request, parameters: Parameters, changes: Changes
) -> tuple[Answer, Answer]:
    if request.order == 2:
        raise InputError("tn.spectrum has two derivatives: take finite differences for a third")
    moving, places = list(changes), tuple(sorted({*request.places, *changes}))
    table = traced_levels(
        host, request._replace(order=request.order + 1, places=places), parameters
    )
    still = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), table)
    own = _changed(tuple(moving), request.order, table.jets, [changes[n] for n in moving])
    return table, still._replace(
        jets=tuple(Jet(*x, *y[len(x) :]) for x, y in zip(own, still.jets, strict=True))
    )


def traced_levels(host: Host, request: Request, parameters: Parameters) -> Answer:
    """Differentiable twice. Under `jit` or `vmap`, a point that fails is NaN."""
    rules = Rules(partial(_solved, host, request), partial(_with_change, host, request))
    return with_rules(rules, parameters)
