"""Everything that one daemon runs: its sites, and what they share."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from weakref import WeakValueDictionary

from voltbid.backtesting import check_period
from voltbid.bidding.strategy import Strategy
from voltbid.daemon.accounts.books import Services
from voltbid.daemon.accounts.live import LiveBooks
from voltbid.daemon.accounts.paper import PaperBooks
from voltbid.daemon.fallback import SAFE_BID
from voltbid.daemon.files.feed import Feed, feed_name
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.pool import Pool, start_fork_server
from voltbid.daemon.registration import check_edit, whole_replay
from voltbid.daemon.site_files import SiteFile, Version
from voltbid.daemon.site_runner import SiteRunner
from voltbid.daemon.state.database import DATABASE_NAME, hold_lock, open_for_daemon, sqlite_warning
from voltbid.daemon.state.site_records import SiteRecords
from voltbid.daemon.state.store import Store
from voltbid.daemon.state.upkeep import forget_restore, sign_of_restore
from voltbid.daemon.timetable import Period
from voltbid.data.outages import site_notices
from voltbid.data.site_checks import check_reserve_names
from voltbid.delivery.channel import AlertChannel
from voltbid.delivery.opening import open_channels, open_deliveries, open_plugin
from voltbid.desk import Desk, open_market
from voltbid.errors import InputError
from voltbid.output import safe_file_name
from voltbid.plugins.registry import Kind, Registry
from voltbid.site.model import DEFAULT_STRATEGY, Site

_BUILT_IN = ("voltbid_strategies.", "voltbid_forecasting.", "voltbid_adapters.")
_PARTING_S = 5
_RUNNING_ON = "The last good settings are in use."
_LAST_GOOD = ".last-good"


class Fleet:
    def __init__(self, files: Sequence[SiteFile], services: Services) -> None:
        self.files, self.services, self._registry = files, services, services.registry
        self.runners: dict[SiteFile, SiteRunner] = {}
        self.feeds: dict[str, Feed] = {}
        """By site. Sites with the same data have the same one."""
        self.alerters: dict[str, Alerter] = {}
        self.refusals: dict[SiteFile, Exception] = {}
        """Why each file, as it now reads, is not running."""
        self._lock = threading.RLock()
        self._real_path = cache(Path.resolve)  # Each site is held against every other.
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
        return next((each for each in list(self.runners.values()) if each.site.name == name), None)

    def open_site(self, site: Site) -> SiteRunner:
        """Raises ``InputError`` if the site cannot bid yet."""
        file = next(each for each in self.files if each.path == site.path)
        assert isinstance(file.content, Version)
        self._take_up(file, file.content, is_edit=False)
        return self.runners[file]

    def tend(self, file: SiteFile) -> SiteRunner | None:
        """Open the site, or take up an edit of its files. Returns what runs it from now on."""
        running = self._running_site(file)
        file.look(running.daemon.quiet_s if running else 0)
        # A site that was edited while it was stopped falls back on the files that it last ran on.
        good = None if running else file.last_good(self._last_good_folder(file))
        try:
            if isinstance(file.content, InputError):
                raise file.content.with_traceback(None)
            is_edit = bool(running) or good not in (None, file.content)
            self._take_up(file, file.content, is_edit)
        except Exception as error:
            if not isinstance(error, InputError):
                log("site failed", logging.ERROR, error, path=file.path)
            # Whoever changes the mode must not find the site trading in the other one.
            is_same_mode = good and (file.site or good.site).daemon.mode == good.site.daemon.mode
            if good and good != file.content and is_same_mode:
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
        return runner.books.version.site if (runner := self.runners.get(file)) else None

    def _last_good_folder(self, file: SiteFile) -> Path:
        return self.services.folder / _LAST_GOOD / safe_file_name(self._name_of(file))

    def _name_of(self, file: SiteFile) -> str:
        """A file that cannot be read has the name that it last ran under."""
        rows = () if file.site else self.services.store.sites()
        names = {row["path"]: str(row["name"]) for row in rows}
        return names.get(str(file.path.resolve())) or file.salvage()[0]

    def _take_up(self, file: SiteFile, version: Version, is_edit: bool) -> None:
        services, site, old = self.services, version.site, self.runners.get(file)
        if old and old.books.version == version:
            return
        self._check(site)
        # A replay's alerts are history, and must wake nobody.
        channels = [] if services.replay else open_channels(site, self._registry)
        runner = self._prepare(version, old, channels)
        # A site that has traded has awards to honour, so at a restart it falls back instead.
        if services.replay or is_edit or not runner.records.get():
            runner.gates.chain.check()
        self._check_claims(file, runner)
        if old and not old.retire():
            return
        with self._lock:
            self.runners.pop(file, None)
            self._check_rivals(site)
            self._check_claims(file, runner)
            runner.bookkeeper.open()
            self.runners[file], self.feeds[site.name] = runner, runner.books.feed
        if not services.replay:
            runner.alerter.use(channels)
            with suppress(OSError, InputError):
                file.keep(self._last_good_folder(file), version)
        # An earlier run may have left these open.
        for kind, subject, _ in runner.alerter.problems():
            is_others = any(subject == str(each.path) for each in self.files if each is not file)
            is_mended = kind in ("site-down", "bad-edit") and not is_others
            if is_mended or (kind == "fetch-failed" and not site.daemon.fetch_minutes):
                runner.alerter.clear(kind, subject)
        log("site edited" if old else "site opened", site=site.name)

    def _prepare(
        self, version: Version, old: SiteRunner | None, channels: list[AlertChannel]
    ) -> SiteRunner:
        services, registry, site = self.services, self._registry, version.site
        market = open_market(site, registry)
        site_notices(site, market.clock.zone)
        deliveries = {} if services.replay else open_deliveries(market, registry, services.now)
        now = None if services.replay else services.now
        with self._lock:
            feed = self._shared.get(name := feed_name(market)) or Feed(market, registry, now)
            self._shared[name] = feed
            if old is None:
                self.feeds[site.name] = feed
        data = feed.latest()
        market = type(market)(site, data.rules)
        if old:
            check_edit(old.market, market)
        check_reserve_names(site, data.rules, data.history)
        if services.replay:
            check_period(Desk(site, market, data.history, registry), *services.replay)
        kind = LiveBooks if site.daemon.mode == "live" and not services.replay else PaperBooks
        alerter = self._alerter_named(site.name, channels)
        return SiteRunner(kind(version, market, feed, deliveries, alerter, services))

    def _check(self, site: Site) -> None:
        if site.name.casefold().startswith(DATABASE_NAME):
            raise InputError(f'{site.path}: that name is the database\'s. Set name = "...".')
        fallback = site.daemon.fallback_strategy
        if fallback not in (SAFE_BID, *self._registry.registrations("strategies")):
            raise InputError(
                f"{site.path}: daemon.fallback_strategy = {fallback!r} is not installed. "
                f"Name one that `voltbid plugins` lists, or {SAFE_BID!r}."
            )
        self._check_rivals(site)
        whole_replay(site, SiteRecords(self.services.store, site.name), self.services.replay)

    def _check_rivals(self, site: Site) -> None:
        """Of two files that claim one name or inbox, only the one that had it first may run."""
        known = SiteRecords(self.services.store, site.name).get()
        was_first = known and known["path"] == str(site.path.resolve()) and not self.services.replay
        for file in (each for each in self.files if each.path != site.path):
            if other := self._running_site(file) or (None if was_first else file.site):
                _refuse_namesakes(site, other)
                own, theirs = site.daemon.inbox, other.daemon.inbox
                if own and theirs and self._real_path(own) == self._real_path(theirs):
                    both = f"{other.path} and {site.path} both have the inbox {own}"
                    raise InputError(f"{both}. Give each its own.")

    def _check_claims(self, file: SiteFile, runner: SiteRunner) -> None:
        for other, rival in list(self.runners.items()):
            if other is not file and (shared := runner.claims & rival.claims):
                raise InputError(
                    f"{other.path} and {file.path} both bid under {min(shared)}, and would undo "
                    "each other's bids. Give each its own."
                )

    def _alerter_of(self, file: SiteFile) -> Alerter:
        """A file that is too broken to show its own alert channels borrows another's."""
        if runner := self.runners.get(file):
            return runner.alerter
        name, chosen = self._name_of(file), file.salvage()[1]
        if name in self.alerters:
            return self.alerters[name]
        channels: list[AlertChannel] = []
        for lender in (file, *self.files) if chosen or file.site is None else ():
            for each in () if channels or self.services.replay else lender.salvage()[1]:
                # Opening the site will say what is wrong.
                with suppress(Exception):
                    channels.append(
                        open_plugin("alert_channels", each, lender.path, self._registry)
                    )
        return self._alerter_named(name, channels)

    def _alerter_named(self, name: str, channels: list[AlertChannel]) -> Alerter:
        with self._lock:
            if name not in self.alerters:
                records = SiteRecords(self.services.store, name)
                self.alerters[name] = Alerter(records, channels, self.services.now)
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
            SiteRecords(store, name).update(paused=True, is_restored=True, planned_on=None)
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
            _refuse_namesakes(site, first)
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


def _refuse_namesakes(site: Site, other: Site) -> None:
    # Names become folders, and some file systems ignore case.
    if site.name.casefold() == other.name.casefold():
        raise InputError(
            f"{other.path} and {site.path} are both named {site.name!r}. "
            'Give each its own name = "...".'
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
