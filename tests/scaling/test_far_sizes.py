import numpy as np
import pytest

import tnlattice as tn
from tnlattice.scaling import extrapolation
from tnlattice.scaling.tails import far_limit

A4, A5 = tn.RSOS("A4"), tn.RSOS("A5")


@pytest.mark.parametrize(
    ("model", "ends", "levels", "charge"),
    [(A4, "NS:1,1", 20, 0.7), pytest.param(A5, "2,3,1", 10, 1, marks=pytest.mark.slow)],
)
def test_the_papers_tables_to_eight_digits(model, ends, levels, charge):
    found = tn.extrapolate(model, left=ends, right=ends, levels=levels)
    assert np.abs(found.gaps - found.prediction.gaps).max() < 1e-8 > found.gap_errors.max()
    assert abs(found.central_charge - charge) < 1e-8
    assert (found.signs == found.prediction.signs).all()
    assert found.plot().axes[0].get_yscale() == "log"


@pytest.mark.parametrize(
    ("graph", "boundary", "weight", "charge"),
    [("A4", "NS:1,3", 1 / 10, 7 / 10), ("A6", "R:1,6", 31 / 16, 81 / 70)],
)
def test_weights_of_the_kac_table_to_twelve_digits(graph, boundary, weight, charge):
    """Of their tables, the equations fix these two least firmly."""
    found = tn.extrapolate(tn.RSOS(graph), right=boundary, levels=1)
    assert abs(found.ground - weight + charge / 24) < 5e-13


def test_no_fit_sees_the_prediction(monkeypatch):
    expected = tn.extrapolate(A4, right="NS~:1,1", levels=4)
    monkeypatch.setattr(extrapolation, "prediction_for", lambda *_: None)
    assert (tn.extrapolate(A4, right="NS~:1,1", levels=4).gaps == expected.gaps).all()


def test_the_free_energy_is_that_of_small_sizes():
    far, near = (tn.extrapolate(A4, x, right="2,1,1", levels=2) for x in (None, range(6, 21)))
    distance = abs(far.boundary_free_energy - near.boundary_free_energy)
    assert distance < min(2 * near.boundary_free_energy_error, 1e-5)
    assert "2,1,1" in tn.identify(far).boundaries


@pytest.mark.parametrize("sizes", [[4, 100, 10**4, 10**9, 10**9 + 1], range(100, 260, 20)])
def test_large_sizes_may_be_given(sizes):
    found = tn.extrapolate(A4, sizes, levels=4)
    assert found.sizes.min() == 100 and found.gap_errors.max() < 1e-3
    assert (abs(found.gaps - [0, 2, 3, 4]) <= 2 * found.gap_errors).all()


def test_sizes_are_chosen_where_the_equations_do_not_apply(monkeypatch):
    monkeypatch.setattr("tnlattice.scaling.near._SOLVING_SECONDS", 1.0)
    # A column this far out is a free spin at every size that the equations would start from.
    found = tn.extrapolate(A4, right=tn.Boundary(2, [(1, 30j + A4.lam / 2)]), levels=3)
    assert 10 < found.sizes.max() < 26 and abs(found.gaps[1] - 0.6) < 0.01


def test_errors_of_random_sums_of_powers():
    rng, sizes = np.random.default_rng(0), 10.0 ** np.arange(3, 19, 3)
    for _ in range(200):
        power = rng.choice([1 / 4, 1 / 3, 1 / 2, 1])
        terms = sizes[:, None] ** -np.array([power, 2 * power, 3 * power, 1])
        values = 1 + terms @ rng.normal(size=4) + 1e-12 * rng.normal(size=len(sizes))
        limit, error = far_limit(sizes, values, np.full(len(sizes), 3e-12), 1 / 4)
        assert abs(limit - 1) <= 2 * error < 1e-5


@pytest.mark.slow
def test_the_even_sublattice_of_a7_has_the_weight_four_thirds():
    found = tn.extrapolate(tn.RSOS("A7"), left="2,1,0", right="2,1,0", levels=2)
    assert abs(found.gaps[1] - 4 / 3) < 1e-8
