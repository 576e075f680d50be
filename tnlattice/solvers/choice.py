"""Which solver answers a problem."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import is_traced
from tnlattice._errors import ConvergenceError, InputError, TooLargeError, one_of
from tnlattice.machine.devices import require_double_precision
from tnlattice.machine.memory import budget, clear_memory_errors
from tnlattice.solvers.exact import KRYLOV
from tnlattice.solvers.mps.solver import MPS
from tnlattice.solvers.protocol import Found, Problem, Solver
from tnlattice.solvers.tba.solver import TBA
from tnlattice.solvers.tba.towers import TooSmallError

SOLVERS: dict[str, Solver] = {x.name: x for x in (KRYLOV, TBA, MPS)}
_QUICK_SECONDS = 10


class Answer(NamedTuple):
    solver: str
    found: Found


def _fits_krylov(problem: Problem) -> bool:
    return KRYLOV.cost(problem).bytes <= budget().bytes


def is_quick_for_krylov(problem: Problem) -> bool:
    return KRYLOV.cost(problem).seconds <= _QUICK_SECONDS


def _automatic(problem: Problem) -> Solver:
    """Never one that is approximate."""
    if is_quick_for_krylov(problem) or TBA.obstacle(problem):
        return KRYLOV
    wants_derivatives = problem.partials.names or is_traced(problem.row.angles.u)
    prefers_krylov = wants_derivatives or problem.contraction == "masked"
    return KRYLOV if prefers_krylov and _fits_krylov(problem) else TBA


def choose(problem: Problem, name: str) -> Solver:
    if one_of("the solver", name, ("auto", *SOLVERS)) == "auto":
        return _automatic(problem)
    if obstacle := SOLVERS[name].obstacle(problem):
        raise InputError(f'solver="{name}" does not apply, as {obstacle}')
    return SOLVERS[name]


def require_room(solver: Solver, problem: Problem) -> None:
    """A refusal names the other solvers that would do."""
    try:
        solver.require_room(problem)
    except TooLargeError as error:
        first_order = replace(problem, partials=problem.partials._replace(order=1))
        others = [x.name for x in (TBA, MPS) if not x.obstacle(first_order)]
        if not others or solver is not KRYLOV:
            raise
        cause, remedy = str(error).rsplit(": ", 1)
        names = " or ".join(f'solver="{name}"' for name in others)
        raise TooLargeError(f"{cause}: use {names}; for this solver {remedy}") from None


def _worst_error(problem: Problem, found: Found) -> float:
    errors = np.abs(np.asarray(found.errors / problem.row.gap_unit()))
    return float(np.nanmax(errors[np.isfinite(found.gaps)], initial=0))


def meets_accuracy(problem: Problem, found: Found) -> bool:
    return problem.accuracy is None or _worst_error(problem, found) <= problem.accuracy


def _held_to_accuracy(problem: Problem, found: Found) -> Found:
    if is_traced(found.errors, problem.row.gap_unit()) or meets_accuracy(problem, found):
        return found
    if problem.strict:
        raise ConvergenceError(
            f"the scaled gaps are good to {_worst_error(problem, found):.0e} only: ask for less "
            "accuracy, or for a smaller tolerance"
        )
    return found._replace(converged=np.zeros((), bool))


def solve(problem: Problem, name: str = "krylov") -> Answer:
    require_double_precision()
    solver = choose(problem, name)
    require_room(solver, problem)
    with clear_memory_errors():
        try:
            return Answer(solver.name, _held_to_accuracy(problem, solver.solve(problem)))
        except TooSmallError:
            if not _fits_krylov(problem):
                raise TooLargeError(
                    "this size is too large for an exact solve, and too small for the functional "
                    'equations to prove so many levels: ask for fewer, or use solver="mps"'
                ) from None
        except ConvergenceError:
            if not (name == "auto" and solver is TBA and _fits_krylov(problem)):
                raise
    return solve(problem, KRYLOV.name)
