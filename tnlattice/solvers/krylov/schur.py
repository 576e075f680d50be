"""A sorted Schur basis of the projected matrix, which JAX itself has on CPUs only."""

from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array, Namespace
from tnlattice.solvers.krylov.backends import Backend, Index
from tnlattice.solvers.krylov.problem import ROUNDING
from tnlattice.solvers.krylov.ritz import Ritz, masked

_MANY = 32  # columns, from which on one SVD for each takes longer than the rest of a cycle


class _Staircase(NamedTuple):
    rows: Array
    partner: Array  # the other half of a real matrix's complex pair


def whole_pairs(ritz: Ritz, count: Index, real: bool) -> Index:
    """`count`, or one less if that would part a real matrix's conjugate pair."""
    return count - ((ritz.values[count - 1].imag > 0) & real)


def _leak(xp: Namespace, matrix: Array, basis: Array, count: Index) -> Array:
    """How far the first `count` columns are from an invariant subspace."""
    part = basis * (xp.arange(basis.shape[1]) < count)
    image = matrix @ part
    return xp.linalg.norm(image - part @ (part.conj().T @ image))


def sorted_schur(matrix: np.ndarray, values: np.ndarray, counts: list[int]) -> np.ndarray:
    """Schur vectors, sorted so that the first of each count belong to the first `values`."""
    from scipy.linalg import eigvals, get_lapack_funcs, schur
    from scipy.optimize import linear_sum_assignment

    form, vectors = schur(matrix)
    (reorder,) = get_lapack_funcs(("trsen",), (form,))
    lead = len(form)
    for count in sorted(counts, reverse=True):
        own = np.diag(form) + 0j
        for n in np.flatnonzero(np.diag(form, -1)):  # a real matrix's conjugate pairs
            own[n : n + 2] = eigvals(form[n : n + 2, n : n + 2])
        chosen = linear_sum_assignment(np.abs(values[:count, None] - own[:lead]))[1]
        form, vectors, *_ = reorder(np.isin(np.arange(len(own)), chosen), form, vectors, job="N")
        lead = count
    return vectors[:, : len(values)]


def invariant_basis(
    backend: Backend, matrix: Array, live: Array, ritz: Ritz, count: Array, keep: int
) -> Array:
    """`keep` orthonormal columns; they and their first `count` each span the leading Ritz pairs."""
    xp, real = backend.xp, matrix.dtype.kind != "c"
    matrix, values = masked(xp, matrix, live), ritz.values[:keep]
    vectors, present = ritz.vectors[:, :keep], ritz.scores[:keep] > -np.inf
    if real:  # a conjugate pair spans the same plane as its real and imaginary parts
        vectors = xp.where(values.imag < 0, vectors.imag, vectors.real)
    basis = xp.linalg.qr(vectors)[0] * present

    def next_column(n: Index, done: _Staircase) -> _Staircase:
        """The null vector of matrix − value, in the space that the earlier columns leave."""
        earlier = done.rows * (xp.arange(keep) < n)[:, None]
        rest = xp.diag(live) - earlier.T @ earlier.conj()
        shifted = rest @ (matrix - values[n] * rest) @ rest
        vector = xp.linalg.svd(shifted + ritz.scale * (xp.eye(len(live)) - rest))[2][-1].conj()
        partner = done.partner
        if real:
            vector = vector * xp.exp(-0.5j * xp.angle(vector @ vector))
            is_second = values[n].imag < -ROUNDING * ritz.scale
            vector, partner = xp.where(is_second, partner, vector.real), vector.imag
        vector = rest @ (rest @ vector)
        return _Staircase(backend.put(done.rows, n, vector / xp.linalg.norm(vector)), partner)

    # Nearly parallel eigenvectors lose the subspace, and those of scattered zeros would lock the
    # scatter in. Null vectors do neither: they make a Jordan block of zeros strictly triangular.
    counts = [whole_pairs(ritz, n, real) for n in (count, keep)]
    scatter = xp.where((present & (values == 0)).any(), ritz.scatter, 0)

    def flaw(basis: Array) -> Array:
        astray = ritz.scale * xp.linalg.norm(basis * ~live[:, None])  # dead rows are null vectors
        return xp.stack([*(_leak(xp, matrix, basis, n) for n in counts), scatter, astray]).max()

    usable = flaw(basis) <= ROUNDING / 4 * ritz.scale
    if xp is np and not usable and keep >= _MANY and ritz.sound and values[present].all():
        own, basis = np.asarray(values[present]), np.zeros_like(basis)
        basis[np.ix_(live, present)] = sorted_schur(
            np.asarray(matrix)[np.ix_(live, live)], own, [min(int(x), len(own)) for x in counts]
        )
        usable = flaw(basis) <= ROUNDING * keep / (2 * _MANY) * ritz.scale  # its rounding grows so
    start = _Staircase(basis.T.copy(), xp.zeros(len(live)))
    return backend.loop(xp.where(usable, 0, present.sum()), next_column, start).rows.T
