"""The states that a result keeps: their names, their zeros, and where they go at other angles."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from tnlattice.lattice.rows import Row
from tnlattice.lattice.zeros import Logarithm
from tnlattice.machine.threads import one_blas_thread
from tnlattice.solvers.protocol import DeclinedError, QuantumNumbers
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.holes import other_zeros
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.levels import Levels, Request, signs_of
from tnlattice.solvers.tba.observables.refinement import refined
from tnlattice.solvers.tba.observables.zeros import bulk_zeros, log_eigenvalue
from tnlattice.solvers.tba.problem.free_energy import bound_energy
from tnlattice.solvers.tba.problem.parts import moved_part
from tnlattice.solvers.tba.problem.plateaus import conformal_unit
from tnlattice.solvers.tba.solving.continuation import continued
from tnlattice.solvers.tba.solving.newton import solved
from tnlattice.solvers.tba.states.chiral import at_the_edge, window
from tnlattice.solvers.tba.states.families import Seeded
from tnlattice.solvers.tba.states.names import names_of
from tnlattice.solvers.tba.states.selection import Chosen


class Solutions(NamedTuple):
    row: Row
    chosen: Sequence[Chosen]
    levels: Levels

    def _state(self, level: int) -> tuple[Chosen, int]:
        """With its label."""
        copies = [(x, y) for x in self.chosen for y in x.states.labels.repeat(x.copies).tolist()]
        return copies[self.levels.origins[level]]

    def _finest(self, level: int) -> States:
        chosen, label = self._state(level)
        guess = chosen.states.among(np.array([label]))
        with one_blas_thread():
            for resolution in tuning.FINE[1:3]:
                guess = solved(guess.refitted(resolution)).states
        return guess

    def logarithm(self, level: int) -> tuple[Logarithm, np.ndarray]:
        state = self._finest(level)
        return partial(log_eigenvalue, state), bulk_zeros(state)

    def one_strings(self, level: int) -> np.ndarray:
        state = self._finest(level)
        with np.errstate(all="ignore"):
            others = other_zeros(state, window(state.system.g))
        z = np.concatenate([x.places[x.present] for x in (state.holes, others)])
        return 1j * np.outer(state.system.geometry.images, z).ravel()

    def quantum_numbers(self) -> list[tuple[QuantumNumbers, ...]]:
        states = [
            (x.seeded.family, label)
            for x, label in map(self._state, range(len(self.levels.origins)))
        ]
        found = {}
        for family in dict(states):
            own = Seeded(family, np.unique([y for x, y in states if x == family]))
            sides = (1,) if family.far.geometry.is_even else (-1, 1)
            with one_blas_thread():
                names = [names_of(at_the_edge(own, x), own.labels) for x in sides]
            for label, *both in zip(own.labels.tolist(), *names, strict=True):
                found[family, label] = tuple(x.quantum_numbers for x in both)
        return [found[x] for x in states]

    def ranks(self) -> list[tuple[object, ...]]:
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
        theirs = other.ranks()
        is_named = np.array([[x == y for y in theirs] for x in self.ranks()])
        pairs = linear_sum_assignment(is_equal * (len(is_equal) + is_named), maximize=True)
        overlaps = np.zeros(is_equal.shape)
        overlaps[pairs] = is_equal[pairs]
        return overlaps
