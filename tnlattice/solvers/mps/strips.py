"""Solve the strips of a row one by one, each for the levels that it may hold."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnlattice._errors import Error, InputError
from tnlattice.lattice.blocks import Strip
from tnlattice.lattice.rows import Row
from tnlattice.solvers.mps import tuning
from tnlattice.solvers.mps.interface import MpsOptions
from tnlattice.solvers.mps.refinement import Outcome, refine
from tnlattice.solvers.mps.stand_ins import StandIn, stand_in_for
from tnlattice.solvers.mps.states import BondTooSmallError, MatrixProducts, Solved
from tnlattice.solvers.mps.task import Exact, Task
from tnlattice.solvers.protocol import (
    DeclinedError,
    Found,
    Obstacle,
    Offer,
    Problem,
    Solver,
    StripSolver,
)
from tnlattice.transfer.networks import DoubleRowNetwork, network_of

_log = logging.getLogger(__name__)


class Part(NamedTuple):
    block: int
    stand_in: StandIn
    task: Task
    outcome: Outcome


def strips_of(row: Row) -> list[Strip]:
    return [x for x in row.layout.blocks.values() if isinstance(x, Strip)]


def task_for(problem: Problem, stand_in: StandIn) -> Task:
    network = network_of(problem.row.layout, stand_in.strip)
    assert isinstance(network, DoubleRowNetwork)
    return Task(
        network=network,
        angles=stand_in.angles,
        levels=min(problem.levels, network.space.dim),
        unit=float(problem.row.gap_unit()),
        accuracy=problem.accuracy or tuning.DEFAULT_ACCURACY,
        max_bond=problem.options_of(MpsOptions).max_bond,
    )


def exact_levels(problem: Problem, solvers: Sequence[Solver]) -> Found | None:
    """With room for copies of the last in each block. None if no solver has them in time."""
    row, accuracy = problem.row, problem.accuracy or tuning.DEFAULT_ACCURACY
    asked = Problem(row, problem.levels + len(row.layout.blocks))
    verdicts = [(x.assess(asked), x) for x in solvers]
    offers = [(x.seconds, solver) for x, solver in verdicts if isinstance(x, Offer)]
    for seconds, solver in sorted(offers, key=lambda x: x[0]):
        if seconds > max(tuning.PATIENCE, tuning.SECONDS_PER_FACE * row.size):
            break
        try:
            found = solver.solve(replace(asked, accuracy=max(accuracy / 4, 1e-12)))
        except (DeclinedError, Error) as error:
            _log.info("solver %s cannot vouch for the levels: %s", solver.name, error)
            continue
        if np.max(found.errors) < accuracy * row.gap_unit() / 4:
            return found
    return None


def _check_reach(stand_in: StandIn, lowest: float, highest: float) -> None:
    if highest > lowest + stand_in.reach:
        cause = "it could miss a level, as two columns have a low one of their own at this small N"
        raise DeclinedError(Obstacle.FAILED, cause)


def _vouched(task: Task, stand_in: StandIn, exact: Found, block: int, count: int) -> Task:
    """For the block's share of the `count` lowest levels, and of their copies."""
    energies, error = np.asarray(exact.energies), float(np.max(exact.errors))
    top = energies[:count].max() + 2 * task.accuracy * task.unit
    own = energies[(np.asarray(exact.sectors) == block) & (energies <= top)]
    if len(own):
        _check_reach(stand_in, own[0], own[-1])
    return replace(task, levels=len(own), exact=Exact(np.sort(own) - stand_in.shift, error))


def solved_parts(problem: Problem, exact: Found | None, solve_strip: StripSolver) -> list[Part]:
    row, before, parts = problem.row, problem.start, []
    starts: dict[int, Solved] = before.strips if isinstance(before, MatrixProducts) else {}
    for block, strip in enumerate(strips_of(row)):
        stand_in = stand_in_for(row, strip, solve_strip)
        task = task_for(problem, stand_in)
        if exact and not (task := _vouched(task, stand_in, exact, block, problem.levels)).levels:
            continue
        try:
            outcome = refine(task, starts.get(block), problem.report)
        except BondTooSmallError:
            cause = f"max_bond = {task.max_bond} cannot hold the levels and their spares"
            raise InputError(f"{cause}: raise it") from None
        parts.append(Part(block, stand_in, task, outcome))
    energies = [x.outcome.levels.energies + x.stand_in.shift for x in parts]
    highest = np.sort(np.concatenate(energies))[: problem.levels][-1]
    for part, own in zip(parts, energies, strict=True):
        _check_reach(part.stand_in, own[0], highest)
    return parts
