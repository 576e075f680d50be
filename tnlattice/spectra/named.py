"""The names of a spectrum's levels: their zeros and their quantum numbers."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tnlattice._arrays import picked
from tnlattice._errors import ConvergenceError, Error, InputError, whole_number
from tnlattice.lattice.zeros import as_u
from tnlattice.solvers.choice import solve
from tnlattice.solvers.labels import with_labels
from tnlattice.solvers.protocol import (
    DeclinedError,
    Found,
    NamedStates,
    Obstacle,
    Problem,
    QuantumNumbers,
    failure_of,
)
from tnlattice.solvers.registry import KRYLOV, TBA
from tnlattice.spectra import zeros
from tnlattice.spectra.labels import with_all_copies
from tnlattice.transfer.sectors import dimension

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TOLERANCE = 1e-12  # of a vector that gives zeros
_FEW_STATES = 2000


class Named:
    """It finds what the solve has not kept."""

    def __init__(self, problem: Problem, solver: str, found: Found) -> None:
        self._problem = replace(problem, levels=len(found.gaps))
        self._solver = solver
        self._found = found

    @cached_property
    def _with_vectors(self) -> Found:
        """On a ring each vector has its spin and its charges, and so suits the rows at every u."""
        found, row = self._found, self._problem.row
        if found.vectors is None:
            problem = replace(self._problem, tolerance=_TOLERANCE, vectors=True, strict=False)
            found = solve(problem, self._solver).found
        if not (row.is_ring and row.layout.level == row.model.fusion):
            return found
        return with_labels(row, with_all_copies(self._problem, self._solver, found))

    @cached_property
    def _states(self) -> NamedStates:
        found, count = self._found, self._problem.levels
        if isinstance(found.states, NamedStates):
            return found.states
        if (
            self._problem.row.is_ring
            and self._solver == KRYLOV.name
            and (own := self._with_vectors.labels)
        ):
            found = found._replace(labels=picked(own, slice(count)))
        try:
            return TBA.identified(
                Problem(self._problem.row, count, charges=self._problem.charges), found
            )
        except DeclinedError as error:
            cause = f"these levels have no names, as the solver tba does not give them ({error})"
            if error.refusal.obstacle is Obstacle.ANGLES:
                raise InputError(cause, "change the angles") from None
            raise ConvergenceError(cause, "ask for fewer levels", "take a larger size") from None

    def quantum_numbers(self) -> list[QuantumNumbers] | list[tuple[QuantumNumbers, ...]]:
        with failure_of(TBA, self._problem.levels):
            found = self._states.quantum_numbers()
        return found if self._problem.row.is_ring else [x for (x,) in found]

    def _prefers_vectors(self) -> bool:
        """They serve at any angles. At larger sizes the T-system is quicker and more precise."""
        if self._solver != KRYLOV.name or dimension(self._problem.row.layout) <= _FEW_STATES:
            return self._solver == KRYLOV.name
        with suppress(Error):
            return not self._states
        return True

    def zeros(self, level: int) -> np.ndarray:
        """As values of u."""
        row = self._problem.row
        level = whole_number("the level", level, 0, self._problem.levels - 1)
        block, found = int(self._found.sectors[level]), None
        if self._prefers_vectors():
            found = zeros.from_vector(row, block, np.asarray(self._with_vectors.vectors)[level])
        if found is None:
            found = zeros.from_solution(row, block, self._states, level)
        return zeros.without_poles(row, block, found)

    def plot(self, level: int, ax: "Axes | None") -> "Figure":
        from tnlattice.report.zero_plots import zeros_plot

        found, row = self.zeros(level), self._problem.row
        g, q, lam = row.model.coxeter, row.layout.level, row.model.lam
        middles = (as_u(row, np.array([0, g / 2])).real / lam).tolist()
        strips = {f"strip of node {x}": y for x, y in zip((q, g - 2 - q), middles, strict=True)}
        if len(strips) == 1:
            strips = dict(zip(("physical strip", "its image"), middles, strict=True))
        title = f"Level {level} at N = {row.size:g}"
        title += (
            "" if zeros.has_all_zeros(row, int(self._found.sectors[level])) else ", 1-strings only"
        )
        return zeros_plot(title, found / lam, strips, ax)
