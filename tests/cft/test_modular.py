from collections import Counter
from fractions import Fraction as F
from itertools import product

import numpy as np
import pytest

from tnlattice.cft import CosetTheory, SuperconformalTheory, fused_adjacency

every_m = pytest.mark.parametrize("m", range(3, 11))
TAU = 0.21 + 0.93j


def assert_transforms(matrix, characters, scales=1):
    before, after = (np.array([x.at_tau(t) for x in characters]) * scales for t in (TAU, -1 / TAU))
    np.testing.assert_allclose(matrix @ before, after, atol=1e-12)
    np.testing.assert_allclose(matrix @ matrix, np.eye(len(matrix)), atol=1e-12)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)


@pytest.mark.parametrize(("g", "p"), [(m + 2, 2) for m in range(3, 11)] + [(6, 1), (7, 3), (8, 4)])
def test_coset_s_matrices_transform_their_characters(g, p):
    theory = CosetTheory(g, p)
    assert_transforms(
        theory.label_s_matrix(), [theory.branching_function(*x) for x in theory.labels]
    )
    assert_transforms(theory.s_matrix(), [theory.character(x) for x in theory.fields])


@every_m
def test_superconformal_s_matrix_transforms_its_characters(m):
    theory = SuperconformalTheory(m)
    scales = [2**0.5 if x[0] == "R" and x[1:] != (m / 2, m / 2 + 1) else 1 for x in theory.fields]
    assert_transforms(theory.s_matrix(), [theory.character(x) for x in theory.fields], scales)


def test_resolved_theories_have_the_right_number_of_fields():
    assert [len(CosetTheory(m + 2).fields) for m in range(3, 11)] == [6, 13, 18, 28, 36, 49, 60, 76]


def fusion_table(theory):
    table = np.zeros((len(theory.fields),) * 3)
    index = {field: n for n, field in enumerate(theory.fields)}
    for i, j in product(theory.fields, repeat=2):
        for k, n in theory.fusion(i, j).items():
            table[index[i], index[j], index[k]] = n
    return table


@every_m
def test_label_verlinde_formula_is_the_product_of_fused_adjacencies(m):
    theory, rng = CosetTheory(m + 2), np.random.default_rng(m)
    matrix = theory.label_s_matrix()
    for i, j in rng.integers(len(matrix), size=(40, 2)):
        first, second = theory.labels[i], theory.labels[j]
        counts = [theory.label_fusion(first, second).get(x, 0) for x in theory.labels]
        np.testing.assert_allclose(matrix @ (matrix[i] * matrix[j] / matrix[0]), counts, atol=1e-10)
        r = fused_adjacency(f"A{m - 1}", first[0])[second[0] - 1]
        s = fused_adjacency(f"A{m + 1}", first[1])[second[1] - 1]
        l = fused_adjacency("A3", first[2] + 1)[second[2]]
        assert np.kron(np.kron(r, s), l).tolist() == counts


@every_m
def test_resolved_fusion_is_the_orbit_sum(m):
    theory = CosetTheory(m + 2)
    fixed = theory.fixed_point
    ordinary = [x for x in theory.fields if not isinstance(x, str)]
    for a, b in product(ordinary, repeat=2):
        n = Counter(theory.label_fusion(a, b))
        expected = {c: n[c] + n[theory.partner(c)] for c in ordinary}
        expected |= {"f1": n[fixed], "f2": n[fixed]}
        assert theory.fusion(a, b) == +Counter(expected)
    for a in ordinary if fixed else []:
        ratio = round(np.prod(np.sin(np.pi / 2 * (np.array(a) + np.array([0, 0, 1])))))
        whole, found = theory.label_fusion(a, fixed).get(fixed, 0), theory.fusion(a, "f1")
        assert (2 * found.get("f1", 0), 2 * found.get("f2", 0)) == (whole + ratio, whole - ratio)
        assert not {"f1", "f2"} & {*theory.fusion("f1", "f1"), *theory.fusion("f1", "f2")}


