"""Compute the points of one task, in batches where that pays."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import jax
import numpy as np

from tnlattice._errors import Error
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
from tnlattice.machine.memory import budget
from tnlattice.report.datasets import label_variables
from tnlattice.solvers.choice import Answer, choose, meets_accuracy, offered, solve
from tnlattice.solvers.protocol import Offer, Problem, Solver
from tnlattice.spectra.labels import labelled, ready_for_labels
from tnlattice.spectra.units import each_by_itself, of_scaled_gaps, scaled
from tnlattice.transfer.sectors import countable_dimension

# On a CPU, wider batches than this fall out of the cache and are slower.
_CPU_BATCH_BYTES = 1.5e8
_FAILURES = Error, MemoryError, jax.errors.JaxRuntimeError
_log = logging.getLogger(__name__)


class BatchPlan(NamedTuple):
    width: int  # points in one batch
    bytes: float


def _plan(offer: Offer, points: int) -> BatchPlan:
    # Under vmap the loops keep their state twice, to hold back the members that have finished.
    room = budget().bytes / 2
    if current_device().platform == "cpu":
        room = min(room, _CPU_BATCH_BYTES)
    batches = int(np.ceil(points / max(room // (2 * offer.bytes), 1)))
    width = -(-points // batches)
    return BatchPlan(width, offer.bytes * (2 * width if width > 1 else 1))


def _repays(offer: Offer, task: Task) -> bool:
    return task.total >= offer.fewest_in_batches


def batch_plan(task: Task) -> BatchPlan:
    offer = choose(
        ready_for_labels(task.problem(0), task.options.solver), task.options.solver
    ).offer
    return _plan(offer, task.length if _repays(offer, task) else 1)


def _batched(task: Task, problems: Sequence[Problem]) -> dict[int, Answer]:
    """By their place: the points that the batches of their solvers settle."""
    offers: dict[Solver, dict[int, Offer]] = {}
    for place, problem in enumerate(problems if task.length > 1 else ()):
        if choice := offered(problem, task.options.solver):
            offers.setdefault(choice.solver, {})[place] = choice.offer
    answers: dict[int, Answer] = {}
    for solver, by_place in offers.items():
        largest = max(by_place.values(), key=attrgetter("bytes"))
        if not _repays(largest, task):
            continue
        width = _plan(largest, task.length).width
        _log.info("%s: %d points by %s, %d at once", task.shape, len(by_place), solver.name, width)
        founds = solver.solve_batch([problems[n] for n in by_place], width)
        answers |= {n: Answer(solver.name, x) for n, x in zip(by_place, founds, strict=True) if x}
    return answers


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
    if found.of_energies:
        of_gaps = of_scaled_gaps(problem.row, problem.partials, found)
        for of, tables in ("energies", each_by_itself(found.of_energies)), ("scaled_gaps", of_gaps):
            for name, (order, index) in derivative_names(options, of).items():
                by_level[name] = tables[order - 1][:, index]
    if options.periodic:
        with suppress(*_FAILURES):  # the energies are worth keeping without them
            labels = map(np.asarray, labelled(problem, answer.solver, found))
            by_level |= {x: np.asarray(y.values) for x, y in label_variables("", *labels).items()}
    record = empty_columns(options, 1)
    for name, column in by_level.items():
        record[name][0, : len(column)] = column
    record["states"][0] = countable_dimension(problem.row.layout) or 0
    record["solver"][0] = answer.solver
    record["converged"][0], record["status"][0] = True, DONE
    return record


def _failed(options: Options, points: int, error: BaseException) -> Columns:
    return failed_columns(options, points, " ".join(str(error).split()) or type(error).__name__)


def _solved(problem: Problem, solver: str) -> Answer:
    try:
        return solve(problem, solver)
    except Error:
        if not (problem.vectors and solver == "auto"):
            raise
        return solve(replace(problem, vectors=False), solver)  # which another solver may take up


def _finish_point(problem: Problem, options: Options, answer: Answer | None) -> Columns:
    """A point that its batch did not settle is solved alone, which also yields the reason."""
    try:
        if answer is None or not meets_accuracy(problem, answer.found):
            answer = _solved(problem, options.solver)
        return _record(problem, options, answer)
    except _FAILURES as error:
        return _failed(options, 1, error)


def compute(task: Task) -> Piece:
    """On the current device."""
    device, count = current_device(), len(task.points)
    try:
        problems = [ready_for_labels(task.problem(n), task.options.solver) for n in range(count)]
        answers = _batched(task, problems)
        records = [_finish_point(x, task.options, answers.get(n)) for n, x in enumerate(problems)]
    except _FAILURES as error:
        records = [_failed(task.options, count, error)]
    columns = {name: np.concatenate([x[name] for x in records]) for name in records[0]}
    return Piece(task.points, columns, device.device_kind, versions())
