"""Compute on the CPU without starting this process's GPU.

JAX starts all its platforms at once, and a process cannot take that back. So where a GPU could
start, the tasks go to a child that is kept to the CPU.
"""

from contextlib import suppress

from tnlattice.batch.computing import compute
from tnlattice.batch.records import Piece, failed_columns
from tnlattice.batch.tasks import Task
from tnlattice.machine.child import Child, ChildDiedError
from tnlattice.machine.devices import CPU_ONLY, could_start_accelerator, on_platform

_DIED = "the process that took this point died: give it more memory"
# They are kept between tasks for their compiled programs.
_idle: list[Child] = []


def _child() -> Child:
    with suppress(IndexError):
        return _idle.pop()
    return Child(CPU_ONLY)


def compute_on_cpu(task: Task) -> Piece:
    if not could_start_accelerator():
        with on_platform("cpu"):
            return compute(task)
    child = _child()
    try:
        piece = child.call(compute, task)
    except ChildDiedError:
        child.close()
        return Piece(task.points, failed_columns(task.options, len(task.points), _DIED), "", "")
    except BaseException:
        child.close()
        raise
    _idle.append(child)
    return piece


def end_children() -> None:
    with suppress(IndexError):
        while True:
            _idle.pop().close()
