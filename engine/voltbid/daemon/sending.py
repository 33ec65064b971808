"""Taking a site's bids and plans from the stored queue to its market, never after their gate."""

import json
import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import date
from functools import partial
from typing import TypeAlias, TypeVar

from voltbid.daemon.accounts.books import Part
from voltbid.daemon.bookkeeping import Bookkeeper
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state.codec import decode_files
from voltbid.daemon.state.queue import BIDS
from voltbid.daemon.state.standing import StandingOffer
from voltbid.delivery.channel import NoAnswerError, NotNowError, Receipt, Submission
from voltbid.intervals import format_utc
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.market.stages import PLAN, REAL_TIME

Item: TypeAlias = sqlite3.Row
"""A row of the queue."""
AnswerT = TypeVar("AnswerT")
ASKING_S = 20.0
"""The longest that a question to the market may take."""
DISCREPANCIES = ("foreign-bid", "vanished-bid")
# A request that sets out later than this could arrive after the gate.
_LAST_CALL_S = 1.0
# However long a receiver asks to be left alone, one more poll falls within this time.
_LAST_TRY_S = 15.0
_LEAST_PLAN_S = 5
_MOST_DETAIL = 500
_VERDICTS = {
    "partial": ("rejected-bid", "was accepted only in part"),
    "rejected": ("rejected-bid", "was rejected"),
    "undelivered": ("undelivered-bid", "was not delivered"),
}
_KINDS = ("rejected-bid", "undelivered-bid", "unconfirmed-bid")


