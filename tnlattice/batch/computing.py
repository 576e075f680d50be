"""Compute the points of one task, batched with `vmap` where that pays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from tnlattice._errors import Error
from tnlattice._matrices import Parameters
from tnlattice.batch.records import (
    DONE,
    Columns,
    Piece,
    derivative_names,
    empty_columns,
    failed_columns,
    versions,
)
from tnlattice.batch.scanfile import Options
from tnlattice.batch.tasks import Task
from tnlattice.machine.devices import current_device
from tnlattice.machine.memory import budget, is_out_of_memory
from tnlattice.solvers.choice import (
    Answer,
    choose,
    is_quick_for_krylov,
    meets_accuracy,
    require_room,
    solve,
)
from tnlattice.solvers.exact import KRYLOV, as_found, job_for, partial_places, with_partials
from tnlattice.solvers.krylov.levels import Job, has_derivatives
from tnlattice.solvers.krylov.merging import Levels
from tnlattice.solvers.protocol import Found, Problem
from tnlattice.spectra.spectrum import scaled
from tnlattice.transfer.sectors import countable_dimension

# On a CPU, wider batches than this fall out of the cache and are slower.
_CPU_BATCH_BYTES = 1.5e8
_LARGE_OPERATOR = 10**5
_FAILURES = Error, MemoryError, jax.errors.JaxRuntimeError


class BatchPlan(NamedTuple):
    width: int  # points in one batch
    bytes: float


def batch_plan(task: Task) -> BatchPlan:
    """Only the Krylov solver has batches."""
    problem = task.problem(0)
    require_room(solver := choose(problem, task.options.solver), problem)
    each = solver.cost(problem).bytes
    if solver is not KRYLOV:
        return BatchPlan(1, each)
    # Under vmap the loops keep their state twice, to hold back the members that have finished.
    room = budget().bytes / 2
    if current_device().platform == "cpu":
        room = min(room, _CPU_BATCH_BYTES)
    batches = int(np.ceil(task.length / max(room // (2 * each), 1)))
    width = -(-task.length // batches)
    return BatchPlan(width, each * (2 * width if width > 1 else 1))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _batch(job: Job, places: tuple[int | None, ...], order: int, stacked: Parameters) -> Levels:
    return jax.vmap(lambda parameters: with_partials(job, parameters, places, order))(stacked)


def _one_batch(problems: Sequence[Problem], width: int) -> list[Found | None]:
    """The answer at each point, or None where the batch could not settle it."""
    first, job = problems[0], job_for(problems[0])
    job = replace(job, strict=False, settings=replace(job.settings, second_try=False))
    padded = [*problems, *[problems[-1]] * (width - len(problems))]
    stacked = tuple(map(np.array, zip(*(x.row.angles.flat() for x in padded), strict=True)))
    places = partial_places(first.row.angles, first.partials.names)
    tables = jax.device_get(_batch(job, places, first.partials.order, stacked))
    members = [jax.tree.map(itemgetter(n), tables) for n in range(len(problems))]
    return [as_found(job, x) if x.converged and has_derivatives(x) else None for x in members]


def _batched(problems: Sequence[Problem], width: int) -> list[Found | None]:
    """A batch that runs out of memory is tried in halves, and at last left to single solves."""
    found: list[Found | None] = []
    while width and len(found) < len(problems):
        try:
            found += _one_batch(problems[len(found) :][:width], width)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            width = 0 if width == 1 else -(-width // 2)
    return found + [None] * (len(problems) - len(found))


def _record(problem: Problem, options: Options, answer: Answer) -> Columns:
    found = answer.found
    gaps = scaled(problem.row, found.gaps)
    by_level = {
        "energies": found.energies,
        "scaled_gaps": np.full(len(gaps), np.nan) if np.iscomplexobj(gaps) else gaps,
        "gap_errors": np.abs(scaled(problem.row, found.errors)),
        "eigenvalues_real": found.eigenvalues.real,
        "eigenvalues_imag": found.eigenvalues.imag,
        "residuals": found.residuals,
        "sector": found.sectors,
    }
    for name, (order, index) in derivative_names(options).items():
        table = np.asarray(found.first if order == 1 else found.second)
        by_level[name] = table[:, index] if order == 1 else table[:, index, index]
    record = empty_columns(options, 1)
    for name, column in by_level.items():
        record[name][0, : len(column)] = column
    record["states"][0] = countable_dimension(problem.row.layout) or 0
    record["solver"][0] = answer.solver
    record["converged"][0], record["status"][0] = True, DONE
    return record


def _failed(options: Options, points: int, error: BaseException) -> Columns:
    return failed_columns(options, points, " ".join(str(error).split()) or type(error).__name__)


def _finish_point(problem: Problem, options: Options, found: Found | None) -> Columns:
    """A point that its batch did not settle is solved alone, which also yields the reason."""
    try:
        if found is not None and meets_accuracy(problem, found):
            return _record(problem, options, Answer(KRYLOV.name, found))
        return _record(problem, options, solve(problem, options.solver))
    except _FAILURES as error:
        return _failed(options, 1, error)


def _width(task: Task, problems: Sequence[Problem]) -> int:
    """0 for points that are solved one by one."""
    if task.length == 1 or task.options.solver not in ("auto", KRYLOV.name):
        return 0
    if task.options.solver == "auto" and not is_quick_for_krylov(problems[0]):
        return 0
    width = batch_plan(task).width
    return 0 if width == 1 and task.states() > _LARGE_OPERATOR else width


def compute(task: Task) -> Piece:
    """On the current device."""
    device, count = current_device(), len(task.points)
    try:
        problems = [task.problem(n) for n in range(count)]
        width = _width(task, problems)
        answers = _batched(problems, width)
        records = [
            _finish_point(x, task.options, y) for x, y in zip(problems, answers, strict=True)
        ]
    except _FAILURES as error:
        records = [_failed(task.options, count, error)]
    columns = {name: np.concatenate([x[name] for x in records]) for name in records[0]}
    return Piece(task.points, columns, device.device_kind, versions())
