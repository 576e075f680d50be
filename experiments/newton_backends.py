"""One Newton step of the functional equations: in NumPy, in JAX, and as a band matrix.

    python experiments/newton_backends.py

It is the step of a ground state, which has no zeros, on the solver's first fine grid. The band
orders the unknowns by x, and drops the kernel where it has fallen below 1e-5.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg
from common import table, timed

from tnlattice.machine.threads import one_blas_thread
from tnlattice.solvers.tba.grid import LADDER, bulk_edge, grid_for

REPEATS, NEGLIGIBLE = 200, 1e-5


def linearised(xp: Any, kernel: Any, sources: Any, logs: Any) -> tuple[Any, Any]:
    """[level, node]: what L is off by, and y/(1 + y)."""
    padded = xp.pad(logs @ kernel.T, ((1, 1), (0, 0)))
    y = xp.exp(sources + padded[:-2] + padded[2:])
    return xp.log1p(y) - logs, y / (1 + y)


def by_blocks(xp: Any, kernel: Any, sources: Any, logs: Any) -> Any:
    misses, responses = linearised(xp, kernel, sources, logs)
    couplings = responses[:, :, None] * kernel
    constants, aheads = [misses[0]], [couplings[0]]
    for q in range(1, len(logs)):
        constant = misses[q] + couplings[q] @ constants[-1]
        right = xp.column_stack([constant, couplings[q]][: 1 + (q + 1 < len(logs))])
        solved = xp.linalg.solve(xp.eye(len(kernel)) - couplings[q] @ aheads[-1], right)
        constants.append(solved[:, 0])
        aheads.append(solved[:, 1:])
    changes = [constants[-1]]
    for constant, ahead in zip(constants[-2::-1], aheads[-2::-1], strict=True):
        changes.insert(0, constant + ahead @ changes[0])
    return xp.stack(changes)


def time_as_band(kernel: np.ndarray, sources: np.ndarray, logs: np.ndarray) -> tuple[float, Any]:
    """Of the solve alone, without the filling of the band."""
    misses, responses = linearised(np, kernel, sources, logs)
    beside = np.eye(len(logs), k=1) + np.eye(len(logs), k=-1)
    short = np.where(np.abs(kernel) > NEGLIGIBLE * kernel.max(), kernel, 0)
    matrix = np.eye(logs.size) - responses.T.reshape(-1, 1) * np.kron(short, beside)
    rows, columns = np.nonzero(matrix)
    below, above = (rows - columns).max(), (columns - rows).max()
    band = np.zeros((below + above + 1, logs.size))
    band[above + rows - columns, columns] = matrix[rows, columns]
    solve = partial(scipy.linalg.solve_banded, (below, above), band, misses.T.ravel())
    seconds, change = timed(solve, REPEATS)
    return seconds, change.reshape(-1, len(logs)).T


def row(g: int, size: float) -> list[object]:
    grid = grid_for(np.pi / g, LADDER[0], bulk_edge(size), False)
    orders = 1 + size * (np.arange(1, g - 2) == 2)
    sources = -4 * orders[:, None] * np.arctanh(np.exp(-np.pi * grid.x))
    given = grid.kernel, sources, np.log1p(np.exp(sources))
    in_numpy, expected = timed(partial(by_blocks, np, *given), REPEATS)
    step = partial(jax.jit(partial(by_blocks, jax.numpy)), *jax.device_put(given))
    first, (in_jax, of_jax) = timed(step)[0], timed(step, REPEATS)
    as_band, of_band = time_as_band(*given)
    if np.abs(of_jax - expected).max() > 1e-9 or np.abs(of_band - expected).max() > 1e-2:
        raise SystemExit("the steps differ")
    ratios = [f"{x / in_numpy:.1f}" for x in (in_jax, as_band)]
    return [
        f"A{g - 1}",
        f"{size:.0e}",
        len(grid.x),
        f"{1e3 * in_numpy:.2f} ms",
        *ratios,
        round(first / in_numpy),
    ]


if __name__ == "__main__":
    with one_blas_thread():
        rows = [row(g, size) for g in (5, 8) for size in (1e6, 1e12, 1e30)]
    header = ["graph", "N", "nodes", "NumPy", "JAX", "band", "JAX's first call"]
    table("One Newton step, in units of NumPy's", header, rows)
