"""What only the Krylov solver is asked, and what only it reports."""

from dataclasses import dataclass
from typing import NamedTuple

from tnlattice._arrays import Array
from tnlattice._errors import whole_number
from tnlattice.transfer.sectors import Contraction


@dataclass(frozen=True)
class KrylovOptions:
    contraction: Contraction = "blocked"
    max_restarts: int = 1000
    on_host: bool = False  # compile nothing and use no device, as inside a callback
    needs_errors: bool = True  # which doubles the work on a general matrix

    def __post_init__(self) -> None:
        checked = whole_number("max_restarts", self.max_restarts, 0, 10**9)
        object.__setattr__(self, "max_restarts", checked)


class KrylovDetails(NamedTuple):
    applications: Array  # of the operator
