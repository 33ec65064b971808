"""The data that sites share, kept up to date as files arrive."""

import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from voltbid.daemon.files.inbox import Stamp, is_unfinished, quiet_stamp, stamp_of
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state.codec import sha256
from voltbid.data.assembly import Entry
from voltbid.data.history import History
from voltbid.data.outages import Notice
from voltbid.data.readers.loading import join_readings, read_file
from voltbid.data.readers.misreads import MisreadError
from voltbid.data.readers.reading import Reading
from voltbid.data.series import Series
from voltbid.desk import Desk, site_entries
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import DAY_S, MINUTE_S, format_utc
from voltbid.market.rules import MarketRules
from voltbid.plugins.registry import Registry
from voltbid.tables.findings import DataFinding

# How far ahead of the clock a row may begin, by when its kind is published.
_HORIZON_S = {"interval end": 2 * MINUTE_S, "results": 3 * DAY_S}


class DataFile(NamedTuple):
    reading: Reading
    sha256: str
    real_path: str
    modified_ns: int


class _Seen(NamedTuple):
    stamp: Stamp
    good: DataFile | None
    """The last content that could be used."""
    error: str | None = None


class Stray(NamedTuple):
    """Rows that lie in the future, apart from the rest."""

    without: Reading
    due_at: float
    """When the first of them is no longer in the future."""
    problem: Problem


def stray_rows(entry: Entry, reading: Reading, now: float) -> Stray | None:
    """Rows that run on into the future without a gap are only hidden until they are due."""
    if (horizon_s := _HORIZON_S.get(entry.publication)) is None:
        return None
    starts, ends = reading.starts, reading.ends
    strays = np.flatnonzero((starts[1:] > ends[:-1]) & (starts[1:] > now + horizon_s))
    if not strays.size:
        return None
    kept = int(strays[0]) + 1
    columns = {name: values[:kept] for name, values in reading.columns.items()}
    text = (
        f"{entry.source.path} has rows from {format_utc(int(starts[kept]))}, which is still to "
        "come. They are ignored. Correct their dates, or remove them."
    )
    return Stray(
        replace(reading, starts=starts[:kept], ends=ends[:kept], columns=columns),
        int(starts[kept]) - horizon_s,
        Problem("future-data", str(entry.source.path), text),
    )


# The sites of a feed all ask at the same instant.
_REUSE_S = 1.0
_OF_THE_SITE = ("rating", "bid-step")
_Key: TypeAlias = tuple[Entry, Path]
_Selection: TypeAlias = dict[_Key, DataFile]


class CorrectedValue(NamedTuple):
    series: str
    interval_start: int
    old: float
    new: float


class Snapshot(NamedTuple):
    history: History
    rules: MarketRules
    hashes: dict[str, str]
    """Of the files behind the history, by path."""
    revision: int
    """How many times past values have changed."""
    outages: tuple[Notice, ...] = ()
    """One site's. They are kept apart from ``history``, which all the feed's sites share."""
    findings: tuple[DataFinding, ...] = ()
    """The doubts about its files."""
    replaced: tuple[CorrectedValue, ...] = ()
    """The values that a later file has replaced, whenever it came."""

    @property
    def site_history(self) -> History:
        return self.history.with_outages(self.outages)

    @property
    def past(self) -> object:
        """Changes whenever a settled day may have."""
        return self.revision, self.outages, self.replaced


def feed_name(market: Market) -> str:
    """The same for sites that have the same history."""
    site = market.site
    entries = [
        entry._replace(source=entry.source.model_copy(update={"path": entry.source.path.resolve()}))
        for entry in site_entries(market)
    ]
    owner = None if type(market).own_series is Market.own_series else site.name
    recipe = (site.market, market.rules, entries, site.daemon.quiet_s, site.checks, owner)
    return sha256(repr(recipe).encode())[:16]


