"""The sections of benchmark.py on the Krylov solver."""

import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import rivals
from common import baseline, measure, python, table, timed

import tnlattice as tn
from tnlattice.machine.devices import current_device

A4 = tn.RSOS("A4")
SCAN = """model = "A4"
levels = 6
derivatives = ["xi_right", "mu"]
[scan]
right = "2,1,1"
size = 16
xi_right = {{ from = "1λ", to = "2λ", points = {points} }}
"""


def _agreement(first: Any, second: Any) -> str:
    error = np.abs(np.subtract(first, second)).max() / np.abs(second).max()
    if not error < 1e-9:
        raise SystemExit(f"the answers differ by {error:.1e}: {first} against {second}")
    return f"{error:.0e}"


def application() -> None:
    rows = []
    for heights, size in ((4, 30), (5, 20), (5, 22)):
        operator = tn.DoubleRow(tn.RSOS(f"A{heights}"), size)
        vector = jnp.ones(operator.dim)
        # Before and after the baseline, so that a drift in the machine's speed falls on both.
        before = timed(lambda d=operator, x=vector: d @ x, 101)[0]
        theirs = baseline(heights, size)
        ours = (before + timed(lambda d=operator, x=vector: d @ x, 101)[0]) / 2
        compiled = timed(partial(jax.jit(lambda x, d=operator: d @ x), vector), 21)[0]
        same = _agreement(tn.spectrum(operator, solver="krylov").eigenvalues, theirs["eigenvalues"])
        times = [f"{1e3 * x:.1f} ms" for x in (theirs["apply_s"], ours, compiled)]
        ratio = f"{theirs['apply_s'] / ours:.1f}"
        rows.append([f"A{heights}, N = {size}", *times[:2], ratio, times[2], same])
    header = [
        "case",
        "sparse baseline",
        "tnlattice",
        "ratio",
        "under `jit`",
        "eigenvalues agree to",
    ]
    table("One application", header, rows)


def solve() -> None:
    operator, sparse = tn.DoubleRow(A4, 30), baseline(4, 30)
    found = tn.spectrum(operator, solver="krylov")
    quick = {
        "tnlattice": lambda: tn.spectrum(operator, solver="krylov").eigenvalues,
        "ARPACK on our operator, as it comes": rivals.arpack(operator, None, True),
        "the same, eigenvalues only": rivals.arpack(operator, None, False),
        "the same, with the baseline's 40 vectors": rivals.arpack(operator, 40, False),
        "matfree on our operator": rivals.matfree_lanczos(operator),
    }
    # Interleaved, so that a drift in the machine's speed falls on all alike.
    rounds = [{name: timed(solver) for name, solver in quick.items()} for _ in range(7)]
    results = {
        name: (statistics.median(x[name][0] for x in rounds), rounds[0][name][1]) for name in quick
    }
    results["`lobpcg_standard` on our operator"] = timed(rivals.lobpcg(operator))
    results["sparse baseline, build and solve"] = (
        sparse["build_s"] + sparse["solve_s"],
        sparse["eigenvalues"],
    )
    ours = results["tnlattice"][0]
    rows = [
        [name, f"{t:.2f} s", f"{t / ours:.2f}", _agreement(x, found.eigenvalues)]
        for name, (t, x) in results.items()
    ]
    seconds, energies = timed(rivals.anyon_chain(4, 30))
    chain = np.asarray(tn.spectrum(tn.Hamiltonian(A4, 30), solver="krylov").energies)
    same = _agreement(energies - energies[0], chain - chain[0])
    rows.append(
        [
            "sparse Hamiltonian with ARPACK, solve only",
            f"{seconds:.2f} s",
            f"{seconds / ours:.2f}",
            same,
        ]
    )
    title = f"Ten levels of A4, N = 30 ({found.applications} applications)"
    table(title, ["method", "time", "ratio", "agrees to"], rows)


def process() -> None:
    rows, device = [], current_device().platform
    for heights, size in (4, 30), (5, 20):
        line = f"-m tnlattice spectrum A{heights} --size {size} --solver krylov --device {device}"
        rounds = [
            [baseline(heights, size)["process"], python(*line.split()).seconds] for _ in range(3)
        ]
        theirs, ours = np.median(rounds, axis=0)
        rows.append(
            [f"A{heights}, N = {size}", f"{theirs:.1f} s", f"{ours:.1f} s", f"{theirs / ours:.1f}"]
        )
    table(
        "The whole process, with no cache", ["case", "sparse baseline", "tnlattice", "ratio"], rows
    )


def hamiltonians() -> None:
    rows = []
    for size, ends in (30, "1,1,0"), (28, "1,2,0"):
        both = [kind(A4, size, ends, ends) for kind in (tn.DoubleRow, tn.Hamiltonian)]
        solves = [
            lambda x=x: tn.spectrum(x, vectors=True, solver="krylov").eigenvectors for x in both
        ]
        times = np.array([[timed(solve)[0] for solve in solves] for _ in range(6)])
        for name, (row, chain) in ("first call", times[0]), ("again", np.median(times[1:], 0)):
            case = f"N = {size}, {ends}, {name}"
            rows.append([case, f"{row:.2f} s", f"{chain:.2f} s", f"{chain / row:.2f}"])
    header = ["A4, both boundaries", "`DoubleRow`", "`Hamiltonian`", "ratio"]
    table("Ten levels with their vectors", header, rows)


