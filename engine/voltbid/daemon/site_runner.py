"""One site's jobs: meeting its gates, keeping its books, and making its fits ahead."""

import logging
import math
import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from voltbid.daemon.accounts.books import Books
from voltbid.daemon.accounts.live import LiveBooks
from voltbid.daemon.accounts.paper import PaperBooks
from voltbid.daemon.bookkeeping import Bookkeeper
from voltbid.daemon.fallback import FallbackChain
from voltbid.daemon.files.feed import Feed
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.gatekeeper import GateKeeper
from voltbid.daemon.inquiring import Inquirer
from voltbid.daemon.journal import Basis, Journal
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.pool import Pool
from voltbid.daemon.registration import register, setup_of
from voltbid.daemon.sending import Sender
from voltbid.daemon.state.store import Store
from voltbid.daemon.timetable import POLL_S, Period, Timetable, Trigger
from voltbid.data.history import History
from voltbid.data.outages import site_notices
from voltbid.delivery.channel import DeliveryChannel
from voltbid.errors import InputError, VoltbidError
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S
from voltbid.market.clock import Gate
from voltbid.market.stages import REAL_TIME
from voltbid.plugins.registry import Registry
from voltbid.site.model import Site

_RETIRING_S = 0.2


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
        deliveries: Mapping[str, DeliveryChannel],
        alerter: Alerter,
        services: Services,
    ) -> None:
        site, store, now = market.site, services.store, services.now
        self.market = market
        self.name = site.name
        self.feed = feed
        self._chain, self._alerter, self._stop = chain, alerter, services.stop
        setup = setup_of(market, as_written, chain.code)
        outbox = Outbox(services.folder, site.name, durable=not services.replay)
        is_live = site.daemon.mode == "live" and not services.replay
        deliveries = deliveries if is_live else {}
        self.claims = {claim for each in deliveries.values() for claim in each.claims()}
        books = (
            LiveBooks(market, store, outbox)
            if is_live
            else PaperBooks(market, store, outbox, bool(services.replay))
        )
        outages = site_notices(as_written, market.clock.zone)
        with store.transaction():
            self.replay, before = register(market, setup, store, now(), services.replay)
            timetable = Timetable(market.clock, site.daemon, self.replay)
            journal = Journal(books, chain.admission, setup, timetable, now, bool(deliveries))
            bookkeeper = Bookkeeper(
                journal, feed, outages, alerter, services.pool, services.registry
            )
            bookkeeper.catch_up(before)
        self.books: Books = books
        self._journal, self._bookkeeper = journal, bookkeeper
        self._sender = sender = Sender(journal, bookkeeper.plans, deliveries, alerter, self._basis)
        self._inquirer = Inquirer(journal, deliveries, alerter, bookkeeper.receive)
        self._gates = GateKeeper(journal, chain, sender, alerter, self._basis, services.stop)
        jobs = (*market.clock.stages, "books", "plans", "fits", "market", "readings")
        self._turns = {job: threading.Lock() for job in jobs}
        self._fitted: object = None
        self._has_fits = True

    def jobs(self) -> list[Job]:
        """In the order in which a replay runs those of one instant."""
        timetable = self._journal.timetable
        jobs = [Job(timetable.books_trigger(), partial(self._run, "books", self._books_and_plans))]
        jobs += (
            Job(timetable.cycle_trigger(s), partial(self._run, s, partial(self._meet, s)))
            for s in self.market.clock.stages
        )
        polled = {"market": self._watch_market, "fits": self._fit_ahead}
        for name, work in () if self.replay else polled.items():
            jobs.append(Job(timetable.poll_trigger(), partial(self._run, name, work)))
        return jobs

    def receive(self, kind: str, name: str, content: bytes) -> None:
        """Take a file as if it had come to the inbox. ``InputError`` says why it is refused."""
        if not self._turns["readings"].acquire(timeout=POLL_S):
            raise InputError("The site is busy, or is taking up an edit. Send them again.")
        try:
            self._bookkeeper.receive(kind, name, content)
        finally:
            self._turns["readings"].release()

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
        return self._bookkeeper.data().site_history

    def reached(self) -> int:
        """The last instant that the site is known to have reached."""
        stages, cycles = self.market.clock.stages, self._journal.cycles
        final = filter(None, (cycles.last_closed(stage, math.inf) for stage in stages))
        opened_at = self._journal.books.site_record.value("opened_at")
        return int(max([opened_at, *(cycle["gate_at"] for cycle in final)]))

    def _meet(self, stage: str) -> None:
        self._bookkeeper.watch_clock()
        self._inquirer.read_auction(stage)
        self._gates.meet(stage)
        self._inquirer.read_auction(stage)
        if self._inquirer.fetch_results(stage):
            self._run("books", self._keep_books)
        if stage != REAL_TIME and not self.replay:
            self._write_plans()
        self._bookkeeper.watch_standing()

    def _watch_market(self) -> None:
        self._sender.ask_after_gates()
        self._inquirer.keep_watch()

    def _books_and_plans(self) -> None:
        try:
            self._keep_books()
        finally:
            self._write_plans()

    def _write_plans(self) -> None:
        self._run("plans", self._bookkeeper.plans.write)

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

    def _basis(self, gate: Gate) -> Basis:
        """All that has arrived. Trouble with the books never costs a gate."""
        with self._journal.position_lock:
            with self._contained("books"):
                self._keep_books(is_for_bid=True)
            return self._bookkeeper.basis(gate)

    def _keep_books(self, is_for_bid: bool = False) -> None:
        with self._journal.position_lock:
            self._bookkeeper.watch_clock()
            now = int(self._journal.now())
            self._gates.conclude_closed()
            self._bookkeeper.keep(now, is_for_bid)

    def _fit_ahead(self) -> None:
        """Once an hour, and whenever what a fit rests on has changed."""
        if not self._has_fits:
            return
        data, now = self._bookkeeper.data(), int(self._journal.now())
        state = (now // HOUR_S, data.revision, data.history.as_of(now).day_ahead_end)
        if state != self._fitted:
            is_first, self._fitted = self._fitted is None, state
            self._has_fits &= self._chain.fit_ahead(data, now, self._stop)
            if is_first:
                log("fits made", site=self.name)
