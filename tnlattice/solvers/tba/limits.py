"""The lowest levels at N = ∞, each followed through several sizes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tnlattice.lattice.rows import Row
from tnlattice.report.progress import Report
from tnlattice.solvers.protocol import Sequences, Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.energies import scaled_energies
from tnlattice.solvers.tba.free_energy import free_energy, offset, probe_of
from tnlattice.solvers.tba.levels import signs_of
from tnlattice.solvers.tba.parts import parts_of
from tnlattice.solvers.tba.polishing import polished
from tnlattice.solvers.tba.routes import states_at
from tnlattice.solvers.tba.selection import Chosen, held_up_to, reach_for


def stays_on_one_tower(row: Row) -> bool:
    """Whether the levels at this size and above are those of the towers at N = ∞."""
    parts = parts_of(row)
    is_near_pole = any(offset(row, x).value.real < tuning.NEAR_POLE for x in parts if x.is_bound)
    return not is_near_pole and not any(x.is_free for part in parts for x in part.columns)


def sequences(
    row: Row, count: int, sizes: Sequence[int], exact: Solver, report: Report
) -> Sequences:
    """Levels among which are the `count` lowest in the limit. The row's size is past the seeds."""
    parts = [x for x in parts_of(row) if not x.is_bound]
    reach = reach_for(row, parts, [0.0] * len(parts), count)
    helds = held_up_to(row, parts, [reach] * len(parts), exact, report)
    past, probe = [x for x in sizes if x > max(y.tower.seed_size for y in helds)], probe_of(row)
    tables = np.zeros((2, len(past), sum(x.copies.sum() for x in helds)))
    for n, size in enumerate(past):
        report(n, len(past))
        columns, signs = [], []
        for part, tower, copies in helds:
            states = states_at(tower, replace(part.chain, size=float(size))).only(copies > 0)
            if len(states):  # an extrapolation magnifies errors, so it takes the finest bases
                found = polished(states, lambda x: scaled_energies(x, probe), skip=2)
                columns.append(np.repeat([found.values.real, found.errors], copies[copies > 0], 1))
                signs.append(signs_of(row, Chosen(part, tower, states, copies[copies > 0]), found))
        tables[:, n] = np.hstack(columns)
    free = free_energy(row)
    turned = np.where(np.cos(free.boundaries.value.imag) < 0, -1, 1) * np.concatenate(signs)
    face, boundaries = (float(x.value.real) for x in free)
    return Sequences(np.array(past), tables[0].T, tables[1].T, turned, face, boundaries)
