import json
import subprocess
import sys
from fractions import Fraction as F
from itertools import product

import numpy as np
import pytest
from reference import DATA

import tnlattice as tn
from tnlattice.cft import CosetTheory, QSeries, SuperconformalTheory

TABLES = json.loads((DATA / "branching-functions.json").read_text())
every_m = pytest.mark.parametrize("m", range(3, 11))


@pytest.mark.parametrize("table", TABLES["cosets"], ids=lambda t: f"g{t['g']}p{t['p']}")
def test_reference_branching_functions(table):
    theory = CosetTheory(table["g"], table["p"])
    assert theory.central_charge == F(table["central_charge"])
    assert len(theory.kac_table()) == len(table["branching_functions"])
    for entry in table["branching_functions"]:
        label = entry["r"], entry["s"], entry["l"]
        assert theory.weight(label) == F(entry["weight"])
        assert theory.branching_function(*label).coefficients() == entry["coefficients"]


def test_printed_kac_tables():
    def rows(table):
        return " ".join(str(weight) for weight in table.values())

    assert rows(SuperconformalTheory(3).kac_table()) == "0 3/80 1/10 7/16 7/16 1/10 3/80 0"
    assert rows(SuperconformalTheory(4).kac_table()) == (
        "0 1/16 1/6 9/16 1 3/8 1/16 1/24 1/16 3/8 1 9/16 1/6 1/16 0"
    )
    printed = {
        (3, 0): "0 3/5 1/10 3/2",
        (3, 1): "3/80 7/16 7/16 3/80",
        (3, 2): "3/2 1/10 3/5 0",
        (4, 0): "0 2/3 1 1/16 9/16 3/2 1/6 3/2",
        (4, 1): "1/16 9/16 3/8 1/24 3/8 9/16 1/16",
        (4, 2): "3/2 1/6 3/2 9/16 1/16 1 2/3 0",
    }
    for (m, l), expected in printed.items():
        table = CosetTheory(m + 2).kac_table()
        assert rows({x: weight for x, weight in table.items() if x[2] == l}) == expected


@every_m
def test_printed_weight_formula(m):
    for (r, s, l), weight in CosetTheory(m + 2).kac_table().items():
        expected = F(((m + 2) * r - m * s) ** 2 - 4, 8 * m * (m + 2)) + F(1, 16)
        if l != 1:
            expected += (F(3, 4) - (-1) ** ((l + s - r) // 2 % 2)) / 4
        assert weight == expected + ((r, s, l) in [(m - 1, m + 1, 0), (1, 1, 2)])


def test_the_two_series_of_section_5():
    vacuum = SuperconformalTheory(3).character(("NS", 1, 1), 5)
    assert vacuum.leading_exponent == F(-7, 240)
    assert vacuum.coefficients(F(1, 2)) == [1, 0, 0, 1, 1, 1, 1, 2, 2, 2]
    cylinder = CosetTheory(6).cylinder((2, 3, 1), (2, 3, 1))
    assert cylinder.leading_exponent == F(-1, 24)
    assert cylinder.coefficients(F(1, 6))[:10] == [2, 2, 0, 0, 2, 0, 2, 2, 0, 4]


def affine_character(label, period, order, width=60):
    """Weyl–Kac by long division: coefficients [power of q, power of z + width]."""
    table = np.zeros((order, 2 * width + 1), dtype=np.int64)
    for n in range(-4, 5):
        grade, charge = period * n * n + label * n, 2 * period * n + label
        if grade < order:
            for z in range(1 - abs(charge), abs(charge), 2):
                table[grade, z + width] += np.sign(charge)
    for n, shift in product(range(1, order), (0, 2, -2)):
        for grade in range(n, order):
            table[grade] += np.roll(table[grade - n], shift)
    return table


@pytest.mark.parametrize(("g", "p"), [(m + 2, 2) for m in range(3, 11)] + [(7, 1), (9, 4)])
def test_defining_decomposition(g, p):
    from scipy.signal import convolve2d

    order, theory = 7, CosetTheory(g, p)
    for r, l in product(range(1, g - p), range(p + 1)):
        factors = affine_character(r, g - p, order), affine_character(l + 1, p + 2, order)
        left = convolve2d(*factors)[:order, 60:-60]
        right = np.zeros_like(left)
        for s in range(1, g):
            lead = F(r * r, 4 * (g - p)) + F((l + 1) ** 2, 4 * (p + 2)) - F(s * s, 4 * g) - F(1, 8)
            target = affine_character(s, g, order)
            for exponent, n in theory.branching_function(r, s, l, order).terms.items():
                assert (exponent - lead).denominator == 1
                if (grade := int(exponent - lead)) < order:
                    right[grade:] += n * target[: order - grade]
        assert left.any() and (left == right).all()


@every_m
def test_superconformal_characters_are_sums_of_branching_functions(m):
    theory = SuperconformalTheory(m)
    coset = theory.coset
    for r, s in theory.kac_table():
        b0, b1, b2 = (coset.branching_function(r, s, l, 20) for l in range(3))
        if (r - s) % 2:
            assert theory.character(("R", r, s), 20).terms == b1.terms
        else:
            assert theory.character(("NS", r, s), 20) == b0 + b2
            assert theory.character(("NS~", r, s), 20) == (b0 - b2) * (-1) ** ((r - s) // 2 % 2)
    for field in theory.fields:
        parts = theory.to_coset(field).items()
        assert theory.character(field) == sum(coset.character(x) * n for x, n in parts)
    for field in coset.fields:
        parts = theory.from_coset(field).items()
        assert coset.character(field) == sum(theory.character(x) * n for x, n in parts)


@pytest.mark.parametrize("m", [4, 6])
def test_the_trivial_character_is_f2_minus_f1(m):
    coset = CosetTheory(m + 2)
    assert (coset.character("f2") - coset.character("f1")).terms == {0: 1}
    assert coset.weight("f1") == coset.weight("f2") + 1


def test_series_arithmetic_and_printing():
    series = QSeries({F(1, 10): 1, F(11, 10): -2, F(8, 5): 1}, F(31, 10))
    assert repr(series) == "q^(1/10) (1 - 2 q + q^(3/2) + O(q^3))"
    assert (series * series).terms[F(11, 5)] == 4
    assert series + series == 2 * series != series
    assert series(0.25) == pytest.approx(0.25**0.1 * (1 - 0.5 + 0.125))
    for bad in (lambda: series(1.0), series.coefficients, lambda: CosetTheory(5).weight((1, 2, 0))):
        with pytest.raises(tn.InputError):
            bad()


def test_high_orders_are_exact_and_need_no_jax():
    program = """
import sys, tnlattice as tn
theory = tn.cft.SuperconformalTheory(10)
for field in theory.fields:
    parts = theory.to_coset(field).items()
    assert theory.character(field, 200) == sum(theory.coset.character(x, 200) * n for x, n in parts)
assert "jax" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
