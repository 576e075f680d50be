"""What every solver is asked, and what it answers."""

from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple, Protocol

import numpy as np

from tnlattice._arrays import Array, namespace
from tnlattice._errors import InputError, whole_number
from tnlattice.lattice.rows import Row
from tnlattice.report.progress import Report, silent
from tnlattice.solvers.mps.states import MatrixProducts
from tnlattice.transfer.sectors import Contraction


class Partials(NamedTuple):
    """Tables of derivatives in these named angles, each with the others held fixed."""

    names: tuple[str, ...] = ()
    order: int = 0


@dataclass(frozen=True, eq=False)
class Problem:
    """The leading levels of a row. Without `partials`, JAX can differentiate the answer."""

    row: Row
    levels: int
    contraction: Contraction = "blocked"
    tolerance: float = 1e-10
    max_restarts: int = 1000
    accuracy: float | None = None  # of the scaled gaps
    strict: bool = True  # raise on failure, and do not merely flag it
    vectors: bool = False
    partials: Partials = field(default_factory=Partials)
    start: "Found | None" = None  # the answer at a nearby point
    report: Report = silent

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, Real) or not 0 < self.tolerance <= 1e-6:
            raise InputError(
                f"the tolerance must be above 0 and at most 1e-6, not {self.tolerance!r}"
            )
        if self.accuracy is not None and not (
            isinstance(self.accuracy, Real) and 1e-12 <= self.accuracy <= 0.1
        ):
            raise InputError(f"the accuracy must be from 1e-12 to 0.1, not {self.accuracy!r}")
        checked = {
            "accuracy": self.accuracy and float(self.accuracy),
            "tolerance": float(self.tolerance),
            "max_restarts": whole_number("max_restarts", self.max_restarts, 0, 10**9),
            "levels": whole_number("levels", self.levels, 1),
            "strict": bool(self.strict),
            "vectors": bool(self.vectors),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


class Found(NamedTuple):
    """The levels, best first. Each array has the level as its first axis."""

    eigenvalues: Array
    energies: Array
    gaps: Array  # E_n − E_0, which may have digits that the energies lack
    errors: Array  # of the gaps
    residuals: Array
    sectors: Array  # the place of each level's block in `Layout.blocks`
    converged: Array
    applications: Array
    vectors: Array | None = None
    first: Array | None = None  # [level, name]: the partials of the energies
    second: Array | None = None  # [level, name, name]
    products: MatrixProducts | None = None  # in place of the vectors
    copies: Array | None = None  # of each level in its own block, whether they are listed or not


class Cost(NamedTuple):
    """Rough figures, for choosing a solver and for refusing a job."""

    seconds: float  # on two cores
    bytes: float


class Solver(Protocol):
    name: str

    def obstacle(self, problem: Problem) -> str | None:
        """Why the solver does not apply, if it does not. Size is a matter for `cost`."""

    def cost(self, problem: Problem) -> Cost: ...

    def require_room(self, problem: Problem) -> None:
        """Raise `TooLargeError` if the job would not fit."""

    def solve(self, problem: Problem) -> Found: ...


def ranking(weights: Array, is_negative: np.ndarray, same_within: Array | float) -> Array:
    """The order of rising weights. Equal ones go with the positive eigenvalue first."""
    xp = namespace(weights)
    order = xp.argsort(weights, stable=True)
    groups = xp.cumsum(xp.diff(weights[order], prepend=-np.inf) > same_within)
    return order[xp.lexsort((order, xp.asarray(is_negative)[order], groups))]
