"""Preconditioned steepest descent on a block of vectors, some of which may be zero.

A sweep's guess is so good that one such step does as well as two of LOBPCG, at half the cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

# Directions of the basis below this share of its Gram matrix are rounding noise.
_INDEPENDENT = 1e-11


class Ritz(NamedTuple):
    values: jax.Array
    vectors: jax.Array


def _lowest_mixing(gram: jax.Array, projected: jax.Array, count: int) -> Ritz:
    """If the basis spans too little, the last combinations are zero."""
    lengths = jnp.diag(gram)
    scales = jnp.where(lengths > 1e-60, jax.lax.rsqrt(lengths), 0)
    shares, axes = jnp.linalg.eigh(gram * scales * scales[:, None])
    is_kept = shares > _INDEPENDENT
    basis = scales[:, None] * axes * jnp.where(is_kept, jax.lax.rsqrt(shares), 0)
    reduced = basis.T @ projected @ basis
    ceiling = 2 * jnp.abs(reduced).sum(axis=1).max() + 1
    values, mixing = jnp.linalg.eigh(reduced + jnp.diag(ceiling * ~is_kept))
    return Ritz(values[:count], (basis @ mixing[:, :count]).T)


def improved(
    apply: Callable[[jax.Array], jax.Array], guess: jax.Array, scaling: jax.Array, steps: int
) -> Ritz:
    """The guess need not be quite orthonormal. `scaling` is a diagonal preconditioner."""
    count = len(guess)

    def step(_: int, now: Ritz) -> Ritz:
        vectors = now.vectors
        images = apply(vectors)
        own = images @ vectors.T
        residuals = (images - own @ vectors) * scaling
        basis = jnp.concatenate([vectors, residuals])
        across = images @ residuals.T
        projected = jnp.block([[own, across], [across.T, residuals @ apply(residuals).T]])
        values, mixing = _lowest_mixing(basis @ basis.T, projected, count)
        return Ritz(values, mixing @ basis)

    return jax.lax.fori_loop(0, steps, step, Ritz(jnp.zeros(count), guess))
