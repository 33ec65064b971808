import json
import os
import sqlite3
import textwrap
import threading
from contextlib import ExitStack, closing
from datetime import date
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from daemon_support import QUARTERS, SCHEDULED, prices, put
from support import market_until, write_site
from voltbid import format_utc, safe_file_name
from voltbid.daemon.fleet import open_fleet
from voltbid.daemon.monitoring.health import fleet_status
from voltbid.daemon.site_files import SiteFile
from voltbid.daemon.state.database import open_for_daemon
from voltbid.daemon.state.site_records import SiteRecords
from voltbid.site.file import read_site


class Folder:
    """A daemon's folder, as a test looks into it."""

    def __init__(self, path):
        self.path = path

    def query(self, sql, *values):
        with closing(sqlite3.connect(self.path / "voltbid.db")) as connection, connection:
            return connection.execute(sql, values).fetchall()

    def files(self):
        """What an uploader would see."""
        paths = (path for path in self.path.glob("*/**/*") if path.is_file())
        by_name = {path.relative_to(self.path).as_posix(): path for path in paths}
        return {name: path.read_bytes() for name, path in by_name.items() if name[0] != "."}

    def open_alerts(self):
        return set(self.query("SELECT kind, subject FROM alerts WHERE cleared_at IS NULL"))

    def alerts(self, kind):
        """The texts of those ever raised."""
        return [text for (text,) in self.query("SELECT text FROM alerts WHERE kind = ?", kind)]

    def day_ahead(self, site="site"):
        return self.query(
            "SELECT status, strategy, cause FROM cycles WHERE stage = 'day-ahead' AND site = ?",
            site,
        )


class HandDriven(Folder):
    """The wall-clock daemon's own jobs, on a clock that the test sets."""

    def __init__(self, path):
        super().__init__(path)
        self.has_telemetry = True
        """Whether a new live site is given an old reading of its initial charge."""
        self._stack = ExitStack()

    def start(self, now, *paths):
        self.stop()
        self.now = now
        self._open([read_site(path) for path in paths])
        for site in self.fleet.sites:
            self.fleet.open_site(site)
        self.poll(now)

    def watch(self, now, *paths):
        """Start as the command does, where a bad site answers for itself."""
        self.stop()
        self.now = now
        self._open([SiteFile(path) for path in paths])
        self.tend(now)

    def tend(self, now):
        """Take up edited site files, and then poll."""
        self.now = now
        for file in self.fleet.files:
            self.fleet.tend(file)
        self.poll(now)

    def poll(self, now):
        self.now = now
        for runner in list(self.fleet.runners.values()):
            for job in runner.jobs():
                job.run()

    def position(self, site="site"):
        return SiteRecords(self.fleet.services.store, site).position()

    def memory(self):
        """The strategy's own keys."""
        return {k: each for k, each in self.position().memory.items() if "voltbid:" not in k}

    def status(self):
        return fleet_status(self.fleet.services.store, True, self.now)

    def _open(self, sites):
        self.fleet = self._stack.enter_context(open_fleet(sites, self.path, lambda: self.now))
        for site in self.fleet.sites if self.has_telemetry else ():
            folder = (site.daemon.inbox or self.path / safe_file_name(site.name) / "inbox") / "soc"
            if site.daemon.mode == "live" and not folder.exists():
                when = format_utc(int(self.now) - 2 * 86400)
                rows = "".join(f"{when},{s.name},{s.initial_soc_mwh}\n" for s in site.storage)
                put(folder / "opening.csv", "time_utc,resource,soc_mwh\n" + rows, age_s=99)

    def stop(self):
        self._stack.close()


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """Only a loss of power could tell, and no test here has one."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(
        "voltbid.daemon.fleet.open_for_daemon",
        lambda folder, durable: open_for_daemon(folder, durable=False),
    )


@pytest.fixture
def folder_at():
    return Folder


@pytest.fixture
def daemon(tmp_path):
    driven = HandDriven(tmp_path / "out")
    yield driven
    driven.stop()


@pytest.fixture
def make_site(tmp_path):
    """A site with a short synthetic history. ``code`` is the body of its own strategy class."""

    def make(files=None, code=None, folder="site", **tables):
        files = market_until(date(2024, 3, 12), days=16) if files is None else files
        tables = {"strategy": {"name": "top-bottom"}} | tables
        tables["daemon"] = {"quiet_s": 0} | tables.get("daemon", {})
        if code:
            tables["strategy"] = {"name": "own", "file": "own.py"}
        path = write_site(tmp_path / folder, files, **tables)
        if code:
            head = "import os, pathlib, time\nimport voltbid\nclass Own(voltbid.Strategy):\n"
            body = textwrap.indent(textwrap.dedent(code), "    ")
            path.with_name("own.py").write_text(head + body)
        return path

    return make


@pytest.fixture
def live_site(make_site):
    """A live battery of 50 MW and 100 MWh, which bids for each quarter of an hour."""

    def make(code=SCHEDULED, files=None, daemon=(), **tables):
        tables = {"market": QUARTERS, "daemon": {"mode": "live", **dict(daemon)}} | tables
        return make_site(prices() if files is None else files, code, **tables)

    return make


@pytest.fixture
def webhook(monkeypatch):
    """A server on loopback. It answers with ``codes`` in turn, and then with 200."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    hook = SimpleNamespace(received=[], codes=[])

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            code = hook.codes.pop(0) if hook.codes else 200
            if code == 200:
                hook.received.append(body)
            self.send_response(code)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        hook.url = f"http://127.0.0.1:{server.server_port}/secret"
        yield hook
        server.shutdown()
