"""One site's jobs: meeting its gates, and keeping its books."""

import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from voltbid.daemon.accounts.base import Books
from voltbid.daemon.accounts.live import LiveBooks
from voltbid.daemon.accounts.paper import PaperBooks
from voltbid.daemon.fallback import FallbackChain
from voltbid.daemon.files.feed import Feed, Snapshot
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.journal import NOT_READY, Journal
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.monitoring.staleness import stale_prices
from voltbid.daemon.registration import register
from voltbid.daemon.state.site_records import SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.daemon.timetable import Period, Timetable, Trigger
from voltbid.daemon.workers.pool import Pool
from voltbid.data.outages import Notice
from voltbid.errors import VoltbidError
from voltbid.exchange.market import Market
from voltbid.intervals import format_utc
from voltbid.market.clock import ONE_DAY, Gate

_ALREADY_OUT = "Its folder holds bids that the database does not know of. They were left alone."
_PAUSED = "The site was paused."
_NOT_RUNNING = "The daemon was not running, or could not record the cycle."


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
        alerter: Alerter,
        services: Services,
    ) -> None:
        site, store = market.site, services.store
        self.market = market
        self.name = site.name
        self.replay = register(market, store, services.now(), services.replay)
        self._feed = feed
        self._outages = outages
        self._chain = chain
        self._alerter = alerter
        self._store = store
        self._record = SiteRecord(store, site.name)
        self._now = services.now
        self._stop = services.stop
        self._timetable = Timetable(market.clock, site.daemon, self.replay)
        outbox = self._outbox = Outbox(services.folder, site.name, durable=not self.replay)
        self._journal = Journal(market, store, outbox, self._timetable, services.now)
        self._books: Books = (
            LiveBooks(market, store, outbox)
            if site.daemon.mode == "live" and not self.replay
            else PaperBooks(market, store, outbox, bool(self.replay))
        )
        self._position_lock = threading.RLock()
        """Held to change the position, and never while a strategy thinks."""
        self._turns = {job: threading.Lock() for job in (*market.clock.stages, "books")}
        self._unmet: dict[str, tuple[Gate, str, str]] = {}
        """An open gate that was left for a later poll, with its status and cause if it closes."""
        outbox.sweep(
            keep=[cycle["folder"] for cycle in self._journal.cycles.staged(before=math.inf)]
        )
        with store.transaction():
            self._journal.cycles.forget_next_gates()
            for stage in market.clock.stages:
                self._journal.note_next_gate(stage)

    def jobs(self) -> list[Job]:
        """In the order in which a replay runs those of one instant."""
        timetable = self._timetable
        return [
            Job(timetable.books_trigger(), partial(self._run, "books", self._keep_books)),
            *(
                Job(timetable.cycle_trigger(s), partial(self._run, s, partial(self._meet_gates, s)))
                for s in self.market.clock.stages
            ),
        ]

    def reached(self) -> int:
        """The last instant that the site is known to have reached."""
        final = (self._journal.cycles.latest(stage, "final") for stage in self.market.clock.stages)
        return max([self._record.opened_at(), *(cycle["gate_at"] for cycle in final if cycle)])

    def _run(self, job: str, work: Callable[[], None]) -> None:
        # A job that is still running will find whatever has fallen due since.
        if self._turns[job].acquire(blocking=False):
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
        return self._feed.latest()._replace(outages=self._outages)

    def _keep_books(self) -> None:
        with self._position_lock:
            history, now = self._data().site_history, int(self._now())
            for cycle in self._journal.cycles.staged(before=self._now()):
                self._conclude(cycle)
            problems = self._books.advance(history, now)
            if self.replay:
                self._bookmark(self.replay, now)
            else:
                problems += [*self._feed.problems, *stale_prices(self.market.site, history, now)]
            self._alerter.report_only(Books.PROBLEM_KINDS, problems)
            self._books.do_chores(history, now)

    def _bookmark(self, replay: Period, now: int) -> None:
        if now == self.market.clock.first_gate(replay.last_day + ONE_DAY).at:
            self._record.bookmark(now)

    def _meet_gates(self, stage: str) -> None:
        journal = self._journal
        while not self._stop.is_set():
            gate = next(iter(journal.open_gates(stage)), None)
            if gate is None or self._timetable.starts_at(gate) > self._now():
                return
            with self._position_lock:
                cycle = journal.record_of(gate)
                is_paused = self._record.is_paused()
                if is_paused and self._now() < gate.at:
                    # Nothing is recorded while the gate is open, so that `resume` can meet it.
                    self._unmet[stage] = gate, "paused", _PAUSED
                    return
                if cycle:
                    self._conclude(cycle)
                    continue
            if is_paused or self._now() > gate.at:
                self._pass_by(gate, is_paused)
            elif self._outbox.is_published(self._outbox.gate_folder(gate)):
                journal.record_without_bids([gate], "failed", _ALREADY_OUT)
                self._report_missed(stage, format_utc(gate.at), _ALREADY_OUT)
            elif not self._bid(gate):
                return

    def _pass_by(self, gate: Gate, is_paused: bool) -> None:
        now, stage = self._now(), gate.stage
        if is_paused:
            gates = list(takewhile(lambda g: g.at <= now, self._journal.open_gates(stage)))
            self._journal.record_without_bids(gates, "paused", _PAUSED)
            return
        if (unmet := self._unmet.get(stage)) and unmet[0] == gate:
            self._journal.record_without_bids([gate], *unmet[1:])
            return
        gates = list(takewhile(lambda g: g.at < now, self._journal.open_gates(stage)))
        self._journal.record_without_bids(gates, "missed", _NOT_RUNNING)
        more = f", and {len(gates) - 1} after it" if len(gates) > 1 else ""
        self._report_missed(stage, f"{format_utc(gate.at)}{more}", _NOT_RUNNING)

    def _bid(self, gate: Gate) -> bool:
        """False if the gate is left for the next poll."""
        started = time.monotonic()
        with self._contained("books"):
            self._keep_books()
        data, position = self._data(), self._store.position(self.name)
        warnings = [
            *(each.text for each in self._alerter.problems() if each.kind in Books.PROBLEM_KINDS),
            *self.market.caveats(gate),
        ]
        try:
            decision = self._chain.decide(gate, position, data)
        except Exception as error:
            log("cycle failed", logging.ERROR, error, site=self.name)
            cause = f"Even the safe bid failed: {error}"
            self._report_missed(gate.stage, format_utc(gate.at), cause)
            self._unmet[gate.stage] = gate, "failed", cause
            if self.replay:
                self._pass_by(gate, is_paused=False)
            return False
        with self._position_lock:
            if self._record.is_paused():
                return True
            took_s = time.monotonic() - started
            self._journal.stage(gate, decision, position, self._feed.name, data, warnings, took_s)
            cycle = self._journal.record_of(gate)
            assert cycle is not None
            self._conclude(cycle)
        return True

    def _conclude(self, cycle: sqlite3.Row) -> None:
        if cycle["status"] != "staged":
            return
        stage, gate_at = cycle["stage"], format_utc(cycle["gate_at"])
        if not self._journal.conclude(cycle):
            self._report_missed(stage, gate_at, NOT_READY)
            return
        shown = {key: cycle[key] for key in ("site", "stage", "strategy", "cause", "folder")}
        log("bids written", gate=gate_at, took_s=round(cycle["took_s"], 3), **shown)
        self._alerter.clear("missed-gate", stage)
        if cycle["cause"]:
            text = f"{cycle['strategy']} bid for the {stage} gate at {gate_at}. {cycle['cause']}"
            self._alerter.report("fallback", stage, text)
        else:
            self._alerter.clear("fallback", stage)

    def _report_missed(self, stage: str, when: str, cause: str) -> None:
        self._alerter.report(
            "missed-gate", stage, f"No bids for the {stage} gate at {when}. {cause}"
        )
