import errno
import fcntl
import os
import shutil
import signal

import numpy as np
import pytest
from reference import DATA
from scans import assert_same, finished, pieces, scan_file, start, wait_for

import tnlattice as tn
from tnlattice.batch import local, running, storage
from tnlattice.batch.records import LABELS, PENDING
from tnlattice.batch.scanfile import read_scan
from tnlattice.cli import main

A4 = tn.RSOS("A4")


@pytest.mark.slow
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
@pytest.mark.slow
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
    solved, compute = [], local.compute
    monkeypatch.setattr(local, "compute", lambda task: solved.extend(task.points) or compute(task))
    tn.run_scan(scan, out)
    assert len(solved) == 126 - kept
    assert_same(out, expected)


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
        store.add(local.compute(next(running.pending_tasks(read_scan(first), np.zeros(2, bool)))))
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


def test_a_result_that_another_program_has_locked_opens(tmp_path):
    path = tmp_path / "locked.nc"
    path.write_bytes((DATA / "format-1.nc").read_bytes())
    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert tn.open_scan(path)["converged"].any()


def test_an_unfinished_run_of_format_1_resumes(tmp_path):
    shutil.copytree(DATA / "unfinished-1", tmp_path, dirs_exist_ok=True)
    before = tn.open_scan(tmp_path / "out.nc")
    done = before["converged"].values
    assert done.sum() == 2 and not done.all()
    assert (before["solver"].values[done] == "krylov").all() and before["gap_errors"].isnull().all()
    after = tn.run_scan(tmp_path / "scan.toml", tmp_path / "out.nc")
    assert after["converged"].all() and after.attrs["format_version"] == 3
    assert (np.isnan(after["d_scaled_gaps_d_u"].values).all(axis=1) == done).all()
    np.testing.assert_array_equal(after["energies"].values[done], before["energies"].values[done])
    assert np.isfinite(after["gap_errors"].values[~done]).all()
    whole = tn.run_scan(tmp_path / "scan.toml", tmp_path / "whole.nc")
    np.testing.assert_allclose(tn.open_scan(tmp_path / "out.nc")["energies"], whole["energies"])


@pytest.mark.parametrize("version", [2, 3])
def test_later_formats_open_whole(tmp_path, version):
    stored = tn.open_scan(DATA / f"format-{version}.nc")
    assert stored.attrs["format_version"] == version
    again = tn.run_scan(scan_file(tmp_path, stored.attrs["scan"]), tmp_path / "out.nc")
    assert stored.attrs["fingerprint"] == again.attrs["fingerprint"]
    assert stored["solver"].values.tolist() == ["krylov", "tba"] and stored["states"][1] == 0
    assert stored.data_vars.keys() == again.data_vars.keys()
    np.testing.assert_allclose(stored["scaled_gaps"], again["scaled_gaps"], atol=1e-9)


def test_the_labels_of_a_ring_open_whole():
    stored = tn.open_scan(DATA / "format-3-ring.nc").sel(size=8)
    assert stored["charges_s"].values.tolist() == [1, 2, 2]
    assert stored["momenta"].values.tolist() == [0, np.pi, 0]


def test_an_unfinished_ring_without_labels_resumes(tmp_path):
    old = tn.open_scan(DATA / "format-3-ring.nc").drop_vars(LABELS).assign_attrs(format_version=2)
    old["status"].values[0] = PENDING
    old.to_netcdf(out := tmp_path / "out.nc", engine="h5netcdf")
    assert tn.open_scan(out)["spins"].isnull().all()
    after = tn.run_scan(scan_file(tmp_path, old.attrs["scan"]), out)
    np.testing.assert_array_equal(after["momenta"], [[0, np.pi, 0], [np.nan] * 3])
    assert after["charges_s_bar"].values.tolist() == [[1, 2, 2], [0, 0, 0]]
