"""The `tnlattice` program."""

import atexit
import os
import sys
from contextlib import suppress

from tnlattice.cli import main


def launch() -> None:
    status = 1

    # Registered first, this runs last. It skips the slow teardown, in which Ctrl-C has no handler.
    @atexit.register
    def leave() -> None:
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError):
                stream.flush()
        os._exit(status)

    status = main()
    sys.exit(status)


if __name__ == "__main__":
    launch()
