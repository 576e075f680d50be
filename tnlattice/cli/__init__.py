"""The command line: parse, call, print. Nothing here imports JAX before a command needs it."""

import sys
from collections.abc import Sequence

from tnlattice._interrupts import INTERRUPTED, exit_on_interrupt
from tnlattice.machine.cache import keep_compiled_programs


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0, 1 for a failed computation, 2 for a refused one, or 130 on Ctrl-C.

    With no `arguments` this is the process's own command, and Ctrl-C ends the process.
    """
    words = sys.argv[1:] if arguments is None else list(arguments)
    message = "tnlattice: interrupted"
    if words[:1] == ["run"] and "--dry-run" not in words:
        message += "; the scan resumes when it is run again"
    if arguments is None:
        exit_on_interrupt(message)
        keep_compiled_programs()
    try:
        from tnlattice.cli.app import run_command

        return run_command(words)
    except KeyboardInterrupt:
        print(message, file=sys.stderr)
        return INTERRUPTED
