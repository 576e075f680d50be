"""First and second derivatives of solved eigenvalues, by perturbation theory.

Nothing here passes through the Krylov steps. The rows of one degenerate level mean something
only in their mean, which the caller takes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg, gmres

from tnlattice._arrays import Array, times_power_of_two
from tnlattice._matrices import Family, Kind, Parameters, Weights
from tnlattice.solvers.krylov.problem import ROUNDING, Eigenvalues, Eigenvectors, Solution

_SOLVE_TOLERANCE = 1e-11
_ACCEPTED_RESIDUAL = 1e-8

Table = TypeVar("Table")


class Values(NamedTuple):
    """Eigenvalues and their logarithms, or a derivative of each. The level is the first axis."""

    eigenvalue: Array
    logarithm: Array


class Request(NamedTuple):
    """Derivatives up to this order, in the parameters at these places."""

    order: int = 0
    places: tuple[int, ...] = ()


class Slopes(NamedTuple):
    """NaN where there is no derivative. Those of an eigenvalue are in its own units."""

    first: Values  # [slot, parameter]
    second: Values | None  # [slot, parameter, parameter]


def _differentiable(levels: Eigenvalues, kind: Kind) -> Array:
    """Without symmetry, a zero may sit in a Jordan block."""
    found = jnp.arange(len(levels.values)) < levels.held
    return found if kind is Kind.SYMMETRIC else found & (levels.values != 0)


def _same_levels(right: Eigenvalues, left: Eigenvalues) -> Array:
    """Whether the solve of the transpose found what the solve of the matrix did."""
    found, others_found = (_differentiable(x, Kind.GENERAL) for x in (right, left))
    others = times_power_of_two(left.values, left.exponent - right.exponent, jnp)
    distance = jnp.where(found, jnp.abs(right.values[:, None] - others), jnp.inf).min(axis=1)
    close = (jnp.where(found, distance, 0) <= 100 * right.tie).all()
    return close & (found == others_found).all() & left.converged


def _resized(solution: Solution, slots: int) -> Solution:
    """A dense second try has more slots than an iteration, and the two sides must match."""
    levels, (basis, mixing) = solution
    mixing = jnp.eye(len(basis)) if mixing is None else mixing
    levels = levels._replace(values=levels.values[:slots])
    return Solution(levels, Eigenvectors(basis, mixing[:slots]))


def _duals(right: Solution, left: Solution, found: Array) -> Eigenvectors:
    """Left vectors with l rᵀ = 1 on the found levels."""
    ours, theirs = (_resized(x, len(found)).vectors for x in (right, left))
    assert ours.mixing is not None and theirs.mixing is not None
    # Row by row, because one product would first copy a whole basis into another layout.
    overlaps = theirs.mixing @ lax.map(lambda row: ours.basis @ row, theirs.basis) @ ours.mixing.T
    overlaps = jnp.where(found[:, None] & found, overlaps, jnp.diag(~found))
    return theirs._replace(mixing=jnp.linalg.solve(overlaps, theirs.mixing))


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


class _Matrix:
    """A family near one point, with its weights as one flat vector, in the units of a solve."""

    def __init__(
        self,
        family: Family,
        parameters: Parameters,
        places: Sequence[int],
        dtype: jnp.dtype,
        exponent: Array,
    ) -> None:
        def prepared(point: Array) -> Weights:
            moved = [point[places.index(n)] if n in places else x for n, x in enumerate(parameters)]
            weights = family.prepare(moved, jnp)
            return weights._replace(arrays=[jnp.asarray(x, dtype) for x in weights.arrays])

        self.family, self.point = family, jnp.array([parameters[n] for n in places], dtype)
        self.flat_weights = lambda point: ravel_pytree(prepared(point).arrays)[0]
        here = prepared(self.point)
        self.weights, self._unflatten = ravel_pytree(here.arrays)
        # NumPy and JAX may round a weight to either side of a power of two.
        self._units = 2.0 ** (here.exponent - exponent)
        self.tangents = _directional(self.flat_weights)(self.point)

    def apply(self, weights: Array, vector: Array) -> Array:
        return self._units * self.family.apply(self._unflatten(jnp.asarray(weights)), vector, jnp)

    def pullback(self, weights: Array, dual: Array, vector: Array) -> Array:
        """∂(l A r)/∂weights: one reverse pass serves all parameters."""
        return jax.vjp(lambda x: self.apply(x, vector), weights)[1](dual)[0]


class _Pairs(NamedTuple):
    levels: Eigenvalues
    right: Eigenvectors
    duals: Eigenvectors
    found: Array

    def per_level(self, function: Callable[[Array], Table]) -> Table:
        """A table with a row for each slot, of which only the found ones are computed."""
        shapes = jax.eval_shape(function, 0)
        empty = jax.tree.map(lambda x: jnp.zeros((len(self.found), *x.shape), x.dtype), shapes)

        def store(slot: Array, table: Table) -> Table:
            return jax.tree.map(lambda rows, row: rows.at[slot].set(row), table, function(slot))

        last = jnp.where(self.found, jnp.arange(len(self.found)), -1).max()
        return lax.fori_loop(0, last + 1, store, empty)

    def shares(self, vector: Array) -> Array:
        return jnp.where(self.found, self.duals.overlaps(vector), 0)


def _first_order(matrix: _Matrix, pairs: _Pairs, slot: Array) -> Array:
    dual, vector = pairs.duals.rows(slot), pairs.right.rows(slot)
    if vector.dtype == matrix.weights.dtype:
        return matrix.tangents @ matrix.pullback(matrix.weights, dual, vector)

    # A real matrix takes the real and imaginary parts in turn, in half the memory.
    def term(imaginary: Array) -> Array:
        parts = [jnp.where(imaginary[n], x.imag, x.real) for n, x in enumerate((dual, vector))]
        return matrix.tangents @ matrix.pullback(matrix.weights, *parts)

    terms = lax.map(term, jnp.array([[0, 0], [0, 1], [1, 0], [1, 1]]))
    return jnp.array([1, 1j, 1j, -1]) @ terms


def _second_order(
    matrix: _Matrix, curvatures: Array, pairs: _Pairs, symmetric: bool, slot: Array
) -> tuple[Array, Array]:
    """The second derivatives of one level, and how each parameter splits it from its copies."""
    values, weights = pairs.levels.values, matrix.weights
    value, vector, dual = values[slot], pairs.right.rows(slot), pairs.duals.rows(slot)
    same, scale = jnp.abs(values - value) <= pairs.levels.tie, jnp.abs(values).max()

    def shifted(x: Array) -> Array:
        """(λ − A)/scale away from the found levels, and harmless on them."""
        image = (value * x - matrix.apply(weights, x)) / scale
        return image + pairs.right.combined(pairs.shares(jnp.where(value.real < 0, -x, x) - image))

    def response(tangent: Array) -> tuple[Array, Array, Array]:
        source = jax.jvp(lambda x: matrix.apply(x, vector), (weights,), (tangent,))[1]
        parts = pairs.shares(source)
        near = pairs.right.combined(jnp.where(same, 0, parts / jnp.where(same, 1, value - values)))
        rest = source - pairs.right.combined(parts)
        far = _resolve(shifted, rest, jnp.linalg.norm(source), symmetric)
        # A is a product of its weights, so they mix too; symmetrising doubles that term.
        plain, moved = jax.jvp(
            lambda x, r: matrix.pullback(x, dual, r),
            (weights, vector),
            (tangent / 2, near + far / scale),
        )
        return matrix.tangents @ moved, curvatures @ plain, parts * same

    cross, curved, splitting = lax.map(response, matrix.tangents)
    return curved[0] + cross + cross.T, splitting


def _paired_up(kind: Kind, right: Solution, left: Solution | None) -> tuple[_Pairs, Array]:
    """Both sides' vectors, and whether they belong together."""
    found = _differentiable(right.levels, kind)
    if kind is Kind.SYMMETRIC:
        return _Pairs(right.levels, right.vectors, right.vectors, found), jnp.array(True)
    if left is None:  # the left vectors of a normal matrix are the conjugates of the right ones
        left = right._replace(vectors=jax.tree.map(jnp.conj, right.vectors))
    if len(left.levels.values) != len(found):
        slots = min(len(left.levels.values), len(found))
        right, left = _resized(right, slots), _resized(left, slots)
        found = found[:slots]
    agree = _same_levels(right.levels, left.levels) & (right.levels.held <= len(found))
    return _Pairs(right.levels, right.vectors, _duals(right, left, found), found), agree


