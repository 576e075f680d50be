"""First and second derivatives of solved eigenvalues, by perturbation theory.

Nothing here passes through the Krylov steps. The rows of one degenerate level mean something
only in their mean, which the caller takes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg, gmres

from tnlattice.eigen.problem import ROUNDING, Array, Family, Solution

_SOLVE_TOLERANCE = 1e-11
_ACCEPTED_RESIDUAL = 1e-8


class Slopes(NamedTuple):
    """Derivatives of λ (index 0 of axis 1) and of ln λ (index 1); NaN where there are none."""

    first: Array  # [slot, 2, parameter]
    second: Array | None  # [slot, 2, parameter, parameter]


def _found(solution: Solution, symmetric: bool) -> Array:
    """The slots to differentiate. Without symmetry, a zero may sit in a Jordan block."""
    return (jnp.arange(len(solution.values)) < solution.count) & (
        symmetric | (solution.values != 0)
    )


def _dual_vectors(right: Solution, left: Solution | None) -> tuple[Solution, Array]:
    """Left vectors with l rᵀ = 1 on the found levels, and whether the two solves agree."""
    if left is None:
        return right, jnp.array(True)
    found, others_found = _found(right, False), _found(left, False)
    mixings = [jnp.eye(len(found)) if x.mixing is None else x.mixing for x in (left, right)]
    # Row by row, because one product would first copy a whole basis into another layout.
    overlaps = mixings[0] @ lax.map(lambda row: right.basis @ row, left.basis) @ mixings[1].T
    overlaps = jnp.where(found[:, None] & found, overlaps, jnp.diag(~found))
    distance = jnp.where(found, jnp.abs(right.values[:, None] - left.values), jnp.inf).min(axis=1)
    agree = (found == others_found).all() & (jnp.where(found, distance, 0) <= 100 * right.tie).all()
    duals = left._replace(mixing=jnp.linalg.solve(overlaps, mixings[0]))
    return duals, agree & left.converged


def _directional(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivatives along each parameter, on a new leading axis; holomorphic ones if complex."""

    def derivatives(point: Array) -> Array:
        directions = jnp.eye(len(point), dtype=point.dtype)
        return jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,))[1])(directions)

    return derivatives


def _resolve(
    matrix: Callable[[Array], Array], source: Array, size: Array, symmetric: bool
) -> Array:
    """Solve matrix(x) = source, or give NaN."""
    options = {"tol": 0.0, "atol": _SOLVE_TOLERANCE}
    size = jnp.where(size > 0, size, 1)
    if symmetric:
        # The matrix is definite, with either sign, and conjugate gradients need it positive.
        sign = jnp.where(source @ matrix(source) < 0, -1, 1)
        answer, _ = cg(lambda x: sign * matrix(x), sign * source / size, maxiter=5000, **options)
    else:
        answer, _ = gmres(
            matrix, source / size, restart=20, maxiter=200, solve_method="incremental", **options
        )
    error = jnp.linalg.norm(matrix(answer) - source / size)
    return jnp.where(error <= _ACCEPTED_RESIDUAL, answer * size, jnp.nan)


