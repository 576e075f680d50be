"""Split a scan into tasks: runs of points that share one compiled program."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from tnlattice._errors import Error
from tnlattice.batch.scanfile import ANGLES, Options, Scan
from tnlattice.lattice.boundaries import with_xi
from tnlattice.lattice.model import RSOS
from tnlattice.transfer.operators import DoubleRow, Operator, Periodic

# A task is the unit that is stored, so a long one is more to lose and a short one more files.
_FEWEST_POINTS, _MOST_POINTS, _MOST_STATES = 8, 256, 2**22


class Task(NamedTuple):
    options: Options
    shape: dict[str, Any]  # size, left and right
    angles: dict[str, np.ndarray]  # one value for each point
    points: np.ndarray
    length: int  # of every task in this group, which fixes the width of its batches

    def operator(self, index: int) -> Operator:
        options, angles = (
            self.options,
            {name: values[index] for name, values in self.angles.items()},
        )
        model, size = RSOS(options.model, options.fusion), self.shape["size"]
        if options.periodic:
            return Periodic(model, size, u=angles.get("u"), sublattice=options.sublattice)
        left, right = (
            with_xi(self.shape.get(side), angles.get(f"xi_{side}")) for side in ("left", "right")
        )
        return DoubleRow(model, size, left, right, u=angles.get("u"), mu=angles.get("mu"))

    def only(self, which: Any) -> "Task":
        angles = {name: values[which] for name, values in self.angles.items()}
        return self._replace(angles=angles, points=self.points[which])

    def states(self) -> int:
        """The dimension of the operators, or 0 if they cannot be built."""
        try:
            return self.operator(0).dim
        except Error:
            return 0


def groups(scan: Scan) -> Iterator[Task]:
    """The points of each shape and solver, as one long task."""
    grid, names = np.arange(scan.points).reshape(scan.shape), list(scan.axes)
    fixed = [name for name in names if name not in ANGLES]
    model = RSOS(scan.options.model, scan.options.fusion)
    for indices in product(*(range(len(scan.axes[name])) for name in fixed)):
        chosen = dict(zip(fixed, indices, strict=True))
        points = np.ravel(grid[tuple(chosen.get(name, slice(None)) for name in names)])
        places = dict(zip(names, np.unravel_index(points, scan.shape), strict=True))
        angles = {name: scan.axes[name][places[name]] for name in names if name in ANGLES}
        whole = Task(
            scan.options,
            {name: scan.axes[name][n].item() for name, n in chosen.items()},
            angles,
            points,
            1,
        )
        # Complex angles and the symmetric point each call for a program of their own.
        kinds = np.zeros(len(points), dtype=int)
        symmetric = (
            ("u", model.lam / 2) if scan.options.periodic else ("mu", model.fusion * model.lam)
        )
        for name, values in angles.items():
            kinds = 3 * kinds + np.where(
                values.imag != 0, 2, (name == symmetric[0]) & (abs(values - symmetric[1]) < 1e-14)
            )
        for kind in np.unique(kinds):
            yield whole.only(kinds == kind)


def pending_tasks(scan: Scan, finished: np.ndarray) -> Iterator[Task]:
    """The split ignores what is `finished`, so a resumed run computes what a whole one would."""
    for group in groups(scan):
        count = len(group.points)
        if finished[group.points].all():
            continue
        length = min(
            max(count // 8, _FEWEST_POINTS),
            _MOST_POINTS,
            max(_MOST_STATES // max(group.states(), 1), 1),
        )
        length = length if count >= _FEWEST_POINTS else 1
        for start in range(0, count, length):
            task = group.only(slice(start, start + length))._replace(length=length)
            if not finished[task.points].all():
                yield task.only(~finished[task.points])