def slopes(
    family: Family,
    kind: Kind,
    request: Request,
    parameters: Parameters,
    right: Solution,
    left: Solution | None,
) -> Slopes:
    """`left` solves the transpose, which only a general matrix needs."""
    pairs, agree = _paired_up(kind, right, left)
    levels, values = pairs.levels, pairs.levels.values
    dtype = jnp.result_type(*parameters) if request.order == 1 else values.dtype
    matrix = _Matrix(family, parameters, request.places, dtype, levels.exponent)
    is_last = jnp.abs(values - values[levels.held - 1]) <= levels.tie
    defined = agree & pairs.found & (levels.complete | ~is_last)

    def table(plain: Array, logarithmic: Array) -> Values:
        """With NaN for the levels that have none, and a row for each slot of the solve."""
        extra = [(0, len(right.levels.values) - len(values))] + [(0, 0)] * (plain.ndim - 1)
        known = [jnp.where(defined, x.T, jnp.nan).T for x in (plain, logarithmic)]
        return Values(*(jnp.pad(x, extra) for x in known))

    # The infinite energy of a symmetric matrix's zero eigenvalue gets the derivative 0.
    inverse = jnp.where(jnp.abs(values) > ROUNDING * jnp.abs(values).max(), 1 / values, 0)
    first = pairs.per_level(lambda slot: _first_order(matrix, pairs, slot))
    first_table = table(first, first * inverse[:, None])
    if request.order == 1:
        return Slopes(first_table, None)

    curvatures = _directional(_directional(matrix.flat_weights))(matrix.point)
    second, splitting = pairs.per_level(
        lambda slot: _second_order(matrix, curvatures, pairs, kind is Kind.SYMMETRIC, slot)
    )
    # The mean of ln λ over a level that splits feels the square of the splitting.
    squares = jnp.einsum("jai,ibj->iab", splitting, splitting)
    inverse = inverse[:, None, None]
    return Slopes(first_table, table(second, second * inverse - squares * inverse**2))
