"""Raising and clearing alerts: each is recorded, logged and sent, and never holds up a bid."""

import json
import logging
import sqlite3
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state.codec import to_json
from voltbid.daemon.state.queue import BIDS, DeliveryQueue
from voltbid.daemon.state.site_records import SiteRecords
from voltbid.delivery.channel import Alert, AlertChannel

RETRY_PAUSES_S = (1.0, 5.0, 15.0, 30.0)
"""The last is repeated for as long as it takes."""
_PARTING_ATTEMPTS = 4
# One alert that the channel always refuses must not hold up the others.
_FAILURES_A_ROUND = 3


class Problem(NamedTuple):
    kind: str
    subject: str
    text: str


class Alerter:
    """One site's open alerts. They are kept in memory too, since the disk may be the problem."""

    def __init__(
        self, records: SiteRecords, channels: Sequence[AlertChannel], now: Callable[[], float]
    ) -> None:
        self._records, self._site, self._queue, self._now = (
            records,
            records.site,
            records.queue,
            now,
        )
        self._couriers: dict[str, AlertCourier] = {}
        self._lock = threading.RLock()
        self._open = {row[:2]: Problem(*row[:3]) for row in records.alerts.open()}
        self._connect(channels)

    def use(self, channels: Sequence[AlertChannel]) -> None:
        """Send to these channels from now on, and give up what waits for any other."""
        with self._lock:
            self._connect(channels)
            for name in self._queue.backlog().keys() - {BIDS, *self._couriers}:
                self._queue.remove("deliveries", channel=name)

    def problems(self) -> list[Problem]:
        with self._lock:
            return list(self._open.values())

    def report(self, kind: str, subject: str, text: str | None) -> None:
        """Raise an alert, or with no ``text`` clear it. An open one only takes the new text."""
        if not text:
            self.clear(kind, subject)
            return
        with self._lock:
            earlier = self._open.get((kind, subject))
            self._open[kind, subject] = Problem(kind, subject, text)
            alert = Alert(self._site, kind, subject, text, int(self._now()))
            if earlier is None:
                self._announce(alert, alert)
            elif earlier.text != text:
                self._record(alert)

    def tell(self, kind: str, subject: str, text: str) -> None:
        """Send news that needs no cure, and so leaves no alert open."""
        with self._lock:
            alert = Alert(self._site, kind, subject, text, int(self._now()))
            self._announce(alert, alert._replace(is_cleared=True))

    def clear(self, kind: str, subject: str) -> None:
        with self._lock:
            if problem := self._open.pop((kind, subject), None):
                alert = Alert(self._site, *problem, int(self._now()), is_cleared=True)
                self._announce(alert, alert)

    def report_only(self, kinds: Collection[str], problems: Iterable[Problem]) -> None:
        """Raise these, and clear every other alert of these kinds."""
        with self._lock:
            present = {problem[:2]: problem for problem in problems}
            for kind, subject in self._open.keys() - present.keys():
                if kind in kinds:
                    self.clear(kind, subject)
            for problem in present.values():
                self.report(*problem)

    def close(self, until: float) -> None:
        """Give unsent alerts a last moment. The rest wait in the queue for the next start."""
        for courier in self._couriers.values():
            courier.close(until)

    def _connect(self, channels: Sequence[AlertChannel]) -> None:
        seen, named = Counter[str](), {}
        for channel in channels:
            seen[kind := type(channel).__name__] += 1
            named[f"{kind} {seen[kind]}"] = channel
        for name in self._couriers.keys() - named.keys():
            self._couriers.pop(name).close(until=0)
        for name, channel in named.items():
            if name not in self._couriers:
                self._couriers[name] = AlertCourier(name, channel, self._queue)
            self._couriers[name].channel = channel

    def _announce(self, alert: Alert, recorded: Alert) -> None:
        site, kind, subject, text, _, is_cleared = alert
        event, level = ("alert cleared", logging.INFO) if is_cleared else ("alert", logging.WARNING)
        log(event, level, site=site, kind=kind, subject=subject, text=text)
        is_stored = self._record(recorded, to_send=alert)
        for courier in self._couriers.values():
            courier.wake(None if is_stored else alert)

    def _record(self, alert: Alert, to_send: Alert | None = None) -> bool:
        try:
            with self._records.store.transaction():
                self._records.alerts.record(*alert[1:])
                for name in self._couriers if to_send else ():
                    self._queue.add_alert(name, to_json(to_send), alert.at)
        except sqlite3.Error as error:
            log("alert not recorded", logging.ERROR, site=alert.site, kind=alert.kind, reason=error)
            return False
        return True


class AlertCourier:
    """Takes alerts from the stored queue to one channel, until each has arrived.

    It runs in a thread of its own. The alerts about one problem arrive in order.
    """

    def __init__(self, name: str, channel: AlertChannel, queue: DeliveryQueue) -> None:
        self.channel, self._name, self._queue = channel, name, queue
        self._unstored: deque[Alert] = deque()
        """Those that the disk would not take."""
        self._sent: set[int] = set()
        """Those that arrived, while the disk would not say so."""
        self._news = threading.Event()
        self._is_closing = False
        self._thread = threading.Thread(target=self._run, name="alerts", daemon=True)
        self._thread.start()

    def wake(self, unstored: Alert | None) -> None:
        if unstored:
            self._unstored.append(unstored)
        self._news.set()

    def close(self, until: float) -> None:
        self._is_closing = True
        self._news.set()
        self._thread.join(min(max(until - time.monotonic(), 0), threading.TIMEOUT_MAX))

    def _run(self) -> None:
        failures = 0
        while not self._is_closing:
            self._news.clear()
            failures = 0 if self._send_all() else failures + 1
            pauses_s = RETRY_PAUSES_S[:failures]
            if not self._is_closing:
                self._news.wait(pauses_s[-1] if pauses_s else None)
        any(self._send_all() for _ in range(_PARTING_ATTEMPTS))

    def _send_all(self) -> bool:
        try:
            waiting = self._queue.waiting(self._name)
        except sqlite3.Error:
            waiting = []
        # Those raised in the same second were stored after the disk had recovered.
        items: list[tuple[Alert, sqlite3.Row | None]] = [(a, None) for a in list(self._unstored)]
        items += [(Alert(*json.loads(row["payload"])), row) for row in waiting]
        stuck: set[tuple[str, str]] = set()
        for alert, row in sorted(items, key=lambda item: item[0].at) if self._unstored else items:
            if len(stuck) >= _FAILURES_A_ROUND:
                break
            if (alert.kind, alert.subject) not in stuck and not self._send(alert, row):
                stuck.add((alert.kind, alert.subject))
        return not (stuck or self._sent)

    def _send(self, alert: Alert, row: sqlite3.Row | None) -> bool:
        try:
            if row is None or row["id"] not in self._sent:
                self.channel.send(alert)
        except Exception as error:
            log("alert not sent", logging.ERROR, site=alert.site, reason=f"{self._name}: {error}")
            with suppress(sqlite3.Error):
                if row:
                    self._queue.note(row["id"], detail=str(error), attempts=row["attempts"] + 1)
            return False
        if row is None:
            self._unstored.remove(alert)
            return True
        self._sent.add(row["id"])
        with suppress(sqlite3.Error):
            self._queue.remove("deliveries", id=row["id"])
            self._sent.remove(row["id"])
        return True
