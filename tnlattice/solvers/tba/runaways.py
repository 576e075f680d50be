"""Zeros that leave for infinity, or come from there.

Where 1 + y_q tends to zero, its leading coefficient can vanish as N grows, or change its sign. A
zero then runs far ahead of all else, into a region where rounding hides 1 + y_q. What happens out
there no longer reaches the energy, so the zero is left beyond the end of the grid.

After a change of sign, a zero that left along the real axis returns along Im x = g/2, and the other
way round. The state just after is then the mirror image of the state just before.
"""

import math
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.equations import Solved, System
from tnlattice.solvers.tba.grid import Resolution, log_cosh, position
from tnlattice.solvers.tba.guesses import bulk_edge, from_logs, numbered, system_around
from tnlattice.solvers.tba.zeros import Zeros

_NEAREST = 0.3  # a far zero lies beyond the bulk's edge, or at most so far before it


def _horizon(solved: Solved, lead: float) -> float:
    """The end of the first stretch with no feature, over which exp(−2λx) falls by exp(−lead)."""
    system, last = solved.system, bulk_edge(solved.system.size)
    for node, zeros in zip(system.nodes, solved.zeros, strict=True):
        fixed = zeros.levels()[len(zeros.real) * bool(node.decay) :]
        last = position(fixed).max(initial=last)
    for x in np.sort(position(np.concatenate([zeros.real for zeros in solved.zeros]))):
        if 2 * system.lam * (x - last) > lead:
            return (x + last) / 2
        last = max(last, x)
    return math.inf


def without_runaways(solved: Solved, lead: float) -> Solved | None:
    """A guess on the old grid, or None if no zero is so far ahead."""
    if (horizon := _horizon(solved, lead)) == math.inf:
        return None
    system, kept = solved.system, [position(x.real) < horizon for x in solved.zeros]
    nodes, functions = [], []
    for q, (node, own) in enumerate(zip(system.nodes, solved.functions, strict=True)):
        turns = sum((~kept[r]).sum() for r in system.neighbours(q))
        nodes.append(node._replace(sign=node.sign * (-1) ** turns))
        functions.append(own._replace(zeros=own.zeros._replace(real=own.zeros.real[kept[q]])))
    return Solved(System(nodes, system.poles, system.size, system.grid, system.lam), functions)


def with_measured_decays(solved: Solved) -> Solved:
    """Each L_q goes on beyond the grid at the whole rate nearest to its own at the last nodes."""
    system, nodes = solved.system, []
    for node, own in zip(system.nodes, solved.functions, strict=True):
        rate = -np.diff(own.log[-2:]) / np.diff(system.grid.x[-2:]) / (4 * system.lam)
        is_off = node.decay and abs(rate[0] - node.decay) > 0.7
        nodes.append(node._replace(decay=int(np.clip(np.round(rate[0]), 1, 3))) if is_off else node)
    return solved._replace(system=System(nodes, system.poles, system.size, system.grid, system.lam))


class _FarZero(NamedTuple):
    x: float  # its real part
    is_real: bool


def _far_zero(solved: Solved, q: int, power: int) -> _FarZero | None:
    """Before such a zero L_q falls faster by `power` times its last rate, at it by half."""
    system, own = solved.system, solved.functions[q]
    x, edge = system.grid.x, bulk_edge(system.size)
    rates, middles = -np.diff(own.log) / np.diff(x) / (4 * system.lam), (x[1:] + x[:-1]) / 2
    (steep,) = np.nonzero((rates > 1 + power / 2) & (middles > edge - _NEAREST))
    if not system.nodes[q].decay or not len(steep) or steep[-1] == len(rates) - 1:
        return None
    both = slice(steep[-1], steep[-1] + 2)
    place, last = (
        np.interp(-1 - power / 2, -rates[both], middles[both]),
        position(own.zeros.real).max(initial=0),
    )
    return _FarZero(last, True) if system.lam * abs(place - last) < 0.5 else _FarZero(place, False)


def reflected(solved: Solved, power: int, resolution: Resolution) -> Solved | None:
    """The same size with every far zero on its other line, or None if there is none.

    `power` is 2 if the term after the leading one is missing, and else 1.
    """
    old, zeros, nodes = solved.system, solved.zeros, list(solved.system.nodes)
    far = {q: zero for q in range(len(nodes)) if (zero := _far_zero(solved, q, power))}
    if not far:
        return None
    grid = system_around(
        nodes,
        [*zeros, Zeros.only(log_cosh(np.array([x.x for x in far.values()])))],
        old.size,
        old.lam,
        resolution,
    ).grid
    logs = [
        np.interp(grid.x, old.grid.w, old.grid.extended(own.log, node.decay))
        + old.log_g(q, zeros, np.sinh(np.pi * grid.x) ** 2)
        for q, (own, node) in enumerate(zip(solved.functions, nodes, strict=True))
    ]
    for q, (x, is_real) in far.items():
        real, ratio = np.sort(zeros[q].real), np.exp(power * old.lam * (2 * (x - grid.x) + 1j))
        zeros[q] = zeros[q]._replace(real=real[:-1] if is_real else np.append(real, log_cosh(x)))
        logs[q] += (2 if is_real else -2) * np.log(np.abs((1 + ratio) / (1 - ratio)))
        nodes[q] = nodes[q]._replace(decay=1)
        for r in old.neighbours(q):
            nodes[r] = nodes[r]._replace(sign=-nodes[r].sign)
    return numbered(from_logs(System(nodes, old.poles, old.size, grid, old.lam), logs, zeros))
