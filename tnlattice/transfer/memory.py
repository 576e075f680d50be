"""Refuse a job on whole state vectors that would not fit in memory, and say which size would."""

import math
from collections.abc import Callable

from tnlattice._errors import TooLargeError
from tnlattice._matrices import scalar_type
from tnlattice.lattice.rows import Row
from tnlattice.machine.memory import budget, gigabytes

# Every model has at least √2 states per site, so longer rows than this pass 10^19 states.
_HOPELESS_ROW = 130
_ALWAYS_FITS = 2e7

# How many entries a job holds, for a row of any size.
Entries = Callable[[Row], float]


def bytes_needed(row: Row, entries: Entries) -> float:
    if row.size > 2 * _HOPELESS_ROW:
        return math.inf
    width = 16 if scalar_type(row.angles.flat()) is complex else 8
    try:
        return width * entries(row) if row.layout.blocks else 0.0
    except OverflowError:
        return math.inf


def shortage(row: Row, needed: float) -> str | None:
    """What is lacking, if so many bytes are not free."""
    if needed <= _ALWAYS_FITS or needed <= (free := budget()).bytes:
        return None
    amount = gigabytes(needed) if needed < math.inf else "more than 1e+30 GB"
    return f"size {row.size} needs {amount} of memory and {free}"


def largest_size(row: Row, fits: Callable[[Row], bool]) -> int:
    """Below the row's own size, which does not fit; 0 if none does. Some sizes have no paths."""

    def with_paths(size: int) -> Row | None:
        rows = (row.resized(x) for x in (size, size - 1) if x)
        return next((x for x in rows if x.layout.blocks), None)

    low, high = 0, row.size
    while high - low > 1:
        size = min(2 * low + 1, (low + high) // 2)  # small sizes are the quickest to weigh
        tried = with_paths(size)
        low, high = (size, high) if tried is None or fits(tried) else (low, size)
    return found.size if low and (found := with_paths(low)) else 0


def require_memory(row: Row, entries: Entries) -> None:
    if cause := shortage(row, bytes_needed(row, entries)):
        size = largest_size(row, lambda x: not shortage(x, bytes_needed(x, entries)))
        remedy = f"the largest size that fits is {size}" if size else "no size fits: ask for less"
        raise TooLargeError(f"{cause}: {remedy}")
