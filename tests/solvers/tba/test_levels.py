from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from reference import LARGE_CASES, case_id, large_operator

import tnlattice as tn
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.observables.energies import likely_limits
from tnlattice.solvers.tba.solving import continuation
from tnlattice.solvers.tba.states import families, routes

A4, A5 = tn.RSOS("A4"), tn.RSOS("A5")
# Levels 1 and 3 of this case miss a zero that enters the strip near N = 260.
FLAWED = "A6-2-1000-1,1,0-2,2,0"


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, id=case_id(x), marks=[pytest.mark.slow] * (x["graph"] > "A5"))
        for x in LARGE_CASES
    ],
)
def test_reference_values(case):
    good = [0, 2, 4, 5] if case_id(case) == FLAWED else slice(None)
    for kind, key in (tn.Hamiltonian, "hamiltonian_gaps"), (tn.DoubleRow, "double_row_gaps"):
        found = tn.spectrum(large_operator(case, kind), 6, solver="tba")
        assert found.solver == "tba" and found.gap_errors.max() < 1e-8
        assert np.abs(found.scaled_gaps - np.array(case[key]))[good,].max() < 1e-8


@pytest.mark.slow
def test_the_flawed_reference_level_goes_on_smoothly():
    """A level is analytic in N, so the sizes before the zero enters foretell it."""
    model, sizes = tn.RSOS("A6"), np.array([40, 60, 90, 130, 180, 240, 1000])
    gaps = [tn.spectrum(tn.Hamiltonian(model, x, right="2,2,0"), 2).scaled_gaps[1] for x in sizes]
    foretold = np.polynomial.Polynomial.fit(sizes[:-1] ** -0.2, gaps[:-1], 5)(1000**-0.2)
    (case,) = (x for x in LARGE_CASES if case_id(x) == FLAWED)
    assert abs(foretold - gaps[-1]) < 1e-4 < 1e-3 < abs(foretold - case["hamiltonian_gaps"][1])


@pytest.mark.core
@pytest.mark.parametrize("size", [40, 10**6, 10**12])
def test_the_ising_chain_has_free_fermions(size):
    modes = 4 * np.sin(np.array([1, 3, 5, 7]) * np.pi / (2 * size + 2))
    found = tn.spectrum(tn.Hamiltonian(tn.RSOS("A3", 1), size), 4, solver="tba")
    exact = (modes[0] + modes[1:]) * size / (4 * np.pi)
    assert found.solver == "tba"
    np.testing.assert_allclose(found.scaled_gaps[1:], exact, atol=1e-10)


@pytest.mark.parametrize(
    ("graph", "fusion", "size", "left", "right", "levels"),
    [
        ("A4", 2, 19, "2,1,1", "1,2,1", 6),
        ("A4", 2, 16, "NS:1,1", "NS~:2,2", 6),
        ("A5", 2, 14, "1,1,0", "f2", 4),
        ("A5", 2, 13, "2,4,0", "2,2,0", 10),  # the tenth has come down from a higher multiplet
        ("D4", 1, 18, "1,2,1", "1,2,1", 5),
        pytest.param("E6", 1, 16, "1,1,0", "1,3,0", 4, marks=pytest.mark.slow),
    ],
)
def test_it_gives_what_the_krylov_solver_gives(graph, fusion, size, left, right, levels):
    model = tn.RSOS(graph, fusion)
    row = tn.DoubleRow(model, size, left, right, u=0.3 * model.lam)
    for operator in (row, tn.Hamiltonian(model, size, left, right)):
        ours, exact = (tn.spectrum(operator, levels, solver=x) for x in ("tba", "krylov"))
        assert ours.solver == "tba"
        np.testing.assert_allclose(ours.eigenvalues, exact.eigenvalues, rtol=1e-9)
        np.testing.assert_allclose(ours.scaled_gaps, exact.scaled_gaps, atol=1e-9)
        assert ours.sectors == exact.sectors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fusion", "parity", "left", "right"), [(1, 0, "1,1,0", "1,2,1"), (2, 1, "2,4,0", "2,2,0")]
)
def test_zeros_that_reach_infinity(fusion, parity, left, right):
    model = tn.RSOS("A5", fusion)
    found = tn.spectrum(tn.DoubleRow(model, 10**18 + parity, left, right))
    exact = tn.predict(model, left, right, parity=parity).gaps
    np.testing.assert_allclose(found.scaled_gaps, exact, atol=1e-8)


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (tn.Periodic(A4, 100, row=1), {}, "rows of level p"),
        (tn.DoubleRow(A4, 100), {"vectors": True}, "no states"),
        (tn.DoubleRow(A4, 100, mu=0.2), {}, "μ within"),
        (tn.DoubleRow(A4, 100, u=-0.1), {}, "0 < u < λ"),
        (tn.DoubleRow(A4, 100, u=0.2 + 0.1j), {}, "a real u"),
        (tn.DoubleRow(A4, 100, row=1), {}, "rows of level p"),
        (tn.DoubleRow(A4, 10**31), {}, "largest size"),
    ],
)
def test_refusals(operator, options, message):
    with pytest.raises(tn.InputError, match=message):
        tn.spectrum(operator, solver="tba", **options)


