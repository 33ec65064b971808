"""What really happened: the meter file's MW, and the dispatch file's set points and reserves."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.readers.joining import onto_grid
from voltbid.errors import InputError
from voltbid.exchange.award_rows import rating_mw
from voltbid.exchange.day_tables import as_named, files_at, mw_in, names_in, numbers_in, times_in
from voltbid.exchange.feasibility import check_meter
from voltbid.intervals import Intervals, format_utc
from voltbid.market.awards import Awards
from voltbid.settings import suggest
from voltbid.site.model import Site
from voltbid.tables.document import read_table
from voltbid.tables.findings import silencing
from voltbid.tables.table import Table

SET_POINT = "set_point_mw"
_TOLERANCE_MW = 0.1
_LONGEST_RUN_S = 900
# A meter also sees auxiliary load and overshoot. Beyond this share, the unit or the sign is wrong.
_MARGIN = 0.1


class _Row(NamedTuple):
    start: int
    end: int | None
    mw: float
    place: str


def read_meter(
    path: Path,
    site: Site,
    intervals: Intervals,
    awards: Awards | None = None,
    read: Callable[[Path], Table] = read_table,
) -> dict[str, Floats]:
    """Mean MW in each interval, for every storage and for whatever else the files name.

    Readings that cannot fit the store, or that run against ``awards``, are reported as findings.
    """
    rows: dict[str, list[_Row]] = defaultdict(list, {s.name: [] for s in site.storage})
    for file in files_at(path):
        for resource, row in _rows(read(file), "mw", site, intervals):
            low_mw, high_mw = rating_mw(site, resource, as_built=True)
            if not low_mw - _MARGIN * high_mw <= row.mw <= high_mw + _MARGIN * high_mw:
                raise InputError(
                    f"{row.place}: {row.mw:g} MW is far outside {resource}'s {low_mw:g} to "
                    f"{high_mw:g} MW. Give MW, positive to the grid."
                )
            rows[resource].append(row)
    mw = {}
    for resource, own in rows.items():
        step_s = np.diff(np.unique([row.start for row in own])).min(initial=intervals.step_s)
        mw[resource] = _on_grid(own, intervals, int(step_s), f"{path}: {resource} has no reading")
    with silencing(site.checks.silence):
        for storage in site.storage_as_built:
            own = sorted(rows[storage.name], key=lambda row: row.start)
            at = np.searchsorted([row.start for row in own], intervals.starts, "right") - 1
            check_meter(storage, mw[storage.name], intervals, [own[i].place for i in at], awards)
    return mw


def read_dispatch(
    path: Path,
    site: Site,
    products: Sequence[str],
    runs: Intervals,
    stages: Sequence[str] = (),
    read: Callable[[Path], Table] = read_table,
) -> dict[tuple[str, str], Floats]:
    """By storage and column, the mean MW in each of ``runs``. Files may hold none of the columns.

    The columns are ``set_point_mw``, and one for each of ``products`` that was awarded, and one for
    each of ``stages``. A row without an end lasts until the next, for a run at most.
    """
    rows: dict[tuple[str, str], list[_Row]] = defaultdict(list)
    storages = [storage.name for storage in site.storage]
    longest_s = max(_LONGEST_RUN_S, runs.step_s)
    for table in map(read, files_at(path)):
        for column in filter(table.find, (SET_POINT, *products, *stages)):
            for name, row in _rows(table, column, site, runs, longest_s):
                if name in storages:
                    _check_dispatched(row, name, column, site, is_reserve=column in products)
                    rows[name, column].append(row)
    return {
        (name, column): _on_grid(
            rows[name, column], runs, longest_s, f"{path}: {name} has no {column}"
        )
        for name, column in product(storages, dict.fromkeys(column for _, column in rows))
    }


def _check_dispatched(row: _Row, name: str, column: str, site: Site, is_reserve: bool) -> None:
    low_mw, high_mw = rating_mw(site, name, is_change=is_reserve, as_built=True)
    low_mw = 0.0 if is_reserve else low_mw
    if not low_mw - _TOLERANCE_MW <= row.mw <= high_mw + _TOLERANCE_MW:
        raise InputError(
            f"{row.place}: {column} is not a number from {low_mw:g} to {high_mw:g}. "
            "Give MW, and 0 for nothing."
        )


def _rows(
    table: Table, column: str, site: Site, day: Intervals, reach_s: int = 1
) -> Iterator[tuple[str, _Row]]:
    """Each row that touches ``day``, after its resource. One without an end has ``reach_s``."""
    starts = times_in(table, "interval_start_utc", day)
    ends: Sequence[int | None] = [None] * len(table)
    if table.find("interval_end_utc"):
        ends = times_in(table, "interval_end_utc", day)
    if table.find("resource") or len(site.resource_names) > 1:
        names = names_in(table, "resource")
    else:
        names = list(site.resource_names) * len(table)
    values = mw_in(table) if column == "mw" else numbers_in(table, column).tolist()
    for name, start, end, mw, line in zip(names, starts, ends, values, table.lines, strict=True):
        if start < day.end and (end or start + reach_s) > day.start:
            place, name = f"{table.place}, line {line}", as_named(name, site.resource_names)
            if name not in site.resource_names:
                cure = suggest(name, site.resource_names)
                raise InputError(f"{place}: {site.path} has no resource {name!r}. {cure}")
            if end is not None and end <= start:
                raise InputError(f"{place} does not end after it starts. Correct its times.")
            yield name, _Row(start, end, mw, place)


def _on_grid(rows: list[_Row], grid: Intervals, longest_s: int, lacking: str) -> Floats:
    """A row without an end lasts until the next, or ``longest_s``. ``lacking`` tells of a gap."""
    rows = sorted({row[:3]: row for row in rows}.values(), key=lambda row: row.start)
    for earlier, later in pairwise(rows):
        if later.start < (earlier.end or earlier.start + 1):
            raise InputError(f"{later.place} overlaps {earlier.place}. Remove the wrong row.")
    mw = np.full(grid.size, np.nan)
    if rows:
        starts = np.array([row.start for row in rows])
        latest = np.minimum(np.append(starts[1:], grid.end), starts + longest_s)
        ends = np.array([row.end or end for row, end in zip(rows, latest, strict=True)])
        mw = onto_grid(starts, ends, np.array([row.mw for row in rows]), grid)
    if (missing := grid.starts[np.isnan(mw)]).size:
        raise InputError(
            f"{lacking} for {missing.size} intervals, first at {format_utc(int(missing[0]))}. "
            "Add them, or give longer rows an interval_end_utc."
        )
    return mw
