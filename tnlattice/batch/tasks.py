"""Split a scan into tasks: runs of points that share one compiled program."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from tnlattice._errors import Error
from tnlattice.batch.scanfile import ANGLES, Options, Scan
from tnlattice.lattice.angles import SAME_ANGLE
from tnlattice.lattice.boundaries import with_xi
from tnlattice.lattice.rows import Charge
from tnlattice.lattice.rsos import RSOS
from tnlattice.lattice.seams import labelled_seam
from tnlattice.lattice.sectors import checked_charges
from tnlattice.solvers.krylov.interface import KrylovOptions
from tnlattice.solvers.mps.interface import MpsOptions
from tnlattice.solvers.protocol import Partials, Problem
from tnlattice.solvers.registry import solvers_named
from tnlattice.transfer.operators import make_row
from tnlattice.transfer.sectors import countable_dimension

# A task is the unit that is stored, so a long one is more to lose and a short one more files.
_FEWEST_POINTS, _MOST_POINTS, _MOST_STATES = 8, 256, 2**22


class Shape(NamedTuple):
    """What a compiled program depends on."""

    size: int
    left: str | None = None
    right: str | None = None
    seam: str | None = None

    def __str__(self) -> str:
        given = zip(self._fields, self, strict=True)
        return " ".join(f"{name}={value}" for name, value in given if value is not None)


class Task(NamedTuple):
    options: Options
    shape: Shape
    angles: dict[str, np.ndarray]  # one value for each point
    points: np.ndarray
    length: int  # of every task in this group, which fixes the width of its batches
    total: int  # of the points in this group

    def problem(self, index: int) -> Problem:
        options, shape = self.options, self.shape
        angles = {name: values[index] for name, values in self.angles.items()}
        ends = (
            with_xi(shape.left, angles.get("xi_left")),
            with_xi(shape.right, angles.get("xi_right")),
        )
        row = make_row(
            RSOS(options.model, options.fusion),
            shape.size,
            Charge.TRANSFER,
            ends=None if options.periodic else ends,
            sublattice=options.sublattice,
            seam=None if shape.seam is None else labelled_seam(shape.seam, angles.get("xi_seam")),
            u=angles.get("u"),
            mu=angles.get("mu"),
        )
        return Problem(
            row,
            options.levels,
            tolerance=options.tolerance if "tolerance" in options.model_fields_set else None,
            accuracy=options.accuracy,
            charges=checked_charges(row, options.charge),
            partials=Partials.named(row, options.derivatives, options.derivative_order),
            options=(
                KrylovOptions(max_restarts=options.max_restarts),
                MpsOptions(options.max_bond),
            ),
        )

    def halves(self) -> list["Task"]:
        middle = len(self.points) // 2
        parts = [self.only(slice(None, middle)), self.only(slice(middle, None))]
        return [part._replace(length=len(part.points)) for part in parts]

    def only(self, which: slice | np.ndarray) -> "Task":
        angles = {name: values[which] for name, values in self.angles.items()}
        return self._replace(angles=angles, points=self.points[which])

    def states(self) -> int:
        """The dimension of the operators, or 0 if they cannot be built or it is above 2^53."""
        try:
            return countable_dimension(self.problem(0).row.layout) or 0
        except Error:
            return 0


def _programs(group: Task) -> np.ndarray:
    """A number for each point. Complex angles and the symmetric point need their own programs."""
    options = group.options
    model = RSOS(options.model, options.fusion)
    deciding, symmetric = (
        ("u", model.lam / 2) if options.periodic else ("mu", model.fusion * model.lam)
    )
    numbers = np.zeros(len(group.points), dtype=int)
    for name, values in group.angles.items():
        is_symmetric = (name == deciding) & (abs(values - symmetric) < SAME_ANGLE)
        numbers = 3 * numbers + np.where(values.imag != 0, 2, is_symmetric)
    return numbers


def groups(scan: Scan) -> Iterator[Task]:
    """The points of each shape and program, as one long task."""
    grid, names = np.arange(scan.points).reshape(scan.shape), list(scan.axes)
    fixed = [name for name in names if name not in ANGLES]
    for indices in product(*(range(len(scan.axes[name])) for name in fixed)):
        chosen = dict(zip(fixed, indices, strict=True))
        points = np.ravel(grid[tuple(chosen.get(name, slice(None)) for name in names)])
        places = dict(zip(names, np.unravel_index(points, scan.shape), strict=True))
        angles = {name: scan.axes[name][places[name]] for name in names if name in ANGLES}
        shape = Shape(**{name: scan.axes[name][n].item() for name, n in chosen.items()})
        whole = Task(scan.options, shape, angles, points, 1, len(points))
        programs = _programs(whole)
        for program in np.unique(programs):
            yield whole.only(programs == program)


def pending_tasks(scan: Scan, finished: np.ndarray) -> Iterator[Task]:
    """The split ignores what is `finished`, so a resumed run computes what a whole one would."""
    for group in groups(scan):
        count = len(group.points)
        if finished[group.points].all():
            continue
        holds_vectors = any(x.traits.holds_vectors for x in solvers_named(scan.options.solver))
        states = max(group.states() if holds_vectors else 1, 1)
        length = min(max(count // 8, _FEWEST_POINTS), _MOST_POINTS, max(_MOST_STATES // states, 1))
        # A batch of vectors must repay its compilation. Other points only start from each other.
        length = 1 if holds_vectors and count < _FEWEST_POINTS else length
        for start in range(0, count, length):
            task = group.only(slice(start, start + length))._replace(length=length, total=count)
            if not finished[task.points].all():
                yield task.only(~finished[task.points])
