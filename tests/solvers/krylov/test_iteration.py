"""The solver on matrices whose spectra are known by construction."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import tnlattice as tn
from tnlattice._arrays import normalised
from tnlattice._matrices import Kind, Weights, Workspace
from tnlattice.solvers.krylov.levels import Job, evaluate
from tnlattice.solvers.krylov.problem import Settings


@dataclass(frozen=True, eq=False)
class Scaled:
    matrix: np.ndarray

    @property
    def dim(self):
        return len(self.matrix)

    def prepare(self, theta, xp, transposed=False):
        matrix = normalised(theta[0] * xp.where(transposed, self.matrix.T, self.matrix), xp)
        return Weights([matrix.mantissa], matrix.exponent)

    def apply(self, arrays, vectors, xp):
        return arrays[0] @ vectors

    def workspace(self):
        return Workspace(self.dim, self.matrix.size)


def hidden(values, rng, symmetric):
    """A real matrix with these eigenvalues; a complex one stands for a conjugate pair."""
    core = block_diag(
        *[
            [[x.real, x.imag], [-x.imag, x.real]] if x.imag else x.real
            for x in np.array(values, complex)
        ]
    )
    basis = np.linalg.qr(rng.normal(size=core.shape))[0]
    if symmetric:
        return basis @ core @ basis.T
    basis = basis + 0.3 * rng.normal(size=core.shape) / np.sqrt(len(core))
    return basis @ core @ np.linalg.inv(basis)


def solve(matrix, levels, symmetric, mode="host", factor=1.0, strict=True, **settings):
    """With no second try, so that a dense solve cannot stand in for the iteration."""
    kind = {True: Kind.SYMMETRIC, False: Kind.GENERAL}.get(symmetric, symmetric)
    where = {"host_dim": 10**6 * (mode == "host"), "on_card": "card" in mode}
    settings = Settings(levels, **{"second_try": False} | where | settings)
    job = Job((Scaled(matrix),), (kind,), settings, strict, vectors=True)
    theta = (np.asarray(factor)[()],)
    if "traced" in mode:
        return jax.jit(lambda x: evaluate(job, x))(theta)
    return evaluate(job, theta)


def assert_leading(found, matrix, levels, factor=1.0):
    exact = np.linalg.eigvals(factor * matrix)
    scale = max(np.abs(exact).max(), 1e-300)
    values, vectors = np.asarray(found.values.eigenvalue), np.asarray(found.vectors)
    assert found.converged and found.residuals.max() <= 1e-10
    np.testing.assert_allclose(
        np.abs(values), np.sort(np.abs(exact))[::-1][:levels], atol=1e-9 * scale
    )
    np.testing.assert_allclose(
        vectors @ (factor * matrix).T, values[:, None] * vectors, atol=1e-9 * scale
    )
    assert np.linalg.svd(vectors, compute_uv=False).min() > 0.1


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("seed", range(25))
def test_every_copy_of_every_level_is_found(seed, symmetric):
    rng = np.random.default_rng(seed)
    tops = rng.uniform(0.6, 1, 6) * rng.choice([1, -1] if symmetric else [1, -1, np.exp(1j)], 6)
    values = [*np.repeat(tops, rng.integers(1, 5, 6)), *rng.uniform(-0.59, 0.59, 200)]
    matrix = hidden(values, rng, symmetric) * 10.0 ** rng.integers(-250, 250)
    levels = int(rng.integers(1, 16))
    assert_leading(solve(matrix, levels, symmetric), matrix, levels)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("seed", range(25))
def test_few_distinct_levels_exhaust_every_krylov_space(seed, symmetric):
    rng = np.random.default_rng(seed)
    distinct = np.r_[rng.uniform(0.3, 1, rng.integers(1, 4)), rng.choice([0, 0.2, -0.1])]
    values = np.repeat(distinct, [*rng.integers(1, 7, len(distinct) - 1), 140])
    values = values + rng.choice([0, 1e-13, 1e-7]) * (values != 0) * rng.normal(size=len(values))
    matrix, levels = hidden(values, rng, symmetric), int(rng.integers(1, 13))
    for on_card in (False, True):
        assert_leading(solve(matrix, levels, symmetric, on_card=on_card), matrix, levels)


SPECTRA = {
    "zero": [0] * 150,
    "identity": [2] * 150,
    "low rank": [3, -2, -2] + [0] * 147,
    "two values": [1] * 4 + [-0.5] * 146,
    "plus and minus": [*np.linspace(-1, 1, 150)],
    "nearly degenerate": [1, 1 - 1e-7, 1 - 2e-7, 1 - 1e-11, *np.linspace(0, 0.9, 146)],
    "steep": [*0.1 ** np.arange(150.0)],
    "one state": [-3],
    "three states": [1, -4, 0],
}


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("name", SPECTRA)
def test_awkward_spectra(name, symmetric):
    matrix = hidden(SPECTRA[name], np.random.default_rng(1), symmetric)
    for on_card in (False, True):
        assert_leading(solve(matrix, 7, symmetric, on_card=on_card), matrix, 7)


@pytest.mark.parametrize(
    "mode", ["device", "traced", "card", pytest.param("card, traced", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("symmetric", "factor"), [(True, 1.0), (False, 1.0), (False, 0.6 + 0.8j)])
@pytest.mark.parametrize(
    "tail", [np.linspace(0, 0.6, 140), np.zeros(140)], ids=["full", "exhausted"]
)
def test_the_compiled_solvers(mode, symmetric, factor, tail):
    values = [1, 1, 1, -0.9, 0.8, *([0.7, 0.7] if symmetric else [0.7j]), *tail]
    matrix = hidden(values, np.random.default_rng(2), symmetric)
    assert_leading(solve(matrix, 9, symmetric, mode, factor), matrix, 9, factor)


def test_lowest_levels():
    values = np.r_[-3, -3, -1, 0, 0, np.linspace(1, 50, 200)]
    found = solve(hidden(values, np.random.default_rng(3), True), 6, True, lowest=True)
    np.testing.assert_allclose(found.values.eigenvalue, values[:6], atol=1e-9)


def test_ties_have_one_order():
    matrix = hidden([-1, 1j, 1, *np.linspace(0, 0.5, 150)], np.random.default_rng(4), False)
    np.testing.assert_allclose(
        solve(matrix, 4, False).values.eigenvalue, [1, 1j, -1j, -1], atol=1e-9
    )
    np.testing.assert_allclose(solve(matrix, 2, False).values.eigenvalue, [1, 1j], atol=1e-9)


def test_an_ill_conditioned_eigenvalue_is_not_passed_off_as_converged():
    basis = np.linalg.qr(np.random.default_rng(5).normal(size=(6, 6)))[0]
    with pytest.raises(tn.ConvergenceError, match="far from normal"):
        solve(basis @ (np.eye(6) + np.eye(6, k=1)) @ basis.T, 2, False)


def test_a_nilpotent_block_gives_exact_zeros():
    basis = np.linalg.qr(np.random.default_rng(6).normal(size=(4, 4)))[0]
    matrix = basis @ (np.diag([2.0, 1, 0, 0]) + np.diag([0.0, 0, 1], 1)) @ basis.T
    assert solve(matrix, 4, False).values.eigenvalue[2:].tolist() == [0, 0]


def with_jordan_zeros(rng):
    nilpotent = np.diag(np.tile([1.0, 0, 1, 1, 0], 24)[:-1], 1)
    basis = np.linalg.qr(rng.normal(size=(123, 123)))[0]
    return basis @ block_diag(np.diag([2, -1, 0.5]), nilpotent) @ basis.T


@pytest.mark.parametrize(("seed", "mode"), [*((n, "host") for n in range(8)), (0, "traced")])
def test_a_defective_null_space_needs_no_dense_solve(seed, mode):
    matrix = with_jordan_zeros(np.random.default_rng(seed))
    found = solve(matrix, 7, False, mode)
    assert found.converged and np.abs(found.vectors[3:] @ matrix.T).max() < 1e-12
    np.testing.assert_allclose(found.values.eigenvalue, [2, -1, 0.5, 0, 0, 0, 0], atol=1e-12)


def near_the_circle(pairs, width, rng):
    return np.exp(-width * rng.random(pairs) + 1j * np.pi * rng.random(pairs))


def around_a_core(pairs, width, seed):
    rng = np.random.default_rng(seed)
    return hidden([*near_the_circle(pairs, width, rng), *rng.uniform(-0.3, 0.3, 60)], rng, False)


@pytest.mark.parametrize("seed", range(4))
def test_arnoldi_resolves_a_circle_that_its_basis_can_hold(seed):
    matrix = around_a_core(12, 0.1, seed)
    assert_leading(solve(matrix, 2, False, max_restarts=150), matrix, 2)


@pytest.mark.parametrize("seed", [1, 3, 7, 8])
def test_arnoldi_never_passes_off_a_crowded_circle(seed):
    """Here a lesser pair converges first, and only the search for hidden levels holds it back."""
    matrix = around_a_core(24, 0.02, seed)
    found = solve(matrix, 2, False, strict=False, max_restarts=150)
    largest = np.abs(np.linalg.eigvals(matrix)).max()
    assert not found.converged or abs(found.values.eigenvalue[0]) > largest - 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_a_normal_matrix_is_solved_on_a_crowded_circle(seed):
    rng = np.random.default_rng(seed)
    values = near_the_circle(100, 0.1, rng)
    normal = hidden(values, rng, True)
    assert_leading(solve(normal, 4, Kind.NORMAL), normal, 4)


@pytest.mark.parametrize("seed", range(4))
def test_nothing_depends_on_the_order_that_eig_and_eigh_give(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    for name in ("eig", "eigh"):

        def shuffled(matrix, solve=getattr(np.linalg, name)):  # noqa: B008
            values, vectors = solve(matrix)
            order = rng.permutation(len(values))
            return values[order], vectors[:, order]

        monkeypatch.setattr(np.linalg, name, shuffled)
    symmetric = seed == 0
    tops = [1, 0.9, 0.9, -0.8] if symmetric else [0.6 + 0.8j, 0.9j, 0.9j, -0.8]
    rest = rng.uniform(0, 0.6, 100) * (1 if symmetric else np.exp(1j * rng.random(100)))
    matrix = hidden([*tops, *rest], rng, symmetric)
    assert_leading(solve(matrix, 8, symmetric), matrix, 8)


@pytest.mark.parametrize("dim", [20, 150])
@pytest.mark.parametrize("name", ["eig", "eigh"])
@pytest.mark.parametrize("spoilt", ["value", "vector"])
def test_a_nan_from_the_back_end_never_passes(dim, name, spoilt, monkeypatch):
    def with_nan(matrix, solve=getattr(np.linalg, name)):  # noqa: B008
        values, vectors = solve(matrix)
        leading = np.abs(values - values.real.max() / 3).argmin()
        (values if spoilt == "value" else vectors)[..., leading] = np.nan
        return values, vectors

    matrix = hidden(np.linspace(0, 1, dim), np.random.default_rng(0), name == "eigh")
    monkeypatch.setattr(np.linalg, name, with_nan)
    with pytest.raises(tn.ConvergenceError):
        solve(matrix, 12, name == "eigh")
