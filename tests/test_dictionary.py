"""The manual's tables of named models, boundaries and defects, and its ranges of ξ."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import tnlattice as tn

PAGE = (Path(__file__).parent.parent / "docs/dictionary.md").read_text(encoding="utf-8")


def rows(heading):
    lines = PAGE.split(f"## {heading}\n")[1].split("\n## ")[0].splitlines()
    cells = [[x.strip("` ") for x in line.split("|")[1:-1]] for line in lines if line[:1] == "|"]
    assert len(cells) > 2
    return [pytest.param(tn.RSOS(x[1], int(x[2])), x[3:], id=x[0]) for x in cells[2:]]


@pytest.mark.parametrize(("model", "cells"), rows("Models"))
def test_a_named_model_has_its_central_charge(model, cells):
    assert model.theory.central_charge == Fraction(cells[0])


@pytest.mark.parametrize(("model", "cells"), rows("Boundary conditions"))
def test_a_named_boundary_has_its_weight_and_g_factor(model, cells):
    label, weight, g = cells
    ground = Fraction(weight) - model.theory.central_charge / 24
    assert tn.predict(model, right=label).ground == pytest.approx(float(ground), abs=1e-12)
    found = tn.g_factor(model, label)
    assert f"{found.predicted:.4f}" == g
    assert found.value == pytest.approx(float(g), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "cells"), rows("Defects"))
def test_a_named_defect_has_its_dimension_and_spin(model, cells):
    label, dimension, spin = cells
    ground = Fraction(dimension) - model.theory.central_charge / 12
    expected = tn.predict(model, periodic=True, seam=label, levels=1)
    assert expected.ground == pytest.approx(float(ground), abs=1e-12)
    found = tn.spectrum(tn.Periodic(model, 10**9, seam=label), 1)
    assert abs(found.spins[0]) == pytest.approx(float(Fraction(spin)), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "start", "end"),
    [
        (lambda xi: tn.Coset(1, 2, 1, xi=xi), 1.5 - 2.5, 1.5 + 0.5),
        (lambda xi: tn.Coset(2, 1, 1, xi=xi), 1.5 - 0.5, 1.5 + 2.5),
        (lambda xi: tn.NS(2, 2, xi=xi), 2.5 - 0.5, 2.5 + 1.5),
    ],
    ids=["1,2,1", "2,1,1", "NS:2,2"],
)
def test_a_plateau_has_the_ends_that_the_manual_gives(build, start, end):
    model, shift = tn.RSOS("A4", 2), 0.2
    expected = tn.predict(model, right=build(None), levels=5).gaps
    for xi in start - 0.1, start + 0.1, end - 0.1, end + 0.1:
        right, mu = build((xi + shift) * model.lam), (2 + 2 * shift) * model.lam
        found = tn.spectrum(tn.DoubleRow(model, 10**6, right=right, mu=mu), 5)
        gaps = found.scaled_gaps * np.cos(np.pi * shift) ** 2
        assert np.allclose(gaps, expected, atol=0.02) == (start < xi < end)
