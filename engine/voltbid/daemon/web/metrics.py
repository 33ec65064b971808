"""The fleet's status as Prometheus metrics."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from voltbid.daemon.state.queue import BIDS

_OUTCOMES = (
    *("accepted", "partial", "rejected", "undelivered", "sent", "replaced"),
    *("foreign", "vanished"),
)
Status: TypeAlias = Callable[[], dict[str, Any]]


class FleetMetrics(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        fleet = self._status()
        yield GaugeMetricFamily("voltbid_healthy", "1 when all is well", fleet["is_healthy"])
        alerts = _gauge("open_alerts", "Alerts not yet cleared", "kind")
        for labels, count in Counter((a["site"], a["kind"]) for a in fleet["alerts"]).items():
            alerts.add_metric(labels, count)
        paused = _gauge("paused", "1 while the site is paused")
        profit = _gauge("profit", "Settled profit to date", "currency")
        next_gate = _gauge("next_gate_timestamp_seconds", "When the next gate closes", "stage")
        took = _gauge("last_cycle_duration_seconds", "How long the last cycle took", "stage")
        cycles = CounterMetricFamily(
            "voltbid_cycles", "Gates by outcome", labels=("site", "stage", "outcome")
        )
        for site in fleet["sites"]:
            name = site["name"]
            paused.add_metric([name], site["is_paused"])
            profit.add_metric([name, site["currency"]], site["profit"])
            for stage, state in site["stages"].items():
                for outcome, count in state["cycles"].items():
                    cycles.add_metric([name, stage, outcome], count)
                took_s = (state["last_cycle"] or {}).get("took_s")
                for gauge, value in ((next_gate, state["next_gate_at"]), (took, took_s)):
                    if value is not None:
                        gauge.add_metric([name, stage], value)
        yield from (alerts, paused, profit, next_gate, took, cycles)
        yield from _standing(fleet)
        yield from _deliveries(fleet)


def _standing(fleet: dict[str, Any]) -> Iterator[Metric]:
    charge = _gauge("charge_mwh", "The last known charge", "resource")
    position = _gauge("position_mw", "Energy sold for this interval, less energy bought")
    exposure = _gauge("spike_exposure", "What a price spike would cost", "currency")
    age = _gauge("data_age_seconds", "Time since the data ends, or was measured", "data")
    for site in (each for each in fleet["sites"] if each["figures"]):
        name, figures = site["name"], site["figures"]
        position.add_metric([name], figures["position_mw"])
        exposure.add_metric([name, site["currency"]], figures["stress_loss"])
        for series, end in figures["prices_until"].items():
            age.add_metric([name, series], fleet["now"] - end)
        for storage in figures["storages"]:
            charge.add_metric([name, storage["name"]], storage["soc_mwh"])
            if storage["measured_at"] is not None:
                age.add_metric(
                    [name, f"soc:{storage['name']}"], fleet["now"] - storage["measured_at"]
                )
    yield from (charge, position, exposure, age)


def _deliveries(fleet: dict[str, Any]) -> Iterator[Metric]:
    ended = CounterMetricFamily(
        "voltbid_deliveries", "Bids by how their delivery ended", labels=("site", "outcome")
    )
    queued = _gauge("queued", "Bids and alerts that wait to be delivered", "kind")
    for site in fleet["sites"]:
        for outcome in _OUTCOMES:
            ended.add_metric([site["name"], outcome], site["deliveries"].get(outcome, 0))
        bids = site["queued"].get(BIDS, 0)
        queued.add_metric([site["name"], "bids"], bids)
        queued.add_metric([site["name"], "alerts"], sum(site["queued"].values()) - bids)
    yield from (ended, queued)


def _gauge(name: str, description: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"voltbid_{name}", description, labels=("site", *labels))
