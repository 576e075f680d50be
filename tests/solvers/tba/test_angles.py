"""Any ξ and μ: against the Krylov solver, a second program, and the conformal plateaus."""

import json
from itertools import islice

import numpy as np
import pytest
from reference import DATA

import tnlattice as tn
from tnlattice.report.progress import silent
from tnlattice.solvers.registry import KRYLOV
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.observables.energies import correction_of, still
from tnlattice.solvers.tba.problem.norms import known_of, norm
from tnlattice.solvers.tba.problem.parts import parts_of
from tnlattice.solvers.tba.solving import continuation
from tnlattice.solvers.tba.solving.newton import solved
from tnlattice.solvers.tba.states import routes, selection
from tnlattice.transfer.operators import row_of

A4, A5 = tn.RSOS("A4"), tn.RSOS("A5")
# From a separate program that solves the same equations, to about 1e-9.
ANY_SIZE = json.loads((DATA / "reference-any-size.json").read_text())


def boundary(model, end, *columns, mu=None):
    """From columns (k, θ), with μ in units of λ."""
    shift = model.fusion if mu is None else mu
    return tn.Boundary(end, [(k, model.lam * (x - (k - shift) / 2)) for k, x in columns])


def assert_as_krylov(operator, levels):
    ours = tn.spectrum(operator, levels, solver="tba")
    exact = tn.spectrum(operator, levels, solver="krylov", tolerance=1e-12)
    assert ours.solver == "tba" and ours.sectors == exact.sectors
    np.testing.assert_allclose(ours.eigenvalues, exact.eigenvalues, rtol=1e-10)
    assert (abs(ours.scaled_gaps - exact.scaled_gaps) <= ours.gap_errors + exact.gap_errors).all()
    assert ours.gap_errors.max() < 1e-9


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, id=str(n), marks=[pytest.mark.slow] * (n not in (0, 1, 12)))
        for n, x in enumerate(ANY_SIZE)
    ],
)
def test_reference_values(case):
    model = tn.RSOS(case["graph"], case["fusion"])
    ends = [
        tn.Boundary(x["end"], [(k, complex(*xi) * model.lam) for k, xi in x["columns"]])
        for x in (case["left"], case["right"])
    ]
    for size, gaps in case["scaled_gaps"].items():
        found = tn.spectrum(tn.DoubleRow(model, int(size), *ends, mu=case["mu"] * model.lam), 5)
        np.testing.assert_allclose(found.scaled_gaps, gaps, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("end", "columns", "mu"),
    [
        (2, [(1, 1.47)], 2),  # beside a pole, where a tower of bound states is among the lowest
        (2, [(1, 1.5)], 2),  # at the pole, where the two towers coexist
        (1, [(2, 1.51)], 2),  # the wrong sign of t_q(i/2) would look right here
        (1, [(2, 2.45)], 2),  # the face has a common factor with a zero in the strip
        (2, [(3, 0.7)], 2),  # the highest level of all
        (2, [(1, 2.5 + 1j)], 2),
        (1, [(2, 0.8 + 0.9j)], 2),
        (1, [(1, 0.3), (1, 0.6j)], 2),
        (2, [(1, 0.2)], 2.6),
        (1, [(2, 3j)], 1.5),
        (2, [(1, 400j)], 2),
    ],
)
@pytest.mark.core
def test_it_gives_the_krylov_solvers_eigenvalues(end, columns, mu):
    right = boundary(A4, end, *columns, mu=mu)
    assert_as_krylov(tn.DoubleRow(A4, 20, right=right, mu=mu * A4.lam), 3)


@pytest.mark.parametrize(
    "operator",
    [
        tn.Hamiltonian(A4, 19, right=boundary(A4, 2, (1, 1.3))),
        tn.Hamiltonian(A4, 19, right=boundary(A4, 2, (1, 0.4 + 0.5j))),
        tn.DoubleRow(A4, 18, right=tn.NSTilde(2, 2, xi=1.4), mu=1.35, u=0.3),
        tn.DoubleRow(A5, 14, "f1", tn.Coset(2, 1, 1, xi=0.7), mu=1.1),
        tn.DoubleRow(A5, 14, "f1", "f2", u=0.2),
    ],
    ids=range(5),
)
def test_chains_direct_sums_and_fixed_points(operator):
    assert_as_krylov(operator, 2)


