"""The threads of NumPy's BLAS, whose number is one setting for the whole process."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

_setting = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    """It knows the libraries that are loaded when it is made, and SciPy has a BLAS of its own."""
    import_module("scipy.linalg")
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small products, which lose more to waking a second thread than they gain.

    One thread at a time sets the limit and restores it. The others neither wait nor touch it.
    """
    with ExitStack() as stack:
        if _setting.acquire(blocking=False):
            stack.callback(_setting.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
