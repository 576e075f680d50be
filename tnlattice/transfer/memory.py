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


def require_memory(row: Row, entries: Entries) -> None:
    wanted = bytes_needed(row, entries)
    if wanted <= _ALWAYS_FITS or wanted <= (free := budget()).bytes:
        return
    fits = 0
    for smaller in range(1, min(row.size, _HOPELESS_ROW)):
        needed = bytes_needed(row.resized(smaller), entries)
        if needed > free.bytes:
            break
        fits = smaller if needed else fits
    amount = gigabytes(wanted) if wanted < math.inf else "more than 1e+30 GB"
    remedy = f"the largest size that fits is {fits}" if fits else "no size fits: ask for less"
    raise TooLargeError(f"size {row.size} needs {amount} of memory and {free}: {remedy}")
