"""Every result as a dataset that NetCDF holds."""

import numpy as np
import pytest
import xarray as xr

import tnlattice as tn
from tnlattice.scaling import boundary_entropy

A4 = tn.RSOS("A4")


@pytest.fixture
def stored(tmp_path):
    def read_back(result):
        made = result.to_xarray()
        made.to_netcdf(tmp_path / "result.nc")
        xr.testing.assert_identical(read := xr.load_dataset(tmp_path / "result.nc"), made)
        assert all("units" in x.attrs for x in read.variables.values() if x.dtype.kind in "if")
        assert read.attrs["model"] == "A4"
        return read

    return read_back


def test_a_ring_with_a_seam(stored):
    found = tn.spectrum(tn.Periodic(A4, 4, seam=[(2, 0.1 + 0.2j)], u=0.2), 3, vectors=True)
    read = stored(found)
    np.testing.assert_array_equal(read["eigenvalues_imag"], found.eigenvalues.imag)
    np.testing.assert_array_equal(read["momenta"], found.momenta)
    assert read["momenta"].units == "radian" and read["eigenvectors_real"].dims == (
        "level",
        "state",
    )
    assert (read.xi_seam_imag, read.u, read.attrs["size"], read.solver) == (0.2, 0.2, 4, "krylov")


def test_a_size_beyond_64_bits(stored):
    read = stored(tn.spectrum(tn.DoubleRow(A4, 10**24), 1))
    assert int(read.attrs["size"]) == 10**24 and (read.left, read.solver) == ("1,1,0", "tba")


def test_a_flow_has_its_moving_angle_as_a_coordinate(stored, flow):
    read = stored(flow)
    assert read.coords["xi_right_imag"].values.tolist() == [0, 0.01] and read.attrs["u"] == 0.3
    np.testing.assert_array_equal(read["energies"].sel(level=1), flow.energies[:, 1])


def test_an_extrapolation_and_its_identification(stored, limits):
    read = stored(limits)
    np.testing.assert_array_equal(read["scaled_gaps"].sel(size=12), limits.scaled_gaps[-1])
    assert read["ground"] == limits.ground and read.right == "2,1,1"
    assert stored(tn.identify(limits))["candidates"][0] == "b(2,1,1)"


def test_predictions(stored):
    assert stored(tn.predict(A4))["ground"] == -7 / 240
    read = stored(tn.predict(A4, periodic=True, seam="2,1,1", parity="odd"))
    assert (read.seam, read.parity) == ("2,1,1", "odd") and "spins" in read


def test_a_g_factor(stored, monkeypatch):
    monkeypatch.setattr(boundary_entropy, "_MOST_STATES", 200)
    found = tn.g_factor(A4, "2,1,1")
    read = stored(found)
    assert read["value"] == found.value and read.boundary == "2,1,1"
