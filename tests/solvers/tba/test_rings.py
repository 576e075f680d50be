"""Rings and seams at any size: against the Krylov solver, free fermions and the torus."""

from collections import Counter

import jax
import numpy as np
import pytest

import tnlattice as tn
from tnlattice.scaling.prediction import torus_spins
from tnlattice.solvers.protocol import DeclinedError, Problem
from tnlattice.solvers.registry import TBA
from tnlattice.solvers.tba.states import families
from tnlattice.transfer.operators import row_of

A4, GOLDEN, A5, ISING = tn.RSOS("A4"), tn.RSOS("A4", 1), tn.RSOS("A5"), tn.RSOS("A3", 1)
slow = pytest.mark.slow


def seam(model, *columns):
    return [(k, model.lam * (theta - (k - model.fusion) / 2)) for k, theta in columns]


@pytest.mark.parametrize(
    ("operator", "levels", "charge"),
    [
        pytest.param(tn.Periodic(A4, 15, u=0.2), 8, None, marks=pytest.mark.core),
        (tn.Periodic(A4, 14), 2, (3, 3)),
        (tn.Periodic(A5, 10, sublattice="odd"), 3, None),  # with a zero mode
        (tn.Periodic(A5, 11, sublattice="odd"), 2, None),  # which lies on the other sublattice
        (tn.Periodic(tn.RSOS("D4", 1), 12), 6, None),
        (tn.Hamiltonian(GOLDEN, 14, periodic=True), 6, None),
        (tn.Hamiltonian(A4, 12, periodic=True, seam="2,2,0"), 4, None),
        (tn.Periodic(GOLDEN, 14, seam=seam(GOLDEN, (2, 5.4 + 0.3j))), 4, None),
        (tn.Periodic(GOLDEN, 13, seam=seam(GOLDEN, (1, -2j)), u=0.4), 4, None),
        (tn.Periodic(GOLDEN, 13, seam=seam(GOLDEN, (3, 0.3))), 4, None),  # the highest level
        # Off u = λ/2, the tower from beyond a pole at θ = 1.5 can lead, or lie close by.
        *[
            (tn.Periodic(GOLDEN, 16, seam=seam(GOLDEN, (2, x)), u=y * GOLDEN.lam), 2, None)
            for x, y in [(1.88, 0.07), (-1.3, 0.15), (-1.3, 0.85)]
        ],
        pytest.param(tn.Periodic(GOLDEN, 18, seam=seam(GOLDEN, (2, 1.53))), 6, None, marks=slow),
        pytest.param(
            tn.Hamiltonian(tn.RSOS("D4"), 12, periodic=True, seam="1,5,2", sublattice="even"),
            8,
            None,
            marks=slow,
        ),
    ],
    ids=range(15),
)
def test_both_solvers_give_the_same_levels_spins_and_charges(operator, levels, charge):
    ours, exact = (
        tn.spectrum(operator, levels, solver=x, charge=charge) for x in ("tba", "krylov")
    )
    assert ours.solver == "tba" and ours.sectors == exact.sectors
    assert ours.eigenvalues.dtype == exact.eigenvalues.dtype
    np.testing.assert_allclose(ours.eigenvalues, exact.eigenvalues, rtol=1e-10)
    np.testing.assert_allclose(ours.spins, exact.spins, rtol=0, atol=1e-9)
    np.testing.assert_allclose(ours.momenta, exact.momenta, rtol=0, atol=1e-9, equal_nan=False)
    assert ours.charges.tolist() == exact.charges.tolist()


@pytest.mark.parametrize("size", [100, 10**6])
def test_the_ising_ring_is_free_fermions(size):
    """N Majorana modes with the energies 4 sin q, and q = πj/N for all odd or all even j."""
    step = np.pi / size
    found = tn.spectrum(tn.Hamiltonian(ISING, size, periodic=True), 10)
    ramond, one, two = 2 * np.tan(step / 2), 4 * np.sin(step), 4 * np.sin(2 * step)
    gaps = np.repeat([0, ramond, 2 * one, ramond + two, ramond + two], 2) / (8 * step)
    np.testing.assert_allclose(found.scaled_gaps, gaps, rtol=0, atol=5e-12)
    assert found.energies[0] == pytest.approx(-2 / np.sin(step), rel=1e-14)


@pytest.mark.parametrize("size", [101, 10**6 + 1])
def test_the_duality_defect_leaves_an_odd_number_of_majorana_modes(size):
    step = np.pi / size
    found = tn.spectrum(tn.Hamiltonian(ISING, size, periodic=True, seam="1,2,0"), 12)
    gaps = np.repeat(np.sin(step * np.arange(3)), 4) / (2 * step)
    np.testing.assert_allclose(found.scaled_gaps, gaps, rtol=0, atol=5e-12)
    assert found.energies[0] == pytest.approx(-1 / np.tan(step / 2), rel=1e-14)
    assert np.allclose(np.abs(found.spins), np.repeat([1, 7, 17], 4) / 16, rtol=0, atol=2 / size)


