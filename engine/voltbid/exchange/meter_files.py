"""The meter file: what each resource really gave to the grid."""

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
from voltbid.exchange.day_tables import as_named, files_at, mw_in, names_in, times_in
from voltbid.exchange.feasibility import check_meter
from voltbid.intervals import Intervals, format_utc
from voltbid.market.awards import Awards
from voltbid.settings import suggest
from voltbid.site.model import Site
from voltbid.tables.document import read_table
from voltbid.tables.findings import silencing

# A meter also sees auxiliary load and overshoot. Beyond this share, the unit or the sign is wrong.
_MARGIN = 0.1


class _MeterRow(NamedTuple):
    start: int
    end: int | None
    mw: float
    place: str


def read_meter(
    path: Path, site: Site, intervals: Intervals, awards: Awards | None = None
) -> dict[str, Floats]:
    """Mean MW in each interval, for every storage and for whatever else the files name.

    Readings that cannot fit the store, or that run against ``awards``, are reported as findings.
    """
    rows: dict[str, list[_MeterRow]] = defaultdict(list, {s.name: [] for s in site.storage})
    for file in files_at(path):
        for resource, row in _rows(file, site, intervals):
            rows[resource].append(row)
    mw = {resource: _on_grid(own, intervals) for resource, own in rows.items()}
    for resource, values in mw.items():
        if (missing := intervals.starts[np.isnan(values)]).size:
            raise InputError(
                f"{path}: {resource} has no reading for {missing.size} intervals, first at "
                f"{format_utc(int(missing[0]))}. Add them, or give longer rows an interval_end_utc."
            )
    with silencing(site.checks.silence):
        for storage in site.storage_as_built:
            own = sorted(rows[storage.name], key=lambda row: row.start)
            at = np.searchsorted([row.start for row in own], intervals.starts, "right") - 1
            check_meter(storage, mw[storage.name], intervals, [own[i].place for i in at], awards)
    return mw


def _rows(path: Path, site: Site, day: Intervals) -> Iterator[tuple[str, _MeterRow]]:
    table = read_table(path)
    starts = times_in(table, "interval_start_utc", day)
    ends: Sequence[int | None] = [None] * len(table)
    if table.find("interval_end_utc"):
        ends = times_in(table, "interval_end_utc", day)
    if table.find("resource") or len(site.resource_names) > 1:
        resources = names_in(table, "resource")
    else:
        resources = list(site.resource_names) * len(table)
    cells = zip(resources, starts, ends, mw_in(table), table.lines, strict=True)
    for resource, start, end, mw, line in cells:
        if start < day.end and (end or start + 1) > day.start:
            row = _MeterRow(start, end, mw, f"{table.place}, line {line}")
            resource = as_named(resource, site.resource_names)
            _check(row, resource, site)
            yield resource, row


def _check(row: _MeterRow, resource: str, site: Site) -> None:
    if resource not in site.resource_names:
        cure = suggest(resource, site.resource_names)
        raise InputError(f"{row.place}: {site.path} has no resource {resource!r}. {cure}")
    if row.end is not None and row.end <= row.start:
        raise InputError(f"{row.place} does not end after it starts. Correct its times.")
    low_mw, high_mw = rating_mw(site, resource, as_built=True)
    margin_mw = _MARGIN * high_mw
    if not low_mw - margin_mw <= row.mw <= high_mw + margin_mw:
        raise InputError(
            f"{row.place}: {row.mw:g} MW is far outside {resource}'s {low_mw:g} to {high_mw:g} MW. "
            "Give MW, positive to the grid."
        )


def _on_grid(rows: list[_MeterRow], intervals: Intervals) -> Floats:
    if not rows:
        return np.full(intervals.size, np.nan)
    rows = sorted({row[:3]: row for row in rows}.values(), key=lambda row: row.start)
    steps_s = [b.start - a.start for a, b in pairwise(rows) if b.start > a.start]
    usual_s = min([intervals.step_s, *steps_s])
    ends = [row.end or row.start + usual_s for row in rows]
    for (earlier, later), end in zip(pairwise(rows), ends, strict=False):
        if later.start < end:
            raise InputError(f"{later.place} overlaps {earlier.place}. Remove the wrong row.")
    starts, mw = np.array([row.start for row in rows]), np.array([row.mw for row in rows])
    return onto_grid(starts, np.array(ends), mw, intervals)
