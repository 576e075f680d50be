"""What a solver that reaches infinite size is asked besides, and what it answers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from tnlattice.cft._coset import Label
from tnlattice.cft._kinks import Level
from tnlattice.cft._perturbed import Perturbed
from tnlattice.cft._torus import Charges
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Row
from tnlattice.report.progress import Report
from tnlattice.solvers.protocol import Found, NamedStates, Problem, Solver, StateName


class Sequences(NamedTuple):
    """Levels that keep their identity from size to size."""

    sizes: np.ndarray
    energies: np.ndarray  # [level, size]: scaled, and without the free energy
    errors: np.ndarray
    signs: np.ndarray  # of the eigenvalues
    face_free_energy: float  # of one column of the bulk
    boundary_free_energy: float


class FlowTerm(NamedTuple):
    """The levels of one coset boundary against the vacuum, with the column before it."""

    label: Label
    copies: int
    other: Label | None = None  # on a ring: the field of the chirality that does not flow
    charges: Charges = (0, 0)


class FlowProblem(NamedTuple):
    model: Model
    column: int  # its level
    terms: Sequence[FlowTerm]
    scales: np.ndarray
    levels: int


class Curves(NamedTuple):
    """[scale, level]: scaled energies without the free energy, rising, and ∞ past those known."""

    energies: np.ndarray
    errors: np.ndarray
    terms: np.ndarray  # the place of the term to which each belongs
    shifts: np.ndarray  # the part of the energy that the other chirality gives


class FlowState(NamedTuple):
    term: int
    energies: np.ndarray  # [scale]
    start: float
    end: float
    ultraviolet: tuple[StateName, ...]  # for each chirality
    infrared: tuple[StateName, ...]


class BulkLevels(NamedTuple):
    """[length, state], with every copy of each state. One that is not among the lowest may be ∞."""

    energies: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray  # in ln mR
    spins: np.ndarray  # [state]


class BulkState(NamedTuple):
    energies: np.ndarray  # [length]
    start: Level
    end: Level
    ultraviolet: tuple[StateName, ...]  # for each chirality
    infrared: tuple[StateName, ...]  # none if it ends in kinks


class BulkProblem(NamedTuple):
    theory: Perturbed
    lengths: np.ndarray  # mR
    levels: int
    spin: int | None = None


class ContinuumSolver(Solver, Protocol):
    """A solver whose states keep their identity up to N = ∞."""

    def has_limits(self, row: Row) -> bool:
        """Whether `sequences` can follow the row's levels from its size on."""

    def sequences(self, row: Row, count: int, sizes: Sequence[int], report: Report) -> Sequences:
        """Levels among which are the `count` lowest in the limit."""

    def flow(
        self, problem: FlowProblem, report: Report
    ) -> tuple[Curves, Callable[[], list[FlowState]]]:
        """The lowest levels of all the terms, and a function that names their states."""

    def bulk_flow(
        self, problem: BulkProblem, report: Report
    ) -> tuple[BulkLevels, Callable[[], list[BulkState]]]:
        """States among which are the lowest, and a function that follows and names those."""

    def identified(self, problem: Problem, found: "Found") -> NamedStates:
        """Its own states for levels that any solver has found. It may raise `DeclinedError`."""

    def g_function(self, model: Model, level: int, scales: np.ndarray) -> np.ndarray:
        """The factor by which a column of this level multiplies g."""
