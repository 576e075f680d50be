import numpy as np

import tnlattice as tn

A4, A5, A7 = tn.RSOS("A4"), tn.RSOS("A5"), tn.RSOS("A7")


def test_the_papers_polynomial_fits():
    first = tn.extrapolate(A4, range(10, 16), "NS:1,1", "NS:1,1", levels=20, degree=4)
    expected = [0, 1.4950, 1.9936, 2.4917, 2.9938, 3.4888, 3.5145, 3.9915, 4.1488, 4.5116]
    np.testing.assert_allclose(first.gaps, np.repeat(expected, 2), atol=5.1e-5)
    second = tn.extrapolate(A5, range(4, 10), "2,3,1", "2,3,1", degree=4)
    np.testing.assert_allclose(
        second.gaps, np.repeat([0, 0.1685, 0.6753, 1.0132, 1.1865], 2), atol=5.1e-5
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
