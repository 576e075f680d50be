"""The lowest levels at N = ∞, each followed through several sizes."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tnlattice.lattice.rows import Row
from tnlattice.report.progress import Report
from tnlattice.solvers.continuum import Sequences
from tnlattice.solvers.protocol import Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.levels import signs_of
from tnlattice.solvers.tba.observables.reading import Observable
from tnlattice.solvers.tba.observables.refinement import Refined, refined
from tnlattice.solvers.tba.problem.drives.lattice import RowProbe
from tnlattice.solvers.tba.problem.free_energy import bound_energy, boundary_energy, face_energy
from tnlattice.solvers.tba.problem.parts import parts_of
from tnlattice.solvers.tba.problem.plateaus import probe_of
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.states.families import Family, Seeded
from tnlattice.solvers.tba.states.routes import states_at
from tnlattice.solvers.tba.states.selection import Chosen, held_up_to, reach_for


def stays_on_one_tower(row: Row) -> bool:
    """Whether the levels at this size and above are those of the towers at N = ∞."""
    parts = parts_of(row)
    offsets = [bound_energy(row, x).jet(row).value.real for x in parts if x.is_bound]
    has_free_spin = any(x.is_free for part in parts for x in part.columns)
    return min(offsets, default=np.inf) >= tuning.NEAR_POLE and not has_free_spin


@lru_cache(maxsize=256)
def _finest(
    family: Family, labels: tuple[int, ...], system: TSystem, probe: RowProbe
) -> tuple[States, Refined]:
    """An extrapolation magnifies errors. Many boundaries share a tower, so the levels are kept."""
    states = states_at(Seeded(family, np.array(labels)), system)
    return states, refined(states, Observable.of(system, probe), skip=2)


def sequences(
    row: Row, count: int, sizes: Sequence[int], exact: Solver, report: Report
) -> Sequences:
    """Levels among which are the `count` lowest in the limit. The row's size is past the seeds."""
    parts = [x for x in parts_of(row) if not x.is_bound]
    reach = reach_for(row, parts, [0.0] * len(parts), count)
    helds = [
        x for x in held_up_to(row, parts, [reach] * len(parts), exact, report) if x.copies.any()
    ]
    past = [x for x in sizes if x > max(y.seeded.size for y in helds)]
    tables = np.zeros((2, len(past), sum(x.copies.sum() for x in helds)))
    for n, size in enumerate(past):
        report(n, len(past))
        columns, signs = [], []
        for held in helds:
            system = held.part.system.with_lattice(size=float(size))
            labels = held.seeded.labels[held.copies > 0]
            states, found = _finest(
                held.seeded.family, tuple(labels), system, system.lattice.scaled(probe_of(row))
            )
            own = Chosen(held.part, held.seeded, held.copies[held.copies > 0], states)
            columns.append(
                np.repeat([found.reading.levels.value.real, found.reading.errors], own.copies, 1)
            )
            signs.append(signs_of(row, own, found))
        tables[:, n] = np.hstack(columns)
    face, boundaries = (x(row).jet(row).value for x in (face_energy, boundary_energy))
    turned = np.where(np.cos(boundaries.imag) < 0, -1, 1) * np.concatenate(signs)
    return Sequences(
        np.array(past), tables[0].T, tables[1].T, turned, float(face.real), float(boundaries.real)
    )
