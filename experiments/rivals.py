"""Other ways to the same ten levels. Each returns their values, best first."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import sparse_baseline
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh

import tnlattice as tn

LEVELS, TOLERANCE = 10, 1e-10
Solver = Callable[[], np.ndarray]


def anyon_chain(heights: int, size: int) -> Solver:
    """ARPACK on the summed sparse Hamiltonian, whose construction is not timed."""
    # The face is a + b cos 2u + c sin 2u, so this quotient is its exact slope at u = 0.
    # The baseline's face is minus ours, so that slope is the Hamiltonian's term.
    above, below = (sparse_baseline.fused_face(heights, u) for u in (0.2, -0.2))
    terms, state = sparse_baseline.face_operators((above - below) / np.sin(0.4), size)
    chain = csr_array(sum(terms[1:]))[state][:, state]
    start = np.random.default_rng(0).normal(size=len(state))
    return lambda: np.sort(eigsh(chain, LEVELS, which="SA", ncv=40, tol=TOLERANCE, v0=start)[0])


def arpack(operator: tn.DoubleRow, basis: int | None, vectors: bool) -> Solver:
    wrapped = LinearOperator((operator.dim,) * 2, lambda x: np.asarray(operator @ x), dtype=float)
    start = np.random.default_rng(0).normal(size=operator.dim)

    def solve() -> np.ndarray:
        found = eigsh(
            wrapped, LEVELS, ncv=basis, tol=TOLERANCE, v0=start, return_eigenvectors=vectors
        )
        return np.sort(found[0] if vectors else found)[::-1]

    return solve


def lobpcg(operator: tn.DoubleRow) -> Solver:
    from jax.experimental.sparse.linalg import lobpcg_standard

    start = jax.random.normal(jax.random.key(0), (operator.dim, LEVELS))
    # Its tolerance is multiplied by 10 · dim · 2|λ| inside.
    tolerance = TOLERANCE / (20 * operator.dim)
    solve = jax.jit(lambda x: lobpcg_standard(lambda v: operator @ v, x, m=300, tol=tolerance)[0])
    compiled = solve.lower(start).compile()
    return lambda: np.asarray(compiled(start))


def matfree_lanczos(operator: tn.DoubleRow, steps: int = 55) -> Solver:
    """It has no convergence test, so it is told a number of steps that is known to be enough."""
    from matfree import decomp, eig

    partial = eig.eigh_partial(decomp.tridiag_sym(steps, reortho="full"))
    start = jax.random.normal(jax.random.key(0), (operator.dim,))
    solve = jax.jit(lambda x: jnp.sort(partial(lambda v: operator @ v, x)[0])[::-1][:LEVELS])
    compiled = solve.lower(start).compile()
    return lambda: np.asarray(compiled(start))
