"""Which solver answers a problem, and what happens if it declines."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array, derivative_order, is_traced, known, namespace
from tnlattice._errors import ConvergenceError, InputError, Remedy
from tnlattice.machine.devices import current_device, require_double_precision
from tnlattice.machine.memory import clear_memory_errors
from tnlattice.solvers.advice import refused
from tnlattice.solvers.mps.interface import MpsOptions
from tnlattice.solvers.protocol import (
    DeclinedError,
    Found,
    Obstacle,
    Offer,
    Problem,
    Refusal,
    Solver,
    failed_unless,
)
from tnlattice.solvers.registry import EXACT, solvers_named
from tnlattice.transfer.networks import has_pole
from tnlattice.transfer.sectors import countable_dimension

# The first solver is taken if it is this quick. It gets longer where it has more to give: a running
# program cannot turn to another solver, and a batch or a start from the last point repays itself.
_QUICK_SECONDS, _QUICK_FOR_MORE = 0.3, 10
_AT_EVERY_POINT = Obstacle.RING, Obstacle.DERIVATIVES, Obstacle.TOLERANCE
_log = logging.getLogger(__name__)


class Answer(NamedTuple):
    solver: str
    found: Found


class Choice(NamedTuple):
    solver: Solver
    offer: Offer
    reason: str


def _best_offer(
    problem: Problem, allowed: list[Solver], declined: Mapping[Solver, Refusal]
) -> Choice | dict[Solver, Refusal]:
    """The first solver that is quick, or else the quickest; or else why each refuses."""
    if problem.options_of(MpsOptions).max_bond and all(x.traits.is_exact for x in allowed):
        raise InputError(
            "max_bond caps matrix product states", "leave it out", Remedy(solvers=("mps",))
        )
    offers: dict[Solver, Offer] = {}
    refusals = dict(declined)
    is_plain = not (problem.order or problem.is_followed or is_traced(*problem.row.angles.flat()))
    for solver in (x for x in allowed if x not in declined):
        if isinstance(verdict := solver.assess(problem), Refusal):
            refusals[solver] = verdict
            continue
        offers[solver] = verdict
        if verdict.seconds <= (_QUICK_SECONDS if is_plain else _QUICK_FOR_MORE):
            break
    if not offers:
        return refusals
    best = min(offers, key=lambda x: (not offers[x].sees_angles, offers[x].seconds))
    reasons = [f"{x.name} would take about {y.seconds:.2g} s" for x, y in offers.items()]
    reasons += [f"{x.name} declines, as {y.cause}" for x, y in refusals.items()]
    return Choice(best, offers[best], "; ".join(reasons))


def _chosen(problem: Problem, allowed: list[Solver], declined: Mapping[Solver, Refusal]) -> Choice:
    if isinstance(best := _best_offer(problem, allowed, declined), Choice):
        return best
    raise refused(problem, best)


def offered(problem: Problem, name: str) -> Choice | None:
    best = _best_offer(problem, solvers_named(name), {})
    return best if isinstance(best, Choice) else None


def choose(problem: Problem, name: str) -> Choice:
    """It raises the refusal, with advice, if no solver of that name makes an offer."""
    return _chosen(problem, solvers_named(name), {})


def require_capable(problem: Problem, name: str) -> None:
    """Refuse what no size or angles would make possible. Unless it refuses, it starts no device."""
    rows = map(problem.row.resized, count(1))
    least = replace(problem, row=next(x for x in rows if x.layout.blocks), levels=1)
    best = _best_offer(least, solvers_named(name), {})
    if not isinstance(best, Choice) and all(x.obstacle in _AT_EVERY_POINT for x in best.values()):
        raise refused(problem, best)


def _worst_error(problem: Problem, found: Found) -> Array:
    unit = problem.row.gap_unit()
    xp = namespace(found.errors, found.gaps, unit)
    errors = xp.abs(found.errors / unit)
    return xp.where(xp.isfinite(found.gaps) & ~xp.isnan(errors), errors, 0).max()


def meets_accuracy(problem: Problem, found: Found) -> bool:
    return problem.accuracy is None or bool(_worst_error(problem, found) <= problem.accuracy)


def _held_to_accuracy(problem: Problem, found: Found) -> Found:
    if problem.accuracy is None:
        return found
    worst = _worst_error(problem, found)
    if problem.strict and (value := known(worst)) is not None and value > problem.accuracy:
        raise DeclinedError(Obstacle.FAILED, f"its scaled gaps are good to {value:.0e} only")
    return failed_unless(worst <= problem.accuracy, found, problem.strict)


def _nothing(problem: Problem) -> Found:
    """The flagged answer of a solve that has no numbers at all."""
    levels = min(problem.levels, countable_dimension(problem.row.layout) or problem.levels)
    unknown = np.full(levels, np.nan)
    return Found(
        eigenvalues=unknown,
        energies=unknown,
        gaps=unknown,
        errors=unknown,
        residuals=unknown,
        sectors=np.zeros(levels, int),
        converged=np.zeros((), bool),
    )


def _first_answer(problem: Problem, allowed: list[Solver]) -> Answer:
    declined: dict[Solver, Refusal] = {}
    while True:
        solver, _, reason = _chosen(problem, allowed, declined)
        row = problem.row
        _log.info("%s, N = %d: solver %s (%s)", row.layout, row.size, solver.name, reason)
        try:
            return Answer(solver.name, _held_to_accuracy(problem, solver.solve(problem)))
        except DeclinedError as error:
            _log.info("solver %s gives up, as %s", solver.name, error.refusal.cause)
            declined[solver] = error.refusal
            allowed = EXACT if error.refusal.obstacle is Obstacle.SMALL else allowed


def solve(problem: Problem, name: str) -> Answer:
    require_double_precision()
    allowed = solvers_named(name)
    current_device()  # names a back end that cannot start
    problem = replace(problem, traced_order=derivative_order(*problem.row.angles.flat()))
    if has_pole(problem.row):
        if problem.strict:
            raise InputError("the weights have a pole here: change u, μ or ξ")
        return Answer(allowed[0].name, _nothing(problem))
    try:
        with clear_memory_errors():
            return _first_answer(problem, allowed)
    except ConvergenceError as error:
        if problem.strict:
            raise
        _log.info("returning a flagged result, as %s", error)
        return Answer(allowed[0].name, _nothing(problem))