class Feed:
    """Only changed files are read again. A bad one is reported, and what was good stays in use."""

    def __init__(self, market: Market, registry: Registry, now: Callable[[], float] | None) -> None:
        """``now`` is None in a replay, which reads its files once and refuses a bad one."""
        self.name, self.clock, self._site = feed_name(market), market.clock, market.site
        self.problems: list[Problem] = []
        self._registry, self._now, self._quiet_s = registry, now, market.site.daemon.quiet_s
        self._readers = [reader() for reader in registry.load_all("price_readers").values()]
        self._seen: dict[Entry, dict[Path, _Seen]] = {entry: {} for entry in site_entries(market)}
        self._lock = threading.Lock()
        self._used: _Selection = {}
        self._joined: dict[Entry, tuple[list[str], Reading]] = {}
        self._snapshot: Snapshot | None = None
        self._strays: list[Stray] = []
        self._set_aside: list[Problem] = []
        self._warnings: set[str] = set()
        self._looked_at = 0.0

    def latest(self) -> Snapshot:
        """Raises ``InputError`` only while there has never been a usable history."""
        with self._lock:
            is_due = time.monotonic() - self._looked_at >= min(_REUSE_S, self._quiet_s)
            if self._snapshot is None or (is_due and self._now):
                self._refresh()
                self._looked_at = time.monotonic()
            assert self._snapshot is not None
            return self._snapshot

    def _refresh(self) -> None:
        problems = []
        offered: _Selection = {}
        for entry in self._seen:
            try:
                files = self._look(entry)
            except (InputError, OSError) as error:
                if self._snapshot is None:
                    raise
                problems.append(Problem("bad-file", str(entry.source.path), str(error)))
                files = {path: file for (own, path), file in self._used.items() if own is entry}
            offered |= {(entry, path): file for path, file in files.items()}
        has_come_due = self._now and any(each.due_at <= self._now() for each in self._strays)
        if has_come_due or _digests(offered) != _digests(self._used):
            try:
                self._take_up(offered)
            except Exception as error:
                if self._snapshot is None:
                    raise
                problems.append(Problem("bad-file", "history", _reason(error)))
        seen = (each for own in self._seen.values() for each in own.items())
        problems += [
            Problem("bad-file", str(path), each.error) for path, each in seen if each.error
        ]
        self.problems = [*problems, *self._set_aside, *(each.problem for each in self._strays)]

    def _look(self, entry: Entry) -> dict[Path, DataFile]:
        """Each file's last good content, in the order in which they are joined."""
        paths = [path for path in entry.source.files() if not (self._now and is_unfinished(path))]
        seen = self._seen[entry] = {p: each for p in paths if (each := self._current(entry, p))}
        if not (good := {path: each.good for path, each in seen.items() if each.good}):
            errors = [each.error for each in seen.values()]
            raise InputError(errors[0] if errors else f"{entry.source.path} is being written.")
        return good

    def _current(self, entry: Entry, path: Path) -> _Seen | None:
        known, stamp = self._seen[entry].get(path), stamp_of(path)
        if stamp is None or (known and known.stamp == stamp):
            return known
        # At the start there is nothing older to use, so it waits for a file that is being written.
        if self._now and not (stamp := quiet_stamp(path, self._quiet_s, wait=not self._snapshot)):
            return known
        try:
            digest = sha256(path.read_bytes())
            reading = read_file(path, entry.source, self._readers, entry.content)
            seen = _Seen(stamp, DataFile(reading, digest, str(path.resolve()), stamp.modified_ns))
        except Exception as error:
            if not self._now:
                raise
            text = str(error) if isinstance(error, InputError) else f"{path}: {error!r}"
            seen = _Seen(stamp, known.good if known else None, text)
        return known if self._now and stamp_of(path) != stamp else seen

    def _take_up(self, offered: _Selection) -> None:
        """Build on all the files, less any that cannot stand beside those that came earlier."""
        while True:
            try:
                built = self._build(offered)
                break
            except Exception as error:
                if not (self._now and (culprit := self._culprit(offered, error))):
                    raise
            # It reads well alone, and is left out until it changes.
            key, reason = culprit
            seen, text = self._seen[key[0]], f"{key[1]} does not fit the other files. {reason}"
            seen[key[1]] = seen[key[1]]._replace(good=self._used.get(key), error=text)
            if key in self._used:
                offered[key] = self._used[key]
            else:
                del offered[key]
        (desk, self._strays, self._set_aside), old, self._used = built, self._snapshot, offered
        hashes = {file.real_path: file.sha256 for file in offered.values()}
        revision = old.revision + _is_revised(old.history, desk.history) if old else 0
        findings = tuple(each for each in desk.findings if each.check not in _OF_THE_SITE)
        history = desk.history.with_outages(())
        standing = set(desk.corrections)
        replaced = tuple(
            CorrectedValue(e.name + c.column * e.name.endswith(":"), c.start, c.old, c.new)
            for e, (_, joined) in self._joined.items()
            for c in joined.trace.corrections
            if c in standing
        )
        rules = desk.market.rules
        self._snapshot = Snapshot(history, rules, hashes, revision, (), findings, replaced)
        news = [each for each in desk.warnings if each not in self._warnings]
        self._warnings = set(desk.warnings)
        log("data read", feed=self.name, files=len(hashes), revision=revision, warnings=news)

    def _culprit(self, offered: _Selection, error: Exception) -> tuple[_Key, str] | None:
        """The first file to arrive that spoils those before it, and how."""
        arrivals = sorted(offered, key=lambda key: (offered[key].modified_ns, key[1]))
        oldest = {key[0]: key for key in reversed(arrivals)}.values()
        trusted = {key: offered[key] for key in oldest if not self._used} | self._used
        new = [key for key in arrivals if trusted.get(key) is not offered[key]]
        errors = {len(new): error}

        def fails_with(count: int) -> bool:
            chosen = trusted | {key: offered[key] for key in new[:count]}
            try:
                self._build({key: chosen[key] for key in offered if key in chosen})
            except Exception as failure:
                errors[count] = failure
            return count in errors

        count = bisect_left(range(len(new)), True, lo=bool(self._used), key=fails_with)
        return (new[count - 1], _reason(errors[count])) if count and new else None

    def _build(self, files: _Selection) -> tuple[Desk, list[Stray], list[Problem]]:
        readings, strays = {}, []
        for entry in self._seen:
            own = [file for (each, _), file in files.items() if each is entry]
            if not own:
                raise InputError(f"{entry.source.path} has no file that can be used.")
            digests = [file.sha256 for file in own]
            if entry not in self._joined or self._joined[entry][0] != digests:
                joined = join_readings([file.reading for file in own], entry.source)
                self._joined[entry] = digests, joined
            readings[entry] = self._joined[entry][1]
            if self._now and (stray := stray_rows(entry, readings[entry], self._now())):
                readings[entry] = stray.without
                strays.append(stray)
        desk, set_aside = self._without_misreads(readings)
        if self._snapshot and desk.market.rules != self._snapshot.rules:
            raise InputError(
                f"{self._site.path}: the new prices have other intervals. Restart the daemon."
            )
        return desk, strays, set_aside

    def _without_misreads(self, readings: dict[Entry, Reading]) -> tuple[Desk, list[Problem]]:
        """A misread that spoils whole files is raised, so that those files are left out."""
        problems: list[Problem] = []
        while True:
            try:
                return Desk.from_readings(self._site, readings, self._registry), problems
            except MisreadError as error:
                finding, part = next((m for m in error.misreads if m.part), error.misreads[0])
                if not (self._now and part):
                    raise
                entry = next(entry for entry in readings if readings[entry] is part.reading)
                readings[entry] = part.set_aside()
                if not readings[entry].columns:
                    if entry.name != "feature:":
                        raise
                    del readings[entry]
            text = f"{finding} These values are set aside until then."
            problems.append(Problem("bad-file", f"{finding.place} {part.column}", text))


