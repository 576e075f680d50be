"""Refuse a job that would not fit in memory, and say which size would."""

from collections.abc import Callable

from tnlattice._errors import TooLargeError
from tnlattice._runtime import free_memory

LONGEST_ROW = 2000
# Every model has at least √2 states per site, so longer rows than this pass 10^19 states.
_HOPELESS_ROW = 130
_ALWAYS_FITS = 2e7


def gigabytes(count: float) -> str:
    return f"{count / 1e9:.3g} GB"


def require_memory(size: int, needs: Callable[[int], float]) -> None:
    """`needs` gives the job's bytes at any size."""
    try:
        wanted = needs(size) if size <= 2 * _HOPELESS_ROW else float("inf")
    except OverflowError:
        wanted = float("inf")
    if wanted <= _ALWAYS_FITS or wanted <= (free := free_memory()):
        return
    fits = 0
    for smaller in range(1, min(size, _HOPELESS_ROW)):
        needed = needs(smaller)
        if needed > free:
            break
        fits = smaller if needed else fits
    amount = gigabytes(wanted) if wanted < float("inf") else "more than 1e+30 GB"
    remedy = f"the largest size that fits is {fits}" if fits else "no size fits: ask for less"
    raise TooLargeError(
        f"size {size} needs {amount} of memory and {gigabytes(free)} is free: {remedy}"
    )
