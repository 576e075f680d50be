"""Guesses of a state at another size, on another grid or in other variables."""

import math
from collections.abc import Sequence

import numpy as np

from tnlattice.solvers.tba.equations import Description, LostError, Solved, System
from tnlattice.solvers.tba.grid import Resolution, bulk_edge, grid_for, log_cosh, position
from tnlattice.solvers.tba.meetings import meetings
from tnlattice.solvers.tba.zeros import Zeros

_WORST_PHASE = 0.3


def last_feature(state: Description, size: float) -> float:
    """The x beyond which all is smooth, except for zeros that may be far."""
    series, last = state.series, bulk_edge(size)
    decaying = series.decaying if series else []
    fixed = [x.levels() for q, x in enumerate(state.zeros) if q not in decaying]
    last = position(np.concatenate([[], *fixed])).max(initial=last)
    return max(last, series.converges_from(size)) if series else last


def system_around(state: Description, size: float, resolution: Resolution) -> System:
    # Where a row vanishes, the levels on one side of it are the Y-system of a smaller graph.
    lam = np.pi / (len(state.nodes) + 3)
    grid = grid_for(lam, resolution, last_feature(state, size), state.series is not None)
    series = state.series and state.series.up_to(resolution.degree)
    return System(state.nodes, [x.poles() for x in state.zeros], size, grid, series)


def from_logs(system: System, whole_logs: Sequence[np.ndarray], zeros: Sequence[Zeros]) -> Solved:
    """A guess from each ln(1 + y) at the nodes."""
    logs = [x - system.log_g(q, zeros) for q, x in enumerate(whole_logs)]
    smooths = [system.convolved(q, logs, zeros) for q in range(len(logs))]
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
    renamed = System(nodes, system.poles, system.size, system.grid, system.series)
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
    return np.array([solved.on_points(q) for q in range(len(solved.functions))])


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
    system, series, ratio = old.system, old.system.series, 0.0
    zeros = [_carried(x, system.size, size) for x in old.zeros]
    if older is not None:
        ratio = math.log(size / system.size) / math.log(system.size / older.system.size)
        pairs = zip(old.zeros, older.zeros, strict=True)
        zeros = [now.moved(ratio * (now.flat() - before.flat())) for now, before in pairs]
        for meeting in meetings(system.nodes, old.zeros):
            now, before = meeting.variables(old.zeros), meeting.variables(older.zeros)
            zeros = meeting.placed(zeros, now + ratio * (now - before))
        if series and older.system.series:
            rise = series.amplitudes - older.system.series.amplitudes
            series = series._replace(amplitudes=series.amplitudes + ratio * rise)
    new = system_around(Description(system.nodes, zeros, series), size, resolution)
    origins = _origins(new.grid.x, old, size)
    guess = _functions_at(origins, old)
    if older is not None:
        guess += ratio * (guess - _functions_at(_origins(origins, older, system.size), older))
    smooths, logs = guess
    return Solved(new, new.settled(smooths, logs, zeros))


def redescribed(old: Solved, state: Description, resolution: Resolution) -> Solved:
    """A guess with the same 1 + y, and with its zeros in other variables."""
    system = system_around(state, old.system.size, resolution)
    x, logs = system.grid.x, [own.log for own in old.functions]
    if system.grid is not old.system.grid:
        logs = [np.interp(x, old.system.grid.w, log) for log in _logs_on_points(old)]
    whole = [log + old.system.log_g(q, old.zeros, x) for q, log in enumerate(logs)]
    return numbered(from_logs(system, whole, state.zeros))
