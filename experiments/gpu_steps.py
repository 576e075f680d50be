"""The steps of gpu.py. Each runs in a process of its own, and prints one line of JSON."""

import json
import math
import os
import resource
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sparse_baseline
import tba_batch
from common import compiling_times, timed
from kernels import traffic

import tnlattice as tn
from tnlattice.machine.compiling import QUICK_TO_COMPILE
from tnlattice.machine.devices import current_device, usable_devices
from tnlattice.machine.rates import as_on_a_card, rates
from tnlattice.solvers.tba.states import routes
from tnlattice.spectra.comparisons import COMPARISONS, against_cpu, gaps
from tnlattice.spectra.self_test import Check
from tnlattice.transfer.operators import matrix_of, row_of
from tnlattice.transfer.sectors import for_device

A4 = tn.RSOS("A4")
_POINTS, _CPU_WIDTH = 256, 8
_SCAN = """model = "A4"
levels = 3
solver = "krylov"
[scan]
right = "2,1,1"
size = 12
xi_right = { from = 0.8, to = 1.0, points = 8 }
"""
Result = dict[str, Any]


def _scan() -> float:
    def scanned() -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "scan.toml")).write_text(_SCAN, encoding="utf-8")
            found = tn.run_scan(path, Path(folder, "scan.nc"))
            return found["scaled_gaps"].squeeze().values

    return against_cpu(scanned, lambda: [gaps(x) for x in np.linspace(0.8, 1, 8)])


def _refusal() -> float:
    try:
        tn.spectrum(tn.DoubleRow(A4, 52), solver="krylov")
    except tn.TooLargeError as error:
        return float("largest size that fits" not in str(error))
    return 1.0


def _bulk_levels() -> np.ndarray:
    return tn.bulk_flow(tn.RSOS("A3", 1), [0.9, 1, 1.2], levels=2).energies


CHECKS = COMPARISONS | {
    "a bulk flow": Check(partial(against_cpu, _bulk_levels, _bulk_levels), 1e-9),
    "a scan": Check(_scan, 1e-9),
    "a job too large": Check(_refusal, 0),
}


def machine(wanted: str) -> Result:
    device = usable_devices(wanted or None)[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "cores": os.cpu_count(),
        "jax": jax.__version__,
        "tnlattice": tn.__version__,
        "checks": list(CHECKS),
    }


def check(name: str) -> Result:
    error = CHECKS[name].run()
    return {"error": f"{error:.0e}", "passed": error <= CHECKS[name].limit}


def _once_compiled(function: Callable[[], Any], repeats: int) -> Result:
    """A long job on a CPU runs once, and its time for compiling is taken off."""
    compiling = compiling_times()
    first, values = timed(function)
    spent = sum(compiling)
    seconds = timed(function, repeats)[0] if repeats else first - spent
    if not np.isfinite(values).all():
        raise SystemExit("its numbers are not finite")
    return {"seconds": seconds, "first": first, "compiling": spent, "values": values}


def _bandwidth(operator: tn.DoubleRow, vector: jax.Array, seconds: float) -> Result:
    (sector,) = for_device(matrix_of(operator).sectors)
    weights = sector.prepare(row_of(operator).angles.flat(), np).arrays
    program = jax.jit(lambda x, y: sector.apply(x, y, jnp)).lower(weights, vector)
    moved = traffic(program.compile(QUICK_TO_COMPILE).as_text())
    long, copy = jnp.arange(32.0 * operator.dim), jax.jit(jnp.negative)
    bandwidth = 2 * long.nbytes / timed(partial(copy, long), 21)[0]
    return moved._asdict() | {
        "bandwidth": bandwidth,
        "share": moved.bytes / seconds / bandwidth,
        "least_share": sector.least_bytes() / seconds / bandwidth,
    }


def application(size: int) -> Result:
    operator = tn.DoubleRow(A4, size)
    vector = jax.device_put(np.random.default_rng(0).normal(size=operator.dim))
    found = _once_compiled(lambda: operator @ vector, 21) | _peak()
    found["values"] = found["values"][:: operator.dim // 16]
    return found | (_bandwidth(operator, vector, found["seconds"]) if rates().is_card else {})


def levels(size: int) -> Result:
    def solve() -> jax.Array:
        return tn.spectrum(tn.DoubleRow(A4, size), 10, solver="krylov").eigenvalues

    return _once_compiled(solve, rates().is_card)


def _gap(size: int, xi: Any, mu: Any = None) -> jax.Array:
    strip = tn.DoubleRow(A4, size, right=tn.Coset(2, 1, 1, xi=xi), mu=mu)
    return tn.spectrum(strip, 10, solver="krylov").scaled_gaps[1]


def gradient(size: int) -> Result:
    slopes = jax.grad(lambda x: _gap(size, *x))
    return _once_compiled(partial(slopes, np.array([1.4, 2]) * A4.lam), rates().is_card)


def batch(size: int) -> Result:
    """A CPU is quickest with batches that stay in its cache."""
    width = _POINTS if rates().is_card else _CPU_WIDTH
    solve = jax.jit(partial(jax.lax.map, partial(_gap, size), batch_size=width))
    return _once_compiled(partial(solve, np.linspace(1.1, 1.9, _POINTS) * A4.lam), rates().is_card)


def tba(points: int) -> Result:
    """At 10^6 faces. The host must not quietly take over from a device that fails."""

    def solve() -> jax.Array:
        routes.forget()
        return tba_batch.gradients(math.isqrt(points))

    is_card = rates().is_card
    with tba_batch.left_to_the_host() as alone:
        found = _once_compiled(solve, current_device().platform != "cpu")
    if is_card and alone.call_count > points / 16:
        raise SystemExit(f"the device left {alone.call_count} points to the host")
    return found | {"values": found["values"][:, :: max(points // 16, 1)]}


def bulk(lengths: int) -> Result:
    def solve() -> np.ndarray:
        return tn.bulk_flow(tn.RSOS("A4", 1), np.geomspace(0.01, 100, lengths), levels=10).energies

    return _once_compiled(solve, rates().is_card)


def _peak() -> Result:
    """In GB, on the device. A CPU's counts the whole process."""
    own = (current_device().memory_stats() or {}).get("peak_bytes_in_use")
    return {"peak": (own or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e9}


def measure(platform: str, side: str, name: str, size: str) -> Result:
    if side == "baseline":
        baseline = sparse_baseline.Baseline(4, int(size), on_gpu=platform == "gpu")
        if name == "application":
            return {"seconds": baseline.application_seconds(), "values": None}
        seconds, values = baseline.solved(warm=True)
        return {"seconds": seconds, "values": (sparse_baseline.end_factors(4) * values).tolist()}
    job = {x.__name__: x for x in (application, levels, gradient, batch, tba, bulk)}[name]
    with as_on_a_card() if (side, platform) == ("device", "cpu") else nullcontext():
        found = job(int(size))
    return _peak() | found | {"values": np.ravel(found["values"]).tolist()}


if __name__ == "__main__":
    step, *arguments = sys.argv[1:]
    print(json.dumps({x.__name__: x for x in (machine, check, measure)}[step](*arguments)))
