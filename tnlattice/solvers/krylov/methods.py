"""The four methods, written once for NumPy and JAX: dense, Lanczos, Arnoldi, and Lanczos on A†A.

A normal matrix whose levels crowd in modulus, all round the circle, defeats Arnoldi. A†A has the
same eigenvectors and the squared moduli, in a line. Once its leading vectors are known, the matrix
itself is diagonalised among them. The measured residuals show that they span an invariant subspace,
and no eigenvalue outside it can exceed the next singular value.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array, Namespace
from tnlattice._matrices import Family, Parameters, Weights
from tnlattice.solvers.krylov.backends import Backend, Index, length
from tnlattice.solvers.krylov.problem import Eigenvalues, Eigenvectors, Settings, Solution
from tnlattice.solvers.krylov.restarts import Progress, State, cycle
from tnlattice.solvers.krylov.ritz import Ritz, Selection, polished, ritz_pairs, wanted

# An eigenvalue whose estimated error passes this many bounds does not count as converged.
_ILL_CONDITIONED = 1000


class Method(NamedTuple):
    """The static side of a solve. Equal methods share compiled programs."""

    family: Family
    settings: Settings
    transposed: bool = False


class Operands(NamedTuple):
    weights: Weights
    reverse: Weights | None  # of the transpose, for A†A


def operands(method: Method, parameters: Parameters, xp: Namespace) -> Operands:
    family, transposed = method.family, method.transposed
    reverse = family.prepare(parameters, xp, not transposed) if method.settings.proxy else None
    return Operands(family.prepare(parameters, xp, transposed), reverse)


def _apply(method: Method, held: Operands, vectors: Array, xp: Namespace) -> Array:
    return method.family.apply(held.weights.arrays, vectors, xp, method.transposed)


def advance(backend: Backend, method: Method, held: Operands, state: State) -> State:
    """One cycle of the iteration."""

    def iterated(vector: Array) -> Array:
        image = _apply(method, held, vector, backend.xp)
        if held.reverse is None:
            return image
        arrays: Sequence[Array] = held.reverse.arrays
        return method.family.apply(arrays, image.conj(), backend.xp, not method.transposed).conj()

    return cycle(backend, iterated, state, method.settings)


def _errors(xp: Namespace, ritz: Ritz, residuals: Array) -> Array:
    residuals = xp.maximum(residuals, 1e-16 * ritz.scale)
    # Rounding splits a Jordan block of two by a square root, however parallel its vectors come out.
    apart = xp.abs(ritz.values[:, None] - ritz.values) + np.diag(np.full(len(residuals), np.inf))
    nearest = apart.min(axis=1)
    has_twin = nearest <= xp.sqrt(residuals * ritz.scale)
    of_twins = xp.where(has_twin, 2 * nearest + 1e-8 * ritz.scale, np.inf)
    return xp.minimum(ritz.conditions * residuals, of_twins)


def _trustworthy(xp: Namespace, ritz: Ritz, chosen: Selection, residuals: Array) -> Array:
    """Whether the residuals are small, and mean enough if the matrix is far from normal."""
    accurate = (ritz.values == 0) | (
        _errors(xp, ritz, residuals) <= _ILL_CONDITIONED * chosen.bound
    )
    is_wanted = xp.arange(len(residuals)) < chosen.held
    return ritz.sound & (~is_wanted | (accurate & (residuals <= chosen.bound))).all()


def dense(backend: Backend, method: Method, held: Operands, dtype: type) -> Solution:
    xp, dim, settings = backend.xp, method.family.dim, method.settings
    matrix, live = _apply(method, held, xp.eye(dim, dtype=dtype), xp), xp.ones(dim, bool)
    ritz = ritz_pairs(xp, matrix, live, settings)
    chosen = wanted(xp, ritz, settings, dim)
    if not settings.symmetric:
        ritz = polished(backend, matrix, live, ritz, chosen)
    # Applied afresh, and off the unit vectors, an operator that is only rounding noise shows it.
    images = _apply(method, held, 0.7 * ritz.vectors, xp) / 0.7
    residuals = xp.linalg.norm(images - ritz.vectors * ritz.values, axis=0)
    levels = Eigenvalues(
        values=ritz.values,
        exponent=held.weights.exponent,
        residuals=residuals,
        errors=_errors(xp, ritz, residuals),
        held=chosen.held,
        converged=_trustworthy(xp, ritz, chosen, residuals),
        complete=xp.ones((), bool),
        tie=chosen.tie,
        applications=xp.asarray(dim),
        ceiling=xp.asarray(np.inf, float),
    )
    return Solution(levels, Eigenvectors(ritz.vectors.T, None))


class Iterated(NamedTuple):
    """What the iteration leaves for `read_off`."""

    kept: Array
    projected: Array
    chosen: Selection
    progress: Progress

    @staticmethod
    def of(state: State) -> "Iterated":
        basis = state.factorisation
        return Iterated(basis.kept, basis.projected, state.chosen, state.progress)


def _projected(backend: Backend, method: Method, held: Operands, last: Iterated) -> Array:
    """The matrix itself among the vectors that its proxy gave."""

    def add_column(slot: Index, columns: Array) -> Array:
        image = _apply(method, held, last.kept[slot], backend.xp)
        return backend.put(columns, slot, backend.overlaps(last.kept, image))

    return backend.loop(last.chosen.held, add_column, backend.xp.zeros_like(last.projected)).T


def _final_pairs(
    backend: Backend, method: Method, held: Operands, last: Iterated
) -> tuple[Ritz, Selection]:
    xp, chosen, settings = backend.xp, last.chosen, replace(method.settings, proxy=False)
    live = xp.arange(len(last.kept)) < chosen.held
    if settings.symmetric:  # the kept rows are the eigenvectors already
        values, ones = xp.diagonal(last.projected), xp.ones(len(live))
        scale, sound = xp.abs(values).max(), last.progress.sound
        return Ritz(values, xp.diag(ones), values, ones, scale, xp.zeros(()), sound), chosen
    matrix = _projected(backend, method, held, last) if method.settings.proxy else last.projected
    ritz = ritz_pairs(xp, matrix, live, settings)
    if method.settings.proxy:
        chosen = wanted(xp, ritz, settings, chosen.held)
    return polished(backend, matrix, live, ritz, chosen), chosen


def _ceiling(xp: Namespace, held: Operands, last: Iterated) -> Array:
    """The largest singular value, if the iteration was on A†A."""
    if held.reverse is None:
        return xp.asarray(np.inf, float)
    square = last.projected[0, 0].real * 2.0 ** (held.reverse.exponent - held.weights.exponent)
    return xp.where(last.progress.done, xp.sqrt(square), np.inf)


def read_off(
    backend: Backend, method: Method, held: Operands, last: Iterated
) -> tuple[Eigenvalues, Array | None]:
    """The levels and the mixing of their vectors, with residuals measured by the operator."""
    xp, settings, progress = backend.xp, method.settings, last.progress
    ritz, chosen = _final_pairs(backend, method, held, last)
    mixing = None if settings.symmetric and not settings.proxy else ritz.vectors.T
    vectors = Eigenvectors(last.kept, mixing)

    def measure(slot: Index, residuals: Array) -> Array:
        vector = vectors.rows(slot)
        error = _apply(method, held, vector, xp) - ritz.values[slot] * vector
        return backend.put(residuals, slot, length(xp, error) / length(xp, vector))

    residuals = backend.loop(chosen.held, measure, xp.zeros(len(last.kept)))
    for_proxy = settings.proxy * (progress.applications + last.chosen.held)
    levels = Eigenvalues(
        values=ritz.values,
        exponent=held.weights.exponent,
        residuals=xp.where(progress.sound, residuals, np.nan),
        errors=_errors(xp, ritz, residuals),
        held=chosen.held,
        converged=progress.done & _trustworthy(xp, ritz, chosen, residuals),
        complete=last.chosen.tied < settings.capacity(method.family.dim),
        tie=chosen.tie,
        applications=progress.applications + for_proxy + chosen.held,
        ceiling=_ceiling(xp, held, last),
    )
    return levels, mixing
