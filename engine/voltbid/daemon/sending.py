"""Taking a site's bids and plans from the stored queue to its market, never after their gate."""

import json
import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import date
from functools import partial
from typing import TypeAlias, TypeVar

from voltbid.daemon.accounts.plans import Plans
from voltbid.daemon.journal import Basis, Journal
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state import codec
from voltbid.daemon.state.queue import BIDS
from voltbid.daemon.state.standing import StandingOffer
from voltbid.delivery.channel import (
    DeliveryChannel,
    NoAnswerError,
    NotNowError,
    Receipt,
    Submission,
)
from voltbid.intervals import format_utc
from voltbid.market.clock import Gate
from voltbid.market.stages import PLAN, REAL_TIME

_LEAST_PLAN_S = 5
Item: TypeAlias = sqlite3.Row
"""A row of the queue."""

# A request that sets out later than this could arrive after the gate.
_LAST_CALL_S = 1.0
# However long a receiver asks to be left alone, one more poll falls within this time.
_LAST_TRY_S = 15.0
_MOST_DETAIL = 500
_VERDICTS = {
    "partial": ("rejected-bid", "was accepted only in part"),
    "rejected": ("rejected-bid", "was rejected"),
    "undelivered": ("undelivered-bid", "was not delivered"),
}
_KINDS = ("rejected-bid", "undelivered-bid", "unconfirmed-bid")
DISCREPANCIES = ("foreign-bid", "vanished-bid")
_STATES = ("accepted", "rejected", "sent")
ASKING_S = 20.0
"""The longest that a question to the market may take."""
AnswerT = TypeVar("AnswerT")


class Sender:
    """Decides what may go now, and in which order. Everything is checked before each attempt."""

    def __init__(
        self,
        journal: Journal,
        plans: Plans,
        deliveries: Mapping[str, DeliveryChannel],
        alerter: Alerter,
        basis: Callable[[Gate], Basis],
    ) -> None:
        self._journal, self._basis, self._now = journal, basis, journal.now
        self._market, self._record = journal.market, journal.books.site_record
        self._courier = BidCourier(deliveries, journal, alerter)
        self._plans = plans
        self._sending_plans = threading.Lock()

    def expire(self, stage: str) -> None:
        for each in (stage, PLAN) if stage == REAL_TIME else (stage,):
            self._courier.expire(each)

    def ask_after_gates(self) -> None:
        self._courier.ask_after_gates()

    def send(self, stage: str) -> None:
        """Make one attempt at each bid that waits, and that what is known by now still allows.

        Plans go out behind real time's bids, so that their standing offers never cross one.
        """
        journal = self._journal
        for item in () if self._record.is_paused() else self._courier.due(stage):
            cycle = journal.cycles.revisions(stage, item["period_start"])[item["revision"] - 1]
            if not (gate := journal.gate_of(cycle)).is_real_time:
                self._send_plans(gate)
            journal.rewind(gate, (basis := self._basis(gate)).position)
            if journal.allows(gate, basis, cycle) and not self._record.is_paused():
                self._courier.attempt(item)
        if stage == REAL_TIME and self._courier.due(PLAN):
            self._send_plans(self._market.clock.next_real_time_gate(int(self._now())))

    def _send_plans(self, gate: Gate) -> None:
        """Before an auction's bids, the plan for its day; or else all. None may cost a gate."""
        limit_s = max(self._market.site.daemon.real_time_margin_s / 3, _LEAST_PLAN_S)
        if not gate.is_real_time:
            # The bids go even without it, and the books' own attempt will raise the alert.
            with suppress(Exception):
                self._plans.write(max(gate.at - self._now(), 0) / 8)
            limit_s = max(min(limit_s, (gate.at - self._now()) / 3), 0)
        if not self._sending_plans.acquire(timeout=0 if gate.is_real_time else limit_s):
            return
        try:
            tried, left_s = set[int](), limit_s
            # No attempt starts with so little time that it could only leave doubt.
            while left_s > limit_s / 2 and (item := self._next_plan(gate, tried)):
                started = time.monotonic()
                if not self._courier.attempt(item, left_s):
                    return
                tried.add(item["id"])
                left_s -= time.monotonic() - started
        finally:
            self._sending_plans.release()

    def _next_plan(self, gate: Gate, tried: set[int]) -> Item | None:
        if self._record.is_paused():
            return None
        self._basis(gate)  # This finds any plan that is out of date.
        for item in (each for each in self._courier.due(PLAN) if each["id"] not in tried):
            day = self._market.clock.day_of(item["period_start"])
            if (gate.is_real_time or day == gate.day) and not self._plans.is_owed(day):
                return item
        return None