def _digests(files: _Selection) -> list[tuple[str, str]]:
    return [(file.real_path, file.sha256) for file in files.values()]


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else repr(error)


def _is_revised(old: History, new: History) -> bool:
    """Whether ``new`` is anything but ``old`` with more at the end, or with later revisions."""
    return any(name not in new or not _goes_on(old[name], new[name]) for name in old.names())


def _goes_on(old: Series, new: Series) -> bool:
    if len(new.revisions):
        new = new.as_of(int(np.max([*old.known_at[-1:], *old.revisions[-1:, 0]], initial=0)))
    return new.start == old.start and all(
        np.array_equal(before, after[: len(before)], equal_nan=True)
        for before, after in ((old.values, new.values), (old.revisions, new.revisions))
    )


def price_series(market: Market) -> list[str]:
    """Those that have to keep arriving."""
    has_real_time = market.site.data.real_time_prices is not None
    return ["day_ahead"] * market.has_day_ahead_prices + ["real_time"] * has_real_time


def stale_prices(market: Market, history: History, now: int) -> Iterator[Problem]:
    for name in price_series(market):
        series, clock = history.as_of(now)[name], history.clock
        if name == "day_ahead":
            next_due = clock.results_time(clock.day_of(series.end))
        else:
            next_due = series.end + series.step_s
        if now - next_due > market.site.daemon.late_prices_minutes * MINUTE_S:
            text = (
                f"The prices in {series.origin} are stale: they end at {format_utc(series.end)}, "
                f"and more were due at {format_utc(next_due)}."
            )
            yield Problem("stale-prices", name, text)
