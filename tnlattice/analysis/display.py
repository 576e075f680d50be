"""Tables and progress bars, for terminals and notebooks."""

import html
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple


class Table(NamedTuple):
    title: str
    columns: dict[str, Sequence[str]]
    notes: Sequence[str] = ()

    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.columns.values(), strict=True))

    def text(self) -> str:
        rows = [tuple(self.columns), *self.rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

        body = line("th", list(self.columns)) + "".join(line("td", row) for row in self.rows())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<p><b>{html.escape(self.title)}</b></p><table>{body}</table>{notes}"


class Tabular:
    """A result that prints as a table."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def fixed(value: Any, digits: int = 6) -> str:
    """A real or complex number, without the sign or imaginary part that only rounding gave it."""
    number = complex(value)
    imaginary = round(number.imag, digits)
    return f"{number.real:z.{digits}f}" + (f"{imaginary:+.{digits}f}i" if imaginary else "")


def significant(value: Any) -> str:
    number = complex(value)
    if abs(number.imag) <= 1e-10 * abs(number):
        return f"{number.real:#.11g}"
    return f"{number.real:.6g}{number.imag:+.6g}i"


@contextmanager
def progress_bar(label: str, shown: bool) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of (done, total) that draws a bar on standard error."""
    if not shown:
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, speed_estimate_period=3600
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
