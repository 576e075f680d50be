"""Which level at one point goes over into which at the next: its solution is carried there."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from tnlattice.lattice.rows import Row
from tnlattice.machine.threads import one_blas_thread
from tnlattice.solvers.protocol import DeclinedError
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.levels import Levels, Request, signs_of
from tnlattice.solvers.tba.observables.refinement import refined
from tnlattice.solvers.tba.problem.free_energy import bound_energy
from tnlattice.solvers.tba.problem.parts import moved_part
from tnlattice.solvers.tba.problem.plateaus import conformal_unit
from tnlattice.solvers.tba.solving.continuation import continued
from tnlattice.solvers.tba.states.selection import Chosen


class Solutions(NamedTuple):
    row: Row
    chosen: Sequence[Chosen]
    levels: Levels

    def names(self) -> list[tuple[object, ...]]:
        """They decide only between levels that are equal at the next point."""
        names = [
            (x.part.block, x.part.tower, x.seeded.labels.tolist().index(label), copy)
            for x in self.chosen
            for label, copies in zip(x.states.labels, x.copies, strict=True)
            for copy in range(copies)
        ]
        return [names[n] for n in self.levels.origins]

    def _carried(self, one: Chosen, row: Row) -> np.ndarray:
        """Each copy's `own` at the angles of `row`, with its sign; NaN if it is lost."""
        part = moved_part(one.part, self.row, row)
        states = continued(one.states, part.system)
        is_kept = np.isin(one.states.labels, states.labels)
        values = np.full(one.copies.sum(), np.nan + 0j)
        with suppress(DeclinedError):
            if len(states):
                states = states.labelled(one.states.labels[is_kept])
                found = refined(states, Request(1).observable(row, part))
                kept = Chosen(part, one.seeded, one.copies[is_kept], states)
                own = np.repeat(found.reading.levels.value * conformal_unit(row), kept.copies)
                turns = 1j * np.pi * (signs_of(row, kept, found) < 0)
                values[np.repeat(is_kept, one.copies)] = own + turns
        return values + bound_energy(row, part).jet(row).value

    def overlaps(self, other: Self) -> np.ndarray:
        from scipy.optimize import linear_sum_assignment

        with one_blas_thread():
            carried = np.concatenate([self._carried(x, other.row) for x in self.chosen])
        levels = other.levels
        apart = (
            carried[self.levels.origins, None] - levels.own.value - 1j * np.pi * (levels.signs < 0)
        )
        turns = apart.imag if other.row.is_chain else np.sin(apart.imag / 2)
        doubt = tuning.SAME_LEVEL * conformal_unit(other.row) + tuning.OFFSET_ROUNDING
        is_equal = (abs(apart.real) <= doubt) & (abs(turns) <= doubt + tuning.OFFSET_ROUNDING)
        is_equal &= self.levels.sectors[:, None] == levels.sectors
        is_equal &= (self.levels.charges[:, None] == levels.charges).all(axis=2)
        theirs = other.names()
        is_named = np.array([[x == y for y in theirs] for x in self.names()])
        pairs = linear_sum_assignment(is_equal * (len(is_equal) + is_named), maximize=True)
        overlaps = np.zeros(is_equal.shape)
        overlaps[pairs] = is_equal[pairs]
        return overlaps
