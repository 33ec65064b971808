"""The world around the soaked daemon: a market operator, a battery and an alert receiver.

It takes only its synthetic prices from Voltbid. It reads bids, clears and settles by itself.
"""

import base64
import csv
import io
import json
import random
import threading
from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from voltbid.data.synthetic import synthetic_market

ZONE, HOUR, QUARTER, DAY = ZoneInfo("America/Chicago"), 3600, 900, timedelta(1)
ENERGY_MWH, EFFICIENCY, WEAR_COST = 100, 0.9, 10
Gate = tuple[str, int]
"""A stage, and the start of its period."""


def local(day: date, hour: float = 0) -> int:
    return int((datetime.combine(day, time(), ZONE) + timedelta(hours=hour)).timestamp())


def stamp(instant: int) -> str:
    return f"{datetime.fromtimestamp(instant, UTC):%FT%TZ}"


def instant_of(text: str) -> int:
    return int(datetime.fromisoformat(text).timestamp())


def closing(gate: Gate) -> int:
    stage, start = gate
    day = datetime.fromtimestamp(start, ZONE).date()
    return start if stage == "real-time" else local(day - DAY, 10)


def put(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    (partial := path.with_name(f".{path.name}")).write_text(text)
    partial.rename(path)


def table(header: str, rows: list[tuple[Any, ...]]) -> str:
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


class Operator(ThreadingHTTPServer):
    """Takes bids at ``/bids`` and alerts at ``/alerts``, on loopback."""

    def __init__(self, now: Callable[[], float]) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.now = now
        self.down_until = {"/bids": 0, "/alerts": 0}
        self.mishaps: list[str] = []
        """What befalls the next new bids: ``reject``, or ``lose`` the reply."""
        self.before_reply: Callable[[], None] = lambda: None
        self.arrivals: list[tuple[float, Gate, int, str]] = []
        """When each request came, even during an outage, with its gate, revision and key."""
        self.verdicts: dict[str, int] = {}
        self.rejected_at: list[float] = []
        self.answered: set[Gate] = set()
        self.accepted: dict[Gate, dict[int, str]] = defaultdict(dict)
        self.plans: dict[str, list[str]] = {}
        """By day, the names of the files of its last plan."""
        self.alerts: list[dict[str, Any]] = []
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def answer(self, path: str, body: dict[str, Any]) -> int | None:
        is_down = self.now() < self.down_until[path]
        if path == "/alerts":
            self.alerts += [] if is_down else [body]
            return 503 if is_down else 200
        if body["stage"] == "plan":
            if not is_down:
                self.verdicts[body["key"]] = 200
                self.plans[body["day"]] = list(body["files"])
            return 503 if is_down else 200
        gate, key, mishap = (body["stage"], instant_of(body["period_start"])), body["key"], None
        self.arrivals.append((self.now(), gate, body["revision"], key))
        if is_down:
            return 503
        if key not in self.verdicts:
            mishap = self.mishaps.pop() if self.mishaps else None
            self.verdicts[key] = 422 if mishap == "reject" else 200
            if mishap == "reject":
                self.rejected_at.append(self.now())
            else:
                bids = base64.b64decode(body["files"]["bids.csv"]).decode()
                self.accepted[gate][body["revision"]] = bids
        self.before_reply()
        if mishap == "lose":
            return None
        self.answered.add(gate)
        return self.verdicts[key]

    def cleared_mw(self, gate: Gate, start: int, price: float) -> float | None:
        """The last accepted curve for the period at ``start``, read at ``price``."""
        revisions = self.accepted.get(gate) or {0: ""}
        rows = csv.DictReader(io.StringIO(revisions[max(revisions)]))
        own = [row for row in rows if instant_of(row["interval_start_utc"]) == start]
        points = [(float(row["price"] or 0), float(row["mw"])) for row in own]
        return round(float(np.interp(price, *zip(*points, strict=True))), 1) if points else None

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A daemon that is killed leaves its requests unfinished."""


class _Handler(BaseHTTPRequestHandler):
    server: Operator

    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if code := self.server.answer(self.path, body):
            self.send_response(code)
            self.end_headers()

    def log_message(self, *arguments: Any) -> None:
        pass


class World:
    """Prices, awards and the battery, and the files that tell the daemon of them."""

    def __init__(self, folder: Path, days: list[date], operator: Operator, seed: int) -> None:
        self.folder, self.inbox = folder, folder / "inbox"
        self._operator, self._noise = operator, random.Random(seed)
        tables = synthetic_market(days[0] - 21 * DAY, days[-1] + 3 * DAY, seed=seed)
        self.day_ahead, self.real_time = (
            {int(at.timestamp()): price for at, price in tables[name]["price"].items()}
            for name in ("day-ahead", "real-time")
        )
        self.corrected: dict[int, float] = {}
        self.awards_mw: dict[int, float] = {}
        self.metered_mw: dict[int, float] = {}
        self.soc_mwh, self.out_until, self.published_until = 50.0, 0, 0
        self._write_prices("da/0.csv", self.day_ahead, 0, local(days[0]))
        self.publish_prices(local(days[0] - DAY))

    def publish_prices(self, until: int) -> None:
        """Each UTC day has one file, which grows. Written again, it must not undo a correction."""
        first = self.published_until - self.published_until % 86400
        self._write_prices(f"rt/a-{first}.csv", self.real_time | self.corrected, first, until)
        self.published_until = until

    def correct_price(self, start: int, change: float, number: int) -> None:
        price = self.corrected[start] = round(self._final_price(start) + change, 2)
        self._write_prices(f"rt/b-{number}.csv", {start: price}, start, start + QUARTER)

    def clear_day(self, day: date) -> str:
        """Publish the day's prices, and give the text of its awards."""
        start, end, rows = local(day), local(day + DAY), []
        self._write_prices(f"da/{day}.csv", self.day_ahead, start, end)
        for at in range(start, end, HOUR):
            price = self.day_ahead[at]
            if (mw := self._operator.cleared_mw(("day-ahead", start), at, price)) is not None:
                self.awards_mw[at] = mw
                rows.append((stamp(at), stamp(at + HOUR), "BESS1", "energy", mw, price))
        return table("interval_start_utc,interval_end_utc,resource,product,mw,price", rows)

    def run_quarter(self, start: int) -> list[tuple[str, float]]:
        """Dispatch the battery, and give its noisy readings."""
        mw = self._operator.cleared_mw(("real-time", start), start, self.real_time[start])
        mw = self.awards_mw.get(start - start % HOUR, 0.0) if mw is None else mw
        room_mw = (ENERGY_MWH - self.soc_mwh) / EFFICIENCY * 4
        mw = min(max(mw, -room_mw), self.soc_mwh * EFFICIENCY * 4) * (start >= self.out_until)
        self.metered_mw[start], readings = round(mw, 4), []
        for minutes in (5, 10, 15):
            self.soc_mwh -= (mw / EFFICIENCY if mw > 0 else mw * EFFICIENCY) / 12
            seen_mwh = min(max(self.soc_mwh + self._noise.uniform(-0.2, 0.2), 0), ENERGY_MWH)
            readings.append((stamp(start + 60 * minutes), round(seen_mwh, 2)))
        return readings

    def meter_text(self, day: date) -> str:
        starts = range(local(day), local(day + DAY), QUARTER)
        return table("interval_start_utc,mw", [(stamp(at), self.metered_mw[at]) for at in starts])

    def profit(self, day: date) -> float:
        """Awards at the day-ahead price, and the rest at the final real-time price, less wear."""
        total = 0.0
        for at in range(local(day), local(day + DAY), QUARTER):
            sold_mw, mw = self.awards_mw.get(hour := at - at % HOUR, 0.0), self.metered_mw[at]
            total += sold_mw * self.day_ahead[hour] + (mw - sold_mw) * self._final_price(at)
            total -= WEAR_COST * max(mw, 0)
        return total / 4

    def _final_price(self, start: int) -> float:
        return self.corrected.get(start, self.real_time[start])

    def _write_prices(self, name: str, prices: dict[int, float], first: int, end: int) -> None:
        step_s = HOUR if prices is self.day_ahead else QUARTER
        rows = [(stamp(t), stamp(t + step_s), p) for t, p in prices.items() if first <= t < end]
        put(self.folder / name, table("interval_start_utc,interval_end_utc,price", rows))
