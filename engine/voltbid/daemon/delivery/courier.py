"""Taking a site's bids from the stored queue to its market, until the gate and never after."""

import base64
import json
import logging
import queue
import sqlite3
import threading
from collections.abc import Callable, Mapping
from datetime import date

from voltbid.daemon.delivery.base import DeliveryChannel, NoAnswerError, Receipt, Submission
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state import codec
from voltbid.daemon.state.queue import BIDS, DeliveryQueue
from voltbid.intervals import format_utc
from voltbid.market.clock import Gate

# A request that sets out later than this could arrive after the gate.
_LAST_CALL_S = 1.0
_MOST_DETAIL = 500
_KINDS = ("delivery-failing", "rejected-bid", "undelivered-bid", "unconfirmed-bid")


def enqueue(
    waiting: DeliveryQueue,
    site: str,
    gate: Gate,
    revision: int,
    files: Mapping[str, bytes],
    now: int,
) -> None:
    """The queue keeps its own copy of the files, since an uploader may take those in the folder."""
    encoded = {name: base64.b64encode(content).decode() for name, content in files.items()}
    payload = codec.to_json({"day": gate.day.isoformat(), "files": encoded})
    place = {"stage": gate.stage, "period_start": gate.intervals.start, "revision": revision}
    key = codec.sha256(codec.to_json([site, place, payload]).encode())[:32]
    waiting.stage_bid(key=key, gate_at=gate.at, queued_at=now, payload=payload, **place)


class BidCourier:
    """Alerts are raised before the verdict is stored, so that a crash cannot lose one."""

    def __init__(
        self,
        delivery: DeliveryChannel | None,
        waiting: DeliveryQueue,
        alerter: Alerter,
        now: Callable[[], float],
        fall: Callable[[sqlite3.Row, str, str], None],
    ) -> None:
        """``fall`` records a bid's state and detail, and takes the bid out of the position."""
        self._delivery = delivery
        self._queue = waiting
        self._alerter = alerter
        self._now = now
        self._fall = fall

    def expire(self, stage: str) -> None:
        """Close the account of each bid whose gate has passed without a verdict."""
        for item in self._waiting(stage):
            if self._seconds_left(item) > 0:
                continue
            if item["state"] == "sent":
                text = f"{_name(item)} were sent, but never confirmed. They count as standing."
                self._alerter.report("unconfirmed-bid", stage, f"{text} Ask the market.")
                self._queue.finish(item["id"], "sent", item["detail"])
            else:
                why = item["detail"] or "The daemon was stopped, paused or too late."
                text = f"{_name(item)} were not delivered, and do not count as standing. {why}"
                self._alerter.report("undelivered-bid", stage, text)
                self._fall(item, "undelivered", why)
            self._alerter.clear("delivery-failing", stage)

    def send(self, stage: str) -> None:
        """Make one attempt at each bid that waits."""
        for item in self._waiting(stage):
            if self._delivery and self._seconds_left(item) > 0:
                self._attempt(self._delivery, item)

    def _waiting(self, stage: str) -> list[sqlite3.Row]:
        return [item for item in self._queue.waiting(BIDS) if item["stage"] == stage]

    def _seconds_left(self, item: sqlite3.Row) -> float:
        return float(item["gate_at"] - _LAST_CALL_S - self._now())

    def _attempt(self, delivery: DeliveryChannel, item: sqlite3.Row) -> None:
        stage, attempts = item["stage"], item["attempts"] + 1
        # After a crash from here on, the bid may have arrived.
        self._queue.note(item["id"], "sent", item["detail"], attempts)
        try:
            state, detail = self._ask(delivery, item)
        except Exception as error:
            why = f"{type(error).__name__}: {error}"[:_MOST_DETAIL]
            log("bids not sent", logging.WARNING, site=item["site"], key=item["key"], reason=why)
            reached = "sent" if isinstance(error, NoAnswerError) else item["state"]
            self._queue.note(item["id"], reached, why, attempts)
            text = f"{_name(item)} could not be sent, and are tried until the gate. {why}"
            self._alerter.report("delivery-failing", stage, text)
            return
        detail = str(detail)[:_MOST_DETAIL]
        log(f"bids {state}", site=item["site"], stage=stage, key=item["key"], detail=detail)
        for kind in _KINDS if state == "accepted" else _KINDS[:1]:
            self._alerter.clear(kind, stage)
        if state == "accepted":
            self._queue.finish(item["id"], state, detail)
        elif state == "sent":
            self._queue.note(item["id"], state, detail, attempts)
        else:
            text = f"{_name(item)} were rejected, and do not count as standing. {detail}"
            self._alerter.report("rejected-bid", stage, text)
            self._fall(item, state, detail)

    def _ask(self, delivery: DeliveryChannel, item: sqlite3.Row) -> Receipt:
        """In a thread, so that a plugin that hangs costs no more than this gate."""
        payload = json.loads(item["payload"])
        submission = Submission(
            **{key: item[key] for key in ("key", "site", "stage")},
            day=date.fromisoformat(payload["day"]),
            **{key: item[key] for key in ("period_start", "gate_at", "revision")},
            files={name: base64.b64decode(text) for name, text in payload["files"].items()},
        )
        answers: queue.SimpleQueue[object] = queue.SimpleQueue()
        if (left_s := self._seconds_left(item)) <= 0:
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
            raise NoAnswerError("there was no answer by the gate") from None
        if isinstance(answer, Exception):
            raise answer
        if not (isinstance(answer, Receipt) and answer.state in ("accepted", "rejected", "sent")):
            raise TypeError(f"send must return a Receipt, and gave {answer!r}")
        return answer


def _name(item: sqlite3.Row) -> str:
    revision = f" (revision {item['revision']})" * (item["revision"] > 1)
    return f"The bids for the {item['stage']} gate at {format_utc(item['gate_at'])}{revision}"
