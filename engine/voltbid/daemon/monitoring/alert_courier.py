"""Taking alerts from the stored queue to one channel, until each has arrived."""

import json
import logging
import sqlite3
import threading
import time
from collections import deque
from contextlib import suppress

from voltbid.daemon.monitoring.alerts import Alert, AlertChannel
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state.queue import DeliveryQueue

RETRY_PAUSES_S = (1.0, 5.0, 15.0, 30.0)
"""The last is repeated for as long as it takes."""
_PARTING_ATTEMPTS = 4
# One alert that the channel always refuses must not hold up the others.
_FAILURES_A_ROUND = 3


class AlertCourier:
    """Runs in a thread of its own. The alerts about one problem arrive in order."""

    def __init__(self, name: str, channel: AlertChannel, queue: DeliveryQueue) -> None:
        self.channel = channel
        self._name = name
        self._queue = queue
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
                    self._queue.note(row["id"], "written", str(error), row["attempts"] + 1)
            return False
        if row is None:
            self._unstored.remove(alert)
            return True
        self._sent.add(row["id"])
        with suppress(sqlite3.Error):
            self._queue.remove(row["id"])
            self._sent.remove(row["id"])
        return True