class BidCourier:
    """Makes the attempts at a site's queued items, and records what comes of each."""

    def __init__(
        self, deliveries: Mapping[str, DeliveryChannel], journal: Journal, alerter: Alerter
    ) -> None:
        self._deliveries, self._journal, self._alerter = deliveries, journal, alerter
        self._market, self._now = journal.market, journal.now
        self._queue, self._standing = journal.books.queue, journal.books.standing

    def _waiting(self, stage: str) -> list[Item]:
        return [item for item in self._queue.waiting(BIDS) if item["stage"] == stage]

    def due(self, stage: str) -> list[Item]:
        """Those that may be tried now. One that keeps failing comes last, to block no other."""
        now, items = self._now(), self._waiting(stage) if self._deliveries else ()
        due = (item for item in items if item["not_before"] <= now and self._seconds_left(item) > 0)
        return sorted(due, key=lambda item: item["attempts"])

    def expire(self, stage: str) -> None:
        """Close the account of each item whose gate has passed without a verdict."""
        for item in self._waiting(stage):
            if self._seconds_left(item) > 0 or self._awaits_verdict(item):
                continue
            if item["state"] == "sent":
                self._close(item, "sent", item["detail"])
            else:
                why = item["detail"] or "The daemon was stopped, paused or too late."
                self._close(item, "undelivered", why, lost=self._offers(item))
        if stage == PLAN:
            today = f"{PLAN} {self._market.clock.day_of(int(self._now()))}"
            for kind, subject, _ in self._alerter.problems():
                if kind in _KINDS and subject.startswith(f"{PLAN} ") and subject < today:
                    self._alerter.clear(kind, subject)

    def attempt(self, item: Item, limit_s: float = math.inf) -> bool:
        """Returns whether the receiver answered."""
        stage, attempts, submission = item["stage"], item["attempts"] + 1, self._submission(item)
        # After a crash from here on, the bid may have arrived.
        if not self._queue.note(item["id"], "sent", item["detail"], attempts):
            return True
        try:
            send, left_s = self._deliveries[stage].send, min(self._seconds_left(item), limit_s)
            receipt = within(left_s, partial(send, submission))
            if not (isinstance(receipt, Receipt) and receipt.state in _STATES):
                raise TypeError(f"send must return a Receipt, and gave {receipt!r}")
        except Exception as error:
            why = f"{type(error).__name__}: {error}"[:_MOST_DETAIL]
            log("bids not sent", logging.WARNING, site=item["site"], key=item["key"], reason=why)
            reached = "sent" if isinstance(error, NoAnswerError) else item["state"]
            wait_s = error.wait_s if isinstance(error, NotNowError) else 0
            not_before = min(self._now() + wait_s, item["gate_at"] - _LAST_TRY_S) * (wait_s > 0)
            self._queue.note(item["id"], reached, why, attempts, not_before)
            text = f"{self._name(item)} could not be sent, and is tried again. {why}"
            self._alerter.report("delivery-failing", stage, text)
            return False
        self._record(item, submission, receipt, attempts)
        return True

    def ask_after_gates(self) -> None:
        """A verdict may come after the gate. One that never does ends as a doubt."""
        for item in filter(self._awaits_verdict, self._queue.waiting(BIDS)):
            submission, ask = self._submission(item), self._deliveries[item["stage"]].verdict
            try:
                receipt = within(ASKING_S, partial(ask, submission))
            except Exception as error:
                log("no verdict", logging.WARNING, site=item["site"], reason=str(error))
                return
            self._record(item, submission, receipt, item["attempts"])

    def _awaits_verdict(self, item: Item) -> bool:
        delivery = self._deliveries.get(item["stage"])
        wait_s = delivery.verdict_wait_s if delivery and item["state"] == "sent" else 0
        return -wait_s < self._seconds_left(item) <= 0

    def _record(self, item: Item, submission: Submission, receipt: Receipt, attempts: int) -> None:
        stage, state, detail = item["stage"], receipt.state, str(receipt.detail)[:_MOST_DETAIL]
        log(f"bids {state}", site=item["site"], stage=stage, key=item["key"], detail=detail)
        if state == "sent":
            self._queue.note(item["id"], state, detail, attempts)
            self._alerter.clear("delivery-failing", stage)
        elif state == "rejected":
            self._close(item, state, detail, lost=self._offers(item))
        else:
            shares = {o: self._share_left_out(o, submission, receipt) for o in self._offers(item)}
            taken, lost = ({o for o, share in shares.items() if share == n} for n in (0, 1))
            is_whole = not (receipt.left_out or receipt.unclear)
            self._close(item, state if is_whole else "partial", detail, taken, lost)

    def _share_left_out(
        self, offer: StandingOffer, submission: Submission, receipt: Receipt
    ) -> float:
        """Of the market's files that may hold the offer. Between 0 and 1, its fate is in doubt."""
        if offer.bid in receipt.left_out:
            return 1
        if offer.bid in receipt.unclear:
            return 0.5
        own = (name for name in submission.files if name != "bids.csv")
        carriers = [name for name in own if self._market.carries(name, offer.bid)] or ["bids.csv"]
        return sum(name in receipt.left_out for name in carriers) / len(carriers)

    def _close(
        self,
        item: Item,
        state: str,
        detail: str,
        taken: Collection[StandingOffer] = (),
        lost: Collection[StandingOffer] = (),
    ) -> None:
        """Alerts are raised before the verdict is stored, so that a crash cannot lose one."""
        gate, name, problems = (item["stage"], item["period_start"]), self._name(item), {}
        standing = self._standing.of(*gate).after(taken, lost)
        # What else a plan holds is no part of Standing.
        stands = f" {standing.describe()}" if standing or item["stage"] != PLAN else ""
        if state in _VERDICTS:
            kind, verdict = _VERDICTS[state]
            problems[kind] = f"{name} {verdict}.{stands} {detail}".strip()
        if state == "sent" or not (standing.is_certain or state == "accepted"):
            text = f"{name} leaves it unclear what the market holds.{stands}"
            problems["unconfirmed-bid"] = f"{text} Ask the market."
        subject = f"{PLAN} {self._day(item)}" if item["stage"] == PLAN else item["stage"]
        for kind in _KINDS:
            if kind in problems:
                self._alerter.report(kind, subject, problems[kind])
            elif state == "accepted":
                self._alerter.clear(kind, subject)
        for kind in DISCREPANCIES if state == "accepted" else ():
            self._alerter.clear(kind, f"{item['stage']} {self._day(item)}")
        self._alerter.clear("delivery-failing", item["stage"])
        with self._journal.position_lock, self._journal.store.transaction():
            self._queue.finish(item["id"], state, detail)
            self._standing.resolve(gate, taken, lost)
            if cycle := self._journal.cycles.get(*gate):
                self._journal.restate(self._journal.gate_of(cycle))

    def _offers(self, item: Item) -> list[StandingOffer]:
        return self._standing.sent_in(item["stage"], item["period_start"], item["revision"])

    def _seconds_left(self, item: Item) -> float:
        return float(item["gate_at"] - _LAST_CALL_S - self._now())

    def _day(self, item: Item) -> date:
        return self._market.clock.day_of(item["period_start"])

    def _name(self, item: Item) -> str:
        if item["stage"] == PLAN:
            return f"Revision {item['revision']} of the plan for {self._day(item)}"
        gate = f"{item['stage']} gate at {format_utc(item['gate_at'])}"
        return f"Revision {item['revision']} of the bids for the {gate}"

    def _submission(self, item: Item) -> Submission:
        return Submission(
            **{key: item[key] for key in ("key", "site", "stage")},
            day=self._day(item),
            **{key: item[key] for key in ("period_start", "gate_at", "revision")},
            files=codec.decode_files(json.loads(item["payload"])["files"]),
            bids=tuple(offer.bid for offer in self._offers(item)),
        )


def within(seconds: float, ask: Callable[[float], AnswerT]) -> AnswerT:
    """Call a delivery in a thread, so that a plugin that hangs costs no more than this time."""
    answer = Future[AnswerT]()
    if seconds <= 0:
        raise TimeoutError("the gate has closed")

    def call() -> None:
        try:
            answer.set_result(ask(seconds))
        except BaseException as error:
            answer.set_exception(error if isinstance(error, Exception) else OSError(repr(error)))

    threading.Thread(target=call, name="delivery", daemon=True).start()
    if not wait([answer], seconds + _LAST_CALL_S).done:
        raise NoAnswerError("there was no answer in time")
    return answer.result()
