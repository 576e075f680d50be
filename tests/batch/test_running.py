import csv

import jax
import numpy as np
import pytest
import xarray as xr
from reference import DATA
from scans import scan_file

import tnlattice as tn
from tnlattice.batch.plotting import scan_plot
from tnlattice.cli import main
from tnlattice.solvers.krylov import batches

A4 = tn.RSOS("A4")


@pytest.mark.core
def test_a_batched_scan_matches_single_solves_and_the_stored_format(tmp_path, in_batches):
    """data/format-1.nc was written from data/format-1.toml, and must open for good."""
    out = tmp_path / "scan.nc"
    tn.run_scan(DATA / "format-1.toml", out)
    found, fixture = xr.load_dataset(out), tn.open_scan(DATA / "format-1.nc")
    assert found["energies"].dims == ("right", "size", "xi_right", "level")
    assert (
        fixture.attrs["format_version"] == 1
        and found.attrs["fingerprint"] == fixture.attrs["fingerprint"]
    )
    assert (
        "derivatives" in found.attrs["scan"]
        and f"jax {jax.__version__}" in found.attrs["versions"]
        and found.attrs["device"]
    )
    for name, stored in fixture.data_vars.items():
        if name == "gap_errors" or "_scaled_gaps_d_" in name:
            assert stored.isnull().all()
        elif name in ("reason", "solver"):
            assert ((stored == "") == (found[name] == "")).all()
        else:
            np.testing.assert_allclose(found[name].astype(float), stored.astype(float), atol=1e-8)
    point = found.sel(right="2,1,1", size=11).isel(xi_right=4)

    def energies(xi):
        return np.asarray(
            tn.spectrum(tn.DoubleRow(A4, 11, None, tn.Coset(2, 1, 1, xi=xi)), 3).energies
        )

    xi, step = float(point["xi_right"]), 1e-4
    below, here, above = (energies(xi + n * step) for n in (-1, 0, 1))
    np.testing.assert_allclose(point["energies"], here, atol=1e-10)
    np.testing.assert_allclose(
        point["d_energies_d_xi_right"], (above - below) / (2 * step), atol=1e-6
    )
    np.testing.assert_allclose(
        point["d2_energies_d_xi_right2"], (above + below - 2 * here) / step**2, atol=1e-4
    )
    np.testing.assert_allclose(
        point["d_energies_d_mu"], -point["d_energies_d_xi_right"] / 2, atol=1e-9
    )


def test_mixed_solvers_complex_axes_and_short_spectra(tmp_path):
    text = 'model="A4"\nlevels=4\n'
    text += '[scan]\nright="1,1,2"\nsize=[1,9]\nmu=["2λ","2.5λ"]\nxi_right=["0.5λ","0.8i"]'
    found = tn.run_scan(scan_file(tmp_path, text), tmp_path / "out.nc")
    expected = tn.spectrum(
        tn.DoubleRow(A4, 9, None, tn.Coset(1, 1, 2, xi=0.8j), mu=2.5 * A4.lam), 4
    )
    np.testing.assert_allclose(found["energies"][0, 1, 1, 1], expected.energies)
    assert xr.load_dataset(tmp_path / "out.nc")["xi_right_imag"].values.tolist() == [0, 0.8]
    assert found["converged"].all() and found["energies"][0, 0, 0, 0].notnull().sum() == 1


@pytest.mark.slow
def test_a_periodic_scan_of_a_d_model_in_batches(tmp_path, in_batches):
    text = 'model="D4"\nfusion=1\nlevels=3\nperiodic=true\n'
    text += '[scan]\nsize=8\nu={from="0.1λ",to="0.4λ",points=11}'
    found = tn.run_scan(scan_file(tmp_path, text), tmp_path / "out.nc")
    expected = tn.spectrum(tn.Periodic(tn.RSOS("D4", 1), 8, u=float(found["u"][9])), 3)
    np.testing.assert_allclose(found["energies"][0, 9], expected.energies, atol=1e-9)


