"""Filling one price folder with the intervals that it lacks."""

import csv
import io
from collections.abc import Callable, Sequence
from datetime import date
from fnmatch import fnmatch
from itertools import groupby
from pathlib import Path

import numpy as np

from voltbid import Flags, InputError, Ints, format_utc, safe_csv_text, write_files
from voltbid.cli import warn
from voltbid.data import DataSource, NothingToReadError, Reading, read_prices
from voltbid_adapters.readers.fetch.download import MISREADS, download
from voltbid_adapters.readers.fetch.feeds import Publisher
from voltbid_adapters.readers.tidy import priced_rows, rounded

# These would change the meaning of the files written here.
_CLASHING_KEYS = ("scale", "decimal", "time_column", "location_column")


def folder_of(source: DataSource) -> Path | None:
    """Where to write, so that the entry reads it. None if the entry names a file."""
    path = source.path
    if path.is_dir():
        return path
    if "*" not in str(path):
        return None if path.exists() or path.suffix else path
    is_ours = "*" not in str(path.parent) and fnmatch(_file_name(date.min), path.name)
    return path.parent if is_ours or (path.name == "**") else None


def fill(
    source: DataSource,
    folder: Path,
    feed: Publisher,
    days: Sequence[date],
    step: Callable[[str], None],
) -> tuple[int, list[date]]:
    """How many intervals were added, and which days are still not whole."""
    for key in sorted(source.options.keys() & _CLASHING_KEYS):
        raise InputError(
            f"{source.path}: {key} would also apply to fetched files. Remove it, or set "
            "fetch = false in this entry."
        )
    held = _Held(source, folder, feed)
    added = 0
    for _, group in groupby(held.lacking(days), feed.batch_of):
        batch = list(group)
        reading = download(feed, batch[0], batch[-1], source.column)
        for day in batch:
            if reading is not None:
                rows = held.new_rows(reading, day)
                _append(folder, day, reading, rows, feed, source.column)
                held.add(reading.starts[rows], reading.ends[rows])
                added += int(rows.sum())
            step(str(day))
    if added:  # As a site will see them, so that a stuck feed or a placeholder shows at once.
        for warning in _Held(source, folder, feed).warnings:
            warn(warning)
    return added, held.lacking(days)


class _Held:
    """The stretches of time for which a folder has values."""

    def __init__(self, source: DataSource, folder: Path, feed: Publisher) -> None:
        self._clock = feed.clock
        self._starts = self._ends = np.zeros(0, dtype=np.int64)
        self.warnings: Sequence[str] = ()
        column = source.column or ("regulation_up" if feed.is_reserve else None)
        try:
            if folder.is_dir():
                location = feed.location or None
                reading = read_prices(
                    source.path, MISREADS, location=location, column=column, **source.options
                )
                self.warnings = reading.provenance.warnings
                priced = priced_rows(reading)
                self.add(priced.starts, priced.ends)
        except NothingToReadError:
            pass

    def add(self, starts: Ints, ends: Ints) -> None:
        # No two stretches overlap, so their starts and ends sort alike.
        self._starts = np.sort(np.append(self._starts, starts), kind="stable")
        self._ends = np.sort(np.append(self._ends, ends), kind="stable")

    def lacking(self, days: Sequence[date]) -> list[date]:
        return [day for day in days if not self._is_whole(day)]

    def new_rows(self, reading: Reading, day: date) -> Flags:
        whole = self._clock.day_ahead_intervals(day)
        overlapping = np.searchsorted(self._starts, reading.ends) - np.searchsorted(
            self._ends, reading.starts, "right"
        )
        has_value = ~np.all([np.isnan(each) for each in reading.columns.values()], axis=0)
        on_day = (reading.starts >= whole.start) & (reading.starts < whole.end)
        return np.asarray(on_day & has_value & (overlapping == 0))

    def _is_whole(self, day: date) -> bool:
        whole = self._clock.day_ahead_intervals(day)
        rows = slice(self._ends.searchsorted(whole.start), self._starts.searchsorted(whole.end))
        starts, ends = (np.clip(each[rows], *whole[:2]) for each in (self._starts, self._ends))
        return bool((ends - starts).sum() == whole.end - whole.start)


def _append(
    folder: Path, day: date, reading: Reading, rows: Flags, feed: Publisher, column: str | None
) -> None:
    """A day's file only grows, so no price that a bid has seen is ever changed."""
    if not rows.any():
        return
    columns = dict(reading.columns)
    places = {} if feed.is_reserve else {"location": safe_csv_text(feed.location)}
    if places:
        columns = {column or "price": columns["price"]}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["interval_start_utc", "interval_end_utc", *places, *columns])
    header = text.getvalue().encode()
    values = np.column_stack([rounded(each[rows]) for each in columns.values()]).tolist()
    for start, end, row in zip(reading.starts[rows], reading.ends[rows], values, strict=True):
        cells = ["" if np.isnan(value) else value for value in row]
        writer.writerow([format_utc(int(start)), format_utc(int(end)), *places.values(), *cells])
    path = folder / _file_name(day)
    before = path.read_bytes() if path.is_file() else header
    if not before.startswith(header):
        raise InputError(f"{path} has other columns than were fetched. Rename it, and fetch again.")
    lines = text.getvalue().encode().removeprefix(header)
    write_files(folder, {path.name: before.rstrip(b"\n") + b"\n" + lines})


def _file_name(day: date) -> str:
    return f"fetched-{day}.csv"
