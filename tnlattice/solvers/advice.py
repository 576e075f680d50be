"""The error for a refused problem. Each remedy is a request for which a solver has offered."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product

from tnlattice._errors import ConvergenceError, Error, InputError, Remedy, TooLargeError
from tnlattice.solvers.protocol import Obstacle, Offer, Problem, Refusal, Solver
from tnlattice.solvers.registry import SOLVERS
from tnlattice.transfer.memory import largest_size

_TOO_LARGE = Obstacle.LARGE, Obstacle.MEMORY
_FEWER_LEVELS = 100, 10, 1


def _takes(solver: Solver, problem: Problem) -> bool:
    verdict = solver.assess(problem)
    return isinstance(verdict, Offer) and verdict.is_sure


def _largest_size(solver: Solver, problem: Problem) -> int:
    """0 unless the size is all that stands in the way."""
    verdict = solver.assess(problem)
    if not (isinstance(verdict, Refusal) and verdict.obstacle in _TOO_LARGE):
        return 0
    return largest_size(problem.row, lambda row: _takes(solver, replace(problem, row=row)))


def _lesser_requests(problem: Problem) -> list[tuple[list[str], Problem]]:
    """The problem, and every way to ask for less, each with its words; the fewest changes first."""
    found: list[tuple[list[str], Problem]] = [([], problem)]
    if problem.vectors:
        found += [([*x, "leave out vectors=True"], replace(y, vectors=False)) for x, y in found]
    if problem.tolerance:
        found += [([*x, "leave out the tolerance"], replace(y, tolerance=None)) for x, y in found]
    if problem.order > 1:
        partials = problem.partials._replace(order=min(problem.partials.order, 1))
        traced = min(problem.traced_order, 1)
        found += [
            (
                [*x, "ask for first derivatives only"],
                replace(y, partials=partials, traced_order=traced),
            )
            for x, y in found
        ]
    found += [
        ([*x, f"ask for at most {levels} level(s)"], replace(y, levels=levels))
        for (x, y), levels in product(found, _FEWER_LEVELS)
        if levels < problem.levels
    ]
    return sorted(found, key=lambda request: len(request[0]))


def _other_solvers(problem: Problem, solvers: Iterable[Solver]) -> list[Remedy]:
    takers = tuple(x.name for x in solvers if _takes(x, problem))
    return [Remedy(solvers=takers)] if takers else []


def _other_sizes(problem: Problem, solvers: Iterable[Solver]) -> list[Remedy]:
    sizes = {x.name: _largest_size(x, problem) for x in solvers}
    return [Remedy(solvers=(x,), largest_size=n) for x, n in sizes.items() if n]


def _remedies(problem: Problem, asked: Mapping[Solver, Refusal]) -> list[Remedy]:
    """Another solver comes first, as it leaves the question as it is."""
    untried = [x for x in SOLVERS.values() if x not in asked]
    if any(x.obstacle is Obstacle.FAILED for x in asked.values()):
        less = ["fewer levels"] * (problem.levels > 1)
        less += ["less accuracy"] * bool(problem.accuracy)
        less += ["a larger tolerance"] * bool(problem.tolerance)
        less = less or ["another size or slightly other angles"]
        return [*_other_solvers(problem, untried), Remedy((f"{' or '.join(less)} may help",))]
    if remedies := _other_solvers(problem, untried):
        return remedies + _other_sizes(problem, asked)
    for steps, lesser in _lesser_requests(problem):
        solvers = SOLVERS.values()
        if remedies := _other_solvers(lesser, solvers) or _other_sizes(lesser, solvers):
            return [x._replace(steps=tuple(steps)) for x in remedies]
    return [Remedy(("no solver takes a request like this",))]


def refused(problem: Problem, refusals: Mapping[Solver, Refusal]) -> Error:
    """`refusals` holds the answer of every solver that the user's choice allowed."""
    causes = "; ".join(f"{solver.name}: {x.cause}" for solver, x in refusals.items())
    remedies = _remedies(problem, refusals)
    obstacles = {x.obstacle for x in refusals.values()}
    if Obstacle.FAILED in obstacles:
        return ConvergenceError(f"the solve failed ({causes})", *remedies)
    kind = TooLargeError if Obstacle.MEMORY in obstacles else InputError
    who = "no exact solver applies" if len(refusals) > 1 else "the solver does not apply"
    return kind(f"{who} ({causes})", *remedies)
