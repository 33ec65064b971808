"""The first release's paper and live folders open whole, and carry on."""

import json
import os
from urllib.request import ProxyHandler, build_opener

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families

from daemon_support import RELEASE, unpack_release
from release_surface import json_keys
from voltbid.daemon.monitoring.health import fleet_status
from voltbid.daemon.web.server import serving

METER = "interval_start_utc,interval_end_utc,mw\n2024-03-07T06:00Z,2024-03-08T06:00Z,0\n"


def at(local_time):
    return int(pd.Timestamp(local_time, tz="America/Chicago").timestamp())


def run_into_the_next_day(daemon, site):
    gates = range(at("2024-03-07 12:00"), at("2024-03-08 02:00"), 3600)
    daemon.start(gates[0] - 30, site)
    for gate in gates[1:]:
        daemon.poll(gate - 30)


def ledger(daemon, day):
    return pd.read_csv(daemon.path / "site" / day / "ledger.csv")


@pytest.mark.parametrize("mode", ["paper", "live"])
def test_nothing_is_lost_and_the_strategy_carries_on(mode, daemon):
    site = unpack_release(mode, daemon)
    kept = ("SELECT * FROM cycles", "SELECT * FROM soc_readings", "SELECT * FROM settlements")
    files, rows = daemon.files(), [set(daemon.query(sql)) for sql in kept]
    run_into_the_next_day(daemon, site)
    assert all(before <= set(daemon.query(sql)) for before, sql in zip(rows, kept, strict=True))
    bid_files = {name: content for name, content in files.items() if "/plan/" not in name}
    assert bid_files.items() <= daemon.files().items()
    outcomes = daemon.query("SELECT DISTINCT status, strategy, cause FROM cycles")
    assert outcomes == [("written", "hybrid-storage", None)]


def test_paper_settles_the_day_in_hand_and_clears_the_open_bids(daemon):
    site = unpack_release("paper", daemon)
    day = at("2024-03-07")
    stored = daemon.query("SELECT row FROM ledger WHERE interval_start >= ?", day)
    begun = pd.DataFrame([json.loads(row) for (row,) in stored]).select_dtypes(float)
    [(awards,)] = daemon.query("SELECT awards FROM awards WHERE day = '2024-03-07'")
    awarded_mw = {product: mw for _, product, mw in json.loads(awards)["mw"]}
    run_into_the_next_day(daemon, site)
    settled = ledger(daemon, "2024-03-07")
    assert len(begun) > 40
    assert settled[begun.columns][: len(begun)].to_numpy() == pytest.approx(begun, abs=1e-7)
    assert settled["day_ahead_mw"][::4].tolist() == awarded_mw["energy"]
    assert settled["reserve_revenue"][len(begun) :].sum() > 0
    plan = pd.read_csv(daemon.path / "site/2024-03-08/plan/awards.csv")
    assert plan["mw"].any()


def test_live_settles_the_stored_awards_at_their_own_prices(daemon):
    site = unpack_release("live", daemon)
    (meter := daemon.path / "site/inbox/meter/day.csv").write_text(METER)
    os.utime(meter, (0, 0))
    run_into_the_next_day(daemon, site)
    settled = ledger(daemon, "2024-03-07")
    assert settled["day_ahead_revenue"].sum() == pytest.approx(20 * 100 - 20 * 12.5)
    assert settled["reserve_revenue"].sum() == pytest.approx(10 * 7 * 4)
    assert ("missing-awards", "2024-03-08") in daemon.open_alerts()


def test_status_explain_and_the_routes_keep_their_names(cli, daemon):
    released, out = json.loads((RELEASE / "daemon.json").read_text()), ("--out", daemon.path)
    site = unpack_release("paper", daemon)
    status = json.loads(cli("status", "--json", *out)[1])
    assert set(released["status"]) - set(json_keys("", status)) == set()
    record = json.loads(cli("explain", "site", "--day", "2024-03-06", "--json", *out)[1])
    assert set(released["explain"]) - set(json_keys("", record)) == set()

    daemon.start(at("2024-03-07 11:30"), site)
    daemon.fleet.alerters["site"].report("fallback", "day-ahead", "An alert to be counted.")
    get, store = build_opener(ProxyHandler({})).open, daemon.fleet.services.store
    healthy = lambda: fleet_status(store, True, daemon.now) | {"is_healthy": True}  # noqa: E731
    with serving(("127.0.0.1", 0), healthy) as port:
        with get(f"http://127.0.0.1:{port}/healthz") as reply:
            assert json.load(reply).keys() >= {"is_healthy", "problems"}
        with get(f"http://127.0.0.1:{port}/metrics") as reply:
            families = list(text_string_to_metric_families(reply.read().decode()))
    metrics = {" ".join((s.name, *sorted(s.labels))) for each in families for s in each.samples}
    assert set(released["metrics"]) - metrics == set()