def test_a_missing_seed_is_noticed(monkeypatch, fresh_routes):
    def forgetful(*arguments, seeds=families.seeds):
        return (sown.only(sown.labels != 1) for sown in seeds(*arguments))

    monkeypatch.setattr(families, "seeds", forgetful)
    with pytest.raises(tn.ConvergenceError, match=r'is missing.*solver="mps"'):
        tn.spectrum(tn.DoubleRow(A4, 200), 2)
    assert not tn.spectrum(tn.DoubleRow(A4, 200), 2, strict=False).converged


def test_a_state_too_many_is_noticed(monkeypatch, fresh_routes):
    """It could stand in for one that is missing."""

    def with_a_copy(wanted, *arguments, seeds=families.seeds):
        for (_, count), sown in zip(wanted, seeds(wanted, *arguments), strict=True):
            last = np.argsort(likely_limits(sown))[count - 1]
            yield replace(sown.only(np.r_[: len(sown), last]), labels=np.arange(len(sown) + 1))

    monkeypatch.setattr(families, "seeds", with_a_copy)
    monkeypatch.setattr(tuning, "MOST_SEED_SIZES", 1)
    with pytest.raises(tn.ConvergenceError, match="cannot vouch"):
        tn.spectrum(tn.DoubleRow(A4, 10**6), 10)


@pytest.mark.parametrize("accident", ["lost", "slipped"])
def test_an_accident_on_the_way_to_another_xi_is_noticed(monkeypatch, fresh_routes, accident):
    def faulty(path, *arguments, steps=continuation.steps):
        for last in steps(path, *arguments):
            if path.start.lattice.size != path.end.lattice.size:
                yield last
            elif accident == "lost":
                yield last.only(last.now.labels != 1)
            else:
                twice = last.now.only(np.array([0, 0, *range(2, len(last.now))])[: len(last.now)])
                yield last._replace(now=replace(twice, labels=last.now.labels), before=None)

    monkeypatch.setattr(continuation, "steps", faulty)
    with pytest.raises(tn.ConvergenceError, match="was lost"):
        tn.spectrum(tn.DoubleRow(A4, 10**6, right=tn.Coset(2, 1, 1, xi=0.9)), 2)


def test_a_route_that_loses_a_state_gives_way_to_the_other(monkeypatch, fresh_routes):
    operator, starts = tn.DoubleRow(A4, 10**8, right=tn.Boundary(3, [(2, 2j * A4.lam)])), []

    def recorded(states, end, *rest):
        found, size = continuation.continued(states, end, *rest), states.system.lattice.size
        if abs(end.columns[0].theta.imag) != pytest.approx(2):
            return found
        starts.append(size)
        return found.only(found.labels != 1) if is_lossy and size == operator.size else found

    monkeypatch.setattr(routes, "continued", recorded)
    is_lossy = False
    first = tn.spectrum(operator, 3).scaled_gaps
    assert starts[-1] == operator.size
    routes.forget()
    is_lossy = True
    np.testing.assert_allclose(tn.spectrum(operator, 3).scaled_gaps, first, rtol=0, atol=1e-9)
    assert starts[-1] < operator.size


def test_threads_solve_side_by_side(fresh_routes):
    def gaps(right):
        return tn.spectrum(tn.DoubleRow(A4, 10**14, right=right), 3).scaled_gaps

    labels = ["1,1,0", "2,1,1"] * 2
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(gaps, labels))
    expected = [tn.predict(A4, right=x, levels=3).gaps for x in labels]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_it_gives_no_states_and_names_the_solver_that_does():
    with pytest.raises(tn.TooLargeError, match='use solver="mps";'):
        tn.spectrum(tn.DoubleRow(A4, 100, right=tn.Coset(2, 1, 1, xi=0.9)), vectors=True)


def test_the_command_at_any_size(run):
    found = run("spectrum A4 --size 1e12 --levels 3 --json")
    assert found["solver"] == "tba" and found["dim"] is None and None in found["eigenvalues"][0]
    assert np.allclose(found["scaled_gaps"], [0, 2, 3], rtol=0, atol=1e-9)
    assert "solver tba" in run("spectrum A4 --size 1e6 --levels 3")
    first = run("sensitivity A4 --size 1e6 --levels 2 --json")["first"]
    assert first.keys() == {"u", "mu", "xi_left", "xi_right"}


def test_states_that_differ_in_one_deep_hole_are_told_apart():
    """The Ising tower of weight 1/16 has one state for each partition into distinct parts."""
    found = tn.spectrum(tn.DoubleRow(tn.RSOS("A3", 1), 10**9 + 1, right="1,2,0"), 40)
    counts = np.bincount(np.round(found.scaled_gaps).astype(int))
    assert counts[:10].tolist() == [1, 1, 1, 2, 2, 3, 4, 5, 6, 8]


@pytest.mark.slow
def test_a_high_state_that_slips_does_not_take_a_low_one_along():
    model = tn.RSOS("A6")
    right = tn.Boundary(1, [(2, model.lam / 2)] * 2)
    found = tn.spectrum(tn.DoubleRow(model, 10**6, right=right), 17)
    np.testing.assert_allclose(found.scaled_gaps, tn.predict(model, levels=17).gaps, atol=1e-3)