class Sender(Part):
    """Decides what may go now, checks it before each attempt, and records what comes of that."""

    def __init__(self, bookkeeper: Bookkeeper) -> None:
        super().__init__(bookkeeper.books)
        self._journal, self._plans = bookkeeper.journal, bookkeeper.plans
        self._basis, self._sending_plans = bookkeeper.basis, threading.Lock()

    def send(self, stage: str) -> None:
        """Make one attempt at each bid that waits, and that what is known by now still allows.

        Plans go out behind real time's bids, so that their standing offers never cross one.
        """
        for item in self._due(stage):
            cycle = self.cycles.revisions(stage, item["period_start"])[item["revision"] - 1]
            if not (gate := cycle.gate(self.clock)).is_real_time:
                self._send_plans(gate)
            self._journal.rewind(gate, (basis := self._basis(gate)).position)
            if self._journal.allows(basis, cycle) and not self.records["paused"]:
                self._attempt(item)
        if stage == REAL_TIME and self._due(PLAN):
            self._send_plans(self.clock.next_real_time_gate(int(self.now())))

    def expire(self, stage: str) -> None:
        """Close the account of each item whose gate has passed without a verdict."""
        for item in self._waiting(stage, *[PLAN] * (stage == REAL_TIME)):
            if self._seconds_left(item) > 0 or self._awaits_verdict(item):
                continue
            if item["state"] == "sent":
                self._close(item, "sent", item["detail"])
            else:
                why = item["detail"] or "The daemon was stopped, paused or too late."
                self._close(item, "undelivered", why, lost=self._offers(item))
        today = f"{PLAN} {self.clock.day_of(int(self.now()))}"
        for kind, subject, _ in self.alerter.problems():
            if kind in _KINDS and subject.startswith(f"{PLAN} ") and subject < today:
                self.alerter.clear(kind, subject)

    def ask_after_gates(self) -> None:
        """A verdict may come after the gate. One that never does ends as a doubt."""
        for item in filter(self._awaits_verdict, self.queue.waiting(BIDS)):
            submission, ask = self._submission(item), self.books.deliveries[item["stage"]].verdict
            try:
                receipt = _checked(within(ASKING_S, partial(ask, submission)))
            except Exception as error:
                log("no verdict", logging.WARNING, site=item["site"], reason=str(error))
            else:
                self._record(item, submission, receipt)

    def _waiting(self, *stages: str) -> list[Item]:
        return [item for item in self.queue.waiting(BIDS) if item["stage"] in stages]

    def _due(self, stage: str) -> list[Item]:
        """Those that may be tried now. One that keeps failing comes last, to block no other."""
        items = self._waiting(stage) if self.books.deliveries and not self.records["paused"] else ()
        due = (i for i in items if i["not_before"] <= self.now() and self._seconds_left(i) > 0)
        return sorted(due, key=lambda item: item["attempts"])

    def _send_plans(self, gate: Gate) -> None:
        """Before an auction's bids, the plan for its day; or else all. None may cost a gate."""
        limit_s = max(self.site.daemon.real_time_margin_s / 3, _LEAST_PLAN_S)
        if not gate.is_real_time:
            # The bids go even without it, and the books' own attempt will raise the alert.
            with suppress(Exception):
                self._plans.write(max(gate.at - self.now(), 0) / 8)
            limit_s = max(min(limit_s, (gate.at - self.now()) / 3), 0)
        if not self._sending_plans.acquire(timeout=0 if gate.is_real_time else limit_s):
            return
        try:
            tried, left_s = set[int](), limit_s
            # No attempt starts with so little time that it could only leave doubt.
            while left_s > limit_s / 2 and (item := self._next_plan(gate, tried)):
                started = time.monotonic()
                if not self._attempt(item, left_s):
                    return
                tried.add(item["id"])
                left_s -= time.monotonic() - started
        finally:
            self._sending_plans.release()

    def _next_plan(self, gate: Gate, tried: set[int]) -> Item | None:
        self._basis(gate)  # This finds any plan that is out of date.
        for item in (each for each in self._due(PLAN) if each["id"] not in tried):
            day = self._day(item)
            if (gate.is_real_time or day == gate.day) and not self._plans.is_owed(day):
                return item
        return None

    def _attempt(self, item: Item, limit_s: float = math.inf) -> bool:
        """Returns whether the receiver answered."""
        stage, submission = item["stage"], self._submission(item)
        # After a crash from here on, the bid may have arrived.
        if not self.queue.note(item["id"], state="sent", attempts=item["attempts"] + 1):
            return True
        try:
            send = partial(self.books.deliveries[stage].send, submission)
            receipt = _checked(within(min(self._seconds_left(item), limit_s), send))
        except Exception as error:
            why = f"{type(error).__name__}: {error}"[:_MOST_DETAIL]
            log("bids not sent", logging.WARNING, site=item["site"], key=item["key"], reason=why)
            reached = "sent" if isinstance(error, NoAnswerError) else item["state"]
            wait_s = error.wait_s if isinstance(error, NotNowError) else 0
            not_before = min(self.now() + wait_s, item["gate_at"] - _LAST_TRY_S) * (wait_s > 0)
            self.queue.note(item["id"], state=reached, detail=why, not_before=not_before)
            text = f"{self._name(item)} could not be sent, and is tried again. {why}"
            self.alerter.report("delivery-failing", stage, text)
            return False
        self._record(item, submission, receipt)
        return True

    def _awaits_verdict(self, item: Item) -> bool:
        delivery = self.books.deliveries.get(item["stage"])
        wait_s = delivery.verdict_wait_s if delivery and item["state"] == "sent" else 0
        return -wait_s < self._seconds_left(item) <= 0

    def _record(self, item: Item, submission: Submission, receipt: Receipt) -> None:
        stage, state, detail = item["stage"], receipt.state, str(receipt.detail)[:_MOST_DETAIL]
        log(f"bids {state}", site=item["site"], stage=stage, key=item["key"], detail=detail)
        if state == "sent":
            self.queue.note(item["id"], detail=detail)
            self.alerter.clear("delivery-failing", stage)
        elif state == "rejected":
            self._close(item, state, detail, lost=self._offers(item))
        else:
            shares = {
                o: self._share_left_out(o.bid, submission, receipt) for o in self._offers(item)
            }
            taken, lost = ({o for o, share in shares.items() if share == n} for n in (0, 1))
            is_whole = not (receipt.left_out or receipt.unclear)
            self._close(item, state if is_whole else "partial", detail, taken, lost)

    def _share_left_out(self, bid: Bid, submission: Submission, receipt: Receipt) -> float:
        """Of the market's files that may hold the bid. Between 0 and 1, its fate is in doubt."""
        if bid in receipt.left_out:
            return 1
        if bid in receipt.unclear:
            return 0.5
        own = (name for name in submission.files if name != "bids.csv")
        carriers = [name for name in own if self.market.carries(name, bid)] or ["bids.csv"]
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
        stage, name, problems = item["stage"], self._name(item), {}
        place, dated = (stage, item["period_start"]), f"{stage} {self._day(item)}"
        standing = self.records.standing.of(*place).after(taken, lost)
        # What else a plan holds is no part of Standing.
        stands = f" {standing.describe()}" if standing or stage != PLAN else ""
        if state in _VERDICTS:
            kind, verdict = _VERDICTS[state]
            problems[kind] = f"{name} {verdict}.{stands} {detail}".strip()
        if state == "sent" or not (standing.is_certain or state == "accepted"):
            text = f"{name} leaves it unclear what the market holds.{stands}"
            problems["unconfirmed-bid"] = f"{text} Ask the market."
        for kind in _KINDS if state == "accepted" else problems:
            self.alerter.report(kind, dated if stage == PLAN else stage, problems.get(kind))
        for kind in DISCREPANCIES if state == "accepted" else ():
            self.alerter.clear(kind, dated)
        self.alerter.clear("delivery-failing", stage)
        with self.books.lock, self.store.transaction():
            self.queue.finish(item["id"], state, detail)
            self.records.standing.resolve(place, taken, lost)
            if cycle := self.cycles.get(*place):
                self._journal.restate(cycle.gate(self.clock))

    def _offers(self, item: Item) -> list[StandingOffer]:
        return self.records.standing.sent_in(item["stage"], item["period_start"], item["revision"])

    def _seconds_left(self, item: Item) -> float:
        return float(item["gate_at"] - _LAST_CALL_S - self.now())

    def _day(self, item: Item) -> date:
        return self.clock.day_of(item["period_start"])

    def _name(self, item: Item) -> str:
        if item["stage"] == PLAN:
            return f"Revision {item['revision']} of the plan for {self._day(item)}"
        gate = f"{item['stage']} gate at {format_utc(item['gate_at'])}"
        return f"Revision {item['revision']} of the bids for the {gate}"

    def _submission(self, item: Item) -> Submission:
        labels = "key", "site", "stage", "period_start", "gate_at", "revision"
        return Submission(
            **{key: item[key] for key in labels},
            day=self._day(item),
            files=decode_files(json.loads(item["payload"])["files"]),
            bids=tuple(offer.bid for offer in self._offers(item)),
        )


def _checked(receipt: object) -> Receipt:
    if not (isinstance(receipt, Receipt) and receipt.state in ("accepted", "rejected", "sent")):
        raise TypeError(f"a delivery must return a Receipt, and gave {receipt!r}")
    return receipt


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
