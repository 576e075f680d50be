"""The derivatives of gaps keep their digits at any size."""

import jax
import numpy as np
import pytest
from scans import scan_file

import tnlattice as tn

A4 = tn.RSOS("A4")


def test_a_scan_at_large_sizes(tmp_path):
    text = 'model="A4"\nlevels=2\nderivatives=["mu"]\nderivative_order=2\n'
    text += '[scan]\nright="2,1,1"\nmu="2.2λ"\nsize=[1e6,1e9,1e12]'
    found = tn.run_scan(scan_file(tmp_path, text), tmp_path / "out.nc")
    slopes = found["d_scaled_gaps_d_mu"].squeeze()[:, 1]
    np.testing.assert_allclose(slopes, [0.8977014, 0.898045, 0.898056], atol=1e-6)
    step = 1e-3
    rows = [
        tn.DoubleRow(A4, 10**12, right="2,1,1", mu=2.2 * A4.lam + x, u=0.6 * A4.lam)
        for x in (-step, 0, step)
    ]
    below, at, above = (tn.spectrum(x, 2).scaled_gaps[1] for x in rows)
    curvature = found["d2_scaled_gaps_d_mu2"].squeeze()[2, 1]
    np.testing.assert_allclose(curvature, (above + below - 2 * at) / step**2, rtol=1e-4)


def test_the_command_prints_the_derivative_in_mu_with_its_digits(run):
    found = run("sensitivity A4 --size 1e12 --right 2,1,1 --mu 2.2λ --levels 2 --json")
    assert found["parameters"]["u"] == pytest.approx(0.6 * A4.lam)
    assert found["gap_first"]["mu"][1] == pytest.approx(0.898056, abs=1e-6)


@pytest.mark.parametrize("size", [8, 10**9])
def test_the_sensitivities_are_those_of_the_scaled_gaps(run, size):
    def gap(u):
        return tn.spectrum(tn.DoubleRow(A4, size, u=u), 2).scaled_gaps[1]

    found = run(f"sensitivity A4 --size {size} --u 0.2 --levels 2 --json")
    below, at, above = (float(gap(0.2 + n * 1e-3)) for n in (-1, 0, 1))
    assert found["gap_first"]["u"][1] == pytest.approx((above - below) / 2e-3, abs=1e-4)
    assert found["gap_second"]["u"][1] == pytest.approx((above + below - 2 * at) / 1e-6, abs=1e-3)


def test_the_plain_gaps_and_their_gradient():
    def gap(u):
        return tn.spectrum(tn.DoubleRow(A4, 10**12, u=u), 2).gaps[1] * 10**12 / (4 * np.pi)

    np.testing.assert_allclose(jax.value_and_grad(gap)(0.2), [np.sin(1), 5 * np.cos(1)], atol=1e-8)
