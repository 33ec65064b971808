"""Taking a site's bids and plans from the stored queue to its market, never after their gate."""

import json
import logging
import math
import queue
import sqlite3
import threading
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from datetime import date
from typing import TypeAlias

from voltbid.daemon.delivery.base import (
    DeliveryChannel,
    NoAnswerError,
    NotNowError,
    Receipt,
    Submission,
)
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state import codec
from voltbid.daemon.state.queue import BIDS, DeliveryQueue
from voltbid.daemon.state.standing import PLAN, StandingOffer, StandingRecords
from voltbid.daemon.state.store import Store
from voltbid.exchange.market import Market
from voltbid.intervals import format_utc
from voltbid.market.clock import Gate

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


def payload_of(day: date, files: Mapping[str, bytes]) -> str:
    """The queue keeps its own copy of the files, since an uploader may take those in the folder."""
    return codec.to_json({"day": day.isoformat(), "files": codec.encode_files(files)})


def enqueue(
    waiting: DeliveryQueue, site: str, gate: Gate, revision: int, payload: str, now: int
) -> None:
    place = {"stage": gate.stage, "period_start": gate.intervals.start, "revision": revision}
    content = codec.sha256(payload.encode())
    # With the time, because a restored backup numbers its revisions again.
    key = codec.sha256(codec.to_json([site, place, content, now]).encode())[:32]
    waiting.stage_bid(
        key=key, gate_at=gate.at, queued_at=now, payload=payload, content=content, **place
    )


class BidCourier:
    def __init__(
        self,
        delivery: DeliveryChannel | None,
        market: Market,
        store: Store,
        alerter: Alerter,
        now: Callable[[], float],
        changing: Callable[[Item], AbstractContextManager[None]],
    ) -> None:
        """``changing`` is the transaction in which an item's Standing may change."""
        self._delivery = delivery
        self._market = market
        self._queue = DeliveryQueue(store, market.site.name)
        self._standing = StandingRecords(store, market.site.name)
        self._alerter = alerter
        self._now = now
        self._changing = changing

    def _waiting(self, stage: str) -> list[Item]:
        return [item for item in self._queue.waiting(BIDS) if item["stage"] == stage]

    def due(self, stage: str) -> list[Item]:
        """Those that may be tried now. One that keeps failing comes last, to block no other."""
        now, items = self._now(), self._waiting(stage) if self._delivery else ()
        due = (item for item in items if item["not_before"] <= now and self._seconds_left(item) > 0)
        return sorted(due, key=lambda item: item["attempts"])

    def expire(self, stage: str) -> None:
        """Close the account of each item whose gate has passed without a verdict."""
        for item in self._waiting(stage):
            if self._seconds_left(item) > 0:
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
            receipt = self._ask(submission, min(self._seconds_left(item), limit_s))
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
        state, detail = receipt.state, str(receipt.detail)[:_MOST_DETAIL]
        log(f"bids {state}", site=item["site"], stage=stage, key=item["key"], detail=detail)
        if state == "sent":
            self._queue.note(item["id"], state, detail, attempts)
            self._alerter.clear("delivery-failing", stage)
        elif state == "rejected":
            self._close(item, state, detail, lost=self._offers(item))
        else:
            shares = {o: self._share_left_out(o, submission, receipt) for o in self._offers(item)}
            taken, lost = ({o for o, share in shares.items() if share == n} for n in (0, 1))
            self._close(item, "partial" if receipt.left_out else state, detail, taken, lost)
        return True

    def _share_left_out(
        self, offer: StandingOffer, submission: Submission, receipt: Receipt
    ) -> float:
        """Of the market's files that may hold the offer. Between 0 and 1, its fate is in doubt."""
        if offer.bid in receipt.left_out:
            return 1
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
        self._alerter.clear("delivery-failing", item["stage"])
        with self._changing(item):
            self._queue.finish(item["id"], state, detail)
            self._standing.resolve(gate, taken, lost)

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

    def _ask(self, submission: Submission, left_s: float) -> Receipt:
        """In a thread, so that a plugin that hangs costs no more than this gate."""
        answers: queue.SimpleQueue[object] = queue.SimpleQueue()
        if left_s <= 0 or not (delivery := self._delivery):
            raise TimeoutError("the gate has closed")

        def call() -> None:
            try:
                answers.put(delivery.send(submission, left_s))
            except BaseException as error:
                answers.put(error if isinstance(error, Exception) else RuntimeError(repr(error)))

        threading.Thread(target=call, name="delivery", daemon=True).start()
        try:
            answer = answers.get(timeout=left_s + _LAST_CALL_S)
        except queue.Empty:
            raise NoAnswerError("there was no answer in time") from None
        if isinstance(answer, Exception):
            raise answer
        if not (isinstance(answer, Receipt) and answer.state in ("accepted", "rejected", "sent")):
            raise TypeError(f"send must return a Receipt, and gave {answer!r}")
        return answer
