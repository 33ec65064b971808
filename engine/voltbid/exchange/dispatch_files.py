"""The dispatch file: the set points and reserve awards that the operator really gave."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.readers.joining import onto_grid
from voltbid.errors import InputError
from voltbid.exchange.award_rows import rating_mw
from voltbid.exchange.day_tables import as_named, files_at, names_in, numbers_in, times_in
from voltbid.intervals import Intervals, format_utc
from voltbid.settings import suggest
from voltbid.site.model import Site
from voltbid.tables.document import read_table

SET_POINT = "set_point_mw"
_TOLERANCE_MW = 0.1
_LONGEST_RUN_S = 900


class _Run(NamedTuple):
    start: int
    end: int | None
    mw: float
    place: str


def read_dispatch(
    path: Path, site: Site, products: Sequence[str], runs: Intervals
) -> dict[tuple[str, str], Floats]:
    """By storage and column, the mean MW in each of ``runs``. Files may hold none of the columns.

    The columns are ``set_point_mw``, and one for each of ``products`` that was awarded. A row
    without an end lasts until the next, if that is no more than a quarter of an hour away.
    """
    rows: dict[tuple[str, str], list[_Run]] = defaultdict(list)
    for file in files_at(path):
        for key, row in _rows(file, site, (SET_POINT, *products), runs):
            rows[key].append(row)
    columns = dict.fromkeys(column for _, column in rows)
    mw = {(s.name, c): _on_grid(rows[s.name, c], runs) for s in site.storage for c in columns}
    for (name, column), values in mw.items():
        if (missing := runs.starts[np.isnan(values)]).size:
            raise InputError(
                f"{path}: {name} has no {column} for {missing.size} intervals, first at "
                f"{format_utc(int(missing[0]))}. Add them, or give longer rows an interval_end_utc."
            )
    return mw


def _rows(
    path: Path, site: Site, columns: Sequence[str], day: Intervals
) -> Iterator[tuple[tuple[str, str], _Run]]:
    table = read_table(path)
    if not (columns := [column for column in columns if table.find(column)]):
        return
    starts = times_in(table, "interval_start_utc", day)
    ends: Sequence[int | None] = [None] * len(table)
    if table.find("interval_end_utc"):
        ends = times_in(table, "interval_end_utc", day)
    names = [site.resource_names[0]] * len(table)
    if table.find("resource") or len(site.resource_names) > 1:
        names = [as_named(name, site.resource_names) for name in names_in(table, "resource")]
    storages = {storage.name for storage in site.storage}
    for column in columns:
        cells = zip(
            names, starts, ends, numbers_in(table, column).tolist(), table.lines, strict=True
        )
        for name, start, end, mw, line in cells:
            row = _Run(start, end, mw, f"{table.place}, line {line}")
            if name not in site.resource_names:
                cure = suggest(name, site.resource_names)
                raise InputError(f"{row.place}: {site.path} has no resource {name!r}. {cure}")
            if name in storages and start < day.end and (end or start + _LONGEST_RUN_S) > day.start:
                _check(row, name, column, site)
                yield (name, column), row


def _check(row: _Run, name: str, column: str, site: Site) -> None:
    if row.end is not None and row.end <= row.start:
        raise InputError(f"{row.place} does not end after it starts. Correct its times.")
    low_mw, high_mw = rating_mw(site, name, is_change=column != SET_POINT, as_built=True)
    low_mw = low_mw if column == SET_POINT else 0.0
    if not low_mw - _TOLERANCE_MW <= row.mw <= high_mw + _TOLERANCE_MW:
        raise InputError(
            f"{row.place}: {column} is not a number from {low_mw:g} to {high_mw:g}. "
            "Give MW, and 0 for nothing."
        )


def _on_grid(rows: list[_Run], runs: Intervals) -> Floats:
    if not rows:
        return np.full(runs.size, np.nan)
    rows = sorted({row[:3]: row for row in rows}.values(), key=lambda row: row.start)
    for earlier, later in pairwise(rows):
        if later.start < (earlier.end or earlier.start + 1):
            raise InputError(f"{later.place} overlaps {earlier.place}. Remove the wrong row.")
    starts = np.array([row.start for row in rows])
    latest = np.minimum(np.append(starts[1:], runs.end), starts + _LONGEST_RUN_S)
    ends = np.array([row.end or end for row, end in zip(rows, latest, strict=True)])
    return onto_grid(starts, ends, np.array([row.mw for row in rows]), runs)