def slopes(
    family: Family,
    active: tuple[int, ...],
    order: int,
    theta: Sequence[Array],
    right: Solution,
    left: Solution | None,
) -> Slopes:
    """Differentiate in the entries `active` of θ. `left` solves the transpose, unless symmetric."""
    duals, agree = _dual_vectors(right, left)
    values, slots = right.values, len(right.values)
    dtype = jnp.result_type(*theta) if order == 1 else values.dtype
    found = _found(right, left is None)
    point = jnp.array([theta[n] for n in active], dtype)

    def prepared(point: Array) -> Any:
        moved = [point[active.index(n)] if n in active else x for n, x in enumerate(theta)]
        return jax.tree.map(lambda x: jnp.asarray(x, dtype), family.prepare(moved, jnp))

    def flat_weights(point: Array) -> Array:
        return ravel_pytree(prepared(point))[0]

    weights, unflatten = ravel_pytree(prepared(point))
    tangents = _directional(flat_weights)(point)

    def apply(weights: Array, vector: Array) -> Array:
        return family.apply(unflatten(weights), vector, jnp)

    def pullback(weights: Array, dual: Array, vector: Array) -> Array:
        """∂(l A r)/∂weights: one reverse pass serves all parameters."""
        return jax.vjp(lambda x: apply(x, vector), weights)[1](dual)[0]

    def per_level(function: Callable[[Any], Any]) -> Any:
        empty = jax.tree.map(
            lambda x: jnp.zeros((slots, *x.shape), x.dtype), jax.eval_shape(function, 0)
        )

        def store(slot: Any, table: Any) -> Any:
            return jax.tree.map(lambda rows, row: rows.at[slot].set(row), table, function(slot))

        return lax.fori_loop(0, found.sum(), store, empty)

    def first_order(slot: Any) -> Array:
        dual, vector = duals.vectors(slot), right.vectors(slot)
        if vector.dtype == dtype:
            return tangents @ pullback(weights, dual, vector)

        # A real matrix takes the real and imaginary parts in turn, in half the memory.
        def term(imaginary: Array) -> Array:
            parts = [jnp.where(imaginary[n], x.imag, x.real) for n, x in enumerate((dual, vector))]
            return tangents @ pullback(weights, *parts)

        return jnp.array([1, 1j, 1j, -1]) @ lax.map(
            term, jnp.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        )

    # A zero eigenvalue has an infinite energy, which must not spoil the other levels' gradients.
    inverse = jnp.where(jnp.abs(values) > ROUNDING * jnp.abs(values).max(), 1 / values, 0)
    last = jnp.abs(values - values[right.count - 1]) <= right.tie
    spoilt = jnp.where(agree & found & (right.complete | ~last), 0, jnp.nan)
    first = per_level(first_order) + spoilt[:, None]
    first = jnp.stack([first, first * inverse[:, None]], axis=1)
    if order == 1:
        return Slopes(first, None)

    curvatures = _directional(_directional(flat_weights))(point)

    def shares(vector: Array) -> Array:
        return jnp.where(found, duals.overlaps(vector), 0)

    def second_order(slot: Any) -> tuple[Array, Array]:
        value, vector, dual = values[slot], right.vectors(slot), duals.vectors(slot)
        same = jnp.abs(values - value) <= right.tie
        scale = jnp.abs(values).max()

        def shifted(x: Array) -> Array:
            """(λ − A)/scale away from the found levels, and harmless on them."""
            image = (value * x - apply(weights, x)) / scale
            return image + right.combined(shares(jnp.where(value.real < 0, -x, x) - image))

        def response(tangent: Array) -> tuple[Array, Array, Array]:
            source = jax.jvp(lambda x: apply(x, vector), (weights,), (tangent,))[1]
            parts = shares(source)
            near = right.combined(jnp.where(same, 0, parts / jnp.where(same, 1, value - values)))
            far = _resolve(
                shifted, source - right.combined(parts), jnp.linalg.norm(source), left is None
            )
            # A is a product of its weights, so they mix too; symmetrising doubles that term.
            plain, moved = jax.jvp(
                lambda x, r: pullback(x, dual, r),
                (weights, vector),
                (tangent / 2, near + far / scale),
            )
            return tangents @ moved, curvatures @ plain, parts * same

        cross, curved, splitting = lax.map(response, tangents)
        return curved[0] + cross + cross.T, splitting

    second, splitting = per_level(second_order)
    second = second + spoilt[:, None, None]
    # The mean of ln λ over a level that splits feels the square of the splitting.
    squares = jnp.einsum("jai,ibj->iab", splitting, splitting)
    inverse = inverse[:, None, None]
    return Slopes(first, jnp.stack([second, second * inverse - squares * inverse**2], axis=1))
