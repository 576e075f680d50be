"""The small dense eigenproblem: Ritz pairs in order, and which of them are wanted."""

from typing import Any, NamedTuple

import numpy as np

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
    values, vectors = xp.linalg.eigh(padded) if settings.symmetric else xp.linalg.eig(padded)
    if not settings.symmetric:
        values, vectors = values.astype(complex), vectors.astype(complex)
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
    reference = (
        ritz.scale if settings.lowest else xp.minimum(ritz.scale, 100 * abs(ritz.values[last]))
    )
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
