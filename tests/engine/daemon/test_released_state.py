"""Each release's paper and live folders open whole, and carry on."""

import json
import os
from urllib.request import ProxyHandler, build_opener

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families

from daemon_support import RELEASE, awards_csv, meter_csv, put, unpack_release
from voltbid.daemon.web.api import Api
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


def json_keys(prefix, value):
    for key, inner in value.items() if isinstance(value, dict) else ():
        yield f"{prefix}{key}"
        yield from json_keys(f"{prefix}{key}.", inner)
    for inner in value if isinstance(value, list) else ():
        yield from json_keys(prefix, inner)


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
    get, api = build_opener(ProxyHandler({})).open, Api(daemon.fleet, lambda: daemon.now)
    api.fleet = lambda: daemon.status() | {"is_healthy": True}
    with serving(("127.0.0.1", 0), api) as port:
        with get(f"http://127.0.0.1:{port}/healthz") as reply:
            assert json.load(reply).keys() >= {"is_healthy", "problems"}
        with get(f"http://127.0.0.1:{port}/metrics") as reply:
            families = list(text_string_to_metric_families(reply.read().decode()))
    metrics = {" ".join((s.name, *sorted(s.labels))) for each in families for s in each.samples}
    assert set(released["metrics"]) - metrics == set()


def test_format_2_keeps_each_days_settings_and_knows_which_results_it_lacks(daemon):
    site, inbox = unpack_release("ercot", daemon, "second"), daemon.path / "site/inbox"
    kept = [f"SELECT * FROM {table}" for table in ("soc_readings", "orders", "outages")]
    rows = [set(daemon.query(sql)) for sql in kept]
    daemon.watch(at("2026-01-17 03:00"), site)
    assert all(before <= set(daemon.query(sql)) for before, sql in zip(rows, kept, strict=True))
    put(inbox / "meter/16.csv", meter_csv("2026-01-16", {0: -10, 18: 20}))
    put(inbox / "meter/m.csv", meter_csv("2026-01-15", {0: -10, 18: 20}) + "\n")
    daemon.poll(at("2026-01-17 03:01"))
    assert daemon.query("SELECT day, profit FROM settlements") == [("2026-01-15", 1420)]
    assert ("unsettled", "2026-01-16") in daemon.open_alerts()
    energy = awards_csv(("energy", -10, [0]), ("energy", 20, [18]), day="2026-01-16")
    put(inbox / "awards/energy.csv", energy)
    daemon.poll(at("2026-01-17 03:02"))
    profits = dict(daemon.query("SELECT day, profit FROM settlements"))
    assert profits == {"2026-01-15": 1420, "2026-01-16": pytest.approx(10 * 30 + 5 * 4 - 20 * 25)}


def test_format_2_leaves_offers_at_ercot_that_the_next_revision_cancels(daemon):
    daemon.watch(at("2026-01-16 09:40"), unpack_release("ercot", daemon, "second"))
    folder = daemon.path / "site/2026-01-17/day-ahead.3"
    assert "ASO.BESS1.REGUP-RRS-ONNS.15<" in (folder / "cancel-reserves.xml").read_text()
    bids = pd.read_csv(folder / "bids.csv").set_index(["interval_start_utc", "product"])
    assert bids.loc[("2026-01-18T00:00:00Z", "energy"), "mw"].sum() == 0
    assert "stranded-bids" not in dict(daemon.open_alerts())


def test_format_2_in_germany_keeps_its_empty_results_and_its_doubt(daemon):
    daemon.watch(at("2025-10-14 05:05"), unpack_release("germany", daemon, "second"))
    assert "may stand, with up to 0.1 MW of energy" in daemon.alerts("unconfirmed-bid")[0]
    daemon.poll(at("2025-10-15 20:00"))
    [text] = (each for each in daemon.alerts("unsettled") if each.startswith("2025-10-15"))
    assert "Its day-ahead awards are not all in" in text


def test_format_2_on_paper_carries_on_and_settles_the_day_in_hand(daemon):
    site = unpack_release("paper", daemon, "second")
    files, settled = daemon.files(), daemon.query("SELECT * FROM settlements")
    run_into_the_next_day(daemon, site)
    assert daemon.query("SELECT * FROM settlements")[:2] == settled
    assert {
        n: each for n, each in files.items() if "/plan/" not in n
    }.items() <= daemon.files().items()
    assert len(ledger(daemon, "2024-03-07")) == 96
    assert ledger(daemon, "2024-03-07")["day_ahead_mw"].abs().max() == 50
    assert not daemon.alerts("job-failed") + daemon.alerts("resettled")
