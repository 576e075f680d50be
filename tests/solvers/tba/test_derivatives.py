"""Derivatives, jit and vmap at any size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tnlattice as tn
from tnlattice.solvers.tba.solving.linearisation import Linearised

A4, A5 = tn.RSOS("A4"), tn.RSOS("A5")
LAM = A4.lam


def both_ends(x, size=18):
    ends = tn.Coset(1, 2, 1, xi=x[2]), tn.Coset(2, 1, 1, xi=x[3])
    return tn.DoubleRow(A4, size, *ends, u=x[0], mu=x[1])


FAMILIES = {
    "conformal": (both_ends, [0.3, 2 * LAM, 1.5 * LAM, 1.5 * LAM]),
    "off it": (both_ends, [0.3, 1.35, 0.8, 1.1]),
    "imaginary": (lambda x: tn.DoubleRow(A4, 19, None, tn.Coset(1, 1, 2, xi=1j * x[0])), [0.9]),
    "complex": (
        lambda x: tn.DoubleRow(A4, 18, None, tn.Coset(2, 1, 1, xi=x[0] + 1j * x[1])),
        [1, 0.1],
    ),
    "bound": (lambda x: tn.DoubleRow(A4, 18, None, tn.Coset(2, 1, 1, xi=x[0])), [1.02 * LAM]),
    "chain": (lambda x: tn.Hamiltonian(A4, 18, None, tn.Coset(2, 1, 1, xi=x[0])), [0.9]),
    "direct sum": (
        lambda x: tn.DoubleRow(A4, 17, None, tn.NS(2, 2, xi=x[0]), mu=x[1]),
        [2.5 * LAM, 2 * LAM],
    ),
    "two columns": (
        lambda x: tn.DoubleRow(
            tn.RSOS("D4", 1), 10, tn.Boundary(2, [(3, x[0])]), tn.Boundary(2, [(1, x[1])])
        ),
        [0.5 * A5.lam, 1.5 * A5.lam],
    ),
    "degenerate": (
        lambda x: tn.DoubleRow(A5, 14, None, tn.Coset(2, 3, 1, xi=x[0])),
        [1.5 * A5.lam],
    ),
}


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FAMILIES)
def test_they_are_the_krylov_solvers(name, order):
    build, point = FAMILIES[name]

    def derivatives(solver, **options):
        def levels(x):
            found = tn.spectrum(build(x), 2, solver=solver, **options)
            assert found.solver == solver
            ratios = found.eigenvalues / jax.lax.stop_gradient(abs(found.eigenvalues))
            return jnp.concatenate([found.energies, found.scaled_gaps, ratios.real, ratios.imag])

        return (jax.jacrev if order == 1 else jax.hessian)(levels)(np.array(point, float))

    np.testing.assert_allclose(
        derivatives("tba"), derivatives("krylov", tolerance=1e-12), rtol=1e-7, atol=1e-7
    )


def flowing(y, mu=None):
    operator = tn.DoubleRow(A4, 10**6 + 1, right=tn.Coset(1, 1, 2, xi=1j * y), mu=mu)
    return tn.spectrum(operator, 2).scaled_gaps[1]


def test_at_a_million_faces_they_are_extrapolated_differences():
    y, step = 2.8, 2e-3
    far_below, below, at, above, far_above = (flowing(y + n * step) for n in range(-2, 3))
    first = (8 * (above - below) - far_above + far_below) / (12 * step)
    second = (16 * (above + below) - far_above - far_below - 30 * at) / (12 * step**2)
    assert abs(first) > 0.1 and jax.grad(flowing)(y) == pytest.approx(float(first), abs=1e-7)
    assert jax.hessian(flowing)(y) == pytest.approx(float(second), abs=1e-5)


def test_mu_is_a_shift_of_the_other_angles():
    def levels(x):
        found = tn.spectrum(both_ends(x, 10**6), 2)
        return jnp.append(found.energies, found.scaled_gaps[1] * jnp.sin(5 * x[0]))

    in_u, in_mu, *in_xis = jax.jacfwd(levels)(np.array([0.2, 2 * LAM, 0.9, 1.0])).T
    np.testing.assert_allclose(in_mu, -(in_u + sum(in_xis)) / 2, rtol=1e-12, atol=1e-9)


@pytest.mark.core
def test_jit_and_vmap():
    points = np.array([2.9, 2.8])
    slopes = [jax.grad(flowing)(x) for x in points]
    assert jax.jit(flowing)(2.8) == pytest.approx(float(flowing(2.8)), abs=1e-10)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(flowing)))(points), slopes, atol=1e-8)
    np.testing.assert_allclose(
        jax.grad(lambda x: jax.vmap(jax.jit(flowing))(x).sum())(points), slopes, atol=1e-8
    )
    with pytest.raises(tn.InputError, match="two derivatives"):
        jax.grad(jax.hessian(flowing))(2.8)


def test_a_running_program_gives_nan_where_the_solver_does_not_apply():
    def solved(mu):
        found = tn.spectrum(tn.DoubleRow(A4, 1000, mu=mu), 2)
        return found.scaled_gaps[1], found.converged

    gaps, converged = jax.vmap(solved)(np.array([2, 3.5]) * LAM)
    assert converged.tolist() == np.isfinite(gaps).tolist() == [True, False]


def test_under_jit_a_size_below_the_seeds_is_solved_exactly():
    def solved(u):
        return tn.spectrum(tn.DoubleRow(A4, 4, u=u), 2, solver="tba")

    found = jax.jit(solved)(0.2)
    assert found.solver == "krylov"
    np.testing.assert_allclose(found.energies, solved(0.2).energies, atol=1e-12)


def soft_strip(x):
    """On the first bases its Jacobian is nearly singular, so refinement takes many steps."""
    return tn.DoubleRow(A5, 10, tn.Boundary(3, [(3, x[0])]), tn.Boundary(5, [(3, x[1])]), u=0.18)


@pytest.mark.parametrize(
    ("build", "point"),
    [
        (lambda x: both_ends(x, 10**6), FAMILIES["off it"][1]),
        (soft_strip, [A5.lam / 2, 1.5 * A5.lam]),
    ],
)
def test_newtons_last_factorisation_serves_them_as_well_as_a_new_one(monkeypatch, build, point):
    def slopes():
        return jax.jacfwd(lambda x: tn.spectrum(build(x), 2, solver="tba").scaled_gaps)(
            np.array(point)
        )

    verdicts, serves = [], Linearised.serves
    monkeypatch.setattr(
        Linearised, "serves", lambda *x: verdicts.append(serves(*x)) or verdicts[-1]
    )
    found = slopes()
    assert verdicts[-1]
    monkeypatch.setattr(Linearised, "serves", lambda *_: False)
    np.testing.assert_allclose(found, slopes(), rtol=0, atol=5e-11)
