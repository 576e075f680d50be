"""Take the states that answer a large row back to a small size, and find them in an exact solve."""

from dataclasses import replace

import numpy as np

import tnlattice as tn
from tnlattice.lattice.rows import Row
from tnlattice.report.progress import silent
from tnlattice.solvers.registry import KRYLOV
from tnlattice.solvers.tba.energies import corrections
from tnlattice.solvers.tba.free_energy import free_energy, offset, probe_of, sign_of
from tnlattice.solvers.tba.parts import parts_of
from tnlattice.solvers.tba.polishing import polished
from tnlattice.solvers.tba.routes import states_at
from tnlattice.solvers.tba.selection import Chosen, lowest_levels
from tnlattice.transfer.operators import row_of


def chosen_states(row: Row, levels: int) -> list[Chosen]:
    return lowest_levels(row, parts_of(row), levels, KRYLOV, silent)[0]


def misses_at(small: tn.DoubleRow, chosen: list[Chosen]) -> tuple[list[float], tn.Spectrum]:
    """Each state's scaled distance from a level of its own, with the same sign and sector."""
    row, ours = row_of(small), []
    free, probe, unit = free_energy(row), probe_of(row), float(row.gap_unit())
    for part, tower, states, copies in chosen:
        here = states_at(tower, replace(part.chain, size=float(row.size))).labelled(states.labels)
        own = unit * polished(here, lambda x: corrections(x, probe) / unit).values
        logs = row.size * free.face.value + free.boundaries.value + offset(row, part).value + own
        ours += [(part.block, x) for x in np.repeat(sign_of(row, part) * np.exp(-logs), copies)]
    count, least = len(ours) + 6, min(abs(x) for _, x in ours)
    while (
        abs((exact := tn.spectrum(small, count, solver="krylov")).eigenvalues[-1]) > 0.999 * least
    ):
        if (count := 2 * count) > 2 * small.dim:
            break
    unused, sectors, misses = np.array(exact.eigenvalues), np.array(exact.sectors), []
    for block, value in ours:
        apart = np.where(sectors == list(small.sectors)[block], np.abs(unused / value - 1), np.inf)
        misses.append(apart.min() / unit)
        unused[apart.argmin()] = 0
    return misses, exact
