"""One site's jobs: meeting its gates, keeping its books, and making its fits ahead."""

import logging
import math
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from voltbid.bidding.stress.exposure import why_exposed
from voltbid.daemon.accounts.live import LiveBooks
from voltbid.daemon.accounts.paper import PaperBooks
from voltbid.daemon.accounts.plans import Plans
from voltbid.daemon.accounts.reconciling import stranded_awards
from voltbid.daemon.accounts.setups import setup_of, site_as_it_was
from voltbid.daemon.delivery.base import DeliveryChannel
from voltbid.daemon.fallback import FallbackChain
from voltbid.daemon.figures import site_figures
from voltbid.daemon.files.feed import Feed, Snapshot, feed_name
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.gates.keeper import GateKeeper
from voltbid.daemon.gates.sending import Sender
from voltbid.daemon.journal import Basis, Journal
from voltbid.daemon.monitoring.alerting import Alerter, Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.monitoring.staleness import stale_prices
from voltbid.daemon.orders.grounds import Groundwork, changes
from voltbid.daemon.orders.stranded import stranded_bids
from voltbid.daemon.orders.taking import OrderTaker
from voltbid.daemon.registration import has_new_intervals, register
from voltbid.daemon.state import codec
from voltbid.daemon.state.order_records import OrderRecords
from voltbid.daemon.state.site_records import SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.daemon.timetable import POLL_S, Period, Timetable, Trigger
from voltbid.daemon.workers.pool import Pool
from voltbid.data.history import History
from voltbid.data.outages import site_notices
from voltbid.desk import open_market
from voltbid.errors import VoltbidError
from voltbid.exchange.market import Market
from voltbid.formatting import money
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S, format_utc
from voltbid.market.clock import ONE_DAY, Gate
from voltbid.market.stages import REAL_TIME
from voltbid.plugins.registry import Registry
from voltbid.site.model import Site
from voltbid.tables.findings import DataFinding, findings_to, silencing

# The alerts that keeping the books raises and clears. Each bid's record names those that are open.
_PROBLEM_KINDS = (
    *("bad-file", "future-data", "stale-prices", "old-soc", "bad-reading"),
    *("missing-awards", "award-mismatch", "stranded-awards", "restoring-trade", "unsettled"),
)
# Reconciling the awards says more of these.
_RECONCILED = ("beyond-limits",)
_RETIRING_S = 0.2
_CLOCK_SLACK_S = 60
# Bids run right up to the limit, and a reading is never quite what was projected.
_EXPOSURE_MARGIN = 1.05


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


class Job(NamedTuple):
    """Safe to run at any time and any number of times: it does whatever is due."""

    trigger: Trigger
    run: Callable[[], None]


