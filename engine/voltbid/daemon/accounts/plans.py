"""A site's plans: made whenever what they rest on changes, and queued for the market."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date

from voltbid.daemon.accounts.books import Books
from voltbid.daemon.files.feed import Snapshot
from voltbid.daemon.files.outbox import check_file_names
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.pool import Pool
from voltbid.daemon.state import codec
from voltbid.daemon.state.queue import BIDS, payload_of
from voltbid.daemon.state.standing import OfferState
from voltbid.daemon.worker import Planning, Task
from voltbid.errors import VoltbidError
from voltbid.exchange.award_files import awards_csv
from voltbid.market.bids import Bid, bids_csv, decode_bids
from voltbid.market.clock import ONE_DAY, Gate
from voltbid.market.stages import DAY_AHEAD, PLAN, REAL_TIME

# The chore of a plan that is being made, so that one which is owed meanwhile is not lost.
_IN_HAND = "plan in hand"
_LIMIT_S = 120.0


class Plans:
    def __init__(
        self,
        books: Books,
        pool: Pool,
        feed: str,
        data: Callable[[], Snapshot],
        now: Callable[[], float],
        is_delivered: bool,
    ) -> None:
        self._books, self._records, self._clock = books, books.records, books.market.clock
        self._pool, self._feed, self._data, self._now = pool, feed, data, now
        self._site, self._queue = books.site.name, books.queue
        self._is_delivered = is_delivered
        self._writing = threading.Lock()

    def owe(self, now: int) -> None:
        """Today's and tomorrow's, which between them cover every day that is planned."""
        for days in (0, 1):
            self._records.owe(PLAN, self._clock.day_of(now) + days * ONE_DAY)

    def is_owed(self, day: date) -> bool:
        """Whether the day's plan is out of date."""
        tomorrow = self._clock.day_of(int(self._now())) + ONE_DAY
        return bool({day, min(day, tomorrow)} & {*self._owed()})

    def reconsider(self, grounds: str, now: int) -> None:
        """Owe plans that rest on other ``grounds``, or whose offers real time has overtaken."""
        grounds += " delivered" * self._is_delivered
        store, record = self._books.store, self._books.site_record
        if (before := record.value("planned_on")) != grounds:
            with store.transaction():
                record.update(planned_on=grounds)
                if before or self._books.cycles.latest(REAL_TIME):
                    self.owe(now)
        for item in (each for each in self._queue.waiting(BIDS) if each["stage"] == PLAN):
            offers = self._books.standing.sent_in(PLAN, item["period_start"], item["revision"])
            day = self._clock.day_of(item["period_start"])
            is_overtaken = offers and offers[0].bid.start < self._first_open(now)
            if is_overtaken and not self.is_owed(day):
                self._records.owe(PLAN, day)

    def write(self, wait_s: float = math.inf) -> None:
        """Those that are owed, each within ``wait_s``. One that fails holds up no other."""
        if not (self._owed() and self._writing.acquire(timeout=min(wait_s, _LIMIT_S))):
            return
        failures = []
        try:
            for day in self._owed():
                try:
                    self._write(day, wait_s)
                except Exception as error:
                    failures.append(error)
        finally:
            self._writing.release()
        if failures:
            raise failures[0]

    def _owed(self) -> list[date]:
        return sorted({*self._records.chores(PLAN), *self._records.chores(_IN_HAND)})

    def _write(self, day: date, wait_s: float) -> None:
        books, clock = self._books, self._clock
        with books.position_lock:
            now, data = int(self._now()), self._data()
            position = books.position(data.site_history, now)
            with books.store.transaction():
                self._records.finish_chore(PLAN, day)
                if position.at >= clock.day_start(day + ONE_DAY):
                    self._records.finish_chore(_IN_HAND, day)
                    return
                self._records.owe(_IN_HAND, day)
        awards, today = position.awards.get(day), clock.day_of(now)
        if books.is_replay:
            # Not `now`, which can differ after a restart.
            auctions = {entry.auction for entry in awards.entries} if awards else set()
            now = max(position.at, *(clock.results_time(day, a) for a in auctions or {DAY_AHEAD}))
        # The days after today come from tomorrow's plan, so that each has one source.
        days = 1 if day == today else clock.rules.plan_days
        asked = Planning(day, now, days * (books.is_live and day >= today), self._first_open(now))
        task = Task(books.site, (), data.rules, data.revision, data.outages, PLAN)
        task = task._replace(position=position, planning=asked)
        reply = self._pool.run(self._feed, task, data.history, _LIMIT_S, wait_s)
        if "error" in reply:
            raise VoltbidError(f"{self._site}: {day} cannot be planned. {reply['error']}")
        files = codec.decode_files(reply["files"])
        files |= {"awards.csv": awards_csv(awards)} if awards else {}
        check_file_names(files)
        books.outbox.replace(f"{books.outbox.day_folder(day)}/plan", files)
        with books.position_lock, books.store.transaction():
            for each, own, bids in reply["days"]:
                self._offer(
                    date.fromisoformat(each), codec.decode_files(own), decode_bids(bids), now
                )
            self._records.finish_chore(_IN_HAND, day)
        log("planned", site=self._site, day=day, files=list(files))

    def _offer(self, day: date, files: Mapping[str, bytes], bids: Sequence[Bid], now: int) -> None:
        """Queue one day's plan, and count its standing offers in Standing."""
        books, intervals = self._books, self._clock.day_ahead_intervals(day)
        if bids:
            ahead = replace(intervals, start=min(bid.start for bid in bids))
            bids, cancelling = books.revision(Gate(REAL_TIME, now, day, ahead), bids)
            files = {**files, **cancelling}
        payload = payload_of(day, {**files, "bids.csv": bids_csv(PLAN, bids)})
        last = self._queue.last(PLAN, intervals.start)
        is_same = last and last["content"] == codec.sha256(payload.encode())
        if last and is_same and (last["is_open"] or last["state"] == "accepted"):
            return
        gate, revision = (PLAN, intervals.start), last["revision"] + 1 if last else 1
        state: OfferState = "possible" if self._is_delivered else "accepted"
        books.standing.add(gate, day, revision, state, sorted(bids, key=lambda bid: bid.start))
        if self._is_delivered:
            until_end = Gate(PLAN, intervals.end, day, intervals)
            self._queue.stage_bid(until_end, revision, payload, now)
            self._queue.release_bid(*gate, revision)

    def _first_open(self, now: int) -> int:
        bid_for = self._books.stored_position().standing
        return max([now, *(start + 1 for start in bid_for)])
