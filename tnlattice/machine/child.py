"""A second Python process, with an environment of its own, that runs our functions.

The pools of multiprocessing and loky do not serve: a Dask worker is a daemon and may not start one,
and their processes outlive a parent that Ctrl-C ends at once. This one ends when its input does.
The pipes carry only what we send ourselves.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeVar

from tnlattice._errors import Error
from tnlattice._interrupts import shielded_children

Result = TypeVar("Result")


class ChildDiedError(Exception):
    """The process ended without an answer."""


class Child:
    def __init__(self, environment: Mapping[str, str], is_quiet: bool = False) -> None:
        with shielded_children():
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL if is_quiet else None,
                env={**os.environ, **environment},
            )

    def call(self, function: Callable[..., Result], *arguments: object) -> Result:
        """An `Error` of the function is raised here."""
        requests, answers = self._process.stdin, self._process.stdout
        assert requests and answers
        try:
            pickle.dump((function, arguments), requests)
            requests.flush()
            answer = pickle.load(answers)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise ChildDiedError from None
        if isinstance(answer, Error):
            raise answer
        return answer

    def close(self) -> None:
        with suppress(BrokenPipeError), self._process:
            self._process.kill()


def _serve() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints is no answer
    with suppress(EOFError, BrokenPipeError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                pickle.dump(function(*arguments), answers)
            except Error as error:
                pickle.dump(error, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
