"""Which solver answers a problem."""

from tnlattice.machine.devices import require_double_precision
from tnlattice.machine.memory import clear_memory_errors
from tnlattice.solvers.exact import KRYLOV
from tnlattice.solvers.protocol import Found, Problem


def solve(problem: Problem) -> Found:
    require_double_precision()
    with clear_memory_errors():
        return KRYLOV.solve(problem)
