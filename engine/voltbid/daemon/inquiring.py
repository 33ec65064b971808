"""Asking the market what it holds, and for its results. Standing and the books then follow it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial

from voltbid.daemon.accounts.books import Part
from voltbid.daemon.accounts.holdings import compare
from voltbid.daemon.accounts.live import LiveBooks
from voltbid.daemon.bookkeeping import Bookkeeper
from voltbid.daemon.sending import ASKING_S, DISCREPANCIES, AnswerT, within
from voltbid.daemon.state.codec import sha256
from voltbid.daemon.state.cycles import Place, place_of
from voltbid.daemon.state.queue import BIDS
from voltbid.daemon.state.standing import Standing
from voltbid.errors import InputError
from voltbid.exchange.award_files import AWARD_COLUMNS
from voltbid.intervals import HOUR_S, format_utc
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, Gate
from voltbid.market.stages import PLAN, REAL_TIME

_SOON_S, _OFTEN_S, _SELDOM_S = 30, 300, 900
# The last look before a gate leaves time to bid again.
_LAST_LOOK_S = 120
# The name and content of the file that says that an auction has no more results.
_CLOSING, _NO_ROWS = "no-more-energy-or-reserves.csv", f"{','.join(AWARD_COLUMNS)}\n".encode()
_DISCREPANCIES = {
    "foreign": "holds {} that Voltbid did not send. They now count as standing",
    "vanished": "no longer holds {} that it had accepted. They no longer count",
}


class Inquirer(Part):
    def __init__(self, bookkeeper: Bookkeeper) -> None:
        super().__init__(bookkeeper.books)
        self._bookkeeper, self._deliveries = bookkeeper, self.books.deliveries
        self._read: dict[tuple[str, date], object] = {}
        """The occasion on which each gate was last read. It starts empty, so a start reads all."""
        self._asked_at: dict[tuple[str, date | None], float] = {}
        """When each auction's results were asked for, and with no day, when a question failed."""
        self._published: set[str] = set()
        """The results' files that the market has given under these very settings."""

    def read_gates(self, stage: str) -> None:
        if self._deliveries and stage in self.clock.auctions:
            for day in self.books.days(self.now()):
                self._read_auction(self.clock.auction_gate(stage, day))
        elif self._deliveries and self.clock.rules.bands and (last := self.cycles.latest(stage)):
            # A banded bid lasts until any other replaces it, so only an accepted one is known.
            gate, item, now = last.gate(self.clock), self.queue.last(*last.place), self.now()
            until = gate.intervals.end if gate.is_real_time else gate.intervals.start - _OFTEN_S
            if item and item["state"] == "accepted" and now < until:
                seconds = self.site.daemon.real_time_margin_s / 6  # The next gate may be waiting.
                self._reconcile(gate, last.place, (item["id"], now // _OFTEN_S), seconds)

    def keep_watch(self) -> None:
        """Warn of what will fail, and read the offers that real time would use, once an hour."""
        now, channels = int(self.now()), dict.fromkeys(self._deliveries.values())
        today, _ = days = self.books.days(now)
        for day in days if channels else ():
            hours = self.clock.day_ahead_intervals(day)
            ahead = replace(hours, start=max(hours.start, now - (now - hours.start) % hours.step_s))
            standing = self.books.dispatchable(day, ahead.start)
            if standing is not None and (day == today or self._is_overwritten(day)):
                occasion = now // (HOUR_S if standing.is_certain else _OFTEN_S)
                gate = Gate(REAL_TIME, now, day, ahead)
                self._reconcile(gate, (PLAN, hours.start), occasion, ASKING_S)
        cautions = dict.fromkeys(text for each in channels for text in each.cautions())
        self.alerter.report("delivery-at-risk", "", " ".join(cautions))
        for kind, subject, _ in self.alerter.problems():
            is_over = kind in DISCREPANCIES and subject.rpartition(" ")[2] < str(today)
            if is_over or (kind == "market-unread" and not channels):
                self.alerter.clear(kind, subject)

    def fetch_results(self, stage: str) -> bool:
        """Until they are whole, and then for corrections until delivery. True if any came."""
        if not (self._deliveries and stage in self.clock.auctions):
            return False
        has_any, now = False, self.now()
        for day in sorted({*self.books.days(now), *self.accounts.chores("settle")}):
            gate, stem = self.clock.auction_gate(stage, day), f"fetched-{stage}-{day}-"
            late_s = now - self.clock.results_time(day, stage)
            asked_s = abs(now - self._asked_at.get((stage, day), math.inf))
            if late_s < 0 or asked_s < _SOON_S:
                continue
            stored = self.accounts.results(day)
            fetched = (
                {n: sha for n, sha in stored.files.items() if n.startswith(stem)} if stored else {}
            )
            is_whole = stem + _CLOSING in fetched
            if is_whole and now >= gate.intervals.start:
                continue
            if stored and not fetched and any(e.auction == stage for e in stored.awards.entries):
                continue  # Somebody has put them in the inbox.
            if asked_s >= _SELDOM_S or (not is_whole and late_s < 6 * HOUR_S):
                has_any |= self._fetch(gate, stem, fetched)
        return has_any

    def _read_auction(self, gate: Gate) -> None:
        """At a start, after each delivery, and from the cycle's start until just after the gate."""
        if (now := self.now()) >= gate.intervals.start or self._is_overwritten(gate.day):
            return
        # Once the results are due, they say all that matters.
        is_decided = now >= self.clock.results_time(gate.day, gate.stage)
        if is_decided and self.books.standing_at(gate).is_certain:
            return
        looks = range(self.books.timetable.starts_at(gate), gate.at - _LAST_LOOK_S, _OFTEN_S)
        passed = sum(at <= now for at in (*looks, gate.at - _LAST_LOOK_S, gate.at + _OFTEN_S))
        item = self.queue.last(*place_of(gate))
        occasion = passed, item and item["is_open"], item and item["id"]
        # The bids that are due must keep most of the time that is left.
        seconds = min((gate.at - now) / 8, ASKING_S) if now < gate.at else ASKING_S
        self._reconcile(gate, place_of(gate), occasion, seconds)

    def _fetch(self, gate: Gate, stem: str, fetched: Mapping[str, str]) -> bool:
        """``fetched`` has the hash of each earlier file. Their names start with ``stem``."""
        stage, day, problem = gate.stage, gate.day, None
        results = self._ask(stage, ASKING_S, partial(self._deliveries[stage].results, gate))
        if (stage, None) not in self._asked_at:
            self._asked_at[stage, day] = self.now()
            self._asked_at.pop((stage, day - 2 * ONE_DAY), None)
        if results is None:
            return False
        files = {stem + name: content for name, content in results.files.items()}
        # Last, so that awards which are refused never pass for none at all.
        files |= {stem + _CLOSING: _NO_ROWS} if results.is_complete else {}
        news = [name for name, content in files.items() if sha256(content) != fetched.get(name)]
        self._published |= files.keys()
        stored = self.accounts.results(day) if results.is_complete else None
        withdrawn = fetched.keys() - files.keys() - stored.empty.keys() if stored else set()
        try:
            for name in news:
                self._bookkeeper.receive("awards", name, files[name])
            # Another portfolio or account may be why the market does not list them.
            if doubtful := sorted(withdrawn - self._published):
                folder = self.outbox.day_folder(day)
                raise InputError(
                    f"They lack what {folder}/awards/{doubtful[0]} has, which still counts. If it "
                    "no longer stands, put a file of that name without awards in the inbox."
                )
            if withdrawn:
                assert isinstance(self.books, LiveBooks)
                self.books.withdraw_awards(day, withdrawn)
        except InputError as error:
            problem = f"The {stage} results for {day} were fetched, and cannot be used. {error}"
        self.alerter.report("bad-results", f"{stage} {day}", problem)
        return bool(news or withdrawn)

    def _is_overwritten(self, day: date) -> bool:
        """Whether later offers may have taken the place of the auction's at the market."""
        offers = self.books.dispatchable(day, self.clock.day_start(day)) or ()
        return any(offer.stage in (PLAN, REAL_TIME) for offer in offers)

    def _standing(self, gate: Gate, place: Place) -> Standing | None:
        """None while a delivery is under way, since the market may then change at any moment."""
        stages = (PLAN, *self.clock.stages) if place[0] == PLAN else (gate.stage,)
        for item in self.queue.waiting(BIDS):
            if item["stage"] in stages and self.clock.day_of(item["period_start"]) == gate.day:
                return None
        if place[0] == PLAN:
            return self.books.dispatchable(gate.day, gate.intervals.start)
        # Where bids come in bands, a load is no unit that the market knows.
        loads = [load.name for load in self.site.load if self.clock.rules.bands]
        return Standing(o for o in self.books.standing_at(gate) if o.bid.resource not in loads)

    def _reconcile(self, gate: Gate, place: Place, occasion: object, seconds: float) -> None:
        """What is found at the market is recorded under ``place``."""
        stage, day = gate.stage, gate.day
        if (
            self._read.get((stage, day)) == occasion
            or (before := self._standing(gate, place)) is None
        ):
            return
        held = self._ask(stage, seconds, partial(self._deliveries[stage].holdings, gate))
        with self.books.lock:
            if (stage, None) in self._asked_at or self._standing(gate, place) != before:
                return
            if held is not None:
                self._adopt(gate, place, before, held)
        self._read[stage, day] = occasion
        self._read.pop((stage, day - 2 * ONE_DAY), None)

    def _adopt(self, gate: Gate, place: Place, standing: Standing, held: Sequence[Bid]) -> None:
        day, subject = gate.day, f"{place[0]} {gate.day}"
        result = compare(
            standing, held, self.clock.periods(gate), partial(self.market.limits, gate)
        )
        differences = {kind: bids for kind in _DISCREPANCIES if (bids := getattr(result, kind))}
        # Alerts come before the record, so that a crash cannot lose one.
        for kind, bids in differences.items():
            which = (
                f"{len(bids)} {gate.stage} bids for {day}, such as {bids[0].sells} of "
                f"{bids[0].resource} at {format_utc(bids[0].start)},"
            )
            cure = f"To restore Voltbid's own, run `voltbid rebid --stage {place[0]}`."
            text = f"The market {_DISCREPANCIES[kind].format(which)}. Find out why. {cure}"
            self.alerter.clear(f"{kind}-bid", subject)
            self.alerter.report(f"{kind}-bid", subject, text)
        if result.taken or result.lost or result.found:
            with self.store.transaction():
                self.records.standing.mark(result.taken, result.lost)
                self.records.standing.add(place, day, 0, "accepted", result.found)
                for kind, bids in differences.items():
                    self.queue.count(kind, len(bids))
                if result.found:
                    self.queue.forget_content(*place)
                if place[0] != PLAN:
                    self._bookkeeper.journal.restate(gate)
        # A stage's alerts name no day, and are about its last cycle.
        if (last := self.cycles.latest(gate.stage)) and last["day"] == str(day):
            self.alerter.clear("unconfirmed-bid", gate.stage)
        self.alerter.clear("unconfirmed-bid", subject)

    def _ask(self, stage: str, seconds: float, ask: Callable[[float], AnswerT]) -> AnswerT | None:
        """None after a failure, which leaves the market alone for a while."""
        if abs(self.now() - self._asked_at.get((stage, None), math.inf)) < _SOON_S:
            return None
        try:
            answer = within(seconds, ask)
        except Exception as error:
            self._asked_at[stage, None] = self.now()
            text = f"The market's {stage} bids or results cannot be read, and are asked for again."
            self.alerter.report("market-unread", stage, f"{text} {error}")
            return None
        self._asked_at.pop((stage, None), None)
        self.alerter.clear("market-unread", stage)
        return answer