class SiteRunner:
    def __init__(
        self,
        as_written: Site,
        market: Market,
        feed: Feed,
        chain: FallbackChain,
        delivery: DeliveryChannel | None,
        alerter: Alerter,
        services: Services,
    ) -> None:
        site, store, now = market.site, services.store, services.now
        self.market = market
        self.name = site.name
        self.feed = feed
        self._outages = site_notices(as_written, market.clock.zone)
        self._chain = chain
        self._alerter = alerter
        self._services, self._store, self._now = services, store, now
        self._record = SiteRecord(store, site.name)
        self._orders = OrderRecords(store, site.name)
        self._setup = setup_of(market, as_written, chain.code and chain.code.source)
        outbox = Outbox(services.folder, site.name, durable=not services.replay)
        is_live = site.daemon.mode == "live" and not services.replay
        delivery = delivery if is_live else None
        books = self._books = (
            LiveBooks(market, store, outbox)
            if is_live
            else PaperBooks(market, store, outbox, bool(services.replay))
        )
        self._plans = Plans(books, services.pool, feed.name, self._data, now, bool(delivery))
        self._groundwork = Groundwork(books, self._setup)
        with store.transaction():
            self.replay, before = register(market, self._setup, store, now(), services.replay)
            timetable = self._timetable = Timetable(market.clock, site.daemon, self.replay)
            self._journal = Journal(
                books, chain.admission, self._setup, timetable, now, bool(delivery)
            )
            self._catch_up(before)
        self._taker = OrderTaker(
            books, self._plans, chain.admission, self.history, self._is_current
        )
        sender = Sender(self._journal, self._plans, delivery, alerter, self._basis)
        self._gates = GateKeeper(self._journal, chain, sender, alerter, self._basis, services.stop)
        self._turns = {
            job: threading.Lock() for job in (*market.clock.stages, "books", "plans", "fits")
        }
        self._earlier_feeds: dict[str, Feed] = {}
        self._reviewed: Snapshot | None = None
        self._figured: object = None
        self._fitted: object = None
        self._has_fits = True
        self._pruned_hour = 0

    def jobs(self) -> list[Job]:
        """In the order in which a replay runs those of one instant."""
        timetable = self._timetable
        jobs = [Job(timetable.books_trigger(), partial(self._run, "books", self._books_and_plans))]
        jobs += (
            Job(timetable.cycle_trigger(s), partial(self._run, s, partial(self._meet, s)))
            for s in self.market.clock.stages
        )
        fits = Job(timetable.poll_trigger(), partial(self._run, "fits", self._fit_ahead))
        return jobs if self.replay else [*jobs, fits]

    def hurry(self) -> None:
        """Act on an order at once. Real time comes first, and again last to send the plans."""
        self._run("books", self._keep_books, wait_s=POLL_S)
        for stage in (REAL_TIME, *self.market.clock.stages):
            self._run(stage, partial(self._meet, stage), wait_s=POLL_S)

    def retire(self) -> bool:
        """Run no job again, unless one is running now. Returns whether it has retired."""
        taken: list[threading.Lock] = []
        for turn in (turn for job, turn in self._turns.items() if job != "fits"):
            if not turn.acquire(timeout=_RETIRING_S):
                for each in taken:
                    each.release()
                return False
            taken.append(turn)
        self._has_fits = False
        return True

    def history(self) -> History:
        """With the site's outages, and with whatever its files hold of the future."""
        return self._data().site_history

    def reached(self) -> int:
        """The last instant that the site is known to have reached."""
        stages, cycles = self.market.clock.stages, self._journal.cycles
        final = filter(None, (cycles.last_closed(stage, math.inf) for stage in stages))
        return int(max([self._record.value("opened_at"), *(cycle["gate_at"] for cycle in final)]))

    def _catch_up(self, before: Mapping[str, Any]) -> None:
        """With what became of the database, and of the market's intervals, since the last run."""
        now, clock = int(self._now()), self.market.clock
        at = self._store.position(self.name).at
        is_off_grid = (at - clock.day_start(clock.day_of(at))) % clock.real_time_step_s
        if is_off_grid or has_new_intervals(before, self._setup):
            self._books.realign(max(now, at))
        if self._record.value("is_restored"):
            self._record.update(is_restored=False)
            if self._books.is_live:
                since = max(map(self._record.value, ("reached_at", "opened_at")))
                self._journal.record_restore(since)

    def _watch_clock(self) -> None:
        """When the clock goes back, the gates that it ran past are open again."""
        if self.replay or abs(self._now() - self._record.value("reached_at")) < _CLOCK_SLACK_S:
            return
        with self._journal.position_lock:
            now, reached_at = int(self._now()), int(self._record.value("reached_at"))
            if has_gone_back := reached_at - now >= _CLOCK_SLACK_S:
                text = (
                    f"The clock went back from {format_utc(reached_at)} to {format_utc(now)}. The "
                    "daemon bids by it as it now is. Check that it is right, and keep it in step."
                )
                self._alerter.report("clock", "", text)
            with self._store.transaction():
                self._record.update(reached_at=now)
                if has_gone_back:
                    self._journal.cycles.reopen(now)
                    for stage in self.market.clock.stages:
                        self._journal.note_next_gate(stage)
                    if self._books.is_live:
                        self._books.realign(now)
                        self._plans.owe(now)

    def _meet(self, stage: str) -> None:
        self._watch_clock()
        self._gates.meet(stage)
        if stage != REAL_TIME and not self.replay:
            self._write_plans()
        self._watch_standing()

    def _books_and_plans(self) -> None:
        try:
            self._keep_books()
        finally:
            self._write_plans()

    def _write_plans(self) -> None:
        self._run("plans", self._plans.write)

    def _run(self, job: str, work: Callable[[], None], wait_s: float = 0) -> None:
        # A job that is still running will find whatever has fallen due since.
        if self._turns[job].acquire(timeout=wait_s):
            try:
                with self._contained(job):
                    work()
            finally:
                self._turns[job].release()

    @contextmanager
    def _contained(self, job: str) -> Iterator[None]:
        """On the wall clock a failure is an alert, and the next poll tries again."""
        try:
            yield
        except Exception as error:
            is_storage = isinstance(error, OSError | sqlite3.Error)
            if self.replay and is_storage:
                raise VoltbidError(
                    f"{self.name}: cannot write ({error}). Nothing recorded is lost: "
                    "put it right, and run the same command to resume."
                ) from error
            if self.replay:
                raise
            log("job failed", logging.ERROR, error, site=self.name, job=job)
            kind = "storage" if is_storage else "job-failed"
            self._alerter.report(kind, job, f"The {job} job failed: {error!r}")
        else:
            self._alerter.clear("storage", job)
            self._alerter.clear("job-failed", job)

    def _data(self) -> Snapshot:
        declared = self._orders.outages().values()
        return self.feed.latest()._replace(outages=(*self._outages, *declared))

    def _basis(self, gate: Gate) -> Basis:
        """All that has arrived. Trouble with the books never costs a gate."""
        with self._journal.position_lock:
            with self._contained("books"):
                self._keep_books(is_for_bid=True)
            data, now = self._data(), int(self._now())
            position = self._books.position(data.site_history, now)
            grounds = {} if self.replay else self._groundwork.of_bids(gate, data.site_history, now)
        warnings = [each.text for each in self._alerter.problems() if each.kind in _PROBLEM_KINDS]
        return Basis(
            self.feed.name, data, position, [*warnings, *self.market.caveats(gate)], grounds
        )

    def _is_current(self, cycle: sqlite3.Row) -> bool:
        gate = self._journal.gate_of(cycle)
        return not changes(cycle, self._groundwork.of_bids(gate, self.history(), int(self._now())))

    def _as_it_was(self, setup: str, history: History) -> tuple[Market, History]:
        """Under a day's own settings. Their data is read again if it is not the same as today's."""
        registry, path = self._services.registry, self.market.site.path
        if not (site := site_as_it_was(self._store.document(setup), self._setup, path)):
            return self.market, history
        market = open_market(site, registry)
        if (name := feed_name(market)) not in (self.feed.name, *self._earlier_feeds):
            self._earlier_feeds[name] = Feed(market, registry, None if self.replay else self._now)
        data = self._earlier_feeds.get(name, self.feed).latest()
        return type(market)(site, data.rules), data.history.with_outages(history.outages)

    def _keep_books(self, is_for_bid: bool = False) -> None:
        site, books, alerter = self.market.site, self._books, self._alerter
        findings: list[DataFinding] = []
        with (
            self._journal.position_lock,
            findings_to(findings.append),
            silencing(site.checks.silence),
        ):
            self._watch_clock()
            now = int(self._now())
            self._gates.conclude_closed()
            problems = [] if self.replay else self._taker.take(now)
            data = self._data()
            history = data.site_history
            self._review(data, now)
            problems += books.advance(history, now)
            if self.replay:
                self._bookmark(self.replay, now)
            else:
                problems += [*self.feed.problems, *stale_prices(self.market, history, now)]
                problems += self._stranded(history.as_of(now), now)
                self._plans.reconsider(self._groundwork.of_plans(history, now), now)
            try:
                if self.replay or not is_for_bid:
                    books.settle(history, now, alerter.tell, self._as_it_was)
            finally:
                alerter.report_only(_PROBLEM_KINDS, [*problems, *books.unsettled.values()])
            self._tell_of(each for each in findings if each.check not in _RECONCILED)
            if not (self.replay or is_for_bid):
                self._keep_up(data, now)

    def _review(self, data: Snapshot, now: int) -> None:
        """Look for corrections when past values or the outages have changed, and at the start."""
        before = self._reviewed
        if before is None or _past(before) != _past(data):
            self._books.review(before, data, now, self._alerter.tell)
        if before is None or before.findings != data.findings:
            # On the wall clock, the review tells of corrections.
            self._tell_of(f for f in data.findings if f.check != "correction" or self.replay)
        self._reviewed = data

    def _tell_of(self, findings: Iterable[DataFinding]) -> None:
        for each in findings:
            self._alerter.tell_once("doubtful-data", f"{each.check} {each.place}", str(each))

    def _stranded(self, history: History, now: int) -> Iterator[Problem]:
        for awards in self._store.position(self.name).awards.values():
            yield from stranded_awards(self.market, history, awards, now)

    def _watch_standing(self) -> None:
        if self._books.is_live:
            with self._journal.position_lock:
                now = int(self._now())
                history = self.history().as_of(now)
                found = stranded_bids(self._books, self._chain.admission, history, now)
                self._alerter.report_only(["stranded-bids"], list(found))

    def _keep_up(self, data: Snapshot, now: int) -> None:
        """What no bid depends on."""
        if not self._record.is_paused():
            self._alerter.clear("restored", "")
        state = (now // MINUTE_S, self._store.position_text(self.name), data.outages, data.hashes)
        if state != self._figured:
            history = data.site_history.as_of(now)
            figures = site_figures(self._books, self._books.position(history, now), history)
            if (text := codec.to_json(figures)) != codec.to_json(self._record.figures()):
                self._record.save_figures(text)
            self._figured = state
            self._watch_exposure(figures["stress_loss"], history)
        if now // HOUR_S != self._pruned_hour:
            # Published prices show that the days have really passed, whatever the clock says.
            self._books.prune(self.market.clock.day_of(min(now, data.history["real_time"].end)))
            self._earlier_feeds.clear()
            for alert in self._store.open_alerts():
                if alert[:2] == (self.name, "clock") and now - alert["raised_at"] > DAY_S:
                    self._alerter.clear("clock", "")
            self._pruned_hour = now // HOUR_S

    def _watch_exposure(self, loss: float, history: History) -> None:
        limit, currency = self.market.max_stress_loss, self.market.rules.currency
        if loss <= limit * _EXPOSURE_MARGIN + 1:
            self._alerter.clear("over-exposed", "")
            return
        text = (
            f"A price spike could cost {money(loss)} {currency}, and limits.max_stress_loss is "
            f"{money(limit)}: {why_exposed(self.market, history, history.at)}. Trade out of the "
            "awards that the site may not be able to deliver."
        )
        self._alerter.report("over-exposed", "", text)

    def _fit_ahead(self) -> None:
        """Once an hour, and whenever what a fit rests on has changed."""
        if not self._has_fits:
            return
        data, now = self._data(), int(self._now())
        state = (now // HOUR_S, data.revision, data.history.as_of(now).day_ahead_end)
        if state != self._fitted:
            is_first, self._fitted = self._fitted is None, state
            self._has_fits &= self._chain.fit_ahead(data, now, self._services.stop)
            if is_first:
                log("fits made", site=self.name)

    def _bookmark(self, replay: Period, now: int) -> None:
        if now == self.market.clock.first_gate(replay.last_day + ONE_DAY).at:
            self._record.bookmark(now)


def _past(data: Snapshot) -> object:
    return data.revision, data.outages, data.replaced
