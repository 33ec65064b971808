"""Everything that one daemon runs: its sites, and what they share."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from weakref import WeakValueDictionary

from voltbid.backtesting import check_period
from voltbid.bidding.strategy import Strategy
from voltbid.daemon.fallback import SAFE_BID, FallbackChain
from voltbid.daemon.files.feed import Feed, feed_name
from voltbid.daemon.monitoring.alerting import Alerter, open_channels
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.pool import Pool, start_fork_server
from voltbid.daemon.registration import check_edit, check_resumable
from voltbid.daemon.site_files import SiteFile, Version
from voltbid.daemon.site_runner import Services, SiteRunner
from voltbid.daemon.state.database import DATABASE_NAME, hold_lock, open_for_daemon, sqlite_warning
from voltbid.daemon.state.site_records import SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.daemon.state.upkeep import forget_restore, sign_of_restore
from voltbid.daemon.timetable import Period
from voltbid.data.outages import site_notices
from voltbid.data.reserve_names import check_reserve_names
from voltbid.delivery.channel import AlertChannel, DeliveryChannel
from voltbid.delivery.opening import open_deliveries, open_plugin
from voltbid.desk import DEFAULT_STRATEGY, Desk, open_market
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.output import safe_file_name
from voltbid.plugins.registry import Kind, Registry
from voltbid.site.model import Site

_BUILT_IN = ("voltbid_strategies.", "voltbid_forecasting.", "voltbid_adapters.")
_PARTING_S = 5
_RUNNING_ON = "The last good settings are in use."
_LAST_GOOD = ".last-good"


class _Parts(NamedTuple):
    """A site that has passed every check."""

    site: Site
    market: Market
    feed: Feed
    chain: FallbackChain
    deliveries: dict[str, DeliveryChannel]
    channels: list[AlertChannel]


class Fleet:
    def __init__(self, files: Sequence[SiteFile], services: Services) -> None:
        self.files = files
        self.services = services
        self.runners: dict[SiteFile, SiteRunner] = {}
        self.feeds: dict[str, Feed] = {}
        """By site. Sites with the same data have the same one."""
        self.alerters: dict[str, Alerter] = {}
        self.refusals: dict[SiteFile, Exception] = {}
        """Why each file, as it now reads, is not running."""
        self._registry = services.registry
        self._lock = threading.RLock()
        self._running: dict[SiteFile, Version] = {}
        self._complaints: dict[SiteFile, tuple[Alerter, str, str]] = {}
        self._shared: WeakValueDictionary[str, Feed] = WeakValueDictionary()
        for site in self.sites if services.replay else ():
            self._check(site)
        for file in files:
            self._alerter_of(file)
        services.store.activate_only(self.alerters.keys(), services.now())
        if not services.replay:
            self._pause_if_restored()

    @property
    def sites(self) -> list[Site]:
        """Those whose files can be read."""
        return [file.site for file in self.files if file.site]

    def fetching(self) -> dict[Feed, Site]:
        """Each feed that is to be fetched, with a site that says how often."""
        sites = (self._running_site(file) or file.site for file in self.files)
        wanted = [s for s in sites if s and s.daemon.fetch_minutes and s.name in self.feeds]
        return {self.feeds[site.name]: site for site in wanted}

    def runner_of(self, name: str) -> SiteRunner | None:
        return next((each for each in list(self.runners.values()) if each.name == name), None)

    def open_site(self, site: Site) -> SiteRunner:
        """Raises ``InputError`` if the site cannot bid yet."""
        file = next(each for each in self.files if each.path == site.path)
        assert isinstance(file.content, Version)
        return self._start(file, file.content, self._prepare(file.content, None, is_edit=False))

    def tend(self, file: SiteFile) -> SiteRunner | None:
        """Open the site, or take up an edit of its files. Returns what runs it from now on."""
        running = self._running_site(file)
        file.look(running.daemon.quiet_s if running else 0)
        # A site that was edited while it was stopped falls back on the files that it last ran on.
        good = None if running else file.last_good(self._last_good_folder(file))
        try:
            if isinstance(file.content, InputError):
                raise file.content.with_traceback(None)
            self._take_up(
                file, file.content, is_edit=bool(running) or good not in (None, file.content)
            )
        except Exception as error:
            if not isinstance(error, InputError):
                log("site failed", logging.ERROR, error, path=file.path)
            # Whoever changes the mode must not find the site trading in the other one.
            if (
                good
                and good != file.content
                and (file.site or good.site).daemon.mode == good.site.daemon.mode
            ):
                with suppress(Exception):
                    self._take_up(file, good, is_edit=False)
            self._complain(file, error)
        else:
            self._complain(file, None)
        return self.runners.get(file)

    def close(self) -> None:
        until = time.monotonic() + _PARTING_S
        for alerter in self.alerters.values():
            alerter.close(until)

    def _running_site(self, file: SiteFile) -> Site | None:
        return version.site if (version := self._running.get(file)) else None

    def _last_good_folder(self, file: SiteFile) -> Path:
        return self.services.folder / _LAST_GOOD / safe_file_name(self._name_of(file))

    def _name_of(self, file: SiteFile) -> str:
        """A file that cannot be read has the name that it last ran under."""
        rows = () if file.site else self.services.store.sites()
        names = {row["path"]: str(row["name"]) for row in rows}
        return names.get(str(file.path.resolve())) or file.salvage()[0]

    def _take_up(self, file: SiteFile, version: Version, is_edit: bool) -> None:
        if version == self._running.get(file):
            return
        parts = self._prepare(version, runner := self.runners.get(file), is_edit)
        self._check_claims(file, parts)
        if runner and not runner.retire():
            return
        self._running.pop(file, None)
        self.runners.pop(file, None)
        self._start(file, version, parts)
        log("site edited" if runner else "site opened", site=version.site.name)

    def _prepare(self, version: Version, runner: SiteRunner | None, is_edit: bool) -> _Parts:
        services, registry, site = self.services, self._registry, version.site
        has_run = self._check(site)
        market = open_market(site, registry)
        site_notices(site, market.clock.zone)
        # A replay's alerts are history, and must wake nobody.
        channels = [] if services.replay else open_channels(site, registry)
        deliveries = {} if services.replay else open_deliveries(market, registry, services.now)
        now = None if services.replay else services.now
        with self._lock:
            feed = self._shared.get(name := feed_name(market)) or Feed(market, registry, now)
            self._shared[name] = feed
            if runner is None:
                self.feeds[site.name] = feed
        data = feed.latest()
        market = type(market)(site, data.rules)
        if runner:
            check_edit(runner.market, market)
        check_reserve_names(site, data.rules, data.history)
        if services.replay:
            check_period(Desk(site, market, data.history, registry), *services.replay)
        chain = FallbackChain(market, version.code, feed.name, services.pool, now)
        # A site that has traded has awards to honour, so at a restart it falls back instead.
        if services.replay or is_edit or not has_run:
            chain.check(data)
        return _Parts(site, market, feed, chain, deliveries, channels)

    def _start(self, file: SiteFile, version: Version, parts: _Parts) -> SiteRunner:
        site = version.site
        alerter = self._alerter_named(site.name, parts.channels)
        with self._lock:
            self._check_rivals(site)
            self._check_claims(file, parts)
            runner = self.runners[file] = SiteRunner(*parts[:-1], alerter, self.services)
            self._running[file], self.feeds[site.name] = version, parts.feed
        if not self.services.replay:
            alerter.use(parts.channels)
            with suppress(OSError, InputError):
                file.keep(self._last_good_folder(file), version)
        if not site.daemon.fetch_minutes:
            alerter.clear("fetch-failed", "")
        # An earlier run may have left these open.
        paths = {str(each.path) for each in self.files if each is not file}
        for kind, subject, _ in alerter.problems():
            if kind in ("site-down", "bad-edit") and subject not in paths:
                alerter.clear(kind, subject)
        return runner

    def _check(self, site: Site) -> bool:
        """Whether the site has run here before."""
        if site.name.casefold().startswith(DATABASE_NAME):
            raise InputError(f'{site.path}: that name is the database\'s. Set name = "...".')
        fallback = site.daemon.fallback_strategy
        if fallback not in (SAFE_BID, *self._registry.registrations("strategies")):
            raise InputError(
                f"{site.path}: daemon.fallback_strategy = {fallback!r} is not installed. "
                f"Name one that `voltbid plugins` lists, or {SAFE_BID!r}."
            )
        self._check_rivals(site)
        return check_resumable(site, self.services.store, self.services.replay)

    def _check_rivals(self, site: Site) -> None:
        """Of two files that claim one name or inbox, only the one that had it first may run."""
        known = SiteRecord(self.services.store, site.name).get()
        was_first = known and known["path"] == str(site.path.resolve()) and not self.services.replay
        for file in (each for each in self.files if each.path != site.path):
            if other := self._running_site(file) or (None if was_first else file.site):
                _refuse_rivals(site, other)

    def _check_claims(self, file: SiteFile, parts: _Parts) -> None:
        if parts.site.daemon.mode != "live":
            return
        claims = {claim for each in parts.deliveries.values() for claim in each.claims()}
        for other, runner in list(self.runners.items()):
            if other is not file and (shared := claims & runner.claims):
                raise InputError(
                    f"{other.path} and {file.path} both bid under {min(shared)}, and would undo "
                    "each other's bids. Give each its own."
                )

    def _alerter_of(self, file: SiteFile) -> Alerter:
        """A file that is too broken to show its own alert channels borrows another's."""
        if runner := self.runners.get(file):
            return self.alerters[runner.name]
        name, chosen = self._name_of(file), file.salvage()[1]
        if name in self.alerters:
            return self.alerters[name]
        lenders = self.files if chosen or file.site is None else ()
        found = (self._channels_of(each) for each in (file, *lenders))
        return self._alerter_named(name, next(filter(None, found), []))

    def _channels_of(self, file: SiteFile) -> list[AlertChannel]:
        channels = []
        for chosen in () if self.services.replay else file.salvage()[1]:
            # Opening the site will say what is wrong.
            with suppress(Exception):
                channels.append(open_plugin("alert_channels", chosen, file.path, self._registry))
        return channels

    def _alerter_named(self, name: str, channels: list[AlertChannel]) -> Alerter:
        with self._lock:
            if name not in self.alerters:
                self.alerters[name] = Alerter(
                    name, self.services.store, channels, self.services.now
                )
            return self.alerters[name]

    def _complain(self, file: SiteFile, error: Exception | None) -> None:
        """Raise the file's one alert, and clear any other that it had."""
        earlier, is_running = self._complaints.pop(file, None), file in self.runners
        if error is None:
            self.refusals.pop(file, None)
        else:
            alerter = self._alerter_of(file)
            has_twin = any(self._alerter_of(f) is alerter for f in self.files if f is not file)
            kind, subject = "bad-edit" if is_running else "site-down", str(file.path) * has_twin
            state = _RUNNING_ON if is_running else "The site is not bidding."
            alerter.report(kind, subject, f"{state} {error}")
            self._complaints[file], self.refusals[file] = (alerter, kind, subject), error
        if earlier and earlier != self._complaints.get(file):
            earlier[0].clear(*earlier[1:])

    def _pause_if_restored(self) -> None:
        """An older database may lack a pause, an outage or awards, so a person must look first."""
        store, folder = self.services.store, self.services.folder
        if not (sign := sign_of_restore(store, folder)):
            return
        text = (
            f"{sign} The site is paused. Give it any pause, outage, override and awards that came "
            "since, and then run `voltbid resume`."
        )
        for name in (row["name"] for row in store.sites()):
            SiteRecord(store, name).update(paused=True, is_restored=True, planned_on=None)
            if name in self.alerters:
                self.alerters[name].report("restored", "", text)
        forget_restore(store, folder)


