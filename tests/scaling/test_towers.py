from fractions import Fraction as F

import numpy as np
import pytest

import tnlattice as tn

A4, A5, A7 = tn.RSOS("A4"), tn.RSOS("A5"), tn.RSOS("A7")


def assert_matches_prediction(found, accuracy):
    errors = np.abs(found.gaps - found.prediction.gaps)
    assert errors.max() < accuracy and (errors <= 2 * found.gap_errors + 1e-9).all()
    assert abs(found.ground - found.prediction.ground) <= 3 * found.ground_error < 0.1


PAIRS = [
    ("A4", 2, "2,1,1", "2,2,2", range(6, 21, 2)),
    ("A4", 2, "1,1,0", "1,1,0", range(7, 22, 2)),
    ("A4", 2, "NS~:1,1", "NS~:2,2", range(7, 18, 2)),
    ("A4", 2, "NS:1,1", "R:1,2", range(8, 18)),
    ("A5", 2, "f1", "f2", range(4, 15, 2)),
    ("A5", 2, "f1", "f1", range(5, 16, 2)),
    ("A5", 2, "1,3,0", "f2", range(4, 15, 2)),
    ("A5", 2, "f1", "3,1,2", range(5, 14, 2)),
    ("A5", 2, "NS~:1,1", "f1", range(4, 13, 2)),
    ("A5", 2, "1,2,0", "2,1,0", range(4, 15, 2)),
    ("A4", 1, "1,1,0", "2,2,0", range(8, 23, 2)),
    ("A5", 3, "1,1,0", "2,2,1", range(5, 18, 2)),
    ("D4", 1, "1,3,0", "2,2,0", range(6, 19, 2)),
    ("D4", 2, "NS:1,1", "R:2,3", range(5, 12)),
    ("E6", 1, "1,1,0", "1,3,0", range(8, 19, 2)),
]


@pytest.mark.parametrize(("graph", "fusion", "left", "right", "sizes"), PAIRS, ids=str)
def test_the_lattice_shows_the_predicted_tower(graph, fusion, left, right, sizes):
    found = tn.extrapolate(tn.RSOS(graph, fusion), sizes, left, right, levels=4)
    assert_matches_prediction(found, 0.2)
    if (
        found.prediction.gaps[-1]
        < tn.predict(tn.RSOS(graph, fusion), left, right, parity=sizes[-1], levels=5).gaps[-1]
    ):
        assert sorted(found.signs) == sorted(found.prediction.signs)
    assert found.signs[0] in found.prediction.signs[found.prediction.gaps == 0]


@pytest.mark.parametrize(
    ("model", "sublattice", "a", "b"),
    [(A4, None, F(1, 2), 0), (A5, "odd", F(1, 4), F(1, 2)), (A5, "even", F(1, 4), F(-1, 2))],
)
def test_the_torus_content_that_the_paper_reports(model, sublattice, a, b):
    found = tn.extrapolate(
        model, range(4, 17 if model == A4 else 13), periodic=True, sublattice=sublattice, levels=12
    )
    assert found.prediction.series == model.theory.torus(a, b).series()
    assert_matches_prediction(found, 0.02)


@pytest.mark.parametrize(
    ("graph", "fusion", "sublattice", "largest"),
    [
        ("D4", 1, None, 16),
        ("D5", 1, None, 12),
        ("E6", 1, None, 12),
        ("D4", 2, "odd", 12),
        ("D4", 2, "even", 12),
    ],
)
def test_the_torus_of_d_and_e_models(graph, fusion, sublattice, largest):
    found = tn.extrapolate(
        tn.RSOS(graph, fusion),
        range(4, largest + 1),
        periodic=True,
        sublattice=sublattice,
        levels=8,
    )
    assert_matches_prediction(found, 0.04)
