import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from prometheus_client.parser import text_string_to_metric_families

from daemon_support import wait_for
from voltbid.daemon import scheduling
from voltbid.daemon.fleet import open_fleet
from voltbid.data.synthetic import synthetic_market
from voltbid.site.file import read_site


@pytest.fixture
def today():
    """Synthetic prices up to tomorrow, on a clock that now reads about noon."""
    zone = f"Etc/GMT{datetime.now(UTC).hour - 12:+}"
    now = datetime.now(ZoneInfo(zone))
    files = synthetic_market(now.date() - timedelta(9), now.date() + timedelta(1), zone)

    def market(gate_in_s):
        gate = (datetime.now(ZoneInfo(zone)) + timedelta(seconds=gate_in_s)).replace(microsecond=0)
        rules = {
            "name": "ercot",
            "timezone": zone,
            "day_ahead_gate": f"{gate:%T}",
            "day_ahead_results": "18:00",
            # Real-time gates fall half an hour from now.
            "real_time_gate_minutes": (30 - gate.minute) % 60,
        }
        return rules, gate.timestamp()

    return {name: files[name] for name in ("day-ahead", "real-time")}, market


def run_until(sites, folder, condition, timeout_s=120):
    with open_fleet([read_site(site) for site in sites], folder, time.time, workers=1) as fleet:
        thread = threading.Thread(target=scheduling.run_on_wall_clock, args=(fleet,))
        thread.start()
        try:
            wait_for(condition, timeout_s)
        finally:
            fleet.services.stop.set()
            thread.join()


def test_gates_seconds_away_are_met_beside_a_strategy_that_hangs(
    make_site, daemon, today, tmp_path
):
    files, market = today
    # The first worker of a test run is slow to start.
    daemon.start(time.time(), make_site(files, folder="warm", name="warm", market=market(9000)[0]))
    daemon.stop()
    rules, gate_at = market(gate_in_s=20)
    tables = {"market": rules, "daemon": {"day_ahead_margin_s": 17, "real_time_margin_s": 3000}}
    paths, hang = [], "def day_ahead(self, context):\n    time.sleep(999)"
    for name, code in (("hangs", hang), ("one", None), ("two", None), ("no-data", None)):
        data = {"data": {"day_ahead_prices": "gone.csv"}} if name == "no-data" else {}
        paths.append(
            make_site(files, code, **tables, **data).rename(tmp_path / f"site/{name}.toml")
        )
    written = lambda: sorted(daemon.path.glob("*/*/day-ahead/bids.csv"))  # noqa: E731
    run_until(paths, daemon.path, lambda: len(written()) == 3 or time.time() > gate_at)

    assert daemon.day_ahead("one") == daemon.day_ahead("two") == [("written", "top-bottom", None)]
    assert "own missed its deadline" in daemon.day_ahead("hangs")[0][2]
    hung_at, *others_at = (path.parent.stat().st_ctime for path in written())
    assert gate_at - 17 <= min(others_at) <= max(others_at) < hung_at < gate_at
    assert len(list(daemon.path.glob("*/*/real-time/*/bids.csv"))) == 3
    assert daemon.open_alerts() == {("fallback", "day-ahead"), ("site-down", "")}


def get(port, path):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def test_the_process_reports_its_health_and_finishes_its_cycle_on_sigterm(
    make_site, daemon, today, tmp_path, cli
):
    files, market = today
    os.mkfifo(tmp_path / "go")
    code = f"def day_ahead(self, context):\n    pathlib.Path({str(tmp_path / 'go')!r}).read_text()"
    rules, gate_at = market(gate_in_s=1500)
    site = make_site(files, code, market=rules, forecast={"name": "recent-days"})
    command = [Path(sys.executable).with_name("voltbid"), "daemon", site, "--out", daemon.path]
    with subprocess.Popen(
        [*command, "--listen", "0"], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            log = map(json.loads, process.stderr)
            server = next(line for line in log if line["event"] == "listening")
            assert server["host"] == "127.0.0.1"
            with (tmp_path / "go").open("w"):
                assert get(server["port"], "/healthz")[0] == 200
                assert cli("status", "--out", daemon.path)[0] == 0
                metrics = text_string_to_metric_families(get(server["port"], "/metrics")[1])
                samples = {
                    (s.name, s.labels.get("stage")): s.value for m in metrics for s in m.samples
                }
                assert samples["voltbid_next_gate_timestamp_seconds", "day-ahead"] == gate_at
                daemon.query(
                    "INSERT INTO alerts VALUES (1, 'site', 'old-soc', '', 'Old.', 0, NULL)"
                )
                assert get(server["port"], "/healthz")[0] == 503
                os.killpg(process.pid, signal.SIGTERM)
                assert any(line["event"] == "stopping" for line in log)
            assert process.wait(60) == 0
        finally:
            process.kill()
    assert daemon.day_ahead() == [("written", "own", None)]
    code, shown, _ = cli("status", "--out", daemon.path)
    assert code == 1
    assert "The daemon is not running." in shown


def test_prices_are_fetched_for_a_site_that_has_none_yet(make_site, daemon, today, monkeypatch):
    files, market = today
    data = {"day_ahead_prices": "fetched.csv"}
    site = make_site(files, market=market(1500)[0], data=data, daemon={"fetch_minutes": 0.01})
    # It fails the first time.
    script = """
    cd "$(dirname "$0")"
    if mkdir tried; then echo busy >&2; exit 1; fi
    ln -f day-ahead.csv fetched.csv
    """
    monkeypatch.setattr(scheduling, "FETCH_COMMAND", ("sh", "-c", script))
    monkeypatch.setattr(scheduling, "POLL_S", 0.1)
    run_until([site], daemon.path, lambda: daemon.files() and not daemon.open_alerts())
    assert ("Prices could not be fetched. busy",) in daemon.query("SELECT text FROM alerts")


def test_jobs_go_on_when_the_clock_goes_back(make_site, daemon, today, monkeypatch):
    files, market = today
    site, real_time, ahead_s = make_site(files, market=market(9000)[0]), time.time, [3600]

    class Shifted(datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime.fromtimestamp(time.time(), zone)

    monkeypatch.setattr(time, "time", lambda: real_time() + ahead_s[0])
    for module in ("apscheduler.schedulers.base", "voltbid.daemon.scheduling"):
        monkeypatch.setattr(f"{module}.datetime", Shifted)

    def has_noticed():
        if daemon.query("SELECT 1 FROM figures"):
            ahead_s[0] = 0
        return daemon.alerts("clock")

    run_until([site], daemon.path, has_noticed, timeout_s=30)
