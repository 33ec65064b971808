"""A site's plans: written whenever what they rest on changes, and queued for the market."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date

from voltbid.bidding.planning import operating_plans, plan_files
from voltbid.bidding.position import Position
from voltbid.daemon.accounts.base import Books
from voltbid.daemon.delivery.courier import enqueue, payload_of
from voltbid.daemon.files.outbox import check_file_names
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state import codec
from voltbid.daemon.state.queue import BIDS, DeliveryQueue
from voltbid.daemon.state.site_records import CycleRecords, SiteRecord
from voltbid.daemon.state.standing import PLAN, OfferState
from voltbid.data.history import History
from voltbid.exchange.award_files import awards_csv
from voltbid.exchange.operating_plan import OperatingPlan
from voltbid.market.auctions import DAY_AHEAD, REAL_TIME
from voltbid.market.bids import bids_csv
from voltbid.market.clock import ONE_DAY, Gate


class Plans:
    def __init__(self, books: Books, is_delivered: bool) -> None:
        self._books, self._market, self._site = books, books.market, books.site.name
        self._queue = DeliveryQueue(books.store, self._site)
        self._is_delivered = is_delivered

    def owe(self, now: int) -> None:
        """Today's and tomorrow's, which between them cover every day that is planned."""
        for days in (0, 1):
            self._books.records.owe("plan", self._market.clock.day_of(now) + days * ONE_DAY)

    def reconsider(self, grounds: str, now: int) -> None:
        """Owe plans that rest on other ``grounds``, or whose offers real time has overtaken."""
        grounds += " delivered" * self._is_delivered
        store, record = self._books.store, SiteRecord(self._books.store, self._site)
        if (before := record.value("planned_on")) != grounds:
            with store.transaction():
                record.update(planned_on=grounds)
                if before or CycleRecords(store, self._site).latest(REAL_TIME):
                    self.owe(now)
        for item in (each for each in self._queue.waiting(BIDS) if each["stage"] == PLAN):
            offers = self._books.standing.sent_in(PLAN, item["period_start"], item["revision"])
            if offers and min(each.bid.start for each in offers) < self._first_open(now):
                self._books.records.owe("plan", self._market.clock.day_of(item["period_start"]))

    def write(self, history: History, now: int) -> None:
        """Those that are owed."""
        books, clock = self._books, self._market.clock
        for day in books.records.chores("plan"):
            position = books.position(history, now)
            if position.at < clock.day_start(day + ONE_DAY):
                self._write(position, history, day, now)
            books.records.finish_chore("plan", day)

    def _write(self, position: Position, history: History, day: date, now: int) -> None:
        market, clock, outbox = self._market, self._market.clock, self._books.outbox
        awards = position.awards.get(day)
        if self._books.is_replay:
            # Not `now`, which can differ after a restart.
            auctions = {entry.auction for entry in awards.entries} if awards else set()
            now = max(position.at, *(clock.results_time(day, a) for a in auctions or {DAY_AHEAD}))
        history = history.as_of(now)
        files = plan_files(market, position, history, day)
        is_for_market = bool(files) and self._books.is_live
        if awards:
            files["awards.csv"] = awards_csv(awards)
        check_file_names(files)
        outbox.replace(f"{outbox.day_folder(day)}/plan", files)
        log("planned", site=self._site, day=day, files=list(files))
        if is_for_market and day >= (today := clock.day_of(now)):
            # The days after today come from tomorrow's plan, so that each has one source.
            for plan in operating_plans(
                market, position, history, day, 1 if day == today else None
            ):
                self._offer(plan, now)

    def _offer(self, plan: OperatingPlan, now: int) -> None:
        """Queue one day's plan, and count its standing offers in Standing."""
        books, day, intervals = self._books, plan.awards.day, plan.awards.intervals
        first_open = self._first_open(now)
        bids = tuple(bid for bid in plan.standing if bid.start >= first_open)
        cancelling: Mapping[str, bytes] = {}
        if bids:
            ahead = intervals._replace(start=min(bid.start for bid in bids))
            bids, cancelling = books.revision(Gate(REAL_TIME, now, day, ahead), bids)
        own = self._market.plan_files(replace(plan, standing=bids))
        payload = payload_of(day, {**own, **cancelling, "bids.csv": bids_csv(PLAN, bids)})
        last = self._queue.last(PLAN, intervals.start)
        is_same = last and last["content"] == codec.sha256(payload.encode())
        if last and is_same and (last["is_open"] or last["state"] == "accepted"):
            return
        gate, revision = (PLAN, intervals.start), last["revision"] + 1 if last else 1
        with books.store.transaction():
            state: OfferState = "possible" if self._is_delivered else "accepted"
            books.standing.add(gate, day, revision, state, bids)
            if self._is_delivered:
                until_end = Gate(PLAN, intervals.end, day, intervals)
                enqueue(self._queue, self._site, until_end, revision, payload, now)
                self._queue.release_bid(*gate, revision)

    def _first_open(self, now: int) -> int:
        """A standing offer that starts before this would overwrite a real-time bid, or be late."""
        bid_for = self._books.store.position(self._site).standing
        return max([now, *(start + 1 for start in bid_for)])
