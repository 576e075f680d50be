"""The sorted Schur vectors that serve a restart with many levels on the host."""

import numpy as np
import pytest

from tnlattice.solvers.krylov.schur import sorted_schur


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