@pytest.mark.parametrize(
    ("model", "label", "parity", "levels"),
    [
        (A4, None, 1, 6),
        (GOLDEN, "2,2,1", 1, 8),
        pytest.param(A4, None, 0, 20, marks=slow),
        pytest.param(tn.RSOS("D4", 1), None, 0, 20, marks=slow),
        pytest.param(A5, "1,3,0", 0, 8, marks=slow),
        pytest.param(tn.RSOS("D5", 1), "1,2,1", 0, 8, marks=slow),
    ],
)
def test_a_long_ring_has_the_gaps_and_spins_of_the_torus(model, label, parity, levels):
    ring = tn.Periodic(model, 10**24 + parity, seam=label)
    found = tn.spectrum(ring, levels)
    limit = tn.predict(model, periodic=True, seam=label, parity=parity, levels=levels)
    np.testing.assert_allclose(found.scaled_gaps, limit.gaps, rtol=0, atol=1e-8)
    for gap, allowed in torus_spins(row_of(ring), limit).items():
        spins = np.round(found.spins[limit.gaps == gap], 7).tolist()
        assert Counter(spins) <= Counter(round(x, 7) for x in allowed.elements())


@pytest.mark.slow
def test_far_off_the_isotropic_point_the_defect_from_beyond_a_pole_leads():
    ring = tn.Periodic(GOLDEN, 10**20, seam=seam(GOLDEN, (2, 1.88)), u=0.93 * GOLDEN.lam)
    expected = tn.predict(GOLDEN, periodic=True, seam="2,1,1", levels=5).gaps
    np.testing.assert_allclose(tn.spectrum(ring, 5).scaled_gaps, expected, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_states_beside_a_zero_mode_reach_the_largest_size():
    """Their odd t_q vanish over half of the sea, where the equations hardly resist noise."""
    found = tn.spectrum(tn.Periodic(tn.RSOS("A5"), 10**28), 8, charge=(3, 3))
    np.testing.assert_allclose(found.scaled_gaps[:6], [0, 0.25, 0.25, 1, 1, 1], rtol=0, atol=1e-9)


def test_the_first_charge_is_that_of_the_first_weight():
    found = tn.spectrum(tn.Periodic(GOLDEN, 10**9, seam="1,3,0"), 1, charge=(1, 3))
    assert found.spins[0] == pytest.approx(7 / 16 - 3 / 80, abs=1e-7)


@pytest.mark.parametrize(("model", "theta"), [(A4, 1.5), (GOLDEN, 0.0)])
@pytest.mark.slow
def test_two_columns_give_the_kramers_wannier_defect(model, theta):
    found = tn.extrapolate(model, periodic=True, seam=seam(model, (2, theta)), levels=9)
    np.testing.assert_allclose(found.gaps, [0] * 4 + [0.3] * 4 + [0.5], rtol=0, atol=1e-10)
    assert found.ground + 0.7 / 12 == pytest.approx(0.1375, abs=1e-10)
    assert found.gap_errors.max() < 1e-9 and found.boundary_free_energy_error < 1e-11


@slow
def test_derivatives_in_u_and_in_the_seams_xi():
    def levels(x, solver):
        ring = tn.Periodic(A4, 14, u=x[0], seam=tn.Coset(2, 1, 1, xi=x[1]), sublattice="odd")
        found = tn.spectrum(ring, 2, solver=solver)
        assert found.solver == solver
        return found.energies

    point = np.array([0.25, 1.0])
    for order in (jax.jacrev, jax.hessian):
        ours, exact = (order(levels)(point, x) for x in ("tba", "krylov"))
        np.testing.assert_allclose(ours, exact, rtol=1e-7, atol=1e-7)


def test_one_sector_under_jit_and_vmap_and_followed():
    def ring(eta):
        return tn.Periodic(GOLDEN, 1000, seam=seam(GOLDEN, (2, 1j * eta)))

    def gaps(eta):
        return tn.spectrum(ring(eta), 2, charge=(2, 2)).scaled_gaps

    etas = np.array([2.3, 2.35])
    np.testing.assert_allclose(jax.jit(jax.vmap(gaps))(etas), [gaps(x) for x in etas], atol=1e-13)
    followed = tn.follow(ring, etas, 4)
    np.testing.assert_allclose(
        followed.scaled_gaps[1], tn.spectrum(ring(etas[1]), 4).scaled_gaps, atol=1e-9
    )


def test_seeds_that_cost_more_than_the_ring_itself_are_not_solved(monkeypatch, fresh_routes):
    model = tn.RSOS("A7")
    seam = [(5, (2.2j - 1.5) * model.lam), (3, (-1.4j - 0.5) * model.lam)]
    ring = tn.Periodic(model, 13, seam=seam)
    monkeypatch.delattr(families, "seeds")
    with pytest.raises(DeclinedError, match="too small"):
        TBA.solve(Problem(row_of(ring), 40))
