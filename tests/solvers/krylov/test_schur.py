"""The sorted Schur vectors that serve a restart with many levels on the host."""

import numpy as np
import pytest

from tnlattice.solvers.krylov.backends import Host
from tnlattice.solvers.krylov.problem import Settings
from tnlattice.solvers.krylov.ritz import ritz_pairs
from tnlattice.solvers.krylov.schur import invariant_basis, sorted_schur


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_each_count_spans_its_leading_values(imaginary):
    rng = np.random.default_rng(0)
    half = rng.normal(size=(20, 20)) + imaginary * rng.normal(size=(20, 20))
    turn = rng.normal(size=(40, 40))
    matrix = turn @ np.kron(half, np.eye(2)) @ np.linalg.inv(turn)  # each value twice
    values = np.repeat(sorted(np.linalg.eigvals(half), key=lambda x: -abs(x)), 2)
    gaps = 1 + np.flatnonzero(-np.diff(np.abs(values)) > 1e-6)
    counts = gaps[[2, 7]].tolist()
    basis = sorted_schur(matrix, values[: counts[1]], counts)
    assert basis.dtype == matrix.dtype
    for count in counts:
        own = basis[:, :count]
        projected = own.conj().T @ matrix @ own
        np.testing.assert_allclose(matrix @ own, own @ projected, atol=1e-10)
        moduli = np.sort(np.abs(np.linalg.eigvals(projected)))[::-1]
        np.testing.assert_allclose(moduli, np.abs(values[:count]), rtol=1e-9)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_basis_with_empty_slots_needs_no_svd_for_each_column(monkeypatch, imaginary):
    rng, live = np.random.default_rng(1), np.arange(60) % 3 > 0
    turn = np.linalg.qr(rng.normal(size=(40, 40)) + imaginary * rng.normal(size=(40, 40)))[0]
    triangle = np.diag(np.linspace(2, 1, 40)) + 0.1 * np.triu(rng.normal(size=(40, 40)), 1)
    matrix = np.zeros((60, 60), turn.dtype)
    matrix[np.ix_(live, live)] = turn @ triangle @ turn.conj().T
    ritz = ritz_pairs(np, matrix, live, Settings(20))
    blurred = ritz._replace(vectors=ritz.vectors + 1e-9 * rng.normal(size=(60, 60)))
    monkeypatch.delattr(np.linalg, "svd")
    basis = invariant_basis(Host, matrix, live, blurred, np.array(20), 50)
    assert not basis[:, 40:].any() and not basis[~live].any()
    lead = basis[:, :20]
    np.testing.assert_allclose(lead @ lead.conj().T @ matrix @ lead, matrix @ lead, atol=1e-12)
    assert np.trace(lead.conj().T @ matrix @ lead) == pytest.approx(np.diag(triangle)[:20].sum())
