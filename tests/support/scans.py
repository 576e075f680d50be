"""What the tests of scans share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import xarray as xr

import tnlattice as tn

# Groups this small are solved point by point, so they start at once and store often.
MANY_PIECES = """model = "A4"
levels = 3
[scan]
right = ["2,1,1", "1,2,1", "2,2,0"]
size = "9:14"
xi_right = { from = "1.3λ", to = "1.7λ", points = 7 }
"""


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


def start(scan, out, *flags, **environment):
    command = [sys.executable, "-m", "tnlattice", "run", str(scan), "--out", str(out), *flags]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    )


def assert_same(out, expected):
    stored = xr.load_dataset(out)
    xr.testing.assert_allclose(
        stored.drop_vars("reason"), expected.drop_vars("reason"), rtol=0, atol=1e-11
    )
    assert stored["converged"].all() and not Path(f"{out}.parts").exists()
