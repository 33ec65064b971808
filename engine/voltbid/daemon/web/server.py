"""``/healthz`` and Prometheus ``/metrics``."""

import json
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, TypeAlias

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from voltbid.daemon.monitoring.logs import log
from voltbid.errors import InputError

Status: TypeAlias = Callable[[], dict[str, Any]]
_LOOPBACK = "127.0.0.1"


def parse_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 2**16):
        raise InputError(f"--listen {text}: give a port, or HOST:PORT, such as 9464.")
    return host.strip("[]") or _LOOPBACK, int(port)


@contextmanager
def serving(address: tuple[str, int], status: Status) -> Iterator[int]:
    """Serve in the background, and give the port."""
    metrics = CollectorRegistry()
    metrics.register(_Figures(status))

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            code, kind, body = _answer(self.path.partition("?")[0], status, metrics)
            self.send_response(code)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *arguments: Any, **more: Any) -> None:
            """Probes would drown the log."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET

    try:
        server = Server(address, Handler)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {address[0]}:{address[1]}: {error.strerror}. Change --listen."
        ) from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        log("listening", host=address[0], port=server.server_port)
        try:
            yield server.server_port
        finally:
            server.shutdown()


def _answer(path: str, status: Status, metrics: CollectorRegistry) -> tuple[int, str, bytes]:
    if path == "/metrics":
        return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(metrics)
    if path != "/healthz":
        return HTTPStatus.NOT_FOUND, "text/plain", b"Try /healthz or /metrics.\n"
    fleet = status()
    body = json.dumps({key: fleet[key] for key in ("is_healthy", "problems")}).encode()
    code = HTTPStatus.OK if fleet["is_healthy"] else HTTPStatus.SERVICE_UNAVAILABLE
    return code, "application/json", body


class _Figures(Collector):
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


def _gauge(name: str, description: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"voltbid_{name}", description, labels=("site", *labels))