def startup() -> None:
    line = "-m tnlattice extrapolate A4 --sizes 10:15 --left NS:1,1 --right NS:1,1 --levels 20"
    commands = ["-c", "import jax.numpy as x; x.ones(2) + x.ones(2)"], line.split()
    bare, ours = np.median(
        [[python(*command).seconds for command in commands] for _ in range(5)], axis=0
    )
    rows = [
        ["import JAX and add two arrays", f"{bare:.2f} s", "1"],
        [f"`{line[3:]}`", f"{ours:.2f} s", f"{ours / bare:.1f}"],
    ]
    table("Small sizes", ["process", "time", "ratio"], rows)


def reach() -> None:
    rows, unit = [], None
    cases = [
        ("A4", 30, "1,1,0", 3),
        ("A4", 38, "1,1,0", 1),
        ("A5", 24, "1,1,0", 1),
    ]
    for graph, size, ends, repeats in [*cases, ("A5", 18, "NS:2,2", 1), ("A12", 15, "1,6,0", 1)]:
        found = measure("solve", graph, size, ends, repeats)
        per_state = found["solve"] / found["dim"]
        unit = unit or per_state
        times = [f"{found['compile']:.1f} s", f"{found['solve']:.1f} s", f"{per_state / unit:.2f}"]
        memory = [f"{found[key] / 1e9:.2f} GB" for key in ("estimate", "peak")]
        rows.append(
            [
                f"{graph}, N = {size}, {ends}",
                f"{found['dim']:,}",
                *times,
                *memory,
                f"{found['residual']:.0e}",
            ]
        )
    header = [
        "both boundaries",
        "states",
        "compile",
        "solve",
        "time per state",
        "estimate",
        "peak",
        "residual",
    ]
    table("Reach", header, rows)


def derivatives() -> None:
    rows = []
    for mode, memory in (("eager", "peak"), ("jit", "program")):
        plain, full = (measure("derivatives", mode, order) for order in (0, 1))
        times = [f"{x['seconds']:.2f} s" for x in (plain, full)] + [
            f"{full['seconds'] / plain['seconds']:.2f}"
        ]
        sizes = [f"{x[memory] / 1e6:.0f} MB" for x in (plain, full)] + [
            f"{full[memory] / plain[memory]:.2f}"
        ]
        rows.append([mode, *times, *sizes])
    header = ["mode", "solve", "with derivatives", "ratio", "memory", "with derivatives", "ratio"]
    table("Ten levels of A4, N = 26, in all four parameters", header, rows)


def scan() -> None:
    def energies(xi: float, mu: float) -> np.ndarray:
        operator = tn.DoubleRow(A4, 16, None, tn.Coset(2, 1, 1, xi=xi), u=A4.lam / 2, mu=mu)
        return np.asarray(tn.spectrum(operator, 6).energies)

    def separately(step: float = 1e-6) -> np.ndarray:
        shifts = step * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
        found = np.array(
            [
                [energies(xi + a, 2 * A4.lam + b) for a, b in shifts]
                for xi in np.linspace(1, 2, 200) * A4.lam
            ]
        )
        return np.stack(
            [found[:, 0], *((found[:, n] - found[:, n + 1]) / (2 * step) for n in (1, 3))]
        )

    seconds, expected = timed(separately)
    with tempfile.TemporaryDirectory() as folder:
        runs = {}
        for name, points, cache in [
            ("short", 200, None),
            ("long", 2000, None),
            ("fill", 200, folder),
            ("cached", 200, folder),
        ]:
            path = Path(folder, f"{name}.toml")
            path.write_text(SCAN.format(points=points), encoding="utf-8")
            runs[name] = measure("scan", path, cache=cache)
        stored = tn.open_scan(Path(folder, "short.0.nc")).squeeze()
    _agreement(stored["energies"].values, expected[0])
    slopes = np.stack([stored[f"d_energies_d_{name}"].values for name in ("xi_right", "mu")])
    # At the two ends of the range levels cross, and a sorted level has no derivative.
    np.testing.assert_allclose(slopes[:, 1:-1], expected[1:, 1:-1], rtol=1e-5, atol=1e-5)
    short, long = runs["short"], runs["long"]
    times = {
        "separate `tn.spectrum` calls with central differences": seconds,
        "`tn.run_scan`, compiled": short["again"],
        "`tn.run_scan`, first call, with the compilation cache": runs["cached"]["first"],
        "`tn.run_scan`, first call, with no cache": short["first"],
    }
    table(
        "200 values of ξ at A4, N = 16, with derivatives in ξ and μ",
        ["method", "time", "speed-up"],
        [[k, f"{t:.2f} s", f"{seconds / t:.1f}"] for k, t in times.items()],
    )
    ratios = [f"{long[key] / short[key]:.2f}" for key in ("again", "first", "peak")]
    table(
        "2000 points over 200 points",
        ["time, compiled", "time, first call", "peak memory"],
        [ratios],
    )