def test_far_from_the_default_mu_the_band_is_narrow_and_no_level_is_missed():
    operator = tn.DoubleRow(A4, 20, right=boundary(A4, 1, (2, 3j), mu=1.2), mu=1.2 * A4.lam)
    ours, exact = (tn.spectrum(operator, 3, solver=x).scaled_gaps for x in ("tba", "krylov"))
    np.testing.assert_allclose(ours, exact, atol=1e-8)


@pytest.mark.slow
def test_two_columns_do_not_slip_onto_a_branch_with_a_pole():
    """Without the factorisation, the first gap was 0.2639, and two bases agreed on it."""
    model = tn.RSOS("A8", 1)
    assert_as_krylov(tn.DoubleRow(model, 15, right=boundary(model, 2, (2, 1.96), (2, 2.03))), 5)


def test_a_double_zero_is_no_state(monkeypatch, fresh_routes):
    """On this grid the ground state slips onto one, whose eigenvalue is 7% too large."""
    monkeypatch.setattr(tuning, "GRID", (1 / 8, 1.0))
    assert_as_krylov(tn.DoubleRow(A4, 20, right=boundary(A4, 1, (2, 0.8 + 0.9j))), 3)


def test_two_holes_that_meet_go_on_as_a_complex_pair():
    """The ground state has two zeros that collide as this column nears the sea."""
    assert_as_krylov(tn.DoubleRow(A5, 15, right=boundary(A5, 1, (2, 1.94j))), 3)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [1.2 + 3.55j, 1.1 + 3.7j])
def test_a_hole_that_a_column_binds(theta, monkeypatch, fresh_routes):
    """It ends exponentially close to a zero of f, which passes the others within a few turns.

    For the conjugate θ that zero lies on the other side of the axis. No second try is allowed.
    """

    def first_way(states, end, wanted, _):
        return continuation.continued(states, end, wanted, continuation.WAYS[:1])

    monkeypatch.setattr(routes, "continued", first_way)
    model = tn.RSOS("A5", 1)

    def spectrum(theta):
        return tn.spectrum(tn.DoubleRow(model, 10**6, right=boundary(model, 3, (2, theta))), 4)

    found, conjugate = spectrum(theta), spectrum(theta.conjugate())
    np.testing.assert_allclose(found.scaled_gaps, conjugate.scaled_gaps, rtol=0, atol=1e-9)


def test_a_state_that_strays_on_the_rough_basis_is_followed_again():
    operator = tn.DoubleRow(A5, 10**6 + 1, tn.Boundary(2), boundary(A5, 1, (3, 5.19j)))
    assert tn.spectrum(operator, 5).gap_errors.max() < 1e-9


