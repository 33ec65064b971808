"""A site's plans: made whenever what they rest on changes, and queued for the market."""

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date

from voltbid.daemon.accounts.books import Books, Part
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state.codec import decode_files, sha256
from voltbid.daemon.state.queue import BIDS, payload_of
from voltbid.daemon.state.standing import OfferState
from voltbid.daemon.worker import Planning
from voltbid.errors import VoltbidError
from voltbid.exchange.award_files import awards_csv
from voltbid.market.bids import Bid, bids_csv, decode_bids
from voltbid.market.clock import ONE_DAY, Gate
from voltbid.market.stages import DAY_AHEAD, PLAN, REAL_TIME

# The chore of a plan that is being made, so that one which is owed meanwhile is not lost.
_IN_HAND = "plan in hand"
_LIMIT_S = 120.0


class Plans(Part):
    def __init__(self, books: Books) -> None:
        super().__init__(books)
        self._writing = threading.Lock()

    def owe(self, now: int) -> None:
        """Today's and tomorrow's, which between them cover every day that is planned."""
        for day in self.books.days(now):
            self.accounts.owe(PLAN, day)

    def is_owed(self, day: date) -> bool:
        """Whether the day's plan is out of date."""
        return bool({day, min(day, self.books.days(self.now())[1])} & {*self._owed()})

    def reconsider(self, grounds: str, now: int) -> None:
        """Owe plans that rest on other ``grounds``, or whose offers real time has overtaken."""
        grounds += " delivered" * bool(self.books.deliveries)
        if (before := self.records["planned_on"]) != grounds:
            with self.store.transaction():
                self.records.update(planned_on=grounds)
                if before or self.cycles.latest(REAL_TIME):
                    self.owe(now)
        for item in (each for each in self.queue.waiting(BIDS) if each["stage"] == PLAN):
            offers = self.records.standing.sent_in(PLAN, item["period_start"], item["revision"])
            day = self.clock.day_of(item["period_start"])
            if offers and offers[0].bid.start < self._first_open(now) and not self.is_owed(day):
                self.accounts.owe(PLAN, day)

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
        return sorted({*self.accounts.chores(PLAN), *self.accounts.chores(_IN_HAND)})

    def _write(self, day: date, wait_s: float) -> None:
        books, clock = self.books, self.clock
        with books.lock:
            now, data = int(self.now()), books.data()
            position = books.position(data.site_history, now)
            with self.store.transaction():
                self.accounts.finish_chore(PLAN, day)
                if position.at >= clock.day_start(day + ONE_DAY):
                    self.accounts.finish_chore(_IN_HAND, day)
                    return
                self.accounts.owe(_IN_HAND, day)
        awards, today = position.awards.get(day), clock.day_of(now)
        if books.replay:
            # Not `now`, which can differ after a restart.
            auctions = {entry.auction for entry in awards.entries} if awards else set()
            now = max(position.at, *(clock.results_time(day, a) for a in auctions or {DAY_AHEAD}))
        # The days after today come from tomorrow's plan, so that each has one source.
        days = 1 if day == today else clock.rules.plan_days
        asked = Planning(day, now, days * (books.is_live and day >= today), self._first_open(now))
        task = books.task(data, strategy=PLAN, position=position, planning=asked)
        reply = books.services.pool.run(books.feed.name, task, data.history, _LIMIT_S, wait_s)
        if "error" in reply:
            raise VoltbidError(f"{self.site.name}: {day} cannot be planned. {reply['error']}")
        files = decode_files(reply["files"]) | (
            {"awards.csv": awards_csv(awards)} if awards else {}
        )
        self.outbox.replace(f"{self.outbox.day_folder(day)}/plan", files)
        with books.lock, self.store.transaction():
            for each, own, bids in reply["days"]:
                self._offer(date.fromisoformat(each), decode_files(own), decode_bids(bids), now)
            self.accounts.finish_chore(_IN_HAND, day)
        log("planned", site=self.site.name, day=day, files=list(files))

    def _offer(self, day: date, files: Mapping[str, bytes], bids: Sequence[Bid], now: int) -> None:
        """Queue one day's plan, and count its standing offers in Standing."""
        books, intervals = self.books, self.clock.day_ahead_intervals(day)
        if bids:
            ahead = replace(intervals, start=min(bid.start for bid in bids))
            bids, cancelling = books.revision(Gate(REAL_TIME, now, day, ahead), bids)
            files = {**files, **cancelling}
        payload = payload_of(day, {**files, "bids.csv": bids_csv(PLAN, bids)})
        last = self.queue.last(*(place := (PLAN, intervals.start)))
        is_same = last and last["content"] == sha256(payload.encode())
        if last and is_same and (last["is_open"] or last["state"] == "accepted"):
            return
        revision = last["revision"] + 1 if last else 1
        if books.deliveries:
            self.queue.stage_bid(Gate(PLAN, intervals.end, day, intervals), revision, payload, now)
            self.queue.release_bid(*place, revision)
        state: OfferState = "possible" if books.deliveries else "accepted"
        self.records.standing.add(place, day, revision, state, sorted(bids, key=lambda b: b.start))

    def _first_open(self, now: int) -> int:
        return max([now, *(start + 1 for start in self.records.position().standing)])
