"""The sections of benchmark.py on the functional equations and on matrix product states."""

from functools import cache

import numpy as np
import rivals
from common import baseline, measure, table, timed

import tnlattice as tn

A4 = tn.RSOS("A4")
HEADER = ["`tnlattice …`", "time", "over the baseline's", "peak", "worst miss"]


@cache
def _baseline_seconds() -> float:
    return baseline(4, 30)["process"]


def _row(line: str, exact: np.ndarray | None = None) -> list[str]:
    """One whole process. Without `exact`, the miss is from the limit."""
    found = measure("command", *line.split())
    gaps = np.array(found.get("scaled_gaps") or found["gaps"])
    miss = np.abs(gaps - (found["predicted_gaps"] if exact is None else exact)).max()
    times = [f"{found['process']:.1f} s", f"{found['process'] / _baseline_seconds():.2f}"]
    return [f"`{line}`", *times, f"{found['peak'] / 1e9:.2f} GB", f"{miss:.0e}"]


def equations() -> None:
    lines = [
        "spectrum A4 --size 1e6",
        "spectrum A4 --size 1e12",
        "spectrum A7 --size 1e6",
        "extrapolate A4 --left NS:1,1 --right NS:1,1 --levels 20",
        "extrapolate A5 --left 2,3,1 --right 2,3,1",
    ]
    title = f"The functional equations (the baseline takes {_baseline_seconds():.1f} s)"
    table(title, [*HEADER[:-1], "distance from the limit"], [_row(x) for x in lines])


def matrix_products() -> None:
    rows = [
        _row(
            f"spectrum A4 --size {size} --levels {levels} --solver mps --accuracy {accuracy}",
            np.asarray(tn.spectrum(tn.DoubleRow(A4, size), levels, solver="tba").scaled_gaps),
        )
        for size, levels, accuracy in [(128, 10, "1e-6"), (512, 6, "1e-4")]
    ]
    table(f"Matrix product states (the baseline takes {_baseline_seconds():.1f} s)", HEADER, rows)


def rival() -> None:
    operator = tn.Hamiltonian(A4, 128)
    exact = np.asarray(tn.spectrum(operator, 4, solver="tba").scaled_gaps)
    theirs, gaps = timed(lambda: rivals.tenpy_gaps(128, 4, bond=40))
    accuracy = float(np.clip(np.abs(gaps - exact).max(), 1e-10, 0.1))
    rows = [["TeNPy, bond 40", f"{theirs:.1f} s", "1.0", f"{accuracy:.0e}"]]
    for name in ("tnlattice, first call", "tnlattice, compiled"):
        ours, found = timed(lambda: tn.spectrum(operator, 4, solver="mps", accuracy=accuracy))
        miss = np.abs(found.scaled_gaps - exact).max()
        rows.append([name, f"{ours:.1f} s", f"{theirs / ours:.1f}", f"{miss:.0e}"])
    header = ["program", "time", "TeNPy's over this", "worst miss"]
    table("Four levels of the golden chain, N = 128", header, rows)
