"""What really happened: the meter file's MW, and the dispatch file's set points and reserves."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.readers.joining import merge, onto_grid
from voltbid.data.readers.reading import Provenance, Reading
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
    parts: dict[str, list[Reading]] = defaultdict(list, {s.name: [] for s in site.storage})
    for table in map(read, files_at(path)):
        for name, rows in _by_resource(table, "mw", site, intervals):
            (low_mw, high_mw), values = rating_mw(site, name, as_built=True), rows.columns["mw"]
            is_far = (values < low_mw - _MARGIN * high_mw) | (values > (1 + _MARGIN) * high_mw)
            for row in np.flatnonzero(is_far)[:1]:
                raise InputError(
                    f"{rows.place_of(row)}: {values[row]:g} MW is far outside {name}'s {low_mw:g} "
                    f"to {high_mw:g} MW. Give MW, positive to the grid."
                )
            parts[name].append(rows)
    mw, readings = {}, {name: merge(own, last=False) for name, own in parts.items()}
    for name, rows in readings.items():
        step_s = int(np.diff(rows.starts).min(initial=intervals.step_s))
        mw[name] = _on_grid(rows, intervals, step_s, f"{path}: {name} has no reading")
    with silencing(site.checks.silence):
        for storage in site.storage_as_built:
            rows = readings[storage.name]
            at = np.searchsorted(rows.starts, intervals.starts, "right") - 1
            check_meter(storage, mw[storage.name], intervals, [*map(rows.place_of, at)], awards)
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
    parts: dict[tuple[str, str], list[Reading]] = defaultdict(list)
    storages, longest_s = [s.name for s in site.storage], max(_LONGEST_RUN_S, runs.step_s)
    for table in map(read, files_at(path)):
        for column in filter(table.find, (SET_POINT, *products, *stages)):
            for name, rows in _by_resource(table, column, site, runs, longest_s):
                if name in storages:
                    _check_dispatched(rows, name, column, site, is_reserve=column in products)
                    parts[name, column].append(rows)
    return {
        (name, column): _on_grid(
            merge(parts[name, column], False), runs, longest_s, f"{path}: {name} has no {column}"
        )
        for name, column in product(storages, dict.fromkeys(column for _, column in parts))
    }


def _check_dispatched(rows: Reading, name: str, column: str, site: Site, is_reserve: bool) -> None:
    low_mw, high_mw = rating_mw(site, name, is_change=is_reserve, as_built=True)
    low_mw, mw = 0.0 if is_reserve else low_mw, rows.columns[column]
    for row in np.flatnonzero(~(np.abs(mw - mw.clip(low_mw, high_mw)) <= _TOLERANCE_MW))[:1]:
        raise InputError(
            f"{rows.place_of(row)}: {column} is not a number from {low_mw:g} to {high_mw:g}. "
            "Give MW, and 0 for nothing."
        )


def _by_resource(
    table: Table, column: str, site: Site, day: Intervals, reach_s: int = 1
) -> Iterator[tuple[str, Reading]]:
    """The rows that touch ``day``. One without an end has ``reach_s``, and ends as it starts."""
    ends = starts = np.array(times_in(table, "interval_start_utc", day), dtype=np.int64)
    if has_ends := table.find("interval_end_utc"):
        ends = np.array(times_in(table, has_ends, day), dtype=np.int64)
    names = list(site.resource_names) * len(table)
    if table.find("resource") or len(site.resource_names) > 1:
        names = names_in(table, "resource")
    values = mw_in(table) if column == "mw" else numbers_in(table, column)
    whole = Reading(starts, ends, {column: values}, Provenance(table.place, lines=table.lines))
    touches = (starts < day.end) & ((ends if has_ends else starts + reach_s) > day.start)
    for row in np.flatnonzero(touches & (ends <= starts))[:1] if has_ends else ():
        raise InputError(f"{whole.place_of(row)} does not end after it starts. Correct its times.")
    written = np.array(names, dtype=object)
    for text in dict.fromkeys(written[touches]):
        rows = whole.where(touches & (written == text))
        if (name := as_named(text, site.resource_names)) not in site.resource_names:
            cure = suggest(name, site.resource_names)
            raise InputError(f"{rows.place_of(0)}: {site.path} has no resource {name!r}. {cure}")
        yield name, rows


def _on_grid(rows: Reading, grid: Intervals, longest_s: int, lacking: str) -> Floats:
    """A row without an end lasts until the next, or ``longest_s``. ``lacking`` tells of a gap."""
    starts, mw = rows.starts, np.full(grid.size, np.nan)
    for values in rows.columns.values():
        latest = np.minimum(np.append(starts[1:], grid.end), starts + longest_s)
        mw = onto_grid(starts, np.where(rows.ends > starts, rows.ends, latest), values, grid)
    if (missing := grid.starts[np.isnan(mw)]).size:
        raise InputError(
            f"{lacking} for {missing.size} intervals, first at {format_utc(int(missing[0]))}. "
            "Add them, or give longer rows an interval_end_utc."
        )
    return mw
