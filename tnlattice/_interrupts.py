"""End a command at once on Ctrl-C, whatever its main thread is doing.

A KeyboardInterrupt cannot: it waits for XLA to finish compiling, is swallowed inside callbacks and
imports, and lets the interpreter shut down under running threads, which crashes. So a thread waits
for the signal, and leaves the process without a shutdown. This module must load in no time.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

INTERRUPTED = 130
_SECONDS_TO_TIDY = 0.6
_CLEAR_LINE_AND_SHOW_CURSOR = "\r\x1b[2K\x1b[?25h"
_tidying: list[Callable[[], None]] = []
_leaving = threading.Lock()


@contextmanager
def on_interrupt(tidy: Callable[[], None]) -> Iterator[None]:
    """Run `tidy` first if the command is interrupted. It runs on another thread, and may be cut."""
    _tidying.append(tidy)
    try:
        yield
    finally:
        _tidying.remove(tidy)


def _tidy_up() -> None:
    for tidy in _tidying[::-1]:
        with suppress(Exception):
            tidy()


def _leave(message: str) -> None:
    with _leaving:
        helper = threading.Thread(target=_tidy_up, daemon=True)
        with suppress(RuntimeError):  # no new thread starts once the interpreter is closing
            helper.start()
            helper.join(_SECONDS_TO_TIDY)
        with suppress(OSError):
            os.write(2, f"{_CLEAR_LINE_AND_SHOW_CURSOR * os.isatty(2)}{message}\n".encode())
        os._exit(INTERRUPTED)


def exit_on_interrupt(message: str) -> None:
    """From now on Ctrl-C prints `message` and ends the process with the status 130."""
    signal.signal(signal.SIGINT, lambda *_: _leave(message))
    import socket

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())

    def watch() -> None:
        while signal.SIGINT not in reader.recv(64):
            pass
        _leave(message)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def shielded_children() -> Iterator[None]:
    """Threads and processes that start in here never see Ctrl-C, which their parent deals with."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
