"""The data that sites share, kept up to date as files arrive."""

import threading
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltbid.daemon.files.arrivals import Stamp, is_unfinished, quiet_stamp, stamp_of
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state.codec import sha256
from voltbid.data.assembly import Entry
from voltbid.data.history import History
from voltbid.data.outages import Notice
from voltbid.data.readers.loading import join_readings, read_file
from voltbid.data.readers.reading import Reading
from voltbid.desk import Desk, site_entries
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.market.rules import MarketRules
from voltbid.plugins.registry import Registry

# The sites of a feed all ask at the same instant.
_REUSE_S = 1.0


class Snapshot(NamedTuple):
    history: History
    rules: MarketRules
    hashes: dict[str, str]
    """Of the files behind the history, by path."""
    revision: int
    """How many times past values have changed."""
    outages: tuple[Notice, ...] = ()
    """One site's. They are kept apart from ``history``, which all the feed's sites share."""

    @property
    def site_history(self) -> History:
        return self.history.with_outages(self.outages)


class _File(NamedTuple):
    stamp: Stamp
    reading: Reading | None
    """The last good one."""
    sha256: str
    error: str | None = None


def feed_name(market: Market) -> str:
    """The same for sites that have the same history."""
    site = market.site
    entries = [
        entry._replace(source=entry.source.model_copy(update={"path": entry.source.path.resolve()}))
        for entry in site_entries(market)
    ]
    owner = None if type(market).own_series is Market.own_series else site.name
    recipe = (site.market, market.rules, entries, site.daemon.quiet_s, owner)
    return sha256(repr(recipe).encode())[:16]


class Feed:
    """Only changed files are read again. A bad one is reported, and what was good stays in use."""

    def __init__(self, market: Market, registry: Registry, is_fixed: bool) -> None:
        self.name = feed_name(market)
        self.clock = market.clock
        self._entries = site_entries(market)
        self.problems: list[Problem] = []
        self._site = market.site
        self._registry = registry
        self._is_fixed = is_fixed
        """As in a replay, which reads its files once and refuses a bad one."""
        self._quiet_s = market.site.daemon.quiet_s
        self._readers = [reader() for reader in registry.load_all("price_readers").values()]
        self._lock = threading.Lock()
        self._files: dict[Entry, dict[Path, _File]] = {entry: {} for entry in self._entries}
        self._joined: dict[Entry, tuple[Reading, dict[str, str]]] = {}
        self._snapshot: Snapshot | None = None
        self._refusals: dict[str, Problem] = {}
        self._looked_at = 0.0

    def latest(self) -> Snapshot:
        """Raises ``InputError`` only while there has never been a usable history."""
        with self._lock:
            is_due = time.monotonic() - self._looked_at >= min(_REUSE_S, self._quiet_s)
            if self._snapshot is None or (is_due and not self._is_fixed):
                self._refresh()
                self._looked_at = time.monotonic()
            assert self._snapshot is not None
            return self._snapshot

    def _refresh(self) -> None:
        has_changed = self._snapshot is None
        for entry in self._entries:
            try:
                has_changed |= self._refresh_entry(entry)
            except InputError as error:
                self._refuse(str(entry.source.path), error)
        if has_changed:
            try:
                self._rebuild()
                self._refusals.pop("history", None)
            except InputError as error:
                self._refuse("history", error)
        bad_files = [
            Problem("bad-file", str(path), file.error)
            for files in self._files.values()
            for path, file in files.items()
            if file.error
        ]
        self.problems = [*bad_files, *self._refusals.values()]

    def _refuse(self, subject: str, error: InputError) -> None:
        if self._snapshot is None:
            raise error
        self._refusals[subject] = Problem("bad-file", subject, str(error))

    def _refresh_entry(self, entry: Entry) -> bool:
        paths = [path for path in entry.source.files() if self._is_fixed or not is_unfinished(path)]
        files = self._files[entry] = {
            path: file for path in paths if (file := self._current(entry, path))
        }
        readings = {path: file.reading for path, file in files.items() if file.reading}
        if not readings:
            errors = [file.error for file in files.values()]
            raise InputError(errors[0] if errors else f"{entry.source.path} is being written.")
        hashes = {str(path.resolve()): files[path].sha256 for path in readings}
        has_changed = entry not in self._joined or self._joined[entry][1] != hashes
        if has_changed:
            self._joined[entry] = join_readings(readings.values(), entry.source), hashes
        self._refusals.pop(str(entry.source.path), None)
        return has_changed

    def _current(self, entry: Entry, path: Path) -> _File | None:
        known, stamp = self._files[entry].get(path), stamp_of(path)
        if stamp is None or (known and known.stamp == stamp):
            return known
        if not self._is_fixed:
            # At the start there is nothing older to use, and a restart must not bid on less.
            stamp = quiet_stamp(path, self._quiet_s, wait=self._snapshot is None)
            if stamp is None:
                return known
        try:
            digest = sha256(path.read_bytes())
            reading = read_file(path, entry.source, self._readers, entry.content)
            file = _File(stamp, reading, digest)
        except Exception as error:
            if self._is_fixed:
                raise
            text = str(error) if isinstance(error, InputError) else f"{path}: {error!r}"
            file = (known or _File(stamp, None, ""))._replace(stamp=stamp, error=text)
        return file if self._is_fixed or stamp_of(path) == stamp else known

    def _rebuild(self) -> None:
        readings = {entry: self._joined[entry][0] for entry in self._entries}
        desk, old = Desk.from_readings(self._site, readings, self._registry), self._snapshot
        if old and desk.market.rules != old.rules:
            raise InputError(
                f"{self._site.path}: the new prices have other intervals. Restart the daemon."
            )
        hashes = {path: each for _, by in self._joined.values() for path, each in by.items()}
        revision = old.revision + _is_revised(old.history, desk.history) if old else 0
        self._snapshot = Snapshot(
            desk.history.with_outages(()), desk.market.rules, hashes, revision
        )
        warnings = () if old else desk.warnings
        log("data read", feed=self.name, files=len(hashes), revision=revision, warnings=warnings)


def _is_revised(old: History, new: History) -> bool:
    """Whether ``new`` is anything but ``old`` with more at the end."""
    return any(
        name not in new
        or new[name].start != old[name].start
        or not np.array_equal(
            old[name].values, new[name].values[: len(old[name].values)], equal_nan=True
        )
        for name in old.names()
    )