@contextmanager
def open_fleet(
    sites: Sequence[Site | SiteFile],
    folder: Path,
    now: Callable[[], float] = time.time,
    replay: Period | None = None,
    workers: int | None = None,
    stop: threading.Event | None = None,
) -> Iterator[Fleet]:
    """A replay refuses any bad site. On the wall clock, each site answers for itself."""
    registry, files = Registry(), [SiteFile.of(site) for site in sites]
    readable = [file.site for file in files if file.site]
    for error in (each.content for each in files if isinstance(each.content, InputError)):
        if replay or not (readable or (folder / DATABASE_NAME).exists()):
            raise error
    by_path: dict[Path, Site] = {}
    for site in readable:
        if (first := by_path.setdefault(site.path.resolve(), site)) is not site:
            _refuse_rivals(site, first)
    with ExitStack() as stack:
        stack.enter_context(hold_lock(folder))
        store = Store(open_for_daemon(folder, durable=not replay))
        stack.callback(store.close)
        if not replay and (warning := sqlite_warning()):
            log("old SQLite", logging.WARNING, text=warning)
        start_fork_server(_built_in_modules(readable, registry))
        pool = Pool(workers or os.cpu_count() or 1)
        stack.callback(pool.close)
        services = Services(folder, store, pool, registry, now, stop or threading.Event(), replay)
        fleet = Fleet(files, services)
        stack.callback(fleet.close)
        yield fleet