def field_basis(theory):
    """The paper's superconformal fields in terms of the coset's."""
    basis = np.zeros((len(theory.fields),) * 2)
    for row, field in zip(basis, theory.fields, strict=True):
        for part, sign in theory.to_coset(field).items():
            row[theory.coset.fields.index(part)] = sign / (2 if "NS" in field[0] else 2**0.5)
    return basis


@every_m
def test_generalised_verlinde_formula_is_the_change_of_basis(m):
    theory = SuperconformalTheory(m)
    basis, table = field_basis(theory), fusion_table(theory)
    inverse = np.linalg.inv(basis)
    changed = np.einsum(
        "ia,jb,abc,ck->ijk", basis, basis, fusion_table(theory.coset), inverse, optimize=True
    )
    np.testing.assert_allclose(table, changed, atol=1e-10)
    rotated = basis @ theory.coset.s_matrix() @ inverse
    rows = rotated @ basis
    modified = np.einsum(
        "in,jn,nk->ijk", rows, rows / (inverse @ rows)[0], np.linalg.inv(rows), optimize=True
    )
    np.testing.assert_allclose(table, modified, atol=1e-9)
    assert np.allclose(rotated, theory.s_matrix()) == (m % 2 == 1)


def test_twisted_fusion_has_negative_coefficients():
    assert set(np.unique(fusion_table(SuperconformalTheory(5))[6:12, 6:12])) == {-1, 0, 1}


@pytest.mark.parametrize("m", [3, 4, 6])
def test_torus_functions_agree_and_are_modular_invariant(m):
    theory = SuperconformalTheory(m)
    first, second = (t.torus(F(1, 4), F(1, 2)) for t in (theory, theory.coset))
    assert first.series() == second.series()
    values = [first.at_tau(TAU), *(second.at_tau(t) for t in (TAU, TAU + 1, -1 / TAU))]
    assert np.ptp(values) < 1e-11


def test_printed_torus_function_needs_moduli_at_complex_q():
    theory, a, b = CosetTheory(6), 0.25, 0.5
    f1, f2 = (theory.character(x).at_tau(TAU) for x in ("f1", "f2"))
    others = [x for x in theory.kac_table() if x != theory.fixed_point]
    rest = 2 * a * sum(abs(theory.character(x).at_tau(TAU)) ** 2 for x in others)
    mended = (2 * a + b) * (abs(f1) ** 2 + abs(f2) ** 2) + (4 * a - 2 * b) * (
        f1 * f2.conjugate()
    ).real
    printed = (2 * a + b) * (f1**2 + f2**2) + (4 * a - 2 * b) * f1 * f2
    assert theory.torus(a, b).at_tau(TAU) == pytest.approx(rest + mended, abs=1e-12)
    assert abs(printed - mended) > 1e-3


def test_the_two_cylinder_functions_are_proportional():
    theory = SuperconformalTheory(5)
    basis, coset = field_basis(theory), theory.coset
    values = np.einsum(
        "abc,c->ab", fusion_table(coset), [coset.character(x)(0.1) for x in coset.fields]
    )
    for left, right, factor in [
        (("NS", 2, 2), ("NS", 3, 3), 2),
        (("NS~", 2, 2), ("NS~", 3, 3), 2),
        (("R", 2, 1), ("R", 2, 3), 2),
        (("NS", 2, 2), ("R", 2, 3), 2**0.5),
    ]:
        i, j = theory.fields.index(left), theory.fields.index(right)
        assert theory.cylinder(left, right)(0.1) == pytest.approx(
            factor * basis[i] @ values @ basis[j]
        )


def test_g_factors():
    ising = CosetTheory(4, 1)
    assert sorted(map(ising.g_factor, ising.fields)) == pytest.approx([0.5**0.5, 0.5**0.5, 1])
    theory, tau = SuperconformalTheory(3), 0.01j
    for owner, field in [(theory, ("NS", 2, 2)), (theory, ("R", 2, 1)), (theory.coset, (2, 2, 0))]:
        growth = np.exp(2 * np.pi / tau.imag * 0.7 / 24)
        value = owner.cylinder(field, field, 1500).at_tau(tau).real / growth
        assert value == pytest.approx(owner.g_factor(field) ** 2, rel=1e-6)
