"""A column at θ = iη, as N and η grow at a fixed scale = ln 4N − πη.

Outside the sea the states come from the ultraviolet, where the column is a free spin. Inside they
come from the infrared. Each set is counted against its own character, and they must meet.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tnlattice.graphs import Graph
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Charge, GivenAngles, Layout, Row
from tnlattice.report.progress import Report, silent
from tnlattice.solvers.protocol import Curves, Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.energies import scaled_energies
from tnlattice.solvers.tba.homes import bare_chain
from tnlattice.solvers.tba.levels import Request, levels_of
from tnlattice.solvers.tba.lockstep import alone
from tnlattice.solvers.tba.parts import parts_of
from tnlattice.solvers.tba.polishing import polished
from tnlattice.solvers.tba.selection import conformal_unit, lowest_levels
from tnlattice.solvers.tba.towers import cannot_vouch

# The rows of a direct sum, from an even size to which they may add one, and η.
RowsAt = Callable[[int, float], Sequence[Row]]


def limit_size(model: Model) -> int:
    log_size = min(-np.log(tuning.CONTINUUM) * model.period / 2, tuning.LARGEST_LOG_SIZE)
    return 2 * int(np.exp(log_size) / 2)


def _etas(model: Model, size: int, scales: np.ndarray) -> np.ndarray:
    """Beyond these two bounds, nothing changes by more than the size's own error."""
    edge = np.log(4 * float(size)) / np.pi
    return np.clip(edge - scales / np.pi, 0, edge + tuning.FREE_FOR_GOOD * model.coxeter)


class _Side:
    """The states from one end. They reach as high at every scale as they must at the sea's edge."""

    def __init__(self, rows: Callable[[float], Sequence[Row]], count: int, exact: Solver) -> None:
        self._rows, self._count, self._exact, self._reaches = rows, count, exact, dict[int, float]()

    def at(self, eta: float) -> Curves:
        found = []
        for n, row in enumerate(self._rows(eta)):
            request = Request(self._count, reach=self._reaches.get(n, -np.inf))
            solved = alone(levels_of(row, request, self._exact, silent))
            self._reaches.setdefault(n, solved.reach)
            found.append(
                [solved.levels.own.value.real, solved.levels.errors] / np.array(conformal_unit(row))
            )
        energies, errors = np.hstack(found)
        order = np.argsort(energies)[: self._count]
        return Curves(energies[order], errors[order])


def flow(
    model: Model, rows_at: RowsAt, scales: np.ndarray, count: int, exact: Solver, report: Report
) -> Curves:
    size = limit_size(model)
    edge, etas = bare_chain(rows_at(size, 0.0)[0]).edge, _etas(model, size, scales)
    distinct, places = np.unique(etas, return_inverse=True)
    inside, outside = (_Side(lambda x: rows_at(size, x), count, exact) for _ in range(2))
    report(0, total := len(distinct) + 2)
    first = inside.at(edge - tuning.BESIDE_EDGE)
    report(1, total)
    second = outside.at(edge + tuning.BESIDE_EDGE)
    if np.abs(first.energies - second.energies).max() > tuning.SAME_LEVEL:
        raise cannot_vouch("the states from the two ends of the flow do not meet")
    found = list[Curves]()
    for eta in distinct.tolist():
        report(2 + len(found), total)
        found.append((outside if eta > edge else inside).at(eta))
    energies, errors = np.array(found)[places].swapaxes(0, 1)
    rest = tuning.CONTINUUM_MARGIN * float(size) ** (-2 / model.period)
    return Curves(energies, errors + rest * (1 + energies - energies[:, :1]))


def g_function(model: Model, level: int, scales: np.ndarray, exact: Solver) -> np.ndarray:
    """|t_k(η)| of the ground state of a ring, which is the same on every graph."""
    line, size = replace(model, graph=Graph("A", model.coxeter - 1)), limit_size(model)
    row = Row(Layout(line, size, model.fusion, Charge.TRANSFER, None), GivenAngles())
    (ground,), _ = lowest_levels(row, parts_of(row, charges=(1, 1)), 1, exact, silent)
    solutions = polished(ground.states, scaled_energies, skip=1).solutions.values()
    *_, coarse, fine = (abs(x.smooth(level, _etas(model, size, scales) + 0j))[0] for x in solutions)
    if not np.abs(fine - coarse).max() < tuning.ACCEPTED_ERROR:
        raise cannot_vouch("no two bases agree on the g-function")
    return fine
