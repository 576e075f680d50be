import csv
import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest
import xarray as xr

import tnlattice as tn
from tnlattice.batch import running, storage
from tnlattice.batch.cluster import local_cluster
from tnlattice.batch.scanfile import read_scan
from tnlattice.cli import main

DATA = Path(__file__).parent / "data"
A4 = tn.RSOS("A4")
# Groups this small are solved point by point, so they start at once and store often.
MANY_PIECES = """model = "A4"
levels = 3
[scan]
right = ["2,1,1", "1,2,1", "2,2,0"]
size = "15:20"
xi_right = { from = "1.3λ", to = "1.7λ", points = 7 }
"""


# A shell that puts the tests in the background has them ignore Ctrl-C, and children inherit that.
LAUNCH = """import signal, sys
from tnlattice.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main())"""


def scan_file(folder, text, name="scan.toml"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def finished(out):
    return int(tn.open_scan(out)["converged"].sum()) if out.exists() else 0


def pieces(out):
    return len(list(Path(f"{out}.parts").glob("*.npz")))


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def start(scan, out, *flags):
    command = [sys.executable, "-c", LAUNCH, "run", str(scan), "--out", str(out), *flags]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    scan = scan_file(folder, MANY_PIECES)
    return scan, tn.run_scan(scan, folder / "whole.nc")


def assert_same(out, expected):
    stored = xr.load_dataset(out)
    xr.testing.assert_allclose(
        stored.drop_vars("reason"), expected.drop_vars("reason"), rtol=0, atol=1e-11
    )
    assert stored["converged"].all() and not Path(f"{out}.parts").exists()


def test_a_batched_scan_matches_single_solves_and_the_stored_format(tmp_path):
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
        if name == "reason":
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


def test_a_periodic_scan_of_a_d_model_in_batches(tmp_path):
    text = 'model="D4"\nfusion=1\nlevels=3\nperiodic=true\n'
    text += '[scan]\nsize=8\nu={from="0.1λ",to="0.4λ",points=11}'
    found = tn.run_scan(scan_file(tmp_path, text), tmp_path / "out.nc")
    expected = tn.spectrum(tn.Periodic(tn.RSOS("D4", 1), 8, u=float(found["u"][9])), 3)
    np.testing.assert_allclose(found["energies"][0, 9], expected.energies, atol=1e-9)


def test_killed_runs_resume_without_repeating_work(undisturbed, tmp_path):
    scan, expected = undisturbed
    out, done = tmp_path / "out.nc", 0
    for stored, how in [
        (0, signal.SIGKILL),
        (1, signal.SIGKILL),
        (30, signal.SIGKILL),
        (50, signal.SIGINT),
        (5, signal.SIGKILL),
    ]:
        process = start(scan, out)
        wait_for(lambda n=stored: out.exists() and pieces(out) >= n)
        process.send_signal(how)
        errors = process.communicate()[1]
        assert how == signal.SIGKILL or (process.returncode == 130 and "Traceback" not in errors)
        assert max(done, stored) <= (done := finished(out)) < 126
    assert f"{126 - done} computed, {done} reused" in start(scan, out).communicate()[0]
    assert_same(out, expected)


@pytest.mark.parametrize("failing_write", [1, 4, 128])
def test_a_failing_write_loses_nothing(undisturbed, tmp_path, monkeypatch, capsys, failing_write):
    scan, expected = undisturbed
    out, write, calls = tmp_path / "out.nc", storage.write_atomically, []

    def full_disk(file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def flaky(path, writer):
        calls.append(path)
        write(path, full_disk if len(calls) >= failing_write else writer)

    with monkeypatch.context() as patch:
        patch.setattr(storage, "write_atomically", flaky)
        assert main(["run", str(scan), "--out", str(out)]) == 1
    kept = max(failing_write - 2, 0)
    assert "No space left" in capsys.readouterr().err and finished(out) == kept
    solved, compute = [], running.compute
    monkeypatch.setattr(
        running, "compute", lambda task: solved.extend(task.points) or compute(task)
    )
    tn.run_scan(scan, out)
    assert len(solved) == 126 - kept
    assert_same(out, expected)


def test_failed_points_are_recorded_and_the_rest_go_on(tmp_path, capsys):
    text = 'model="A4"\nmax_restarts=8\n'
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


def test_other_results_are_never_touched(tmp_path):
    first = scan_file(tmp_path, 'model="A4"\n[scan]\nsize=[4,6]')
    second = scan_file(tmp_path, 'model="A4"\n[scan]\nsize=[4,8]', "other.toml")
    out = tmp_path / "out.nc"
    tn.run_scan(first, out)
    before = out.read_bytes(), second.read_bytes()
    with pytest.raises(tn.InputError, match="another scan"):
        tn.run_scan(second, out)
    with pytest.raises(tn.InputError, match="not a readable"):
        tn.run_scan(first, second)
    with storage.exclusive_store(out, read_scan(first)) as store:
        rival = start(first, out)
        assert "another run" in rival.communicate()[1] and rival.returncode == 2
        store.add(running.compute(next(running.pending_tasks(read_scan(first), np.zeros(2, bool)))))
    assert before == (out.read_bytes(), second.read_bytes())
    out.unlink()
    with pytest.raises(tn.InputError, match="work of another scan"):
        tn.run_scan(second, out)


def test_a_newer_format_is_refused(tmp_path):
    tn.open_scan(DATA / "format-1.nc").assign_attrs(format_version=99).to_netcdf(
        tmp_path / "new.nc", engine="h5netcdf"
    )
    with pytest.raises(tn.InputError, match="newer"):
        tn.open_scan(tmp_path / "new.nc")


def test_a_real_scheduler_survives_the_loss_of_a_worker(undisturbed, tmp_path):
    from distributed import Client

    scan, expected = undisturbed
    out = tmp_path / "out.nc"
    with local_cluster(2, "cpu") as cluster, Client(cluster) as client:
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        sockets = [
            x
            for process in (psutil.Process(), *workers)
            for x in process.net_connections()
            if x.status == "LISTEN"
        ]
        assert len(workers) == 2 and {x.laddr.ip for x in sockets} == {"127.0.0.1"}
        process = start(scan, out, "--scheduler", cluster.scheduler_address)
        wait_for(lambda: pieces(out) >= 10)
        workers[0].kill()
        assert pieces(out) < 126 and process.communicate(timeout=120) and process.returncode == 0
    assert_same(out, expected)


def test_local_workers(undisturbed, tmp_path):
    process = start(undisturbed[0], tmp_path / "out.nc", "--workers", "2")
    assert process.communicate(timeout=120)[1] == "" and process.returncode == 0
    assert_same(tmp_path / "out.nc", undisturbed[1])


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


SAMPLE = (DATA / "scan.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "saved",
    [
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.encode("utf-16"),
        SAMPLE.encode("utf-16-be"),
        SAMPLE.replace("\n", "\r\n").encode(),
        SAMPLE.replace("A4", "a4")
        .replace("1λ", "Lambda")
        .replace("2λ", "4 * lam / 2")
        .replace("2,1,1", "2, 1, 1")
        .encode(),
        SAMPLE.replace("[12, 14, 16]", '"12:16:2"').replace('["1,1,0"]', '"1,1,0"').encode(),
    ],
    ids=range(6),
)
def test_files_as_people_save_them(tmp_path, saved):
    assert (
        read_scan(scan_file(tmp_path, saved)).fingerprint
        == read_scan(DATA / "scan.toml").fingerprint
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("levels", "levles", "'levles'.*did you mean 'levels'"),
        ("size", "sizes", "'scan.sizes'.*did you mean 'size'"),
        ("points", "point", "did you mean 'points'"),
        ("[scan]", "mu = 1\n[scan]", "move it under"),
        ("levels = 6", "levels = 6.5", "levels is 6.5"),
        ('"mu"', '"nu"', "derivatives is 'nu'"),
        ("21", "1000000", "past the limit"),
        ("21", "10000000000", "points"),
        ("14, 16", "14, 14", "repeats"),
        ('"1λ"', "1λ", "line 10"),
        ('"1λ"', '"1,5λ"', "decimal point"),
        ('"1λ"', "nan", "finite"),
        ('"A4"', "“A4”", "curly"),
        ("2,1,1", "7,1,1", "from 1 to 2"),
    ],
)
def test_mistakes_in_a_scan_file_are_named(tmp_path, old, new, message):
    with pytest.raises(tn.InputError, match=message):
        read_scan(scan_file(tmp_path, SAMPLE.replace(old, new)))


def test_a_legacy_code_page_is_named(tmp_path):
    with pytest.raises(tn.InputError, match="line 10 is not UTF-8"):
        read_scan(scan_file(tmp_path, SAMPLE.encode("cp1253")))
