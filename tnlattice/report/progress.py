"""Progress bars, for terminals and notebooks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Called with how much is done, and of how much.
Report = Callable[[int, int], None]


def silent(done: int, total: int) -> None:
    pass


@contextmanager
def progress_bar(label: str, shown: bool) -> Iterator[Report]:
    """Yields a report that draws a bar on standard error."""
    if not shown:
        yield silent
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, speed_estimate_period=3600
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
