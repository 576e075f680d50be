from fractions import Fraction as F

import numpy as np
import pytest

import tnlattice as tn
from tnlattice.scaling import extrapolation

A4, A5, A7 = tn.RSOS("A4"), tn.RSOS("A5"), tn.RSOS("A7")


def assert_matches_prediction(found, accuracy):
    errors = np.abs(found.gaps - found.prediction.gaps)
    assert errors.max() < accuracy and (errors <= 2 * found.gap_errors + 1e-9).all()
    assert abs(found.ground - found.prediction.ground) <= 3 * found.ground_error < 0.1


@pytest.mark.slow
def test_the_default_fit_on_the_papers_second_table():
    assert_matches_prediction(tn.extrapolate(A5, range(4, 16), "2,3,1", "2,3,1"), 5e-4)


@pytest.mark.parametrize(
    ("graph", "fusion", "largest", "charge", "accuracy"),
    [
        ("A4", 2, 24, F(7, 10), 1e-4),
        ("A3", 1, 28, F(1, 2), 1e-5),
        ("D4", 1, 20, F(4, 5), 1e-3),
        ("A6", 3, 14, F(81, 70), 2e-2),
    ],
)
def test_central_charges(graph, fusion, largest, charge, accuracy):
    found = tn.extrapolate(tn.RSOS(graph, fusion), range(4, largest + 1), levels=2)
    assert abs(found.central_charge - charge) <= min(found.central_charge_error, accuracy)


def test_levels_are_followed_across_sizes():
    found = tn.extrapolate(A5, range(4, 19), levels=6)
    assert (np.diff(found.scaled_gaps[-1]) < 0).any()
    assert_matches_prediction(found, 0.05)


def test_the_fit_never_sees_the_prediction(monkeypatch):
    seen = tn.extrapolate(A4, range(6, 15), None, "2,1,1", levels=4)
    monkeypatch.setattr(extrapolation, "prediction_for", lambda *_: None)
    blind = tn.extrapolate(A4, range(6, 15), None, "2,1,1", levels=4)
    assert (
        blind.prediction is None and (blind.gaps == seen.gaps).all() and blind.ground == seen.ground
    )


def test_too_few_sizes_are_reported():
    with pytest.raises(tn.InputError, match="cannot support"):
        tn.extrapolate(A4, [10, 11, 12])
    found = tn.extrapolate(A4, range(10, 16), levels=3)
    assert found.sizes.tolist() == [10, 12, 14] and np.isinf(found.ground_error)
    assert "too few sizes" in repr(found) and "Odd sizes" in repr(found)
    with pytest.raises(tn.InputError, match="vacuum"):
        tn.extrapolate(A4, range(6, 11), None, "2,1,1").central_charge  # noqa: B018


def test_plots_show_the_data():
    found = tn.extrapolate(A4, range(8, 15), "NS:1,1", "NS:1,1", levels=4)
    fits, tower = found.plot().axes[:2]
    assert any(np.array_equal(line.get_ydata(), found.scaled_gaps[:, 3]) for line in fits.lines)
    assert tower.containers[0][0].get_xdata().tolist() == [1, 2, 1, 2]


def test_a_note_gives_the_cause_of_a_failure_without_its_remedy(monkeypatch):
    def failing(*_):
        raise tn.ConvergenceError("a state was lost", "do this: and that")

    monkeypatch.setattr(extrapolation, "far_limits", failing)
    monkeypatch.setattr(extrapolation, "affordable_rows", lambda rows, *_: rows[:5])
    found = tn.extrapolate(tn.RSOS("A4"), levels=2)
    assert found.notes[0] == "Small sizes were used, as a state was lost."
