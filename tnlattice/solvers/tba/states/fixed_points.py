"""Which of a tower's states a fixed-point boundary takes. An exact solve at a small size tells."""

import numpy as np

from tnlattice.lattice.boundaries import AnyBoundary, FixedPoint
from tnlattice.lattice.rows import Ends, Row
from tnlattice.solvers.krylov.interface import KrylovOptions
from tnlattice.solvers.protocol import Problem, Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.observables.reading import Observable
from tnlattice.solvers.tba.observables.refinement import refined
from tnlattice.solvers.tba.problem.free_energy import boundary_energy, common_energy, face_energy
from tnlattice.solvers.tba.problem.parts import Part, strip_of
from tnlattice.solvers.tba.problem.plateaus import conformal, conformal_unit, probe_of
from tnlattice.solvers.tba.problem.towers import as_boundary, small_row
from tnlattice.solvers.tba.states.families import Seeded
from tnlattice.solvers.tba.states.routes import states_at


def share_of(row: Row) -> float:
    """About the share of the unresolved levels that the row has."""
    return 0.5 ** sum(isinstance(x, FixedPoint) for x in row.boundaries)


def _conformal_row(row: Row, part: Part, size: int) -> Row:
    strip = strip_of(row, part.block)
    columns = conformal(part.system.with_columns(part.columns), size).columns
    count, ends = len(strip.left.columns), list[AnyBoundary]()
    sides = zip(
        row.boundaries, (strip.left, strip.right), (columns[:count], columns[count:]), strict=True
    )
    for boundary, summand, own in sides:
        is_kept = isinstance(boundary, FixedPoint)
        ends.append(boundary if is_kept else as_boundary(row.model, summand.end, own))
    return small_row(row.model, size, Ends(*ends))


def taken(row: Row, held: list[tuple[Part, Seeded]], exact: Solver) -> list[np.ndarray]:
    """How many copies of each state the row has, for parts that share a block and columns."""
    size, ours = max(x.size for _, x in held), []
    unit = conformal_unit(small := _conformal_row(row, held[0][0], size))
    common = common_energy(small, face_energy(small).jet(small), boundary_energy(small).jet(small))
    for part, tower in held:
        states = states_at(tower, conformal(part.system, size))
        observable = Observable.of(states.system, probe_of(small).over(unit))
        ours.append(refined(states, observable).reading.levels.value.real)
    count, top = sum(map(len, ours)) + 4, max(map(max, ours)) + 2 * tuning.SAME_LEVEL
    while True:
        options = (KrylovOptions(on_host=True),)
        found = exact.solve(Problem(small, count, tolerance=tuning.SEED_TOLERANCE, options=options))
        unused = np.asarray(found.energies - common.value.real) / unit
        if len(unused) < count or unused[-1] > top:
            break
        count *= 2
    copies = [np.zeros(len(x), int) for x in ours]
    for own, energies in zip(copies, ours, strict=True):
        for n, energy in enumerate(energies):
            if (
                abs(unused[nearest := np.abs(unused - energy).argmin()] - energy)
                < tuning.SAME_LEVEL
            ):
                own[n], unused[nearest] = 1, np.inf
    return copies
