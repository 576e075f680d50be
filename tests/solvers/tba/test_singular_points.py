"""States whose zeros pass infinity, meet, or lie where a seed could overlook them."""

import numpy as np
import pytest

import tnlattice as tn
from tnlattice.solvers.tba.pieces import EXACT_AT
from tnlattice.solvers.tba.seeds import Nursery
from tnlattice.solvers.tba.series import Series, Tail
from tnlattice.solvers.tba.states import State, scaled_energy
from tnlattice.transfer.operators import row_of


def nursery(graph, fusion, size, left, right, count):
    model = tn.RSOS(graph, fusion)
    return Nursery(row_of(tn.DoubleRow(model, size, left, right, u=EXACT_AT * model.lam)), count)


def random_series(g, s, seed):
    amplitudes = np.random.default_rng(seed).normal(size=6) / 3
    return Series(g, s, amplitudes, (0,) * (g - 3))


@pytest.mark.parametrize(("g", "s"), [(4, 2), (6, 2), (6, 3), (8, 4), (9, 3), (12, 4)])
def test_every_series_solves_the_y_system(g, s):
    tail = Tail(random_series(g, s, g + s), 1000)
    w = 0.02 + 0.019 * np.cos(np.pi * (np.arange(12) + 0.5) / 12)
    y = np.expm1(tail.logs(tail.x(w).real).value)
    shifted = [np.polynomial.Chebyshev.fit(w, row, 11)(0.02 * np.exp(1j * np.pi / g)) for row in y]
    beside = np.pad(
        np.exp(tail.logs(tail.x(np.array([0.02])).real).value[:, 0]), 1, constant_values=1
    )
    np.testing.assert_allclose(
        np.abs(shifted) ** 2, beside[:-2] * beside[2:], rtol=1e-7, atol=1e-15
    )


def test_a_far_factor_has_the_derivatives_that_it_claims():
    series = random_series(8, 4, 0)._replace(far_counts=(1, 0, 2, 0, 1))
    x, step = np.array([3.0 - 0.5j, 6.1 + 0.2j]), 1e-6

    def value(amplitudes=series.amplitudes, x=x):
        return Tail(series._replace(amplitudes=amplitudes), 100).far_factor([0, 2], x)[0].value

    factor, by_x = Tail(series, 100).far_factor([0, 2], x)
    np.testing.assert_allclose(by_x, (value(x=x + step) - value(x=x - step)) / 2 / step, atol=1e-7)
    for slope, change in zip(factor.by_series.T, step * np.eye(6), strict=True):
        rise = value(series.amplitudes + change) - value(series.amplitudes - change)
        np.testing.assert_allclose(slope, rise / 2 / step, atol=1e-6)


def states(found, *numbers):
    g = found.rows.model.coxeter
    return [State(found.state(found.seeds[n]), g, found.size) for n in numbers]


def gap(ground, state, g, size):
    lower, upper = (scaled_energy(x.precise(size).density, g, size) for x in (ground, state))
    return upper - lower


@pytest.mark.parametrize(
    ("fusion", "right", "seed_size", "number", "sizes"),
    [
        pytest.param(1, "3,4,1", 12, 1, (16, 18), id="three levels' zeros pass infinity"),
        pytest.param(
            2, "1,2,1", 10, 8, (14,), id="an eigenvalue nearly vanishes", marks=pytest.mark.slow
        ),
        pytest.param(1, "3,3,0", 12, 3, (18,), id="a pair runs along the strip"),
    ],
)
def test_hard_states_of_a7_are_levels_of_the_krylov_solver(fusion, right, seed_size, number, sizes):
    ground, state = states(nursery("A7", fusion, seed_size, "1,1,0", right, number + 2), 0, number)
    for size in sizes:
        chain = tn.Hamiltonian(tn.RSOS("A7", fusion), size, right=right)
        exact = tn.spectrum(chain, 2 * number + 2, solver="krylov").scaled_gaps
        assert np.abs(exact - gap(ground, state, 8, size)).min() < 1e-9


@pytest.mark.parametrize(
    ("graph", "left", "right", "seed_size", "number", "passage"),
    [
        pytest.param("A5", "1,1,0", "1,2,1", 12, 3, 50, id="zeros pass infinity"),
        pytest.param("A8", "4,1,0", "4,6,0", 11, 2, 36, id="three zeros meet"),
    ],
)
def test_a_level_is_analytic_through_a_passage(graph, left, right, seed_size, number, passage):
    model, found = tn.RSOS(graph, 1), nursery(graph, 1, seed_size, left, right, number + 2)
    ground, state = states(found, 0, number)
    around = np.array([-0.8, -0.7, -0.55, -0.35, 0.35, 0.55, 0.7, 0.8])
    gaps = [gap(ground, state, model.coxeter, passage * np.exp(x)) for x in [*around, 0]]
    assert abs(np.polynomial.Polynomial.fit(around, gaps[:-1], 7)(0) - gaps[-1]) < 1e-6
    towers = tn.predict(model, left, right, parity=seed_size, levels=10).gaps
    assert np.abs(towers - gap(ground, state, model.coxeter, 1e12)).min() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("graph", "size", "left", "right"), [("A5", 50, "1,1,0", "1,2,1"), ("A8", 41, "4,1,0", "4,6,0")]
)
def test_matrix_product_states_agree_at_a_passage(graph, size, left, right):
    chain = tn.Hamiltonian(tn.RSOS(graph, 1), size, left, right)
    ours, other = tn.spectrum(chain, 4, solver="tba"), tn.spectrum(chain, 4, solver="mps")
    np.testing.assert_allclose(ours.scaled_gaps, other.scaled_gaps, atol=2e-6)


@pytest.mark.parametrize(
    ("fusion", "size", "left", "right", "number"),
    [
        pytest.param(3, 8, "3,1,1", "3,5,3", 0, id="a complex pair"),
        pytest.param(
            3, 9, "3,1,3", "4,8,0", 2, id="a zero beside a fixed one", marks=pytest.mark.slow
        ),
    ],
)
def test_a_seed_shows_all_its_zeros(fusion, size, left, right, number):
    found = nursery("A11", fusion, size, left, right, number + 2)
    (state,) = states(found, number)
    ours = scaled_energy(state.precise(size).density, 12, size, EXACT_AT * np.pi / 12)
    assert abs(ours - found.seeds[number].energy) < 1e-9


@pytest.mark.slow
def test_rounding_does_not_pass_for_a_zero():
    """Here 1 + y falls to 1e-30 at the origin."""
    for size in 10**12, 10**18, 10**30:
        found = tn.spectrum(tn.DoubleRow(tn.RSOS("A4"), size, right="1,2,1"), 6)
        np.testing.assert_allclose(found.scaled_gaps, [0, 1, 2, 2, 3, 3], atol=1e-9)
