import jax
import numpy as np
import pytest
from scans import scan_file

import tnlattice as tn
from tnlattice.solvers.mps import refinement
from tnlattice.solvers.mps.mpo import mpo_of
from tnlattice.solvers.mps.sweeps import Sweeper

A4 = tn.RSOS("A4")
slow = pytest.mark.slow


def flowing(size, y):
    return tn.DoubleRow(A4, size, None, tn.Coset(1, 1, 2, xi=1j * y))


@pytest.mark.parametrize(
    "operator",
    [
        pytest.param(tn.DoubleRow(A4, 16, "1,3,0", "2,1,1", u=0.2), marks=pytest.mark.core),
        tn.Hamiltonian(A4, 17, "1,3,0", tn.Coset(2, 1, 1, xi=0.5)),
        tn.DoubleRow(A4, 15, "NS:1,1", "NS~:2,2"),
        flowing(17, 0.4),
        pytest.param(tn.DoubleRow(A4, 1, "1,2,1", "2,2,2"), marks=slow),
        pytest.param(tn.DoubleRow(tn.RSOS("A5"), 12, "1,3,0", "f1"), marks=slow),
        pytest.param(tn.DoubleRow(tn.RSOS("D4"), 9, "1,4,0", "NS~:1,3"), marks=slow),
        pytest.param(tn.Hamiltonian(tn.RSOS("D4", 1), 14, "1,2,1", "1,2,1"), marks=slow),
    ],
    ids=str,
)
def test_it_gives_what_the_krylov_solver_gives(operator, any_mps):
    ours, exact = (tn.spectrum(operator, 5, solver=x) for x in ("mps", "krylov"))
    assert ours.solver == "mps" and ours.gap_errors.max() <= 1e-6
    assert (abs(ours.scaled_gaps - exact.scaled_gaps) <= ours.gap_errors + 1e-11).all()
    np.testing.assert_allclose(ours.eigenvalues, exact.eigenvalues, rtol=1e-6)


@pytest.mark.parametrize("xi", [1.3 * A4.lam, 0.4j])
def test_first_derivatives(xi):
    def energies(u, mu, xi, solver):
        right = tn.Coset(2, 1, 1, xi=xi) if np.isrealobj(xi) else tn.Coset(1, 1, 2, xi=xi)
        operator = tn.DoubleRow(A4, 13, "1,3,0", right, u=u, mu=mu)
        return tn.spectrum(operator, 5, solver=solver).energies

    point, step = [0.25, 2 * A4.lam, xi], 1e-5
    ours = jax.jacrev(energies, (0, 1, 2))(*point, "mps")
    for n, slope in enumerate(ours):
        way = 1j if np.iscomplexobj(point[n]) else 1
        above, below = (
            energies(*point[:n], point[n] + x * way, *point[n + 1 :], "krylov")
            for x in (step, -step)
        )
        np.testing.assert_allclose((slope * way).real, (above - below) / (2 * step), atol=1e-5)


def test_what_cannot_be_differentiated_is_refused():
    def energy(u):
        return tn.spectrum(tn.DoubleRow(A4, 12, u=u), 5, solver="mps").energies[0]

    with pytest.raises(tn.InputError, match="first derivatives only"):
        jax.grad(jax.grad(energy))(0.2)
    with pytest.raises(tn.InputError, match="outside jit and vmap"):
        jax.jit(energy)(0.2)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (tn.Periodic(A4, 60), "no rings"),
        (tn.DoubleRow(A4, 60, mu=1.0), "μ = pλ"),
        (tn.DoubleRow(A4, 60, right=tn.Coset(2, 1, 1, xi=0.5 + 0.3j)), "not symmetric"),
        (tn.DoubleRow(A4, 60, right=tn.NS(2, 2, xi=0.9)), "two columns"),
        (tn.Hamiltonian(A4, 60, right=tn.Coset(2, 1, 1, xi=A4.lam)), "pole"),
    ],
)
def test_refusals(operator, message):
    with pytest.raises(tn.InputError, match=message):
        tn.spectrum(operator, solver="mps")


