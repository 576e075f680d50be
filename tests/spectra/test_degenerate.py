"""Levels with copies, and levels beside a zero eigenvalue."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tnlattice as tn
from tnlattice.solvers.krylov.branches import branches

A4, A5, ISING = tn.RSOS("A4"), tn.RSOS("A5"), tn.RSOS("A3", 1)


def test_a_zero_eigenvalue_leaves_its_neighbours_alone(run):
    found = tn.spectrum(tn.Periodic(ISING, 6), 3, charge=(3, 3))
    assert abs(found.eigenvalues[1]) == pytest.approx(0.5**0.5)
    line = "spectrum A3 --fusion 1 --size 8 --periodic --charge 2,2 --json"
    values = [round(x, 5) for x, _ in run(line)["eigenvalues"]]
    assert {2.41421, -2.41421} <= set(values)
    found = tn.spectrum(tn.DoubleRow(ISING, 4, "1,2,1", "1,2,1"), 5, vectors=True)
    np.testing.assert_allclose(found.heights()[0, 0], [0.5, 0, 0.5], atol=1e-12)
    assert np.isinf(found.energies[-1]) and np.isfinite(found.entanglement()[0]).all()


def test_a_quarter_turn_has_both_spins():
    found = tn.spectrum(tn.Periodic(A4, 8, sublattice="odd"), 8, charge=(1, 1))
    assert found.spins[4:6].tolist() == [2, -2]


def test_a_jordan_block_of_zeros_has_charges():
    ring = tn.Periodic(tn.RSOS("D4"), 3, seam="2,3,1")
    found = tn.spectrum(ring, ring.dim)
    for charge, count in zip(*np.unique(found.charges, axis=0, return_counts=True), strict=True):
        own = tn.spectrum(ring, ring.dim, charge=tuple(charge.tolist()), vectors=True)
        vectors = own.eigenvectors.T
        np.testing.assert_allclose(ring @ vectors, vectors * own.eigenvalues, atol=1e-7)
        assert len(own.energies) == count


def test_labels_cannot_be_written_to():
    found = tn.spectrum(tn.Periodic(A4, 6), 3)
    for table in (found.spins, found.charges):
        with pytest.raises(ValueError, match="read-only"):
            table[0] = 7


def one_sided(function, point, step=1e-4):
    """First and second derivatives of sorted levels, from the right."""
    values = np.array([function(point + n * step) for n in range(4)])
    first, second = np.array([[-11 / 6, 3, -1.5, 1 / 3], [2, -5, 4, -1]]) @ values
    return first / step, second / step**2


def test_copies_in_two_sectors_have_their_own_slopes():
    def energies(mu):
        return tn.spectrum(tn.DoubleRow(A4, 8, "NS:1,1", "R:2,1", mu=mu), 6).energies

    slopes = np.sort(jax.jacfwd(energies)(2 * A4.lam).reshape(3, 2))
    assert np.ptp(slopes, axis=1).min() > 0.01
    np.testing.assert_allclose(slopes.ravel(), one_sided(energies, 2 * A4.lam)[0], atol=1e-7)


@pytest.mark.parametrize("mode", ["eager", pytest.param("jit", marks=pytest.mark.slow)])
def test_copies_in_one_sector_have_their_own_slopes(mode):
    """At u = 0 all the levels are one, and they part as those of the Hamiltonian."""

    def energies(u):
        return tn.spectrum(tn.DoubleRow(A4, 8, u=u), 4).energies

    slopes = (jax.jit if mode == "jit" else lambda f: f)(jax.jacfwd(energies))(0.0)
    np.testing.assert_allclose(slopes, 2 * tn.spectrum(tn.Hamiltonian(A4, 8), 4).energies)


@pytest.mark.slow
def test_copies_in_one_sector_have_their_own_curvatures():
    def energies(u):
        return tn.spectrum(tn.DoubleRow(A4, 8, None, "2,1,1", u=u), 4).energies

    np.testing.assert_allclose(jax.hessian(energies)(0.0), one_sided(energies, 0.0)[1], rtol=1e-4)


@pytest.mark.parametrize("charge", [(1, 1), (2, 2)])
@pytest.mark.slow
def test_a_charge_has_its_own_slopes_where_it_meets_another(charge):
    """At u = 0 the row is a translation, whose levels all the sectors share."""

    def eigenvalues(u):
        return tn.spectrum(tn.Periodic(ISING, 6, u=u), 2, charge=charge).eigenvalues

    chain = tn.Hamiltonian(ISING, 6, periodic=True)
    values, slopes = jax.jvp(eigenvalues, (0.0,), (1.0,))
    levels = tn.spectrum(chain, chain.dim, charge=charge).energies
    assert abs(levels[:, None] + slopes / values).min(axis=0).max() < 1e-8


def test_a_cone_has_no_derivative_and_a_second_order_splitting_has():
    x, z, one = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]), np.ones(2)
    same = jnp.ones((2, 2), bool)
    assert not branches([np.dstack([x, z])], same, one, 1.0).exist.any()
    found = branches([np.dstack([np.eye(2)]), x[:, :, None, None]], same, one, 1.0)
    assert found.exist.all()
    np.testing.assert_allclose(found.derivatives[1].ravel(), [-1, 1], atol=1e-12)


def test_matrix_product_states_give_each_copy_its_own_slope():
    def energies(mu, solver):
        strip = tn.DoubleRow(A5, 10, "1,2,1", "1,2,1", mu=mu)
        return tn.spectrum(strip, 4, solver=solver).energies

    found, exact = (jax.jacfwd(energies)(2 * A5.lam, x) for x in ("mps", "krylov"))
    np.testing.assert_allclose(found, exact, atol=1e-3)


def test_following_starts_from_a_degenerate_point():
    def ring(u):
        return tn.Periodic(A4, 3, sublattice="odd", u=u)

    points = A4.lam / 2 + np.array([0, 1e-4, 2e-4])
    flow = tn.follow(ring, points, 4)
    assert sorted(flow.ranks[-1]) == [0, 1, 2, 3] and flow.overlaps.min() > 0.99
    np.testing.assert_allclose(np.diff(flow.eigenvalues, 2, axis=0), 0, atol=1e-6)
