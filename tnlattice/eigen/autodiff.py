"""Hand the perturbative derivatives to JAX.

The rule for a table of order n asks for the table of order n + 1, so one solve serves `grad`,
`jacfwd`, `jacrev` and `hessian`. Each tangent is a small matrix times dθ, which JAX can transpose.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from tnlattice._errors import InputError
from tnlattice.eigen.levels import Job, Levels, evaluate
from tnlattice.eigen.problem import Array
from tnlattice.eigen.solver import is_traced

# Called with the order of the derivatives before they are computed; it may refuse.
Guard = Callable[[int], None]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _table(
    job: Job, guard: Guard, active: tuple[int, ...], order: int, theta: Sequence[Array]
) -> Levels:
    return jax.tree.map(jnp.asarray, evaluate(job, theta, active, order))


def _zero_tangent(value: Array) -> Array:
    return np.zeros(value.shape, value.dtype if value.dtype.kind in "fc" else jax.dtypes.float0)


def _table_rule(
    job: Job, guard: Guard, active: tuple[int, ...], order: int, primals: Any, tangents: Any
) -> tuple[Levels, Levels]:
    (theta,), (changes,) = primals, tangents
    moving = [n for n, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    if not moving:
        levels = _table(job, guard, active, order, theta)
        return levels, jax.tree.map(_zero_tangent, levels)
    if order == 2:
        raise InputError("tn.spectrum has two derivatives: take finite differences for a third")
    if job.vectors:
        raise InputError("eigenvectors have no derivatives here: leave out vectors=True")
    guard(order + 1)
    union = tuple(sorted({*active, *moving}))
    higher: Any = _table(job, guard, union, order + 1, theta)

    def along_changes(table: Array) -> Array:
        return sum(table[..., union.index(n)] * changes[n] for n in moving)

    own = np.array([union.index(n) for n in active], dtype=int)
    levels = higher._replace(first=higher.first[..., own] if order else None, second=None)
    moved = jax.tree.map(_zero_tangent, levels)._replace(values=along_changes(higher.first))
    if order:
        moved = moved._replace(first=along_changes(higher.second[:, :, own]))
    return levels, moved


_table.defjvp(_table_rule, symbolic_zeros=True)


def leading_levels(job: Job, theta: Sequence[Array], guard: Guard) -> Levels:
    """The levels at θ, differentiable twice. NumPy arrays if nothing is traced."""
    return _table(job, guard, (), 0, tuple(theta)) if is_traced(theta) else evaluate(job, theta)
