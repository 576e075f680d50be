"""The small dense eigenproblem: Ritz pairs in order, and which of them are wanted."""

from typing import Any, NamedTuple

import numpy as np

from tnlattice.eigen.backends import Backend
from tnlattice.eigen.problem import ROUNDING, Array, Settings


class Ritz(NamedTuple):
    values: Array
    vectors: Array  # columns
    scores: Array  # falling; −∞ marks an empty slot
    scale: Array  # the largest modulus


def score(values: Array, settings: Settings) -> Array:
    return -values.real if settings.lowest else abs(values)


def ritz_pairs(xp: Any, matrix: Array, live: Array, settings: Settings) -> Ritz:
    """The eigenpairs of `matrix` on its live rows and columns, best first."""
    matrix = xp.where(live[:, None] & live & xp.isfinite(matrix), matrix, 0)
    # Dead rows get a diagonal far outside the spectrum, so that a true zero is not taken for one.
    bound = xp.abs(matrix).sum(axis=0).max()
    bound = xp.where(bound > 0, bound, 1.0)
    padded = matrix + xp.diag(xp.where(live, 0, 3 * bound))
    if settings.symmetric:
        values, vectors = xp.linalg.eigh(padded)
    else:
        # The shift stops LAPACK from balancing rows of rounding noise, which ruins the vectors.
        shift = xp.abs(matrix).max() / 4
        values, vectors = xp.linalg.eig(padded + shift * xp.eye(len(live)))
        values, vectors = values.astype(complex) - shift, vectors.astype(complex)
    found = xp.abs(values) < 2 * bound
    scores = xp.where(found, score(values, settings), -np.inf)
    order = xp.argsort(-scores, stable=True)
    values = xp.where(found, values, 0)
    return Ritz(values[order], (vectors * found)[:, order], scores[order], xp.abs(values).max())


def wanted(xp: Any, ritz: Ritz, settings: Settings, capacity: int) -> tuple[Array, Array]:
    """How many pairs are wanted, ties with the last included, and the residual each must reach."""
    present = (ritz.scores > -np.inf).sum()
    last = xp.maximum(xp.minimum(settings.levels, present) - 1, 0)
    # A level far below the first needs a smaller residual, or its logarithm would be noise.
    reference = xp.minimum(ritz.scale, 100 * abs(ritz.values[last]))
    if settings.lowest:
        reference = xp.maximum(abs(ritz.values[0]), abs(ritz.values[last]))
    bound = settings.tolerance * reference + ROUNDING * ritz.scale
    count = (ritz.scores >= ritz.scores[last] - tie_width(bound)).sum()
    return xp.minimum(xp.minimum(count, present), capacity), bound


def tie_width(bound: Array) -> Array:
    return 10 * bound


def sensitivities(xp: Any, ritz: Ritz) -> Array:
    """The condition number of each eigenvalue: how much it moves per unit of residual."""
    _, singular, axes = xp.linalg.svd(ritz.vectors)
    # Empty slots are zero columns, whose huge entries stay in their own rows.
    return xp.linalg.norm(axes / xp.maximum(singular, 1e-16)[:, None], axis=0)


def separate_copies(xp: Any, matrix: Array, ritz: Ritz, bound: Array) -> Ritz:
    """Make the eigenvectors of each degenerate level orthonormal; `eig` can leave them parallel.

    A level with a Jordan block has too few eigenvectors for that, and keeps what it has.
    """
    same = xp.abs(ritz.values[:, None] - ritz.values) <= tie_width(bound)
    overlaps = xp.where(same, ritz.vectors.conj().T @ ritz.vectors, 0)
    weights, axes = xp.linalg.eigh(overlaps + xp.diag(ritz.scores == -np.inf))
    apart = ritz.vectors @ (axes / xp.sqrt(xp.maximum(weights, 1e-12))) @ axes.conj().T
    spoilt = xp.linalg.norm(matrix @ apart - apart * ritz.values, axis=0) > bound / 2
    spoilt = spoilt | (xp.abs(xp.linalg.norm(apart, axis=0) - 1) > 1e-3)
    return ritz._replace(vectors=xp.where((same & spoilt).any(axis=1), ritz.vectors, apart))


def invariant_basis(
    backend: Backend, matrix: Array, live: Array, ritz: Ritz, sizes: tuple[Array, int]
) -> Array:
    """Orthonormal columns whose first n span the first n Ritz pairs' invariant subspace.

    `sizes` are the two n that matter. This is a sorted Schur basis, which JAX has on CPUs only.
    """
    xp, real, keep = backend.xp, matrix.dtype.kind != "c", sizes[1]
    values, present = ritz.values[:keep], ritz.scores[:keep] > -np.inf
    vectors, slot = ritz.vectors[:, :keep], xp.arange(keep)
    if real:  # a conjugate pair spans the same plane as its real and imaginary parts
        vectors = xp.where(values.imag < 0, vectors.imag, vectors.real)
    basis = xp.linalg.qr(vectors)[0] * present
    matrix = xp.where(live[:, None] & live & xp.isfinite(matrix), matrix, 0)

    def leak(size: Array) -> Array:
        part = basis * (slot < size - ((values[size - 1].imag > 0) & real))
        image = matrix @ part
        return xp.linalg.norm(image - part @ (part.conj().T @ image))

    # Nearly parallel eigenvectors lose the subspace. Then it is built from null vectors instead.
    spoilt = xp.maximum(*map(leak, sizes)) > ROUNDING / 4 * ritz.scale

    def next_column(n: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, partner = carry
        earlier = rows * (slot < n)[:, None]
        rest = xp.diag(live) - earlier.T @ earlier.conj()
        shifted = rest @ (matrix - values[n] * rest) @ rest + ritz.scale * (
            xp.eye(len(live)) - rest
        )
        vector = xp.linalg.svd(shifted)[2][-1].conj()
        if real:
            vector = vector * xp.exp(-0.5j * xp.angle(vector @ vector))
            second = values[n].imag < -ROUNDING * ritz.scale
            vector, partner = xp.where(second, partner, vector.real), vector.imag
        vector = rest @ (rest @ vector)
        return backend.put(rows, n, vector / xp.linalg.norm(vector)), partner

    start = basis.T.copy(), xp.zeros(len(live))
    return backend.loop(xp.where(spoilt, present.sum(), 0), next_column, start)[0].T
