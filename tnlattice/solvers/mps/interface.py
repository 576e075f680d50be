"""What only the solver "mps" is asked, and what only it reports."""

from dataclasses import dataclass
from typing import NamedTuple

from tnlattice._arrays import Array
from tnlattice._errors import whole_number


@dataclass(frozen=True)
class MpsOptions:
    max_bond: int | None = None

    def __post_init__(self) -> None:
        if self.max_bond is not None:
            object.__setattr__(self, "max_bond", whole_number("max_bond", self.max_bond, 1))


class MpsDetails(NamedTuple):
    steps: Array  # of all sweeps
    bonds: Array  # the largest bond dimension of each level's state
