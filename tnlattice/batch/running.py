"""Run a scan to its end, storing each piece as it comes."""

import logging
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from tnlattice._errors import Error, InputError, one_of, whole_number
from tnlattice._interrupts import on_interrupt
from tnlattice._untraced import untraced
from tnlattice.batch.computing import batch_plan
from tnlattice.batch.local import on_cpu, on_devices
from tnlattice.batch.records import DONE, Piece
from tnlattice.batch.scanfile import Scan, read_scan
from tnlattice.batch.storage import exclusive_store, stored_so_far
from tnlattice.batch.tasks import Task, groups, pending_tasks
from tnlattice.machine.devices import Platform, could_start_accelerator, usable_devices
from tnlattice.machine.memory import gigabytes, user_budget
from tnlattice.report.progress import progress_bar
from tnlattice.report.tables import Table
from tnlattice.solvers.choice import require_capable

_PLATFORMS: tuple[Platform | None, ...] = (None, "cpu", "gpu")
_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    dataset: xr.Dataset
    computed: int  # in this run


def _keeps_off(platform: Platform | None) -> bool:
    """Whether there is an accelerator that this process must not start."""
    return platform == "cpu" and could_start_accelerator()


def _require_solver_fits(scan: Scan) -> None:
    """What no point could do is refused at once."""
    try:
        problem = next(groups(scan)).problem(0)
    except InputError:  # this size has no paths, which is that point's own failure
        return
    require_capable(problem, scan.options.solver)


def _pieces(
    tasks: Iterator[Task], workers: int | None, scheduler: str | None, platform: Platform | None
) -> Generator[Piece, None, None]:
    if workers is None and scheduler is None:
        return (
            on_cpu(tasks) if _keeps_off(platform) else on_devices(tasks, usable_devices(platform))
        )
    from tnlattice.batch.cluster import on_dask

    return on_dask(tasks, workers, scheduler, platform)


def execute(
    scan: Scan,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    device: str | None,
    progress: bool,
) -> Outcome:
    platform = one_of("the device", device, _PLATFORMS)
    if workers is not None and scheduler is not None:
        raise InputError("workers starts a cluster and scheduler joins one: give only one of them")
    workers = None if workers is None else whole_number("workers", workers, 1, 1024)
    user_budget()  # a bad figure is refused once, and not at every point
    if workers is None and scheduler is None and not _keeps_off(platform):
        usable_devices(platform)
    _require_solver_fits(scan)
    computed = 0
    with exclusive_store(out.resolve(), scan) as store, progress_bar("points", progress) as report:
        finished = store.dataset["status"].values.ravel() == DONE
        tasks, left = pending_tasks(scan, finished), int((~finished).sum())
        pieces = _pieces(tasks, workers, scheduler, platform)
        try:
            with closing(pieces), on_interrupt(store.consolidate):
                report(0, left)
                for piece in pieces if left else ():
                    store.add(piece)
                    computed += len(piece.points)
                    report(computed, left)
                    _log.info("stored %d of %d points", computed, left)
        except BaseException:
            with suppress(OSError):  # the pieces stay on disk, and the first error matters more
                store.consolidate()
            raise
        store.consolidate()
        return Outcome(store.dataset, computed)


@untraced
def run_scan(
    path: str | PathLike[str],
    out: str | PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run the scan file at `path`, store the result in `out` and return it. Run again to resume.

    A point that fails has NaN values, `converged` False and a `reason`; the next run tries it
    again. `workers` starts a local Dask cluster, and `scheduler` is the address of one to join.
    Without either, the batches are shared among the devices of this process.
    """
    return execute(read_scan(path), Path(out), workers, scheduler, device, progress).dataset


def preview(scan: Scan, out: Path | None) -> Table:
    """The points still to compute, by shape, with the memory that they need."""
    finished = np.zeros(scan.points, bool)
    if out is not None:
        finished = stored_so_far(out.resolve(), scan)["status"].values.ravel() == DONE
    counts: dict[tuple[str, ...], int] = {}
    peak, problems = 0.0, {}
    for task in pending_tasks(scan, finished):
        shape = str(task.shape)
        try:
            width, memory = batch_plan(task)
            row = (
                shape,
                f"{task.states():,}" if task.states() else "over 2^53",
                str(width),
                gigabytes(memory),
            )
            peak = max(peak, memory)
        except Error as error:
            row, problems[shape] = (shape, "-", "-", "-"), f"{shape} will fail: {error}"
        counts[row] = counts.get(row, 0) + len(task.points)
    columns = {
        name: [row[n] for row in counts]
        for n, name in enumerate(["shape", "states", "batch", "memory"])
    }
    axes = " × ".join(f"{len(values)} {name}" for name, values in scan.axes.items())
    notes = [
        f"peak memory {gigabytes(peak)} for each worker, besides JAX itself",
        *problems.values(),
    ]
    title = f"{scan.points:,} points ({axes}), {int(finished.sum()):,} already stored"
    return Table(title, {**columns, "points": [f"{n:,}" for n in counts.values()]}, notes)
