"""Raising and clearing alerts: each is recorded, logged and sent, and never holds up a bid."""

import logging
import sqlite3
import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from voltbid.daemon.monitoring.alert_courier import AlertCourier
from voltbid.daemon.monitoring.alerts import Alert, AlertChannel
from voltbid.daemon.monitoring.logs import log
from voltbid.daemon.state.codec import to_json
from voltbid.daemon.state.queue import DeliveryQueue
from voltbid.daemon.state.store import Store
from voltbid.errors import InputError
from voltbid.plugins.registry import Kind, Registry
from voltbid.settings import parse_settings
from voltbid.site.model import PluginChoice, Site


class Problem(NamedTuple):
    kind: str
    subject: str
    text: str


def open_channels(site: Site, registry: Registry) -> list[AlertChannel]:
    return [open_channel(each, site.path, registry) for each in site.daemon.alerts]


def open_channel(chosen: PluginChoice, path: Path, registry: Registry) -> AlertChannel:
    channel: AlertChannel = open_plugin(
        "alert_channels", chosen, path, "[[daemon.alerts]]", registry
    )
    return channel


def open_plugin(
    kind: Kind, chosen: PluginChoice, path: Path, table: str, registry: Registry
) -> Any:
    """The plugin that a table of the site file at ``path`` names, built with its options."""
    place = f"{path} {table}"
    try:
        plugin = registry.load(kind, chosen.name)
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
    return plugin(parse_settings(plugin.Options, chosen.options, place, {"folder": path.parent}))


class Alerter:
    """One site's open alerts. They are kept in memory too, since the disk may be the problem."""

    def __init__(
        self, site: str, store: Store, channels: Sequence[AlertChannel], now: Callable[[], float]
    ) -> None:
        self._site = site
        self._store = store
        self._queue = DeliveryQueue(store, site)
        self._now = now
        self._couriers: dict[str, AlertCourier] = {}
        self._lock = threading.RLock()
        rows = (row for row in store.open_alerts() if row["site"] == site)
        self._open = {(row["kind"], row["subject"]): Problem(*row[1:4]) for row in rows}
        self._connect(channels)

    def use(self, channels: Sequence[AlertChannel]) -> None:
        """Send to these channels from now on, and give up what waits for any other."""
        with self._lock:
            self._connect(channels)
            self._queue.drop_alerts(but=self._couriers.keys())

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
                self._announce(alert, alert)
            elif earlier.text != text:
                self._record(alert)

    def tell(self, kind: str, subject: str, text: str) -> None:
        """Send news that needs no cure, and so leaves no alert open."""
        with self._lock:
            alert = Alert(self._site, kind, subject, text, int(self._now()))
            self._announce(alert, alert._replace(is_cleared=True))

    def tell_once(self, kind: str, subject: str, text: str) -> None:
        """Like ``tell``, unless this run or an earlier one has told of the subject."""
        if not self._store.has_alerted(self._site, kind, subject):
            self.tell(kind, subject, text)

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
            with self._store.transaction():
                self._store.record_alert(*alert)
                for name in self._couriers if to_send else ():
                    self._queue.add_alert(name, to_json(to_send), alert.at)
        except sqlite3.Error as error:
            log("alert not recorded", logging.ERROR, site=alert.site, kind=alert.kind, reason=error)
            return False
        return True
