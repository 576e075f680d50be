from fractions import Fraction as F

import numpy as np
import pytest

import tnlattice as tn
from tnlattice.analysis import extrapolation
from tnlattice.analysis.prediction import prediction_for
from tnlattice.lattice.boundaries import standard_boundaries

A4, A5, A7 = tn.RSOS("A4"), tn.RSOS("A5"), tn.RSOS("A7")


def assert_matches_prediction(found, accuracy):
    errors = np.abs(found.gaps - found.prediction.gaps)
    assert errors.max() < accuracy and (errors <= 2 * found.gap_errors + 1e-9).all()
    assert abs(found.ground - found.prediction.ground) <= 3 * found.ground_error < 0.1


def test_the_papers_polynomial_fits():
    first = tn.extrapolate(A4, range(10, 16), "NS:1,1", "NS:1,1", levels=20, degree=4)
    expected = [0, 1.4950, 1.9936, 2.4917, 2.9938, 3.4888, 3.5145, 3.9915, 4.1488, 4.5116]
    np.testing.assert_allclose(first.gaps, np.repeat(expected, 2), atol=5.1e-5)
    second = tn.extrapolate(A5, range(4, 10), "2,3,1", "2,3,1", degree=4)
    np.testing.assert_allclose(
        second.gaps, np.repeat([0, 0.1685, 0.6753, 1.0132, 1.1865], 2), atol=5.1e-5
    )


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


def test_modular_invariants_commute_with_s_and_t():
    for graph in ("A5", "D4", "D5", "D6", "D7", "E6", "E7", "E8"):
        diagram = tn.RSOS(graph, 1)._diagram
        g, counts = diagram.coxeter, diagram.modular_invariant()
        s = np.arange(1, g)
        for generator in (
            np.sin(np.pi * np.outer(s, s) / g),
            np.diag(np.exp(0.5j * np.pi * s**2 / g)),
        ):
            np.testing.assert_allclose(generator @ counts, counts @ generator, atol=1e-12)
        exponents = np.repeat(s, np.diag(counts))
        np.testing.assert_allclose(
            np.sort(2 * np.cos(np.pi * exponents / g)),
            np.linalg.eigvalsh(diagram.edges(1)),
            atol=1e-12,
        )


def test_the_even_sublattice_is_superconformal_only_by_accident_at_m_4():
    def vacuum(m):
        return tn.cft.SuperconformalTheory(m).character(("NS", 1, 1))

    assert tn.predict(A5, "2,1,0", "2,1,0").series == vacuum(4)
    assert tn.predict(A7, "2,1,0", "2,1,0").series != vacuum(6)
    # The label (1, 1, 1) of the even sublattice does give the superconformal vacuum.
    assert tn.predict(A7, "1,1,1", "1,1,1").series == vacuum(6)
    plain, mended = (
        [tn.spectrum(tn.DoubleRow(A7, n, x, x), 2).scaled_gaps[1] for n in (8, 10, 12)]
        for x in ("2,1,0", "1,1,1")
    )
    assert 1.42 > plain[0] > plain[1] > plain[2] > 4 / 3
    assert 1.47 < mended[0] < mended[1] < mended[2] < 3 / 2
    field = tn.extrapolate(A7, range(4, 15), None, "3,1,0", levels=1)
    weight = field.ground + A7.theory.central_charge / 24
    assert abs(weight - 4 / 3) < field.ground_error < abs(weight - 3 / 2) / 4


def test_the_printed_l_2_boundary_mixes_two_sectors():
    printed = tn.spectrum(tn.DoubleRow(A4, 16, None, tn.Coset(1, 1, 2, xi=-A4.lam)), 4)
    assert len(set(np.sign(printed.eigenvalues).tolist())) == 2 and printed.scaled_gaps[2] < 1.2
    mended = tn.spectrum(tn.DoubleRow(A4, 16, None, "1,1,2"), 4)
    np.testing.assert_allclose(mended.scaled_gaps, [0, 1, 2, 2], rtol=0.12)


def test_the_printed_ramond_summands_have_different_free_energies():
    summands = [tn.Boundary(1, [(level, -A4.lam / 2)]) for level in (1, 3)]
    first, second = (tn.extrapolate(A4, range(8, 19, 2), "1,2,0", x, levels=1) for x in summands)
    assert abs(first.boundary_free_energy - second.boundary_free_energy) > 0.3


