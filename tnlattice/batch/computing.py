"""Compute the points of one task, batched with `vmap` where that pays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter

import jax
import numpy as np

from tnlattice._arrays import Array
from tnlattice._errors import Error
from tnlattice._runtime import current_device, free_memory, use_device
from tnlattice.analysis.sensitivity import positions, with_partials
from tnlattice.analysis.spectra import energy_part, gap_unit, make_job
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
from tnlattice.eigen.levels import Job, Levels, entries_for, has_derivatives
from tnlattice.eigen.problem import Settings
from tnlattice.transfer.operators import Operator

# On a CPU, wider batches than this fall out of the cache and are slower.
_CPU_BATCH_BYTES = 1.5e8


def _order(options: Options) -> int:
    return options.derivative_order if options.derivatives else 0


def _job(operator: Operator, options: Options) -> Job:
    return make_job(
        operator, Settings(options.levels, options.tolerance, options.max_restarts), _order(options)
    )


def _places(operator: Operator, options: Options) -> tuple[int | None, ...]:
    return tuple(positions(operator).get(name) for name in options.derivatives)


def batch_plan(task: Task) -> tuple[int, float]:
    """How many points go into one batch, and the bytes that it needs."""
    operator = task.operator(0)
    each = operator._entry_bytes * entries_for(_job(operator, task.options), _order(task.options))
    # Under vmap the loops keep their state twice, to hold back the members that have finished.
    room = min(
        free_memory() / 2, _CPU_BATCH_BYTES if current_device().platform == "cpu" else np.inf
    )
    batches = int(np.ceil(task.length / max(room // (2 * each), 1)))
    width = -(-task.length // batches)
    return width, each * (2 * width if width > 1 else 1)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _batch(job: Job, places: tuple[int | None, ...], order: int, thetas: Sequence[Array]) -> Levels:
    return jax.vmap(lambda theta: with_partials(job, theta, places, order))(thetas)


def _batched(task: Task, operators: list[Operator], width: int) -> list[Levels | None]:
    """The levels of each point, or None where the batch could not settle them."""
    options, found = task.options, []
    job, places = _job(operators[0], options), _places(operators[0], options)
    job = replace(job, strict=False, settings=replace(job.settings, second_try=False))
    for start in range(0, len(operators), width):
        members = operators[start : start + width]
        padded = members + members[-1:] * (width - len(members))
        thetas = tuple(map(np.array, zip(*(member._theta for member in padded), strict=True)))
        tables = jax.device_get(_batch(job, places, _order(options), thetas))
        found += [jax.tree.map(itemgetter(n), tables) for n in range(len(members))]
    return [x if x.converged and has_derivatives(x) else None for x in found]


def _row(operator: Operator, options: Options, levels: Levels) -> Columns:
    energies, values, unit = (
        energy_part(operator, levels.values),
        levels.values.eigenvalue,
        gap_unit(operator),
    )
    with np.errstate(invalid="ignore"):
        gaps = (energies - energies[0]) / (np.nan if np.iscomplexobj(unit) else unit)
    by_level = {
        "energies": energies,
        "scaled_gaps": gaps,
        "eigenvalues_real": values.real,
        "eigenvalues_imag": values.imag,
        "residuals": levels.residuals,
        "sector": levels.sectors,
    }
    for name, (order, index) in derivative_names(options).items():
        table = energy_part(operator, levels.first if order == 1 else levels.second)
        by_level[name] = table[:, index] if order == 1 else table[:, index, index]
    row = empty_columns(options, 1)
    for name, column in by_level.items():
        row[name][0, : len(column)] = column
    row["states"][0], row["converged"][0], row["status"][0] = operator.dim, True, DONE
    return row


def _finish_point(operator: Operator, options: Options, levels: Levels | None) -> Columns:
    """A point that its batch did not settle is solved alone, which also yields the reason."""
    try:
        if levels is None:
            levels = with_partials(
                _job(operator, options),
                operator._theta,
                _places(operator, options),
                _order(options),
            )
        return _row(operator, options, levels)
    except (Error, MemoryError, jax.errors.JaxRuntimeError, np.linalg.LinAlgError) as error:
        return failed_columns(options, 1, str(error) or type(error).__name__)


def compute(task: Task, device: str | None = None) -> Piece:
    use_device(device)
    count = len(task.points)
    try:
        operators = [task.operator(index) for index in range(count)]
        width, _ = batch_plan(task)
        alone = task.length == 1 or (width == 1 and operators[0].dim > 10**5)
        found = [None] * count if alone else _batched(task, operators, width)
        rows = [
            _finish_point(x, task.options, levels)
            for x, levels in zip(operators, found, strict=True)
        ]
    except (Error, MemoryError, jax.errors.JaxRuntimeError) as error:
        rows = [failed_columns(task.options, count, str(error) or type(error).__name__)]
    columns = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
    return Piece(task.points, columns, current_device().device_kind, versions())
