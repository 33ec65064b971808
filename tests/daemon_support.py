"""A live ERCOT battery under the daemon, and a receiver for its bids."""

import base64
import json
import os
import tarfile
import threading
import time
from datetime import date
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pandas as pd

from support import market_until
from voltbid import format_utc
from voltbid.daemon.orders.placing import place_order
from voltbid.daemon.state.site_records import SiteRecords

RELEASE = Path(__file__).parent / "release" / "first"
DAY = "2024-03-07"
QUARTERS = {"name": "ercot", "real_time_bid_minutes": 15, "real_time_gate_minutes": 0}
# It buys 10 MW in the first hour, and sells 20 MW from 18:00 to 19:00.
SCHEDULED = """
def day_ahead(self, context):
    return context.bids("BESS1", [-10] + [0] * 17 + [20] + [0] * 5)
"""


def at(local_time, day=DAY):
    return int(pd.Timestamp(f"{day} {local_time}", tz="America/Chicago").timestamp())


DAY_AHEAD_GATE = at("10:00", "2024-03-06")
DAY_AHEAD_DUE = DAY_AHEAD_GATE - 1800


def prices(days_on=0):
    tables = market_until(date(2024, 3, 12 + days_on), days=20 + days_on)
    return {name: tables[name] for name in ("day-ahead", "real-time")}


def until(table, instant):
    return table[table.index < pd.Timestamp(instant, unit="s", tz="UTC")]


def put(path, content, age_s=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    os.utime(path, (time.time() - age_s,) * 2)


def wait_for(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def awards_csv(*awards, day=DAY):
    """Each award is a product, its MW, and the hours of the day that it is for."""
    lines = ["interval_start_utc,interval_end_utc,resource,product,mw,price"]
    for product, mw, hours in awards:
        for start in (at("00:00", day) + 3600 * hour for hour in hours):
            lines.append(f"{format_utc(start)},{format_utc(start + 3600)},BESS1,{product},{mw},30")
    return "\n".join(lines) + "\n"


def meter_csv(day, mw_by_hour):
    starts = range(at("00:00", day), at("23:00", day) + 1, 3600)
    rows = (
        f"{format_utc(t)},{format_utc(t + 3600)},{mw_by_hour.get(n, 0)}\n"
        for n, t in enumerate(starts)
    )
    return "interval_start_utc,interval_end_utc,mw\n" + "".join(rows)


def soc_csv(*readings):
    return "time_utc,soc_mwh\n" + "".join(f"{format_utc(t)},{mwh}\n" for t, mwh in readings)


def order(daemon, kind, site="site", **form):
    """Give an order, let the daemon act on it, and return its record."""
    records = SiteRecords(daemon.fleet.services.store, site)
    given = {"who": "Ann", "why": "a test"} | form
    number = place_order(records, daemon.path, kind, given, daemon.now)
    daemon.fleet.runner_of(site).hurry()
    return records.orders.get(number)


def written(daemon, folder, day=DAY):
    return pd.read_csv(daemon.path / "site" / day / folder / "bids.csv")


def real_time_bids(daemon, local_time, revision=""):
    stamp = pd.Timestamp(at(local_time), unit="s").strftime("%Y%m%dT%H%MZ")
    return written(daemon, f"real-time/{stamp}{revision}")


def unpack_release(mode, daemon, release="first"):
    """Put a release's state in the daemon's folder, and give its site file."""
    root = daemon.path.parent
    with tarfile.open(RELEASE.with_name(release) / f"{mode}.tar.xz") as archive:
        archive.extractall(root, filter="data")
    (root / "state").rename(daemon.path)
    return root / "site" / "site.toml"


class Receiver(ThreadingHTTPServer):
    """On loopback. It answers bids with ``codes`` in turn, and then with ``usual``.

    Plans are always accepted, unless ``plan_code`` says otherwise.
    """

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Receiving)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self.server_port}/bids"
        self.requests, self.codes, self.usual = [], [], 200
        self.plan_code, self.reply_headers, self.reply = 200, {}, None
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *details):
        self.shutdown()
        super().__exit__(*details)

    def posts(self, stage="day-ahead"):
        return [each for each in self.requests if each[0]["Voltbid-Stage"] == stage]

    def bodies(self, stage="day-ahead"):
        return [json.loads(text) for _, text in self.posts(stage)]

    def file(self, name, stage="day-ahead"):
        return base64.b64decode(self.bodies(stage)[-1]["files"][name])


class _Receiving(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        server.requests.append((self.headers, self.rfile.read(int(self.headers["Content-Length"]))))
        if self.headers["Voltbid-Stage"] == "plan":
            code = server.plan_code
        else:
            code = server.codes.pop(0) if server.codes else server.usual
        if not code:
            return  # The reply is lost.
        self.send_response(code)
        for header in server.reply_headers.items():
            self.send_header(*header)
        self.end_headers()
        seen = f"<b>seen</b> {self.headers.get('Authorization', '')}"
        self.wfile.write((server.reply or seen).encode())

    def log_message(self, *arguments):
        pass
