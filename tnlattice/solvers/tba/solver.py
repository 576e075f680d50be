"""The solver "tba": exact levels at any size, ξ and μ."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from tnlattice._arrays import is_traced, known
from tnlattice._errors import Error, InputError
from tnlattice._matrices import Parameters
from tnlattice.lattice.angles import Angles
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Row
from tnlattice.lattice.seams import without_braid
from tnlattice.lattice.summands import xis_of
from tnlattice.machine.devices import has_host_device
from tnlattice.machine.memory import keep_freed_pages
from tnlattice.machine.rates import rates
from tnlattice.machine.threads import one_blas_thread
from tnlattice.report.progress import Report, silent
from tnlattice.solvers.continuum import (
    BulkLevels,
    BulkProblem,
    BulkState,
    Curves,
    FlowProblem,
    FlowState,
    Sequences,
)
from tnlattice.solvers.protocol import (
    DeclinedError,
    Found,
    Obstacle,
    Offer,
    Partials,
    Problem,
    Refusal,
    Solver,
    Traits,
)
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.answer import Answer, answer_of, as_found
from tnlattice.solvers.tba.batches import solved_on_device
from tnlattice.solvers.tba.bulk_flows import BulkSolution
from tnlattice.solvers.tba.flows import ColumnFlow, g_function
from tnlattice.solvers.tba.identification import identified
from tnlattice.solvers.tba.levels import Failure, Levels, Request, levels_of
from tnlattice.solvers.tba.limits import sequences, stays_on_one_tower
from tnlattice.solvers.tba.problem.plateaus import lattice_of, probe_of
from tnlattice.solvers.tba.solutions import Solutions
from tnlattice.solvers.tba.tracing import traced_levels
from tnlattice.transfer.networks import has_pole

LARGEST_SIZE = 10**30
Result = TypeVar("Result")


@contextmanager
def _on_the_host() -> Iterator[None]:
    keep_freed_pages()
    with one_blas_thread(), jax.core.eval_context():
        yield


def _as_far_as_known(row: Row) -> Row:
    """With its default for each angle that only a running program knows."""
    given, seam, sides = jax.tree.map(known, row.given), row.layout.seam, []
    ends = row.layout.ends or (None, seam and without_braid(seam))
    for own, end in zip((given.left, given.right), ends, strict=True):
        defaults = zip(own, xis_of(row.model, end), strict=True) if end else ()
        sides.append(tuple(y if x is None else x for x, y in defaults))
    is_u_known = given.mu is not None or row.given.mu is None
    return Row(
        row.layout, given._replace(u=given.u if is_u_known else None, left=sides[0], right=sides[1])
    )


def _angle_obstacle(row: Row) -> str | None:
    if row.layout.level != row.model.fusion:
        return "it needs rows of level p"
    if abs(lattice_of(row).bulk) > tuning.MOST_MU / 2:
        return f"it needs μ within {tuning.MOST_MU}λ of pλ"
    if not row.is_chain and not abs(probe_of(row).v) < 0.5:
        return "it needs 0 < u < λ" + ", with both ends moved by (μ − pλ)/2" * (not row.is_ring)
    return None


def _seconds(problem: Problem) -> float:
    row = _as_far_as_known(problem.row)
    is_at_home = not lattice_of(row).bulk and row.has_conformal_ends()
    states = (problem.levels + tuning.STATES_BESIDES) * (1 + row.is_ring) * (3 - 2 * is_at_home)
    states *= tuning.CROWDING if row.size <= tuning.CROWDED_SIZE else 1
    return tuning.SECONDS_PER_STATE * states * (row.model.coxeter - 2) ** 1.5


def _request(problem: Problem) -> Request:
    places = tuple(x for x in problem.partials.places if x is not None)
    return Request(
        problem.levels,
        problem.partials.order,
        places,
        problem.is_followed,
        problem.charges,
        accuracy=problem.accuracy or np.inf,
        tolerance=problem.tolerance or np.inf,
    )


def _checked(row: Row) -> Row:
    if cause := "the weights have a pole" if has_pole(row) else _angle_obstacle(row):
        raise InputError(cause)
    return row


def _later(function: Callable[[], Result]) -> Result:
    with _on_the_host():
        return function()


class TbaSolver:
    name = "tba"
    traits = Traits(is_exact=True, holds_vectors=False)

    def __init__(self, exact: Solver) -> None:
        """`exact` gives the seeds."""
        self._exact = exact

    def assess(self, problem: Problem) -> Offer | Refusal:
        row = problem.row
        if problem.vectors and not problem.is_followed:
            return Refusal(Obstacle.STATES, "it gives no states")
        if any(x.dtype.kind == "c" for x in (row.angles.u, row.angles.mu)):
            return Refusal(Obstacle.ANGLES, "it needs a real u and a real μ")
        if cause := _angle_obstacle(_as_far_as_known(row)):
            return Refusal(Obstacle.ANGLES, cause)
        if problem.levels > tuning.MOST_STATES:
            return Refusal(Obstacle.LEVELS, f"it gives up to {tuning.MOST_STATES} levels")
        if row.size > LARGEST_SIZE:
            return Refusal(Obstacle.LARGE, "its largest size is 10^30")
        sees_angles = all(known(x) is not None for x in row.angles.flat())
        if not sees_angles and not has_host_device():
            cause = "under jit and vmap it calls back to the CPU: set JAX_PLATFORMS=cuda,cpu"
            return Refusal(Obstacle.TRACE, cause)
        return Offer(_seconds(problem), tuning.BYTES, sees_angles=sees_angles)

    def _alone(self, row: Row, request: Request) -> Answer | Failure:
        try:
            return answer_of(row, levels_of(_checked(row), request, self._exact, silent)[0])
        except (DeclinedError, Error) as error:
            return error

    def _many(
        self, rows: list[Row], request: Request, may_use_device: bool
    ) -> list[Answer | Failure]:
        """On a CPU NumPy is the faster, and one point does not repay a compilation anywhere."""
        found: dict[int, Levels] = {}
        with _on_the_host():
            if may_use_device and len(rows) > 1 and rates().is_card:
                fit = {n: x for n, x in enumerate(rows) if not (has_pole(x) or _angle_obstacle(x))}
                found = solved_on_device(fit, request, self._exact)
            return [
                answer_of(x, found[n]) if n in found else self._alone(x, request)
                for n, x in enumerate(rows)
            ]

    def _at_points(
        self, row: Row, request: Request, points: list[Parameters], is_callback: bool
    ) -> list[Answer | Failure]:
        rows = [row.at(Angles.from_flat(x, len(row.angles.left))) for x in points]
        return self._many(rows, request, may_use_device=not is_callback)

    def _traced(self, problem: Problem) -> Answer:
        row, nearby = problem.row, _as_far_as_known(problem.row)
        parameters, request = row.angles.flat(), _request(problem)
        if row.size < tuning.PAST_ALL_SEEDS and any(known(x) is None for x in parameters):
            # A running program cannot turn to another solver, so a like problem decides now.
            with _on_the_host():
                levels_of(nearby, request, self._exact, silent)
        return traced_levels(partial(self._at_points, nearby), request, parameters)

    def solve(self, problem: Problem) -> Found:
        if is_traced(*problem.row.angles.flat()):
            return as_found(problem.row, self._traced(problem), Partials())
        with _on_the_host():
            levels, chosen = levels_of(
                _checked(problem.row), _request(problem), self._exact, problem.report
            )
        solutions = Solutions(problem.row, chosen, levels)
        return as_found(problem.row, answer_of(problem.row, levels), problem.partials)._replace(
            states=solutions
        )

    def solve_batch(self, problems: Sequence[Problem], width: int) -> list[Found | None]:
        found = self._many([x.row for x in problems], _request(problems[0]), may_use_device=True)
        return [
            as_found(x.row, y, x.partials) if isinstance(y, Answer) else None
            for x, y in zip(problems, found, strict=True)
        ]

    def has_limits(self, row: Row) -> bool:
        return isinstance(self.assess(Problem(row, 1)), Offer) and stays_on_one_tower(row)

    def sequences(self, row: Row, count: int, sizes: Sequence[int], report: Report) -> Sequences:
        with _on_the_host():
            return sequences(row, count, sizes, self._exact, report)

    def flow(
        self, problem: FlowProblem, report: Report
    ) -> tuple[Curves, Callable[[], list[FlowState]]]:
        flow = ColumnFlow(problem, self._exact)
        with _on_the_host():
            return flow.solve(report), partial(_later, flow.states)

    def bulk_flow(
        self, problem: BulkProblem, report: Report
    ) -> tuple[BulkLevels, Callable[[], list[BulkState]]]:
        with _on_the_host():
            flow = BulkSolution(problem, self._exact, report)
            return flow.solve(report), partial(_later, flow.states)

    def identified(self, problem: Problem, found: Found) -> Solutions:
        if isinstance(verdict := self.assess(problem), Refusal):
            raise DeclinedError(*verdict)
        with _on_the_host():
            return identified(problem, found, self._exact)

    def g_function(self, model: Model, level: int, scales: np.ndarray) -> np.ndarray:
        with _on_the_host():
            return g_function(model, level, scales, self._exact)
