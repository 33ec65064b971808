"""Asking the market what it holds, and for its results. Standing and the books then follow it."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial

from voltbid.daemon.accounts.holdings import compare
from voltbid.daemon.journal import Journal
from voltbid.daemon.monitoring.alerting import Alerter, Problem
from voltbid.daemon.sending import ASKING_S, DISCREPANCIES, AnswerT, within
from voltbid.daemon.state.queue import BIDS
from voltbid.daemon.state.standing import Standing
from voltbid.delivery.channel import DeliveryChannel
from voltbid.errors import InputError
from voltbid.exchange.award_files import AWARD_COLUMNS
from voltbid.intervals import HOUR_S, format_utc
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, Gate
from voltbid.market.stages import PLAN, REAL_TIME

_SOON_S, _OFTEN_S, _SELDOM_S = 30, 300, 900
# The last look before a gate leaves time to bid again.
_LAST_LOOK_S = 120
_FETCHED = "fetched-"
_NO_MORE = f"{','.join(AWARD_COLUMNS)}\n".encode()
_DISCREPANCIES = {
    "foreign": "holds {} that Voltbid did not send. They now count as standing",
    "vanished": "no longer holds {} that it had accepted. They no longer count",
}


class Inquirer:
    def __init__(
        self,
        journal: Journal,
        deliveries: Mapping[str, DeliveryChannel],
        alerter: Alerter,
        receive: Callable[[str, str, bytes], None],
    ) -> None:
        """``receive`` takes a file of a kind and a name, as the inbox would."""
        self._journal, self._books, self._clock = journal, journal.books, journal.market.clock
        self._deliveries, self._alerter, self._receive = deliveries, alerter, receive
        self._now = journal.now
        self._read: dict[tuple[str, date], object] = {}
        """The occasion on which each gate was last read. It starts empty, so a start reads all."""
        self._asked_at: dict[tuple[str, date | None], float] = {}
        """When each auction's results were asked for, and with no day, when a question failed."""

    def read_auction(self, stage: str) -> None:
        """At a start, after each delivery, and from the cycle's start until just after the gate."""
        if not (self._deliveries and stage in self._clock.auctions):
            return
        for day in self._days():
            gate, now = self._clock.auction_gate(stage, day), self._now()
            if now >= gate.intervals.start or self._is_overwritten(day):
                continue
            # Once the results are due, they say all that matters.
            is_decided = now >= self._clock.results_time(day, stage)
            if is_decided and self._books.standing_at(gate).is_certain:
                continue
            looks = range(self._journal.timetable.starts_at(gate), gate.at - _LAST_LOOK_S, _OFTEN_S)
            passed = sum(at <= now for at in (*looks, gate.at - _LAST_LOOK_S, gate.at + _OFTEN_S))
            item = self._journal.queue.last(stage, gate.intervals.start)
            occasion = passed, item and item["is_open"], item and item["id"]
            # The bids that are due must keep most of the time that is left.
            seconds = min((gate.at - now) / 8, ASKING_S) if now < gate.at else ASKING_S
            self._reconcile(gate, occasion, seconds)

    def keep_watch(self) -> None:
        """Warn of what will fail, and read the offers that real time would use, once an hour."""
        now, (today, tomorrow) = int(self._now()), self._days()
        channels = dict.fromkeys(self._deliveries.values())
        for day in (today, tomorrow) if channels else ():
            hours = self._clock.day_ahead_intervals(day)
            ahead = replace(hours, start=max(hours.start, now - (now - hours.start) % hours.step_s))
            standing = self._books.dispatchable(day, ahead.start)
            if standing is not None and (day == today or self._is_overwritten(day)):
                occasion = now // (HOUR_S if standing.is_certain else _OFTEN_S)
                self._reconcile(Gate(REAL_TIME, now, day, ahead), occasion, ASKING_S)
        cautions = " ".join(dict.fromkeys(text for each in channels for text in each.cautions()))
        self._alerter.report_only(
            ["delivery-at-risk"], [Problem("delivery-at-risk", "", cautions)] * bool(cautions)
        )
        for kind, subject, _ in self._alerter.problems():
            is_over = kind in DISCREPANCIES and subject.rpartition(" ")[2] < str(today)
            if is_over or (kind == "market-unread" and not channels):
                self._alerter.clear(kind, subject)

    def fetch_results(self, stage: str) -> bool:
        """Until they are whole, and then for corrections until delivery. True if any came."""
        if not (self._deliveries and stage in self._clock.auctions):
            return False
        has_any, now = False, self._now()
        for day in sorted({*self._days(), *self._books.records.chores("settle")}):
            gate = self._clock.auction_gate(stage, day)
            if (late_s := now - self._clock.results_time(day, stage)) < 0:
                continue
            stored = self._books.records.awards(day)
            names = json.loads(stored["files"]) if stored else {}
            entries = json.loads(stored["awards"])["entries"] if stored else []
            is_fetched = any(name.startswith(f"{_FETCHED}{stage}-") for name in names)
            is_whole = _closing_name(gate) in names
            if is_whole and now >= gate.intervals.start:
                continue
            if not is_fetched and any(entry[0] == stage for entry in entries):
                continue  # Somebody has put them in the inbox.
            pause_s = _SOON_S if not is_whole and late_s < 6 * HOUR_S else _SELDOM_S
            if abs(now - self._asked_at.get((stage, day), math.inf)) >= pause_s:
                has_any |= self._fetch(gate)
        return has_any

    def _fetch(self, gate: Gate) -> bool:
        stage, place = gate.stage, f"{gate.stage} {gate.day}"
        results = self._ask(stage, ASKING_S, partial(self._deliveries[stage].results, gate))
        if (stage, None) not in self._asked_at:
            self._asked_at[stage, gate.day] = self._now()
            self._asked_at.pop((stage, gate.day - 2 * ONE_DAY), None)
        if results is None:
            return False
        files = {f"{_FETCHED}{stage}-{gate.day}-{n}": each for n, each in results.files.items()}
        # Last, so that awards which are refused never pass for none at all.
        files |= {_closing_name(gate): _NO_MORE} if results.is_complete else {}
        try:
            for name, content in files.items():
                self._receive("awards", name, content)
        except InputError as error:
            text = f"The {stage} results for {gate.day} were fetched, and cannot be used. {error}"
            self._alerter.report("bad-results", place, text)
        else:
            self._alerter.clear("bad-results", place)
        return bool(files)

    def _days(self) -> tuple[date, date]:
        today = self._clock.day_of(int(self._now()))
        return today, today + ONE_DAY

    def _is_overwritten(self, day: date) -> bool:
        """Whether later offers may have taken the place of the auction's at the market."""
        offers = self._books.dispatchable(day, self._clock.day_start(day)) or ()
        return any(offer.stage in (PLAN, REAL_TIME) for offer in offers)

    def _standing(self, gate: Gate) -> Standing | None:
        """None while a delivery is under way, since the market may then change at any moment."""
        stages = (PLAN, *self._clock.stages) if gate.is_real_time else (gate.stage,)
        for item in self._journal.queue.waiting(BIDS):
            if item["stage"] in stages and self._clock.day_of(item["period_start"]) == gate.day:
                return None
        if gate.is_real_time:
            return self._books.dispatchable(gate.day, gate.intervals.start)
        return self._books.standing_at(gate)

    def _reconcile(self, gate: Gate, occasion: object, seconds: float) -> None:
        journal, stage, day = self._journal, gate.stage, gate.day
        if self._read.get((stage, day)) == occasion or (before := self._standing(gate)) is None:
            return
        held = self._ask(stage, seconds, partial(self._deliveries[stage].holdings, gate))
        with journal.position_lock:
            if (stage, None) in self._asked_at or self._standing(gate) != before:
                return
            if held is not None:
                self._adopt(gate, before, held)
        self._read[stage, day] = occasion
        self._read.pop((stage, day - 2 * ONE_DAY), None)

    def _adopt(self, gate: Gate, standing: Standing, held: Sequence[Bid]) -> None:
        journal, books, day = self._journal, self._books, gate.day
        periods, limits = self._clock.periods(gate), partial(journal.market.limits, gate)
        result = compare(standing, held, periods, limits)
        place = gate.stage, gate.intervals.start
        if gate.is_real_time:
            place = PLAN, self._clock.day_start(day)
        differences = {"foreign": result.foreign, "vanished": result.vanished}
        # Alerts come before the record, so that a crash cannot lose one.
        for kind, bids in (each for each in differences.items() if each[1]):
            which = (
                f"{len(bids)} {gate.stage} bids for {day}, such as {bids[0].sells} of "
                f"{bids[0].resource} at {format_utc(bids[0].start)},"
            )
            cure = f"To restore Voltbid's own, run `voltbid rebid --stage {place[0]}`."
            text = f"The market {_DISCREPANCIES[kind].format(which)}. Find out why. {cure}"
            self._alerter.clear(f"{kind}-bid", f"{place[0]} {day}")
            self._alerter.report(f"{kind}-bid", f"{place[0]} {day}", text)
        if result.taken or result.lost or result.found:
            with books.store.transaction():
                books.standing.mark(result.taken, result.lost)
                books.standing.add(place, day, 0, "accepted", result.found)
                for kind, bids in (each for each in differences.items() if each[1]):
                    books.queue.count(kind, len(bids))
                if gate.is_real_time and result.found:
                    books.queue.forget_content(*place)
                elif not gate.is_real_time:
                    journal.restate(gate)
        # A stage's alerts name no day, and are about its last cycle.
        if (last := journal.cycles.latest(gate.stage)) and last["day"] == str(day):
            self._alerter.clear("unconfirmed-bid", gate.stage)
        if gate.is_real_time:
            self._alerter.clear("unconfirmed-bid", f"{PLAN} {day}")

    def _ask(self, stage: str, seconds: float, ask: Callable[[float], AnswerT]) -> AnswerT | None:
        """None after a failure, which leaves the market alone for a while."""
        if abs(self._now() - self._asked_at.get((stage, None), math.inf)) < _SOON_S:
            return None
        try:
            answer = within(seconds, ask)
        except Exception as error:
            self._asked_at[stage, None] = self._now()
            text = f"The market's {stage} bids or results cannot be read, and are asked for again."
            self._alerter.report("market-unread", stage, f"{text} {error}")
            return None
        self._asked_at.pop((stage, None), None)
        self._alerter.clear("market-unread", stage)
        return answer


def _closing_name(gate: Gate) -> str:
    """Of the file without rows that says that an auction has no more results."""
    return f"{_FETCHED}{gate.stage}-{gate.day}-no-more-energy-or-reserves.csv"
