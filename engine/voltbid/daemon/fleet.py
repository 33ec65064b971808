"""Everything that one daemon runs: its sites, and what they share."""

import os
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from voltbid.bidding.strategy import Strategy
from voltbid.daemon.fallback import SAFE_BID, FallbackChain, own_strategy
from voltbid.daemon.files.feed import Feed, feed_name
from voltbid.daemon.monitoring.alerting import Alerter, open_channels
from voltbid.daemon.registration import check_resumable
from voltbid.daemon.site_runner import Services, SiteRunner
from voltbid.daemon.state import lock
from voltbid.daemon.state.database import DATABASE_NAME, open_for_daemon
from voltbid.daemon.state.store import Store
from voltbid.daemon.timetable import Period
from voltbid.daemon.workers.pool import Pool
from voltbid.daemon.workers.process import start_fork_server
from voltbid.data.outages import site_notices
from voltbid.data.reserve_names import check_reserve_names
from voltbid.desk import Desk, open_market
from voltbid.errors import InputError
from voltbid.plugins.registry import Kind, Registry
from voltbid.simulation.backtest import check_period
from voltbid.site.model import Site

_BUILT_IN = ("voltbid_strategies.", "voltbid_forecasting.", "voltbid_adapters.")
_PARTING_S = 5


class Fleet:
    def __init__(self, sites: Sequence[Site], registry: Registry, services: Services) -> None:
        self.sites = sites
        self.services = services
        self._registry = registry
        store, replay = services.store, services.replay
        self._has_run = {site.name: check_resumable(site, store, replay) for site in sites}
        self._markets = {site.name: open_market(site, registry) for site in sites}
        self._outages = {s.name: site_notices(s, self._markets[s.name].clock.zone) for s in sites}
        self.feeds: dict[str, Feed] = {}
        """By site. Sites with the same data have the same one."""
        by_name: dict[str, Feed] = {}
        for market in self._markets.values():
            if (name := feed_name(market)) not in by_name:
                by_name[name] = Feed(market, registry, is_fixed=bool(replay))
            self.feeds[market.site.name] = by_name[name]
        # A replay's alerts are history, and must wake nobody.
        channels = {site.name: [] if replay else open_channels(site, registry) for site in sites}
        self.alerters = {
            name: Alerter(name, store, each, services.now) for name, each in channels.items()
        }
        store.activate_only(channels.keys(), services.now())
        for site in sites:
            if not site.daemon.fetch_minutes:
                self.alerters[site.name].clear("fetch-failed", "")

    def open_site(self, site: Site) -> SiteRunner:
        """Raises ``InputError`` if the site cannot bid yet."""
        services, feed = self.services, self.feeds[site.name]
        data = feed.latest()
        market = type(self._markets[site.name])(site, data.rules)
        check_reserve_names(site, data.rules, data.history)
        if services.replay:
            check_period(Desk(site, market, data.history, self._registry), *services.replay)
        chain = FallbackChain(
            market, feed.name, services.pool, None if services.replay else services.now
        )
        # A site that is already trading has awards to honour, so it falls back instead.
        if services.replay or not self._has_run[site.name]:
            chain.check(data)
        return SiteRunner(
            market, feed, self._outages[site.name], chain, self.alerters[site.name], services
        )

    def close(self) -> None:
        until = time.monotonic() + _PARTING_S
        for alerter in self.alerters.values():
            alerter.close(until)


@contextmanager
def open_fleet(
    sites: Sequence[Site],
    folder: Path,
    now: Callable[[], float] = time.time,
    replay: Period | None = None,
    workers: int | None = None,
    stop: threading.Event | None = None,
) -> Iterator[Fleet]:
    registry = Registry()
    _check_sites(sites, registry)
    with ExitStack() as stack:
        stack.enter_context(lock.hold(folder))
        store = Store(open_for_daemon(folder, durable=not replay))
        stack.callback(store.close)
        start_fork_server(_built_in_modules(sites, registry))
        pool = Pool(workers or os.cpu_count() or 1)
        stack.callback(pool.close)
        services = Services(folder, store, pool, now, stop or threading.Event(), replay)
        fleet = Fleet(sites, registry, services)
        stack.callback(fleet.close)
        yield fleet


def _check_sites(sites: Sequence[Site], registry: Registry) -> None:
    # Names become folders, and some file systems ignore case.
    by_name = defaultdict(list)
    for site in sites:
        by_name[site.name.casefold()].append(str(site.path))
        if site.name.casefold().startswith(DATABASE_NAME):
            raise InputError(f'{site.path}: that name is the database\'s. Set name = "...".')
        fallback = site.daemon.fallback_strategy
        if fallback not in (SAFE_BID, *registry.registrations("strategies")):
            raise InputError(
                f"{site.path}: daemon.fallback_strategy = {fallback!r} is not installed. "
                f"Name one that `voltbid plugins` lists, or {SAFE_BID!r}."
            )
    inboxes = Counter(site.daemon.inbox.resolve() for site in sites if site.daemon.inbox)
    for inbox, count in inboxes.items():
        if count > 1:
            raise InputError(f"{count} sites have the inbox {inbox}. Give each its own.")
    for name, paths in by_name.items():
        if len(paths) > 1:
            raise InputError(
                f'{" and ".join(paths)} are both named {name!r}. Give each its own name = "...".'
            )


def _built_in_modules(sites: Sequence[Site], registry: Registry) -> list[str]:
    """What workers will import. A stranger's plugin is left out: its import could fail them all."""
    wanted: set[tuple[Kind, str]] = set()
    for site in sites:
        forecaster = site.forecast.name if site.forecast else Strategy.default_forecaster
        wanted |= {("strategies", own_strategy(site)), ("forecasters", forecaster)}
        wanted |= {("strategies", site.daemon.fallback_strategy), ("markets", site.market.name)}
    known = (registry.registrations(kind).get(name) for kind, name in wanted)
    targets = [str(each.target) for each in known if each]
    return sorted(target.partition(":")[0] for target in targets if target.startswith(_BUILT_IN))
