"""Printing. Nothing here reads markup, so users' text stays text."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voltbid.formatting import grid, text_columns
from voltbid.formatting import money as money
from voltbid.formatting import percent as percent

if TYPE_CHECKING:
    import pandas as pd

_PIPE_WIDTH = 200


def say(text: str = "") -> None:
    """Print ``text`` as a line on standard output."""
    print(text, flush=True)


def warn(text: str) -> None:
    """Print ``text`` as a warning on standard error."""
    complain(f"Warning: {text}")


def complain(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def say_written(paths: Iterable[Path]) -> None:
    """Tell the user that the files at ``paths`` were written."""
    say(f"Wrote {', '.join(map(str, paths))}")


def outlive_readers() -> None:
    """Let anything print after its reader has left, as ``head`` does, so that files are written."""
    for name in ("stdout", "stderr"):
        if stream := getattr(sys, name):
            raw = io.BufferedWriter(_Unread(stream.fileno(), "w", closefd=False))
            text = io.TextIOWrapper(raw, stream.encoding, "backslashreplace", line_buffering=True)
            setattr(sys, name, text)


class _Unread(io.FileIO):
    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError:
            return len(content)


def show_frame(table: "pd.DataFrame", labels: int = 0) -> None:
    """Print ``table`` as a report shows it. Its first ``labels`` columns are set left."""
    rows = grid(table)
    show_table(rows[0], rows[1:], labels or text_columns(rows))


def write_and_show(result: Any, out: Path) -> None:
    """``write`` a result, and print its ``sections``' figures and tables. Points are warnings."""
    paths = result.write(out)
    # The answer comes last, where it stays on the screen.
    for section in sorted(result.sections(), key=lambda section: bool(section.figures)):
        if section.figures or section.table is not None:
            say(section.heading)
            for label, figure in section.figures.items():
                say(f"  {label}: {figure}")
        if section.table is not None:
            show_frame(section.table)
        for point in section.points:
            warn(point)
    say_written(paths)


def show_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1
) -> None:
    """Print a table on standard output.

    Args:
        headers: The title of each column.
        rows: The cells, already formatted as text.
        text_columns: How many of the first columns are set left. The rest hold figures, and are set
            right.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, header in enumerate(headers):
        table.add_column(
            header, justify="left" if index < text_columns else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*row)
    width = None if sys.stdout and sys.stdout.isatty() else _PIPE_WIDTH
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    with console.capture() as drawn:
        console.print(table)
    say(drawn.get().removesuffix("\n"))


@contextmanager
def progress(total: int) -> Iterator[Callable[[str], None]]:
    """Show a progress bar while the block runs, if standard error is a terminal.

    Args:
        total: The number of steps.

    Yields:
        A function to call after each step, with a label for the bar.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn()
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda label: bar.update(task, advance=1, description=label)