def test_failed_points_are_recorded_and_the_rest_go_on(tmp_path, capsys):
    text = 'model="A4"\nmax_restarts=8\nsolver="krylov"\n'
    text += '[scan]\nright=["1,1,0","1,2,0"]\nsize=[6,20,200]\nu=[0.3,0.001]'
    assert main(["run", str(scan_file(tmp_path, text))]) == 1
    assert "9 failed" in capsys.readouterr().out
    found = xr.load_dataset(tmp_path / "scan.nc")
    reasons = found["reason"].values
    assert found["converged"].values[0].tolist() == [[True, True], [True, False], [False, False]]
    assert (
        "converge" in reasons[0, 1, 1]
        and "memory" in reasons[0, 2, 0]
        and "no path" in reasons[1, 0, 0]
    )
    assert (found["energies"].isnull().all("level") == ~found["converged"]).all()


@pytest.mark.core
def test_dry_run_plot_and_export(tmp_path, capsys):
    assert main(["run", str(DATA / "scan.toml"), "--out", str(tmp_path / "x.nc"), "--dry-run"]) == 0
    printed = capsys.readouterr().out
    assert "126 points" in printed and "peak memory" in printed and not list(tmp_path.iterdir())
    for command, name in (("plot", "x.svg"), ("export", "x.csv")):
        assert main([command, str(DATA / "format-1.nc"), "--out", str(tmp_path / name)]) == 0
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))
    stored = tn.open_scan(DATA / "format-1.nc")["energies"]
    np.testing.assert_array_equal(
        [float(row["energies"] or "nan") for row in rows], stored.values.ravel()
    )
    assert "<svg" in (tmp_path / "x.svg").read_text()


@pytest.mark.parametrize(("fits", "widths"), [(2, [8, 4, 2, 2, 2, 2]), (0, [8, 4, 2, 1])])
def test_a_batch_that_runs_out_of_memory_is_retried_in_halves(
    tmp_path, monkeypatch, in_batches, fits, widths
):
    tried, batch = [], batches._batch

    def cramped(job, partials, stacked):
        tried.append(len(stacked[0]))
        if tried[-1] > fits:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return batch(job, partials, stacked)

    monkeypatch.setattr(batches, "_batch", cramped)
    text = 'model="A4"\nlevels=2\n[scan]\nsize=6\nu={from=0.1,to=0.3,points=8}'
    found = tn.run_scan(scan_file(tmp_path, text), tmp_path / "out.nc")
    expected = [tn.spectrum(tn.DoubleRow(A4, 6, u=u), 2).energies for u in found["u"].values]
    np.testing.assert_allclose(found["energies"][0], expected, atol=1e-12)
    assert tried == widths


@pytest.mark.parametrize(("sizes", "scale"), [("4:8:2", "linear"), ("1e3:1e9:x1000", "log")])
def test_sizes_spaced_by_a_factor_get_a_logarithmic_axis(tmp_path, sizes, scale):
    text = f'model="A3"\nfusion=1\nlevels=2\nderivatives="mu"\n[scan]\nsize="{sizes}"'
    found = tn.run_scan(scan_file(tmp_path, text), tmp_path / "out.nc")
    assert found["converged"].all() and scan_plot(found).axes[0].get_xscale() == scale


def test_a_short_scan_of_small_operators_compiles_nothing(tmp_path, compilations):
    text = 'model="A4"\nlevels=2\n[scan]\nsize=6\nu={from=0.1,to=0.3,points=40}'
    assert tn.run_scan(scan_file(tmp_path, text), tmp_path / "out.nc")["converged"].all()
    assert not compilations


def test_plots_of_a_seam_and_of_selections(tmp_path):
    text = 'model="A4"\nlevels=3\nperiodic=true\n[scan]\nseam="2,1,1"\nsize=[4,6]\n'
    text += 'u=[0.3,0.30001]\nxi_seam=[0.9,"1+0.1i","1+0.2i"]'
    found = tn.run_scan(scan_file(tmp_path, text), tmp_path / "out.nc")
    assert len({x.get_title() for x in scan_plot(found, against="xi_seam").axes}) == 4
    assert len({x.get_title() for x in scan_plot(found, against="u").axes} - {""}) == 6
    assert len(scan_plot(found.sel(size=6), against="xi_seam").axes) == 2
    assert len(scan_plot(found.isel(xi_seam=1, level=1), against="size").axes) == 2
    (legend,) = scan_plot(found.sel(level=[1, 2]), against="xi_seam").legends
    assert [x.get_text() for x in legend.get_texts()] == ["1", "2"]
    large = found.assign_coords(size=[10**6, 10**6 + 1])
    titles = [x.get_title() for x in scan_plot(large, against="xi_seam").axes]
    assert "1000001" in titles[-1]
