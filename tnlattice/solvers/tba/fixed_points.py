"""Which of a tower's states a fixed-point boundary takes. An exact solve at a small size tells."""

from dataclasses import replace

import numpy as np

from tnlattice.lattice.boundaries import AnyBoundary, FixedPoint
from tnlattice.lattice.rows import Ends, Row
from tnlattice.solvers.krylov.interface import KrylovOptions
from tnlattice.solvers.protocol import Problem, Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.energies import corrections
from tnlattice.solvers.tba.free_energy import free_energy, probe_of
from tnlattice.solvers.tba.homes import at_home, strip_of
from tnlattice.solvers.tba.parts import Part
from tnlattice.solvers.tba.pieces import as_boundary, small_row
from tnlattice.solvers.tba.polishing import polished
from tnlattice.solvers.tba.routes import states_at
from tnlattice.solvers.tba.towers import Tower


def share_of(row: Row) -> float:
    """About the share of the unresolved levels that the row has."""
    return 0.5 ** sum(isinstance(x, FixedPoint) for x in row.boundaries)


def _row_at_home(row: Row, part: Part, size: int) -> Row:
    strip = strip_of(row, part.block)
    columns = at_home(replace(part.chain, columns=part.columns), size).columns
    count, ends = len(strip.left.columns), list[AnyBoundary]()
    sides = zip(
        row.boundaries, (strip.left, strip.right), (columns[:count], columns[count:]), strict=True
    )
    for boundary, summand, own in sides:
        is_kept = isinstance(boundary, FixedPoint)
        ends.append(boundary if is_kept else as_boundary(row.model, summand.end, own))
    return small_row(row.model, size, Ends(*ends))


def taken(row: Row, held: list[tuple[Part, Tower]], exact: Solver) -> list[np.ndarray]:
    """How many copies of each state the row has, for parts that share a block and columns."""
    size = max(tower.seed_size for _, tower in held)
    small = _row_at_home(row, held[0][0], size)
    probe, unit, free = probe_of(small), float(small.gap_unit()), free_energy(small)
    common = (size * free.face.value + free.boundaries.value).real
    ours = [
        polished(
            states_at(x, part.piece.chain(size)), lambda y: corrections(y, probe) / unit
        ).values.real
        for part, x in held
    ]
    count, top = sum(map(len, ours)) + 4, max(map(max, ours)) + 2 * tuning.SAME_SEED
    while True:
        options = (KrylovOptions(on_host=True),)
        found = exact.solve(Problem(small, count, tolerance=tuning.SEED_TOLERANCE, options=options))
        unused = np.asarray(found.energies - common) / unit
        if len(unused) < count or unused[-1] > top:
            break
        count *= 2
    copies = [np.zeros(len(x), int) for x in ours]
    for own, energies in zip(copies, ours, strict=True):
        for n, energy in enumerate(energies):
            if abs(unused[nearest := np.abs(unused - energy).argmin()] - energy) < tuning.SAME_SEED:
                own[n], unused[nearest] = 1, np.inf
    return copies
