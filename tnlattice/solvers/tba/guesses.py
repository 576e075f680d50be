"""Guesses of a state at another size, on another grid or in other variables."""

import math
from collections.abc import Sequence

import numpy as np

from tnlattice.solvers.tba.equations import LostError, Node, Solved, System
from tnlattice.solvers.tba.grid import Resolution, grid_for, log_cosh, position
from tnlattice.solvers.tba.zeros import Zeros

# The bulk's edge lies this far beyond ln N / π.
_EDGE = 0.7
_WORST_PHASE = 0.3


def bulk_edge(size: float) -> float:
    return math.log(size) / np.pi + _EDGE


def system_around(
    nodes: Sequence[Node], zeros: Sequence[Zeros], size: float, lam: float, resolution: Resolution
) -> System:
    places = position(np.concatenate([x.levels() for x in zeros]))
    grid = grid_for(lam, resolution, places.max(initial=bulk_edge(size)))
    return System(nodes, [x.poles() for x in zeros], size, grid, lam)


def from_logs(system: System, whole_logs: Sequence[np.ndarray], zeros: Sequence[Zeros]) -> Solved:
    """A guess from each ln(1 + y) at the nodes."""
    logs = [x - system.log_g(q, zeros, system.sinh_squared) for q, x in enumerate(whole_logs)]
    smooths = [system.convolved(q, logs) for q in range(len(logs))]
    return Solved(system, system.settled(smooths, logs, zeros))


def numbered(solved: Solved) -> Solved:
    """With the integers of the real zeros read off their phases."""
    system, nodes = solved.system, []
    for q, (node, own) in enumerate(zip(system.nodes, solved.zeros, strict=True)):
        sources = system.sources(q, solved.zeros)
        below = system.below(q, solved.functions, sources, np.exp(own.real) + 0j)
        phases, parity = -below.value.imag / np.pi, node.sign > 0
        integers = 2 * np.round((phases - parity) / 2) + parity
        if not np.abs(phases - integers).max(initial=0) < _WORST_PHASE:
            raise LostError("the zeros of a state do not fit whole numbers")
        nodes.append(node._replace(integers=integers, branches=below.branches))
    renamed = System(nodes, system.poles, system.size, system.grid, system.lam)
    return solved._replace(system=renamed)


def _shift(x: np.ndarray, size: float, new_size: float) -> np.ndarray:
    """The origin stays, all beyond the bulk's edge moves with it, and the rest is stretched."""
    across = np.clip(x / (0.8 * math.log(size) / np.pi), 0, 1)
    return math.log(new_size / size) / np.pi * np.sin(np.pi / 2 * across) ** 2


def _origins(x: np.ndarray, old: Solved, size: float) -> np.ndarray:
    """Where the points x at the new size were at the old one."""
    w = old.system.grid.w
    shifts = _shift(w, old.system.size, size)
    return np.minimum(x - np.interp(x, w + shifts, shifts), w[-1] - 5)


def _logs_on_points(solved: Solved) -> np.ndarray:
    """[level, quadrature point]."""
    pairs = zip(solved.functions, solved.system.nodes, strict=True)
    return np.array([solved.system.grid.extended(x.log, node.decay) for x, node in pairs])


def _functions_at(x: np.ndarray, solved: Solved) -> np.ndarray:
    """φ and L, each as [level, point]."""
    grid, logs = solved.system.grid, _logs_on_points(solved)
    convolved = np.pad(logs @ grid.convolution(log_cosh(x)).T, ((1, 1), (0, 0)))
    return np.array([convolved[:-2] + convolved[2:], [np.interp(x, grid.w, log) for log in logs]])


def _carried(zeros: Zeros, size: float, new_size: float) -> Zeros:
    def carried(levels: np.ndarray) -> np.ndarray:
        x = position(levels)
        return levels + log_cosh(x + _shift(x, size, new_size)) - log_cosh(x)

    pairs = np.column_stack([carried(zeros.pairs[:, 0]), zeros.pairs[:, 1]])
    return Zeros(carried(zeros.real), zeros.singles, pairs)


def moved(old: Solved, size: float, resolution: Resolution, older: Solved | None) -> Solved:
    """A guess at another size, which goes on as it came from `older`."""
    system, ratio = old.system, 0.0
    zeros = [_carried(x, system.size, size) for x in old.zeros]
    if older is not None:
        ratio = math.log(size / system.size) / math.log(system.size / older.system.size)
        pairs = zip(old.zeros, older.zeros, strict=True)
        zeros = [now.moved(ratio * (now.flat() - before.flat())) for now, before in pairs]
    new = system_around(system.nodes, zeros, size, system.lam, resolution)
    origins = _origins(new.grid.x, old, size)
    guess = _functions_at(origins, old)
    if older is not None:
        guess += ratio * (guess - _functions_at(_origins(origins, older, system.size), older))
    smooths, logs = guess
    return Solved(new, new.settled(smooths, logs, zeros))


def whole_logs(solved: Solved) -> list[np.ndarray]:
    """Each ln(1 + y) at the nodes."""
    system, zeros = solved.system, solved.zeros
    return [
        x.log + system.log_g(q, zeros, system.sinh_squared) for q, x in enumerate(solved.functions)
    ]


def with_zeros(
    old: Solved, zeros: Sequence[Zeros], logs: Sequence[np.ndarray], nodes: Sequence[Node]
) -> Solved:
    system = old.system
    new = System(nodes, [x.poles() for x in zeros], system.size, system.grid, system.lam)
    return numbered(from_logs(new, logs, zeros))
