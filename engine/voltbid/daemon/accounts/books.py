"""One site's books: where it stands, and all else that the parts of its work share."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, TypeAlias

from voltbid.bidding.position import Position
from voltbid.daemon.admission import Admission
from voltbid.daemon.files.feed import Feed, Snapshot
from voltbid.daemon.files.inbox import Inbox
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.monitoring.alerting import Alerter, Problem
from voltbid.daemon.pool import Pool
from voltbid.daemon.registration import setup_of, whole_replay
from voltbid.daemon.site_files import Version
from voltbid.daemon.state.codec import digest
from voltbid.daemon.state.cycles import place_of
from voltbid.daemon.state.site_records import SiteRecords
from voltbid.daemon.state.standing import Standing
from voltbid.daemon.state.store import Store
from voltbid.daemon.timetable import Period, Timetable
from voltbid.daemon.worker import Task
from voltbid.data.history import History
from voltbid.data.outages import site_notices
from voltbid.delivery.channel import DeliveryChannel
from voltbid.exchange.market import Market
from voltbid.intervals import MINUTE_S
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, Gate, days_between
from voltbid.market.curve import Curve
from voltbid.plugins.registry import Registry
from voltbid.simulation.ledger import LedgerRow

Takers: TypeAlias = dict[str, Callable[[Path], None]]


@dataclass(frozen=True)
class Services:
    """What all sites share."""

    folder: Path
    store: Store
    pool: Pool
    registry: Registry
    now: Callable[[], float]
    stop: threading.Event
    replay: Period | None


class Books:
    """A subclass says where awards, charge and ledger rows come from.

    Files that are owed are first recorded as chores, so a crash cannot lose one.
    """

    is_live = False

    def __init__(
        self,
        version: Version,
        market: Market,
        feed: Feed,
        deliveries: Mapping[str, DeliveryChannel],
        alerter: Alerter,
        services: Services,
    ) -> None:
        site, self.clock = market.site, market.clock
        self.version, self.market, self.site, self.feed = version, market, site, feed
        self.deliveries = deliveries if self.is_live else {}
        self.alerter, self.services, self.now = alerter, services, services.now
        self.records = SiteRecords(services.store, site.name)
        self.accounts = self.records.accounts
        self.replay = whole_replay(site, self.records, services.replay)
        self.timetable = Timetable(market.clock, site.daemon, self.replay)
        self.setup, self.admission = setup_of(market, version), Admission(market)
        code = self.setup["strategy_file"], self.setup["forecast_file"]
        self.settings_mark = digest(self.setup["site"] | {"daemon": None}, *code)
        """Of the settings that bids rest on."""
        self.outbox = Outbox(services.folder, site.name, durable=not self.replay)
        inbox = site.daemon.inbox or services.folder / self.outbox.site_folder / "inbox"
        self.inbox = Inbox(inbox, site.daemon.quiet_s)
        self.patience_s = site.daemon.late_prices_minutes * MINUTE_S
        self.lock = threading.RLock()
        """Held to change the position, and never while a worker thinks or a bid is sent."""
        self._outages = site_notices(version.site, market.clock.zone)

    def advance(self, history: History, now: int) -> list[Problem]:
        """Bring the position up to ``now``, as far as what has arrived allows."""
        raise NotImplementedError

    def ledger_rows(self, market: Market, history: History, day: date) -> list[LedgerRow]:
        """The whole day's, under its own ``market``. ``InputError`` says what they lack."""
        raise NotImplementedError

    def realign(self, now: int) -> None:
        """Put the position in order after the market's intervals or the clock have changed."""
        raise NotImplementedError

    def takers(self, history: History, now: int) -> Takers:
        """By kind, what takes each file that comes from outside."""
        return {}

    def position(self, history: History, now: int) -> Position:
        """The position to bid and plan from. It is never saved."""
        return self.records.position()

    def unread_storages(self) -> list[str]:
        """Those whose charge is not known at all."""
        return []

    def is_due(self, history: History, day: date, now: int) -> bool:
        """Whether a day that is owed can be settled yet. ``InputError`` says what is overdue."""
        return True

    def data(self) -> Snapshot:
        """With the site's outages, and with whatever its files hold of the future."""
        declared = self.records.orders.outages().values()
        return self.feed.latest()._replace(outages=(*self._outages, *declared))

    def days(self, now: float) -> tuple[date, date]:
        """Today and tomorrow."""
        return (today := self.clock.day_of(int(now))), today + ONE_DAY

    def task(self, data: Snapshot, **work: Any) -> Task:
        return Task(self.site, self.version.code, data.rules, data.revision, data.outages, **work)

    def standing_at(self, gate: Gate) -> Standing:
        return self.records.standing.of(*place_of(gate))

    def enter(self, gate: Gate, position: Position) -> None:
        """Make ``position`` show what stands at this gate."""
        standing = self.standing_at(gate)
        withdraw(gate, position)
        bids = standing.latest() if gate.is_real_time else standing.widest()
        position.submit(gate, bids, self.clock.real_time_step_s)

    def dispatchable(self, day: date, since: int) -> Standing | None:
        """All that stands from an instant on, where an offer lives until any other replaces it."""
        if self.is_live and self.market.rules.real_time_on(day).standing_offers:
            return self.records.standing.for_dispatch(day, since, self.clock.day_ahead_step_s)
        return None

    def revision(
        self, gate: Gate, bids: Sequence[Bid]
    ) -> tuple[tuple[Bid, ...], Mapping[str, bytes]]:
        """``bids`` with one of 0 MW for each offer that they drop, and the files that cancel."""
        market = self.market
        standing = self.dispatchable(gate.day, gate.intervals.start) if gate.is_real_time else None
        standing = standing or self.standing_at(gate)
        if not (dropped := standing.dropped(bids, market.clock.periods(gate))):
            return tuple(bids), {}
        idle = (b._replace(curve=market.fit(Curve.fixed(0), gate, b.sells)) for b in dropped)
        whole = tuple(sorted({bid[:3]: bid for bid in (*idle, *bids)}.values()))
        return whole, market.cancel_files(gate, dropped, whole)

    def _restart_at(self, position: Position, start: int, now: int) -> None:
        """Save ``position`` as of ``start``, with the awards and real-time bids from there on."""
        clock = self.clock
        position.at, position.standing, position.standing_offers = start, {}, {}
        days = days_between(clock.day_of(start), clock.day_of(now) + ONE_DAY)
        for awards in filter(None, map(self.accounts.awards, days)):
            position.awards[awards.day] = awards.with_step(clock.award_step_s)
        due_at = now + self.site.daemon.real_time_margin_s
        for gate in (g for day in days for g in clock.real_time_gates(day) if g.at <= due_at):
            self.enter(gate, position)
        self.records.save(position)


class Part:
    """One part of a site's work, with what all of them use at hand."""

    def __init__(self, books: Books) -> None:
        self.books, self.site, self.market = books, books.site, books.market
        self.clock, self.now, self.admission = books.clock, books.now, books.admission
        self.records, self.accounts = books.records, books.accounts
        self.cycles, self.queue = books.records.cycles, books.records.queue
        self.store, self.outbox, self.alerter = books.records.store, books.outbox, books.alerter


def withdraw(gate: Gate, position: Position) -> None:
    """Take a gate's bids out of ``position``."""
    if not gate.is_real_time:
        position.open_bids.pop((gate.stage, gate.day), None)
        return
    for standing in (position.standing, position.standing_offers):
        for start in [at for at in standing if gate.intervals.start <= at < gate.intervals.end]:
            del standing[start]
