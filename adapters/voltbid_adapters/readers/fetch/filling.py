"""Filling a site's price folders with the intervals that they lack."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from fnmatch import fnmatch
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from voltbid import Flags, InputError, Market, MarketClock, VoltbidError, csv_bytes, write_files
from voltbid.cli import progress, warn
from voltbid.data import DataSource, NothingToReadError, Reading, read_prices
from voltbid_adapters.readers.fetch.download import MISREADS, ServiceError, download
from voltbid_adapters.readers.fetch.feeds import FEEDS, Prices, Publisher, Run, Stretch
from voltbid_adapters.readers.prices_command import DECIMALS

_FIRST_WAIT_S, _LONGEST_WAIT_S = 600, 6 * 3600
MEMORY_FILE = ".fetch.json"
_FEED_OF_MARKET = {"germany": "entsoe", "nem": "openelectricity", "nordpool": "entsoe"}
_ONLY_LOCATION = {"germany": "DE-LU"}
# A feed that fails this often is down, and each request may wait for minutes.
_FAILURES_IN_A_ROW = 3
# These would change the meaning of the files written here.
_CLASHING_KEYS = ("scale", "decimal", "time_column", "location_column")


class Hole(NamedTuple):
    start: int
    end: int
    tries: int
    tried_at: int

    @property
    def due_at(self) -> int:
        """The second try comes at once, and each wait after it is twice the last."""
        wait_s = _FIRST_WAIT_S << max(self.tries - 2, 0)
        return self.tried_at + min(wait_s, _LONGEST_WAIT_S) * (self.tries > 1)


def _folder_of(source: DataSource) -> Path | None:
    """Where to write, so that the entry reads it. None if the entry names a file."""
    path = source.path
    if path.is_dir():
        return path
    if "*" not in str(path):
        return None if path.exists() or path.suffix else path
    is_ours = "*" not in str(path.parent) and fnmatch(_file_name(date.min), path.name)
    return path.parent if is_ours or (path.name == "**") else None


class Filler:
    """One folder and its feed. A hidden file keeps what the next fetch needs to ask for less."""

    def __init__(self, source: DataSource, folder: Path, feed: Publisher, now: int) -> None:
        for key in sorted(source.options.keys() & _CLASHING_KEYS):
            raise InputError(
                f"{source.path}: {key} would also apply to fetched files. Remove it, or set "
                "fetch = false in this entry."
            )
        self.folder, self.feed, self.added = folder, feed, 0
        self._source, self._now = source, now
        self._starts = self._ends = np.zeros(0, dtype=np.int64)
        with suppress(NothingToReadError):
            if folder.is_dir():
                held = self._read(MISREADS)
                self._hold(held, ~np.isnan(held.columns["price"]))
        self._holes: list[Hole] = []
        with suppress(OSError, ValueError, TypeError, KeyError):  # Losing it costs a few requests.
            memory = json.loads((folder / MEMORY_FILE).read_bytes())
            self._holes, feed.last_run = (
                [*map(Hole._make, memory["holes"])],
                Run(*memory["last_run"]),
            )

    def requests(self, days: Iterable[date]) -> list[list[Stretch]]:
        """What is missing and due, in the batches that the feed takes."""
        batches = defaultdict(list)
        for day in days:
            for missing in self._missing(self._whole(day)):
                for stretch in self._due(missing):
                    batches[self.feed.batch_of(day, stretch)].append(stretch)
        return list(batches.values())

    def fill(self, batch: Sequence[Stretch]) -> None:
        feed, column = self.feed, self._source.column
        asked = Stretch(batch[0].start, batch[-1].end)
        try:
            reading = download(feed, asked, column)
        except ServiceError:
            self._remember({stretch: self._halves(stretch) for stretch in batch})
            raise
        for day in dict.fromkeys(feed.clock.day_of(stretch.start) for stretch in batch):
            if reading is not None and (rows := self._new_rows(reading, day)).any():
                _append(self.folder, day, reading, rows, feed, column)
                self._hold(reading, rows)
                self.added += int(rows.sum())
        # What runs on into the future is only waiting to be published.
        self._remember({s: [m for m in self._missing(s) if m.end <= self._now] for s in batch})

    def lacking(self, days: Iterable[date]) -> list[date]:
        return [day for day in days if self._missing(self._whole(day))]

    def doubts(self, silence: Collection[str]) -> Sequence[str]:
        """As a site will see the folder, so that a stuck feed or a placeholder shows at once."""
        try:
            return self._read(silence).provenance.warnings
        except InputError as misread:
            return [str(misread)]

    def _read(self, silence: Collection[str]) -> Reading:
        source, location = self._source, self.feed.location or None
        column = source.column or ("regulation_up" if self.feed.is_reserve else None)
        return read_prices(source.path, silence, location=location, column=column, **source.options)

    def _hold(self, reading: Reading, rows: Flags) -> None:
        # No two rows overlap, so their starts and ends sort alike.
        self._starts = np.sort(np.append(self._starts, reading.starts[rows]), kind="stable")
        self._ends = np.sort(np.append(self._ends, reading.ends[rows]), kind="stable")

    def _whole(self, day: date) -> Stretch:
        return Stretch(*self.feed.clock.day_ahead_intervals(day).bounds)

    def _missing(self, within: Stretch) -> list[Stretch]:
        start, end = within
        rows = slice(self._ends.searchsorted(start, "right"), self._starts.searchsorted(end))
        starts, ends = [start, *self._ends[rows].tolist()], [*self._starts[rows].tolist(), end]
        return [Stretch(a, b) for a, b in zip(starts, ends, strict=True) if a < b]

    def _new_rows(self, reading: Reading, day: date) -> Flags:
        whole = self._whole(day)
        overlapping = np.searchsorted(self._starts, reading.ends) - np.searchsorted(
            self._ends, reading.starts, "right"
        )
        has_value = ~np.all([np.isnan(each) for each in reading.columns.values()], axis=0)
        on_day = (reading.starts >= whole.start) & (reading.starts < whole.end)
        return np.asarray(on_day & has_value & (overlapping == 0))

    def _due(self, missing: Stretch) -> Iterator[Stretch]:
        """Its parts that may be asked for, apart, so that an old hole holds up nothing new."""
        inner = {t for hole in self._holes for t in hole[:2] if missing.start < t < missing.end}
        for stretch in map(Stretch._make, pairwise(sorted({*missing, *inner}))):
            hole = self._hole_over(stretch)
            if not (hole and hole.tried_at <= self._now < hole.due_at):
                yield stretch

    def _hole_over(self, stretch: Stretch) -> Hole | None:
        return next((h for h in self._holes if h.start <= stretch.start < h.end), None)

    def _halves(self, failed: Stretch) -> list[Stretch]:
        """Of its past. One bad file then comes to spoil no more than its own intervals."""
        step_s = self.feed.clock.real_time_step_s
        end = min(failed.end, self._now // step_s * step_s)
        middle = max((failed.start + end) // 2 // step_s * step_s, failed.start)
        return [Stretch(failed.start, middle), Stretch(middle, end)]

    def _remember(self, left: Mapping[Stretch, list[Stretch]]) -> None:
        for asked, parts in left.items():
            tries = hole.tries + 1 if (hole := self._hole_over(asked)) else 1
            self._holes = [h for h in self._holes if h.end <= asked.start or h.start >= asked.end]
            self._holes += [
                Hole(*each, tries, self._now) for each in parts if each.start < each.end
            ]
        holes = [hole for hole in self._holes if self._missing(Stretch(*hole[:2]))]
        if holes or self.feed.last_run.url or (self.folder / MEMORY_FILE).exists():
            memory = {"holes": holes, "last_run": self.feed.last_run}
            write_files(self.folder, {MEMORY_FILE: json.dumps(memory).encode()})


def fill_all(
    fillers: list[Filler], days: list[date], clock: MarketClock, now: int
) -> list[VoltbidError]:
    """Newest first and real time first, since the next bid waits for those. Gives the failures."""
    today = clock.day_of(now)
    latest = today + timedelta(now >= clock.day_ahead_gate(today + timedelta(1)).at)
    requests = [
        (filler, batch)
        for filler in fillers
        for batch in filler.requests(
            day for day in days if day <= (today if filler.feed.is_real_time else latest)
        )
    ]
    requests.sort(
        key=lambda request: (
            min(clock.day_of(request[1][-1].start), today),
            request[0].feed.is_real_time,
            request[1][-1].start,
        ),
        reverse=True,
    )
    failures, in_a_row = {}, dict.fromkeys(fillers, 0)
    with progress(len(requests)) as step:
        for filler, batch in requests:
            try:
                if in_a_row[filler] < _FAILURES_IN_A_ROW:
                    filler.fill(batch)
                    in_a_row[filler] = 0
            except VoltbidError as failure:
                failures[str(failure)] = failure
                in_a_row[filler] += 1
            step(filler.feed.prices)
    return list(failures.values())


def plan_fillers(market: Market, now: int) -> list[Filler]:
    """Everything that can be checked before the first request."""
    site, plan = market.site, []
    for prices in get_args(Prices):
        source = getattr(site.data, prices)
        if source is None or source.fetch is False:
            continue
        folder = _folder_of(source)
        if folder is None:
            warn(f"data.{prices} names files, not a folder, so it is left as it is.")
        elif feed := _feed(market, prices, source, market.clock.day_of(now)):
            plan.append(Filler(source, folder, feed, now))
    if not plan:
        raise InputError(
            f"{site.path} has no price folder to fill. Name one, as in "
            'day_ahead_prices = "prices/day-ahead".'
        )
    if len({filler.folder.resolve() for filler in plan}) < len(plan):
        raise InputError(f"{site.path}: two kinds of prices share a folder. Give each its own.")
    return plan


def _feed(market: Market, prices: Prices, source: DataSource, today: date) -> Publisher | None:
    site = market.site
    usual = _FEED_OF_MARKET.get(site.market.name, site.market.name)
    name = source.fetch if isinstance(source.fetch, str) else usual
    if name not in FEEDS:
        raise InputError(
            f"{site.path}: there is no feed {name!r} for data.{prices}. "
            f"Set fetch in that entry to false, or to one of {', '.join(FEEDS)}."
        )
    if prices not in FEEDS[name].offers:
        warn(f"data.{prices} is left as it is: {name} has no feed for it.")
        return None
    location = source.location or market.rules.location or _ONLY_LOCATION.get(site.market.name)
    if not location and not prices.endswith("reserve_prices"):
        raise InputError(f"{site.path}: fetching needs a location. Set it in [market].")
    return FEEDS[name](prices, location or "", market.clock, today)


def _append(
    folder: Path, day: date, reading: Reading, rows: Flags, feed: Publisher, column: str | None
) -> None:
    """A day's file only grows, so no price that a bid has seen is ever changed."""
    edges = {"interval_start_utc": reading.starts, "interval_end_utc": reading.ends}
    table = pd.DataFrame({name: each.astype("datetime64[s]") for name, each in edges.items()})
    if feed.is_reserve:
        table = table.assign(**reading.columns)
    else:
        table["location"], table[column or "price"] = feed.location, reading.columns["price"]
    header, newline, lines = csv_bytes(table[rows], DECIMALS).partition(b"\n")
    header += newline
    path = folder / _file_name(day)
    before = path.read_bytes() if path.is_file() else header
    if not before.startswith(header):
        raise InputError(f"{path} has other columns than were fetched. Rename it, and fetch again.")
    write_files(folder, {path.name: before.rstrip(b"\n") + b"\n" + lines})


def _file_name(day: date) -> str:
    return f"fetched-{day}.csv"
