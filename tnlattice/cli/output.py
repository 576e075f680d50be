"""Print tables and JSON."""

import json
import logging
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from tnlattice.report.tables import Table

RING_LABELS = "spins", "charges", "momenta"


def predicted(prediction: object, is_ring: bool) -> dict[str, object]:
    """The JSON keys of a prediction's levels, which are null if there is none."""
    names = ("gaps", *RING_LABELS) if is_ring else ("gaps",)
    return {f"predicted_{x}": prediction and getattr(prediction, x) for x in names}


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "__array__"):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, complex):
        return [_plain(value.real), _plain(value.imag)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(content: Mapping[str, object]) -> None:
    """Complex numbers become pairs [re, im]; JSON has no infinity, so that becomes null."""
    print(json.dumps(_plain(content), allow_nan=False))


def print_table(table: Table) -> None:
    """With rich on a terminal wide enough; otherwise as plain text, which is never cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable

    console = Console(markup=False, highlight=False, emoji=False)
    widest = max(map(len, table._replace(title="", notes=()).text().splitlines()), default=0)
    if not sys.stdout.isatty() or widest > console.width or not table.columns:
        print(table.text())
        return
    drawn = RichTable(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
    for name in table.columns:
        drawn.add_column(name, justify="right", no_wrap=True)
    for row in table.rows():
        drawn.add_row(*row)
    console.print(table.title, style="bold")
    console.print(drawn, *table.notes, sep="\n")


def print_failure(message: object) -> None:
    print(f"tnlattice: {' '.join(str(message).split())}", file=sys.stderr)


@contextmanager
def log_on_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("tnlattice"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    before = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before)


def wants_progress() -> bool:
    """A bar would write over the lines of a log."""
    return sys.stderr.isatty() and not logging.getLogger("tnlattice").isEnabledFor(logging.INFO)
