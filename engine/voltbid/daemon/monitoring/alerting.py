"""Raising and clearing alerts: each is recorded, logged and sent, and never holds up a bid."""

import logging
import queue
import sqlite3
import threading
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from voltbid.daemon.monitoring.alerts import Alert, AlertChannel
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state.store import Store
from voltbid.errors import InputError
from voltbid.plugins.registry import Registry
from voltbid.settings import parse_settings
from voltbid.site.model import Site

RETRY_PAUSES_S = (1, 10, 60, 300)


class Problem(NamedTuple):
    kind: str
    subject: str
    text: str


def open_channels(site: Site, registry: Registry) -> list[AlertChannel]:
    channels, place = [], f"{site.path} [[daemon.alerts]]"
    for chosen in site.daemon.alerts:
        try:
            plugin = registry.load("alert_channels", chosen.name)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        context = {"folder": site.path.parent}
        channels.append(plugin(parse_settings(plugin.Options, chosen.options, place, context)))
    return channels


class Alerter:
    """One site's open alerts. They are kept in memory too, since the disk may be the problem."""

    def __init__(
        self, site: str, store: Store, channels: Sequence[AlertChannel], now: Callable[[], float]
    ) -> None:
        self._site = site
        self._store = store
        self._now = now
        self._couriers = [_Courier(channel) for channel in channels]
        self._lock = threading.RLock()
        rows = (row for row in store.open_alerts() if row["site"] == site)
        self._open = {(row["kind"], row["subject"]): Problem(*row[1:4]) for row in rows}

    def problems(self) -> list[Problem]:
        with self._lock:
            return list(self._open.values())

    def report(self, kind: str, subject: str, text: str) -> None:
        """Raise an alert. One that is open already only takes the new text."""
        with self._lock:
            earlier = self._open.get((kind, subject))
            self._open[kind, subject] = Problem(kind, subject, text)
            alert = Alert(self._site, kind, subject, text, int(self._now()))
            if earlier is None:
                self._announce(alert)
            elif earlier.text != text:
                self._record(alert)

    def clear(self, kind: str, subject: str) -> None:
        with self._lock:
            if problem := self._open.pop((kind, subject), None):
                self._announce(Alert(self._site, *problem, int(self._now()), is_cleared=True))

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
        """Give unsent alerts a last moment."""
        for courier in self._couriers:
            courier.close(until)

    def _announce(self, alert: Alert) -> None:
        site, kind, subject, text, _, is_cleared = alert
        event, level = ("alert cleared", logging.INFO) if is_cleared else ("alert", logging.WARNING)
        log(event, level, site=site, kind=kind, subject=subject, text=text)
        for courier in self._couriers:
            courier.post(alert)
        self._record(alert)

    def _record(self, alert: Alert) -> None:
        try:
            self._store.record_alert(*alert)
        except sqlite3.Error as error:
            log("alert not recorded", logging.ERROR, site=alert.site, kind=alert.kind, reason=error)


class _Courier:
    """Delivers to one channel, in order."""

    def __init__(self, channel: AlertChannel) -> None:
        self._channel = channel
        self._queue: queue.SimpleQueue[Alert | None] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="alerts", daemon=True)
        self._thread.start()

    def post(self, alert: Alert) -> None:
        self._queue.put(alert)

    def close(self, until: float) -> None:
        self._closing.set()
        self._queue.put(None)
        self._thread.join(max(until - time.monotonic(), 0))

    def _run(self) -> None:
        while alert := self._queue.get():
            for pause_s in (*RETRY_PAUSES_S, 0):
                try:
                    self._channel.send(alert)
                    break
                except Exception as error:
                    reason = f"{type(self._channel).__name__}: {error}"
                    log("alert not sent", logging.ERROR, site=alert.site, reason=reason)
                    self._closing.wait(pause_s)