def test_lattice_multiplicities():
    theory = tn.cft.SuperconformalTheory(5)
    model = tn.RSOS("A6")
    for left, right, factor in [
        (("NS", 2, 2), ("NS", 3, 3), 2),
        (("NS", 2, 2), ("R", 2, 3), 2),
        (("R", 2, 1), ("R", 2, 3), 1),
    ]:
        labels = ["{}:{},{}".format(*field) for field in (left, right)]
        assert tn.predict(model, *labels).series == theory.cylinder(left, right) * factor
    assert tn.predict(A4, parity="odd").content == tn.predict(A4, None, "1,1,2").content
    assert tn.predict(A4, None, "NS~:1,3", levels=4).signs.tolist() == [1, -1, 1, -1]


def test_predictions_are_left_out_where_none_applies():
    lam = A4.lam
    for operator in (
        tn.DoubleRow(A4, 4, mu=2.1 * lam),
        tn.DoubleRow(A4, 4, u=1.2 * lam),
        tn.DoubleRow(A4, 4, u=0.3 + 0.1j),
        tn.DoubleRow(A4, 4, None, tn.Coset(2, 1, 1, xi=lam)),
        tn.DoubleRow(A4, 4, row=1),
        tn.Periodic(A4, 5),
    ):
        assert prediction_for(operator, 3) is None
    general = tn.DoubleRow(
        A4, 4, tn.Coset(1, 1, 0, xi=0.1), tn.Boundary(1, [(2, 1.5 * lam)]), u=0.1
    )
    assert prediction_for(general, 3).content == {((2, 1, 1), 1): 1}


@pytest.mark.parametrize(
    ("graph", "fusion", "size"),
    [
        ("A3", 1, 26),
        ("A5", 1, 18),
        ("A4", 2, 20),
        ("A5", 3, 16),
        ("A6", 3, 14),
        ("A6", 4, 16),
        ("A7", 5, 14),
        ("D4", 3, 16),
    ],
)
def test_the_bulk_free_energy_is_the_growth_of_the_leading_eigenvalue(graph, fusion, size):
    model = tn.RSOS(graph, fusion)
    u, sizes = 0.3 * model.lam, np.arange(size - 6, size + 1, 2)
    energies = [tn.spectrum(tn.DoubleRow(model, n, u=u), 1).energies[0] for n in sizes]
    slope = np.linalg.solve(sizes[:, None] ** np.array([1.0, 0, -1, -2]), energies)[0]
    assert slope / 2 == pytest.approx(tn.bulk_free_energy(model, u), abs=2e-5)


def test_the_ising_free_energy_is_onsagers():
    catalan = 0.915965594177219
    assert tn.bulk_free_energy(tn.RSOS("A3", 1)) == pytest.approx(
        np.log(2) / 4 - catalan / np.pi, abs=1e-13
    )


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


def vacuum_partners(model):
    on_sublattice = [
        x
        for x in standard_boundaries(model)
        if isinstance(x, tn.FixedPoint) or (x.r + x.s + x._content(model)[0][0]) % 2 == 0
    ]
    return [(model, x) for x in on_sublattice if not isinstance(x, tn.Ramond)]


@pytest.mark.parametrize(
    ("model", "boundary"),
    vacuum_partners(A4) + vacuum_partners(A5),
    ids=lambda x: getattr(x, "graph", str(x)),
)
def test_identification_names_every_boundary(model, boundary):
    found = tn.identify(
        tn.extrapolate(model, range(4, 19 if model == A4 else 15), None, boundary, levels=6)
    )
    assert str(boundary) in found.boundaries and not found.ambiguous


def test_identification_of_an_unlabelled_boundary_and_of_poor_data():
    hidden = tn.Boundary(2, [(1, 2.3 * A4.lam)])
    data = tn.extrapolate(A4, range(8, 21), None, hidden, levels=5)
    assert data.prediction is None and "2,2,0" in tn.identify(data).boundaries
    poor = tn.identify(tn.extrapolate(tn.RSOS("A6"), range(2, 9), "2,2,0", "2,2,0"))
    assert poor.ambiguous and "cannot tell" in repr(poor)


def test_plots_show_the_data():
    found = tn.extrapolate(A4, range(8, 15), "NS:1,1", "NS:1,1", levels=4)
    fits, tower = found.plot().axes[:2]
    assert any(np.array_equal(line.get_ydata(), found.scaled_gaps[:, 3]) for line in fits.lines)
    assert tower.containers[0][0].get_xdata().tolist() == [1, 2, 1, 2]
