"""Reading the tables in which an operator reports on one day: awards, and meter readings."""

import io
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from voltbid.arrays import Floats
from voltbid.errors import InputError
from voltbid.intervals import Intervals
from voltbid.output import safe_csv_text
from voltbid.tables.table import Table
from voltbid.tables.text import is_clutter

_LARGEST_FILE_MB = 64


def files_at(path: Path) -> list[Path]:
    """The file itself, or a folder's files."""
    try:
        listed = [p for p in path.iterdir() if not is_clutter(p.name)] if path.is_dir() else [path]
        files = sorted(each for each in listed if not each.is_dir())
        for each in files:
            with each.open("rb") as file:
                size = file.seek(0, io.SEEK_END)
            if not 0 < size <= _LARGEST_FILE_MB * 2**20:
                fault = f"over {_LARGEST_FILE_MB} MB" if size else "empty"
                raise InputError(f"{each} is {fault}. Give the whole file of one day.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from error
    if not files:
        raise InputError(f"{path} holds no files. Put the day's there, or name a file.")
    return files


def times_in(table: Table, column: str, day: Intervals) -> list[int]:
    """Dates that could be day first or month first are read the way that falls on ``day``."""
    try:
        return list(table.times(column).tolist())
    except InputError as error:
        for day_first in (False, True):
            with suppress(InputError):
                times = table.times(column, day_first=day_first)
                if ((day.start <= times) & (times <= day.end)).any():
                    return list(times.tolist())
        raise _with_cure(error, "Set day_first", "Write dates as 2024-06-30.") from error


def numbers_in(table: Table, column: str) -> Floats:
    try:
        return table.numbers(column)
    except InputError as error:
        raise _with_cure(error, "Set decimal", "Add a fourth decimal, or drop the mark.") from error


def mw_in(table: Table) -> Floats:
    mw, column = numbers_in(table, "mw"), table.column("mw")
    if re.search(r"[kG]W|MWh", column.name, re.IGNORECASE) or column.matches("(?i).*MWh").any():
        raise InputError(f"{table.place}: column {column.name} is not in MW. Give mean MW.")
    column.check(np.isnan(mw), "Write a number: 0 for nothing.", "is no MW")
    return mw


def names_in(table: Table, column: str) -> list[str]:
    """Without the apostrophe that keeps a spreadsheet from running a name as a formula."""
    texts = table.texts(column)
    plain = {text: text[1:] if safe_csv_text(text[1:]) == text else text for text in {*texts}}
    return [plain[text] for text in texts]


def as_named(text: str, names: Iterable[str]) -> str:
    """The one of ``names`` that ``text`` is but for case and the forms of letters, if any."""
    alike = [name for name in names if _folded(name) == _folded(text)]
    return alike[0] if len(alike) == 1 else text


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def _with_cure(error: InputError, setting: str, cure: str) -> InputError:
    """These files have no data entry in which to set what a price file could."""
    problem, found, _ = str(error).partition(setting)
    return InputError(problem + cure if found else problem)
