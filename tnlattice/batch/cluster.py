"""Run tasks on Dask: a local cluster on loopback, or a scheduler that already exists."""

import logging
import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any
from unittest.mock import patch

import psutil

from tnlattice._errors import InputError
from tnlattice._interrupts import shielded_children
from tnlattice.batch.computing import compute
from tnlattice.batch.records import Piece, failed_columns
from tnlattice.batch.tasks import Task

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_IN_FLIGHT = 1024


def _on_own_gpu(task: Task, device: str | None, visible: list[str]) -> Piece:
    """A local worker takes the GPU of its own number, before JAX first looks for one."""
    from distributed import get_worker

    os.environ["CUDA_VISIBLE_DEVICES"] = visible[int(str(get_worker().name))]
    return compute(task, device)


@contextmanager
def _quiet_children() -> Iterator[None]:
    """Workers end with their parent, and have nothing to say about its Ctrl-C."""
    from multiprocessing import resource_tracker

    # Started now, because starting it lifts the shield. It warns of what it tidies after an exit.
    with patch.dict(os.environ, PYTHONWARNINGS="ignore"):
        resource_tracker.ensure_running()
    with shielded_children():
        yield


def local_cluster(workers: int, device: str | None) -> Any:
    from distributed import LocalCluster

    # Each worker would otherwise count on all of the machine's memory.
    total = float(os.environ.get("TNLATTICE_MEMORY_GB") or psutil.virtual_memory().available / 1e9)
    with _quiet_children():
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            env={} if device == "gpu" else {"TNLATTICE_MEMORY_GB": str(total / workers)},
        )


def _connect(
    stack: ExitStack, workers: int | None, scheduler: str | None, device: str | None
) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "workers and schedulers need Dask: install tnlattice's 'dask' extra"
        ) from None
    target = stack.enter_context(local_cluster(workers, device)) if workers else scheduler
    try:
        return stack.enter_context(Client(target, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {scheduler}: check the address, like tcp://host:8786"
        ) from None


def on_dask(
    tasks: Iterator[Task], workers: int | None, scheduler: str | None, device: str | None
) -> Generator[Piece, None, None]:
    """Yield the pieces as they finish. Dask moves the tasks of a lost worker to another."""
    function: Any = compute
    arguments: list[Any] = [device]
    if workers:
        listed = os.environ.get("CUDA_VISIBLE_DEVICES")
        visible = listed.split(",") if listed else [str(n) for n in range(workers)]
        if device != "cpu" and len(visible) < workers:
            raise InputError(f"only {len(visible)} GPU(s) are visible: use one worker for each")
        if device != "cpu":
            function, arguments = _on_own_gpu, [device, visible]
    with ExitStack() as stack:
        client = _connect(stack, workers, scheduler, device)
        from distributed import KilledWorker, as_completed

        waiting, running = as_completed(loop=client.loop), {}

        def submit(count: int) -> None:
            for task in islice(tasks, count):
                future = client.submit(function, task, *arguments, pure=False)
                running[future.key] = task
                waiting.add(future)

        submit(_IN_FLIGHT)
        for future in waiting:
            task = running.pop(future.key)
            if future.cancelled():
                raise ConnectionError("the Dask scheduler went away")
            try:
                piece = future.result()
            except KilledWorker:
                reason = "every worker that took this point died: give the workers more memory"
                piece = Piece(
                    task.points, failed_columns(task.options, len(task.points), reason), "", ""
                )
            future.release()
            yield piece
            submit(1)