def _refuse_rivals(site: Site, other: Site) -> None:
    # Names become folders, and some file systems ignore case.
    if site.name.casefold() == other.name.casefold():
        raise InputError(
            f"{other.path} and {site.path} are both named {site.name!r}. "
            'Give each its own name = "...".'
        )
    inboxes = site.daemon.inbox, other.daemon.inbox
    if inboxes[0] and inboxes[1] and inboxes[0].resolve() == inboxes[1].resolve():
        raise InputError(
            f"{other.path} and {site.path} both have the inbox {inboxes[0]}. Give each its own."
        )


def _built_in_modules(sites: Sequence[Site], registry: Registry) -> list[str]:
    """What workers will import. A stranger's plugin is left out: its import could fail them all."""
    wanted: set[tuple[Kind, str]] = set()
    for site in sites:
        forecaster = site.forecast.name if site.forecast else Strategy.default_forecaster
        strategy = site.strategy.name if site.strategy else DEFAULT_STRATEGY
        wanted |= {("strategies", strategy), ("forecasters", forecaster)}
        wanted |= {("strategies", site.daemon.fallback_strategy), ("markets", site.market.name)}
    known = (registry.registrations(kind).get(name) for kind, name in wanted)
    targets = [str(each.target) for each in known if each]
    return sorted(target.partition(":")[0] for target in targets if target.startswith(_BUILT_IN))
