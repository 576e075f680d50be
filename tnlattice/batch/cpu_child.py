"""Compute on the CPU without starting this process's GPU.

JAX starts all its platforms at once, and a process cannot take that back. So where a GPU could
start, the tasks go to a child that is kept to the CPU. The pipes carry only what we send ourselves.
"""

import os
import pickle
import subprocess
import sys
from contextlib import suppress

from tnlattice._errors import Error, InputError
from tnlattice._interrupts import shielded_children
from tnlattice.batch.computing import compute
from tnlattice.batch.records import Piece, failed_columns
from tnlattice.batch.tasks import Task
from tnlattice.machine.devices import CPU_ONLY, could_start_accelerator, on_platform

_DIED = "the process that took this point died: give it more memory"
# They are kept between tasks for their compiled programs, and end when their input does.
_idle: list[subprocess.Popen[bytes]] = []


def _child() -> subprocess.Popen[bytes]:
    with suppress(IndexError):
        return _idle.pop()
    with shielded_children():
        command, pipe = [sys.executable, "-m", __name__], subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | CPU_ONLY)


def _end(child: subprocess.Popen[bytes]) -> None:
    with suppress(BrokenPipeError), child:
        child.kill()


def compute_on_cpu(task: Task) -> Piece:
    if not could_start_accelerator():
        with on_platform("cpu"):
            return compute(task)
    child = _child()
    assert child.stdin and child.stdout
    try:
        pickle.dump(task, child.stdin)
        child.stdin.flush()
        answer = pickle.load(child.stdout)
    except (EOFError, BrokenPipeError):
        _end(child)
        return Piece(task.points, failed_columns(task.options, len(task.points), _DIED), "", "")
    except BaseException:
        _end(child)
        raise
    _idle.append(child)
    if isinstance(answer, Error):
        raise answer
    return answer


def end_children() -> None:
    with suppress(IndexError):
        while True:
            _end(_idle.pop())


def _serve() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints is no answer
    with suppress(EOFError, BrokenPipeError):
        while True:
            try:
                pickle.dump(compute(pickle.load(sys.stdin.buffer)), answers)
            except InputError as error:
                pickle.dump(error, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