def test_a_state_on_another_tower_is_noticed():
    """A route that stops where two columns meet may leave with their roles exchanged."""
    row = row_of(tn.DoubleRow(A5, 10**6, right=boundary(A5, 1, (1, 1.38), (1, 1.62))))
    own, *_ = selection.lowest_levels(row, parts_of(row), 1, KRYLOV, silent).wanted
    states = solved(own.states.refitted(tuning.FINE[1])).states
    first, second = states.system.columns
    swapped = first._replace(plateau=second.plateau), second._replace(plateau=first.plateau)
    other = states.system.with_columns(swapped)

    def smooth(q, x):
        old, new = (norm(known_of(y), q, x) for y in (states.system, other))
        return states.smooth(q, x) * old / new

    def keeps_its_tower(states):
        return correction_of(states)[0].keeps_its_tower(still(other), states.unknowns)

    astray = States.fitted(other, states.resolution, states.labels, smooth, states.holes, True)
    assert keeps_its_tower(states).all() and not keeps_its_tower(astray).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fusion", "ends", "column", "mu", "gap"),
    [(3, (5, 4), (1, 2.5171427286), 3, 0.916274), (2, (1, 2), (3, -4.857686), 2.1110196, 0.213595)],
)
def test_a_tower_that_has_fallen_far_is_not_missed(fusion, ends, column, mu, gap):
    """On E6 a boundary field dies like N^(−0.2). It lowers one tower by 0.5, the next by 0.04."""
    model = tn.RSOS("E6", fusion)
    right = boundary(model, ends[1], column, mu=mu)
    operator = tn.DoubleRow(model, 10, tn.Boundary(ends[0]), right, mu=mu * model.lam)
    assert tn.spectrum(operator, 2, solver="tba").scaled_gaps[1] == pytest.approx(gap, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_random_angles(seed):
    rng = np.random.default_rng(seed)
    model, mu = tn.RSOS("A4", 1 + seed % 2), 1 + seed % 2 + rng.uniform(-0.6, 0.6)
    left, right = (boundary(model, 2, (1, rng.uniform(-5, 5) * x), mu=mu) for x in (1, 1j))
    u = model.lam * (rng.uniform(0.2, 0.8) + (mu - model.fusion) / 2)
    assert_as_krylov(tn.DoubleRow(model, 18, left, right, u=u, mu=mu * model.lam), 2)


@pytest.mark.parametrize(("theta", "label"), [(0.1, "1,1,2"), (1.2, "2,1,1"), (2.6, "2,1,1")])
def test_between_two_poles_lies_the_plateau_of_a_conformal_boundary(theta, label):
    found = tn.spectrum(tn.DoubleRow(A4, 10**24, right=boundary(A4, 1, (2, theta))), 4)
    np.testing.assert_allclose(
        found.scaled_gaps, tn.predict(A4, right=label, levels=4).gaps, atol=1e-9
    )


def test_mu_changes_only_the_velocity():
    found = tn.spectrum(tn.DoubleRow(A4, 10**12, mu=2.5 * A4.lam), 3)
    np.testing.assert_allclose(found.scaled_gaps * np.cos(np.pi / 4) ** 2, [0, 2, 3], atol=1e-9)


def test_at_a_pole_the_rounding_of_xi_ends_the_reach():
    right = boundary(A4, 2, (1, 1.5))
    assert tn.spectrum(tn.DoubleRow(A4, 10**6, right=right), 2).gap_errors[1] > 5e-11
    with pytest.raises(tn.ConvergenceError, match="near a pole"):
        tn.spectrum(tn.DoubleRow(A4, 10**12, right=right), 2)


def test_a_plateau_extrapolates_to_its_conformal_boundary():
    found = tn.extrapolate(A4, right=tn.Coset(2, 1, 1, xi=1.3 * A4.lam), levels=3)
    expected = tn.predict(A4, right="2,1,1", levels=3)
    np.testing.assert_allclose(found.gaps, expected.gaps, atol=1e-9)
    assert found.ground == pytest.approx(float(expected.ground), abs=1e-9)


@pytest.mark.parametrize(("xi", "kind"), [(None, "f"), (0.9 + 0.1j, "c")])
def test_eigenvalues_past_the_range_of_a_float_keep_their_kind_and_print(xi, kind):
    found = tn.spectrum(tn.DoubleRow(tn.RSOS("A4"), 10**12, right=tn.Coset(2, 1, 1, xi=xi)), 2)
    assert found.eigenvalues.dtype.kind == kind and np.isinf(found.eigenvalues).all()
    assert "scaled gap" in repr(found)


@pytest.mark.slow
def test_angles_that_must_move_before_the_sea_has_grown():
    """With 2r = g − p the equations soften as N grows. The column gives the weight 7/16."""
    model = tn.RSOS("A4", 1)
    right = tn.Boundary(1, [(1, 0.0), (1, 1.5 * model.lam)])
    found = tn.spectrum(tn.DoubleRow(model, 10**24, right=right), 10)
    expected = tn.predict(model, right="2,1,1", levels=10).gaps
    np.testing.assert_allclose(found.scaled_gaps, expected, atol=1e-8)


def test_three_columns_that_are_alike_have_complex_pairs():
    model = tn.RSOS("A4", 1)
    column = 1, 1.5 * model.lam
    strip = tn.DoubleRow(model, 18, tn.Boundary(1, [column]), tn.Boundary(4, [column] * 2))
    found, exact = (tn.spectrum(strip, 2, solver=x) for x in ("tba", "krylov"))
    assert found.solver == "tba" and abs(exact.eigenvalues.imag).min() > 0.01
    np.testing.assert_allclose(found.eigenvalues, exact.eigenvalues, rtol=1e-9)


def test_a_correction_that_no_step_lessens_does_not_stop_the_continuation(monkeypatch):
    row = row_of(tn.DoubleRow(A4, 10**6))
    own, *_ = selection.lowest_levels(row, parts_of(row), 1, KRYLOV, silent).wanted
    monkeypatch.setattr(continuation, "_corrected", lambda x: (x, np.ones(len(x)), True))
    monkeypatch.setattr(tuning, "FIRST_STEP", 0.01)
    path = continuation.Path(own.states.system, own.states.system.with_lattice(size=1.1e6))
    *_, last = islice(continuation.steps(path, continuation.Progress(own.states), path.length), 80)
    assert last.distance == path.length
