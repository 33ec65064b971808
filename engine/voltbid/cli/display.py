"""Printing. Nothing here reads markup, so users' text stays text."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

_PIPE_WIDTH = 200


def say(text: str = "") -> None:
    """Print ``text`` as a line on standard output."""
    _print(text, sys.stdout)


def warn(text: str) -> None:
    """Print ``text`` as a warning on standard error."""
    complain(f"Warning: {text}")


def complain(text: str) -> None:
    _print(text, sys.stderr)


@contextmanager
def outliving_readers() -> Iterator[None]:
    """Let anything print after its reader has left, as ``head`` does, so that files are written."""
    out, err = (each and cast(TextIO, _Unread(each)) for each in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        try:
            yield
        finally:
            for stream in filter(None, (out, err)):
                stream.flush()


class _Unread:
    """A stream that carries on into nothing once its pipe is closed."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except BrokenPipeError:
            _discard(self._stream)
            return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except BrokenPipeError:
            _discard(self._stream)


def _discard(stream: TextIO) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _print(text: str, stream: TextIO | None) -> None:
    if stream is None:
        return
    try:
        print(text, file=stream, flush=True)
    except UnicodeEncodeError:
        _print(text.encode("ascii", "backslashreplace").decode(), stream)
    except OSError:  # Such as a terminal that has gone.
        _discard(stream)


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