@pytest.mark.parametrize("xi", [0.98, 1, 1.2, 2, 4.02])
def test_both_towers_near_a_pole_of_the_hamiltonian(xi, any_mps):
    operator = tn.DoubleRow(A4, 20, right=tn.Coset(2, 1, 1, xi=xi * A4.lam))
    found, exact = (tn.spectrum(operator, 5, solver=x) for x in ("mps", "krylov"))
    np.testing.assert_allclose(found.scaled_gaps, exact.scaled_gaps, atol=1e-6)
    np.testing.assert_allclose(found.eigenvalues, exact.eigenvalues, rtol=1e-6)


def test_forward_and_reverse_derivatives_agree_and_a_second_is_refused():
    def gap(xi):
        operator = tn.DoubleRow(A4, 10, right=tn.Coset(2, 1, 1, xi=xi))
        return tn.spectrum(operator, 2, solver="mps").scaled_gaps[1]

    xi = 1.5 * A4.lam
    assert abs(jax.jacfwd(gap)(xi) - jax.grad(gap)(xi)) < 1e-12
    with pytest.raises(tn.InputError, match=r'first derivatives only.*solver="krylov"'):
        jax.hessian(gap)(xi)


def test_following_a_flow():
    values = np.linspace(0.2, 0.8, 5)
    ours, exact = (
        tn.follow(lambda y: flowing(17, y), values, 2, solver=x) for x in ("mps", "auto")
    )
    np.testing.assert_allclose(ours.scaled_gaps, exact.scaled_gaps, atol=2e-6)
    np.testing.assert_allclose(ours.overlaps, exact.overlaps, atol=1e-4)


def test_a_scan_and_the_sensitivity_command(tmp_path, run):
    text = 'model="A4"\nlevels=5\nsolver="mps"\naccuracy=1e-5\nderivatives=["xi_right"]\n'
    scan = scan_file(tmp_path, text + '[scan]\nsize=14\nright="2,1,1"')
    stored = tn.run_scan(scan, tmp_path / "out.nc").squeeze()
    assert stored["solver"] == "mps" and stored["gap_errors"].max() <= 1e-5
    ours = run("sensitivity A4 --size 14 --right 2,1,1 --levels 5 --solver mps --json")
    np.testing.assert_allclose(
        ours["first"]["xi_right"], stored["d_energies_d_xi_right"], atol=1e-4
    )
    assert ours["second"] is None


def test_each_point_of_a_scan_starts_from_the_last(tmp_path, monkeypatch):
    grown, grow = [], Sweeper.grow
    monkeypatch.setattr(Sweeper, "grow", lambda *x: grown.append(grow(*x)))
    text = 'model="A4"\nlevels=3\nsolver="mps"\nmax_bond=60\n[scan]\nsize=20\nright="2,1,1"\n'
    scan = scan_file(tmp_path, text + 'xi_right=["1.5λ", "1.4λ", "1.3λ", "1.01λ"]')
    stored = tn.run_scan(scan, tmp_path / "out.nc").squeeze()
    assert 1 <= len(grown) <= 2  # the last point has a new tower
    for xi, gaps in zip([1.5, 1.4, 1.3, 1.01], stored["scaled_gaps"], strict=True):
        exact = tn.spectrum(tn.DoubleRow(A4, 20, right=tn.Coset(2, 1, 1, xi=xi * A4.lam)), 3)
        np.testing.assert_allclose(gaps, exact.scaled_gaps, atol=1e-6)


@pytest.mark.parametrize(
    "operator",
    [
        tn.DoubleRow(A4, 21, *[tn.Coset(1, 2, 2, xi=0.4j)] * 2),
        # From level 4 on, a loop may change its sign in a mirror.
        tn.Hamiltonian(tn.RSOS("D5"), 11, *[tn.Boundary(3, [(4, 0.1)])] * 2),
    ],
    ids=str,
)
def test_ends_that_are_alike_need_half_the_steps(operator, monkeypatch):
    half, exact = (tn.spectrum(operator, 3, solver=x) for x in ("mps", "krylov"))
    np.testing.assert_allclose(half.scaled_gaps, exact.scaled_gaps, atol=1e-6)
    monkeypatch.setattr(refinement, "mpo_of", lambda *x: mpo_of(*x)._replace(is_mirrored=False))
    assert half.applications < 0.7 * tn.spectrum(operator, 3, solver="mps").applications
