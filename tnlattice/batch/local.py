"""Run tasks in this process, on one device or on all that it has."""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import jax

from tnlattice.batch.computing import compute
from tnlattice.batch.cpu_child import compute_on_cpu, end_children
from tnlattice.batch.records import Piece
from tnlattice.batch.tasks import Task
from tnlattice.machine.devices import Device
from tnlattice.machine.memory import sharing_host


def _on_device(task: Task, device: Device, devices: int) -> Piece:
    with jax.default_device(device), sharing_host(devices):
        return compute(task)


def on_cpu(tasks: Iterator[Task]) -> Generator[Piece, None, None]:
    try:
        yield from map(compute_on_cpu, tasks)
    finally:
        end_children()


def on_devices(tasks: Iterator[Task], devices: Sequence[Device]) -> Generator[Piece, None, None]:
    """Yield the pieces as they finish. Each device takes the next task when it is free."""
    if len(devices) == 1:
        yield from (_on_device(task, devices[0], 1) for task in tasks)
        return
    idle, running = list(devices), dict[Future[Piece], Device]()
    with ThreadPoolExecutor(len(devices)) as threads:
        while True:
            while idle and (task := next(tasks, None)) is not None:
                device = idle.pop(0)
                running[threads.submit(_on_device, task, device, len(devices))] = device
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                idle.append(running.pop(future))
                yield future.result()
