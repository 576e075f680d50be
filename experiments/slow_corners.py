"""The sections of benchmark.py on inputs that are hard for a solver, and on `auto`."""

import json
import sys
import time
from functools import partial

import numpy as np
from common import HERE, python, table

import tnlattice as tn
from tnlattice.solvers.tba.states import routes

_SCAN = """model = "A4"
levels = 3
solver = "mps"
accuracy = 1e-4
[scan]
size = SIZE
right = "2,1,1"
xi_right = { from = "1.4λ", to = "1.6λ", points = 8 }
"""
_ONE_CALL = """
import json, pathlib, signal, sys, tempfile, time
sys.path.insert(0, sys.argv[1])
import tnlattice as tn
m, E6, folder = tn.RSOS("A4"), lambda p: tn.RSOS("E6", p), tempfile.TemporaryDirectory()
def scan(size):
    path = pathlib.Path(folder.name, "scan.toml")
    path.write_text(sys.argv[2].replace("SIZE", str(size)), encoding="utf-8")
    tn.run_scan(path, path.with_suffix(".nc"))
tn.spectrum(tn.DoubleRow(m, 4))
start, verdict = time.perf_counter(), ""
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.alarm(130)
try:
    {call}
except tn.Error:
    verdict = ", refused"
except KeyboardInterrupt:
    verdict = ", stopped"
print(json.dumps([time.perf_counter() - start, verdict]))
"""
_AT_XI = 'tn.spectrum(tn.DoubleRow(m, 64, right=tn.Coset(2, 1, 1, xi={} * m.lam)), 4, solver="mps")'
CALLS = {
    "ten levels of a Hamiltonian of E6, p = 3, N = 10": (
        'tn.spectrum(tn.Hamiltonian(E6(3), 10, "6,1,2", "2,5,0"))'
    ),
    "`tba` on E6 at N = 9": (
        'tn.spectrum(tn.DoubleRow(E6(2), 9, "1,2,1", "6,6,0", u=0.1758), solver="tba")'
    ),
    "`follow` with `mps`, in steps that are too long": (
        "tn.follow(lambda x: tn.DoubleRow(m, 15, right=tn.Coset(1, 1, 2, xi=1j * x)), [0, 3, 0], "
        '3, solver="mps")'
    ),
    **{f"`mps` at N = 64, ξ = {x}λ": _AT_XI.format(x) for x in (0.98, 1, 2)},
    **{f"a scan of eight ξ with `mps`, N = {x}": f"scan({x})" for x in (32, 256)},
}


def slow_corners() -> None:
    def row(name: str) -> list[str]:
        done = python("-c", _ONE_CALL.format(call=CALLS[name]), HERE.parent, _SCAN)
        return [name, "{:.1f} s{}".format(*json.loads(done.output))]

    table("Slow corners", ["input", "time"], map(row, CALLS))


def random_operator(number: int) -> tuple[tn.DoubleRow | tn.Hamiltonian | tn.Periodic, int]:
    """With its number of levels, at a size near which the two exact solvers take equally long."""
    rng = np.random.default_rng([number, 31])
    graph = str(rng.choice(["A3", "A4", "A4", "A5", "A5", "A6", "A7", "A8", "D4", "D5", "E6"]))
    g = tn.RSOS(graph, 1).coxeter
    model = tn.RSOS(graph, int(rng.integers(1, min(3, g - 3) + 1)))
    states = 10 ** rng.uniform(3.5, 6)
    while True:
        k, theta = int(rng.integers(1, g - 2)), [rng.uniform(0, g / 2), 2j * rng.random()]
        column = k, model.lam * (theta[rng.integers(2)] - (k - model.fusion) / 2)
        ends = [tn.Boundary(int(x), []) for x in rng.integers(1, int(graph[1:]) + 1, 2)]
        ends[1] = tn.Boundary(ends[1].end, [column] * int(rng.integers(2)))
        mu = model.lam * (model.fusion + rng.uniform(-0.4, 0.4))
        build = [
            partial(tn.DoubleRow, left=ends[0], right=ends[1]),
            partial(tn.DoubleRow, left=ends[0], right=ends[1], mu=mu),
            partial(tn.Hamiltonian, left=ends[0], right=ends[1]),
            tn.Periodic,
        ][rng.choice(4, p=[0.4, 0.2, 0.2, 0.2])]
        try:
            sizes = (build(model, size) for size in range(6, 80, 2))
            return next(x for x in sizes if x.dim >= states / 2), int(rng.choice([2, 5, 10, 20]))
        except tn.InputError:  # no path joins the two ends
            continue


def _seconds(number: int, solver: str) -> tuple[float, str]:
    routes.forget()
    (operator, levels), start = random_operator(number), time.perf_counter()
    found = tn.spectrum(operator, levels, solver=solver)
    return time.perf_counter() - start, found.solver


def choices(cases: int = 40) -> None:
    ratios, chosen = [], []
    for number in range(cases):
        _seconds(number, "auto")  # builds the weights, which all solvers share
        (own, name), *named = (_seconds(number, x) for x in ("auto", "krylov", "tba"))
        print(number, *random_operator(number), name, own, named, file=sys.stderr, flush=True)
        ratios.append(own / min(named)[0])
        chosen.append(name)
    figures = [f"{x:.2f}" for x in (np.median(ratios), max(ratios))]
    header = ["cases", "took krylov", "took tba", "median time over the best", "worst"]
    table(
        "The choice of `auto`", header, [[cases, *map(chosen.count, ("krylov", "tba")), *figures]]
    )
