"""The threads of NumPy's BLAS."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[object]:
    """For many small products, which lose more to waking a second thread than they gain."""
    return _controller().limit(limits=1, user_api="blas")
