"""One site's jobs: meeting its gates, keeping its books, and making its fits ahead."""

import logging
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from voltbid.daemon.accounts.base import Books
from voltbid.daemon.accounts.live import LiveBooks
from voltbid.daemon.accounts.paper import PaperBooks
from voltbid.daemon.accounts.reconciling import stranded_awards
from voltbid.daemon.delivery.base import DeliveryChannel
from voltbid.daemon.fallback import FallbackChain
from voltbid.daemon.figures import site_figures
from voltbid.daemon.files.feed import Feed, Snapshot
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.gates import GateKeeper
from voltbid.daemon.journal import Basis, Journal
from voltbid.daemon.monitoring.alerting import Alerter, Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.monitoring.staleness import stale_prices
from voltbid.daemon.orders.taking import OrderTaker
from voltbid.daemon.registration import register
from voltbid.daemon.state import codec
from voltbid.daemon.state.order_records import OrderRecords
from voltbid.daemon.state.site_records import SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.daemon.timetable import POLL_S, Period, Timetable, Trigger
from voltbid.daemon.workers.pool import Pool
from voltbid.data.history import History
from voltbid.data.outages import Notice
from voltbid.errors import VoltbidError
from voltbid.exchange.market import Market
from voltbid.formatting import money
from voltbid.intervals import HOUR_S, MINUTE_S
from voltbid.market.clock import ONE_DAY
from voltbid.tables.findings import DataFinding, findings_to, silencing

# The alerts that keeping the books raises and clears. Each bid's record names those that are open.
_PROBLEM_KINDS = (
    *("bad-file", "future-data", "stale-prices", "old-soc", "bad-reading"),
    *("missing-awards", "award-mismatch", "stranded-awards", "unsettled"),
)
# Reconciling the awards says more of these.
_RECONCILED = ("beyond-limits",)
_RETIRING_S = 0.2
# Bids run right up to the limit, and a reading is never quite what was projected.
_EXPOSURE_MARGIN = 1.05


@dataclass(frozen=True)
class Services:
    """What all sites share."""

    folder: Path
    store: Store
    pool: Pool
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
        market: Market,
        feed: Feed,
        outages: tuple[Notice, ...],
        chain: FallbackChain,
        delivery: DeliveryChannel | None,
        alerter: Alerter,
        services: Services,
    ) -> None:
        site, store, now = market.site, services.store, services.now
        self.market = market
        self.name = site.name
        self.feed = feed
        self.replay = register(market, store, now(), services.replay)
        self._outages = outages
        self._chain = chain
        self._alerter = alerter
        self._store = store
        self._record = SiteRecord(store, site.name)
        self._orders = OrderRecords(store, site.name)
        self._now = now
        self._stop = services.stop
        timetable = self._timetable = Timetable(market.clock, site.daemon, self.replay)
        outbox = Outbox(services.folder, site.name, durable=not self.replay)
        is_live = site.daemon.mode == "live" and not self.replay
        self._books: Books = (
            LiveBooks(market, store, outbox)
            if is_live
            else PaperBooks(market, store, outbox, bool(self.replay))
        )
        self._taker = OrderTaker(self._books, chain.admission, self.history)
        delivery = delivery if is_live else None
        self._journal = Journal(market, store, outbox, timetable, now, delivery is not None)
        self._gates = GateKeeper(self._journal, chain, delivery, alerter, self._basis, self._stop)
        self._turns = {job: threading.Lock() for job in (*market.clock.stages, "books", "fits")}
        self._reviewed: Snapshot | None = None
        self._figured: object = None
        self._fitted: object = None
        self._has_fits = True
        self._pruned_hour = 0
        if not self.replay and self._journal.has_new_settings():
            self._books.owe_plans(int(now()))

    def jobs(self) -> list[Job]:
        """In the order in which a replay runs those of one instant."""
        timetable = self._timetable
        jobs = [Job(timetable.books_trigger(), partial(self._run, "books", self._keep_books))]
        jobs += (
            Job(timetable.cycle_trigger(s), partial(self._meet, s))
            for s in self.market.clock.stages
        )
        fits = Job(timetable.poll_trigger(), partial(self._run, "fits", self._fit_ahead))
        return jobs if self.replay else [*jobs, fits]

    def hurry(self) -> None:
        """Act on an order now, not at the next poll. Real time comes first."""
        self._run("books", self._keep_books, wait_s=POLL_S)
        for stage in reversed(self.market.clock.stages):
            self._meet(stage)

    def reconsider(self) -> None:
        """Bid and plan again, because the site file has changed."""
        stages, why = self.market.clock.stages, "an edit of the site file"
        with self._store.transaction():
            self._orders.ask_rebid(stages, why, is_asked=False)
            self._books.owe_plans(int(self._now()))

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
        final = (self._journal.cycles.latest(stage, "final") for stage in self.market.clock.stages)
        return max([self._record.opened_at(), *(cycle["gate_at"] for cycle in final if cycle)])

    def _meet(self, stage: str) -> None:
        self._run(stage, partial(self._gates.meet, stage))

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

    def _basis(self) -> Basis:
        """All that has arrived. Trouble with the books never costs a gate."""
        with self._gates.position_lock:
            with self._contained("books"):
                self._keep_books(is_for_bid=True)
            data = self._data()
            position = self._books.position(data.site_history, int(self._now()))
        warnings = [each.text for each in self._alerter.problems() if each.kind in _PROBLEM_KINDS]
        return Basis(self.feed.name, data, position, warnings)

    def _keep_books(self, is_for_bid: bool = False) -> None:
        site, books, alerter = self.market.site, self._books, self._alerter
        findings: list[DataFinding] = []
        with (
            self._gates.position_lock,
            findings_to(findings.append),
            silencing(site.checks.silence),
        ):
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
            try:
                books.do_chores(history, now, alerter.tell)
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
            self._watch_exposure(figures["stress_loss"])
        if now // HOUR_S != self._pruned_hour:
            self._books.prune(self.market.clock.day_of(now))
            self._pruned_hour = now // HOUR_S

    def _watch_exposure(self, loss: float) -> None:
        limit, currency = self.market.max_stress_loss, self.market.rules.currency
        if loss <= limit * _EXPOSURE_MARGIN + 1:
            self._alerter.clear("over-exposed", "")
            return
        text = (
            f"A price spike could cost {money(loss)} {currency}, and limits.max_stress_loss is "
            f"{money(limit)}. Trade out of the awards that the site may not be able to deliver."
        )
        self._alerter.report("over-exposed", "", text)

    def _fit_ahead(self) -> None:
        """Once an hour, and whenever what a fit rests on has changed."""
        if not self._has_fits:
            return
        data, now = self._data(), int(self._now())
        state = (now // HOUR_S, data.revision, data.history.as_of(now)["day_ahead"].end)
        if state != self._fitted:
            is_first, self._fitted = self._fitted is None, state
            self._has_fits &= self._chain.fit_ahead(data, now, self._stop)
            if is_first:
                log("fits made", site=self.name)

    def _bookmark(self, replay: Period, now: int) -> None:
        if now == self.market.clock.first_gate(replay.last_day + ONE_DAY).at:
            self._record.bookmark(now)


def _past(data: Snapshot) -> object:
    return data.revision, data.outages, data.replaced
