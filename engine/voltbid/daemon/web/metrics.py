"""The fleet's status as Prometheus metrics."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from voltbid.daemon.state.queue import BIDS

Status: TypeAlias = Callable[[], dict[str, Any]]
_OUTCOMES = ("accepted", "partial", "rejected", "undelivered", "sent", "replaced")
# Each one's description, and its labels after the site.
_METRICS = {
    "open_alerts": ("Alerts not yet cleared", "kind"),
    "paused": ("1 while the site is paused",),
    "profit": ("Settled profit to date", "currency"),
    "next_gate_timestamp_seconds": ("When the next gate closes", "stage"),
    "last_cycle_duration_seconds": ("How long the last cycle took", "stage"),
    "cycles": ("Gates by outcome", "stage", "outcome"),
    "charge_mwh": ("The last known charge", "resource"),
    "position_mw": ("Energy sold for this interval, less energy bought",),
    "spike_exposure": ("What a price spike would cost", "currency"),
    "data_age_seconds": ("Time since the data ends, or was measured", "data"),
    "deliveries": ("Bids by how their delivery ended", "outcome"),
    "queued": ("Bids and alerts that wait to be delivered", "kind"),
}


@dataclass(eq=False)
class FleetMetrics(Collector):
    status: Status

    def collect(self) -> Iterator[Metric]:
        fleet, families = self.status(), {}
        for name, (text, *labels) in _METRICS.items():
            kind = CounterMetricFamily if name in ("cycles", "deliveries") else GaugeMetricFamily
            families[name] = kind(f"voltbid_{name}", text, labels=("site", *labels))
        for place, count in Counter((a["site"], a["kind"]) for a in fleet["alerts"]).items():
            families["open_alerts"].add_metric(place, count)
        for site in fleet["sites"]:
            for name, *labels, value in _samples(site, fleet["now"]):
                if value is not None:
                    families[name].add_metric([site["name"], *labels], value)
        yield GaugeMetricFamily("voltbid_healthy", "1 when all is well", fleet["is_healthy"])
        yield from families.values()


def _samples(site: dict[str, Any], now: float) -> Iterator[tuple[Any, ...]]:
    """Each is a metric's name, its labels and its value."""
    yield "paused", site["is_paused"]
    yield "profit", site["currency"], site["profit"]
    for stage, state in site["stages"].items():
        yield from (("cycles", stage, *each) for each in state["cycles"].items())
        yield "next_gate_timestamp_seconds", stage, state["next_gate_at"]
        yield "last_cycle_duration_seconds", stage, (state["last_cycle"] or {}).get("took_s")
    for outcome in (*_OUTCOMES, "foreign", "vanished"):
        yield "deliveries", outcome, site["deliveries"].get(outcome, 0)
    yield "queued", "bids", (bids := site["queued"].get(BIDS, 0))
    yield "queued", "alerts", sum(site["queued"].values()) - bids
    if figures := site["figures"]:
        yield "position_mw", figures["position_mw"]
        yield "spike_exposure", site["currency"], figures["stress_loss"]
        yield from (
            ("data_age_seconds", n, now - end) for n, end in figures["prices_until"].items()
        )
        for storage in figures["storages"]:
            name, measured_at = storage["name"], storage["measured_at"]
            yield "charge_mwh", name, storage["soc_mwh"]
            yield "data_age_seconds", f"soc:{name}", measured_at and now - measured_at
