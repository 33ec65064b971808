"""Prices that are corrected, broken or dated in the future."""

import pandas as pd
import pytest

from daemon_support import DAY, DAY_AHEAD_DUE, at, awards_csv, prices, put, until
from support import BATTERY, PLAIN_DAY
from voltbid import Desk, backtest, format_utc
from voltbid.output import csv_bytes

NEXT_DAY = "2024-03-08"
IN_A_FOLDER = {"day_ahead_prices": "day-ahead.csv", "real_time_prices": "rt"}


def price_csv(*rows):
    lines = (f"{format_utc(t)},{format_utc(t + 900)},{price:.2f}\n" for t, price in rows)
    return "interval_start_utc,interval_end_utc,price\n" + "".join(lines)


def price_at(instant):
    return prices()["real-time"].loc[format_utc(instant), "price"]


def folder_until(site, instant):
    put(site.with_name("rt") / "a.csv", csv_bytes(until(prices()["real-time"], instant)), 99)
    return site.with_name("rt")


def profit(daemon):
    return daemon.query("SELECT profit FROM settlements WHERE day = ?", DAY)[0][0]


def test_a_correction_of_a_cent_is_used_and_recorded_and_bidding_goes_on(live_site, daemon, cli):
    site = live_site(data=IN_A_FOLDER)
    folder, old = folder_until(site, at("12:00")), price_at(at("03:00"))
    daemon.start(at("11:59"), site)
    put(folder / "b.csv", price_csv((at("03:00"), old + 0.01), (at("12:00"), 77)))
    put(folder / "c.csv", price_csv((at("12:15"), 88)))
    daemon.poll(at("12:14"))
    for _ in ("running", "restarted"):
        series = daemon.fleet.runner_of("site").history()["real_time"]
        assert series.settled_at(at("03:00")) == pytest.approx(old + 0.01)
        assert series.values[-2:].tolist() == [77, 88]
        daemon.start(at("12:29"), site)
    assert daemon.query("SELECT status FROM cycles") == [("written",)] * 3
    assert len(daemon.alerts("price-corrected")) == 1
    assert not daemon.alerts("bad-file")
    shown = cli("explain", "site", "--day", DAY, "--out", daemon.path)[1]
    assert f"real_time at {DAY} 03:00 CST, from {old:g} to {old + 0.01:g}" in shown


def test_each_correction_that_comes_while_stopped_is_told_and_recorded_once(live_site, daemon):
    site = live_site(data=IN_A_FOLDER)
    folder = folder_until(site, at("12:00"))
    daemon.start(at("12:05"), site)
    for name, hour, price in (("b", "03:00", 900), ("c", "04:00", 1), ("c", "04:00", 1)):
        daemon.stop()
        put(folder / f"{name}.csv", price_csv((at(hour), price)))
        daemon.start(daemon.now + 10, site)
    assert daemon.query("SELECT interval_start, old, new FROM corrections") == [
        (at(hour), price_at(at(hour)), new) for hour, new in (("03:00", 900), ("04:00", 1))
    ]
    assert len(daemon.alerts("price-corrected")) == 2


def test_a_conflict_within_one_file_costs_that_file_alone_even_at_a_restart(live_site, daemon):
    site = live_site(data=IN_A_FOLDER)
    folder = folder_until(site, at("12:00"))
    put(folder / "b.csv", price_csv((at("12:00"), 1), (at("12:00"), 2)))
    put(folder / "c.csv", price_csv((at("12:00"), 77)))
    daemon.start(at("12:29"), site)
    assert daemon.fleet.runner_of("site").history()["real_time"].values[-1] == 77
    assert ("bad-file", str(folder / "b.csv")) in daemon.open_alerts()
    assert daemon.query("SELECT status, cause FROM cycles") == [("written", None)]


@pytest.mark.parametrize("is_running", [True, False])
def test_a_settled_day_is_settled_again_as_a_revision(live_site, daemon, is_running):
    site, inbox, now = (
        live_site(data=IN_A_FOLDER),
        daemon.path / "site/inbox",
        at("01:05", NEXT_DAY),
    )
    folder, span = folder_until(site, now), f"{format_utc(at('00:00'))},{format_utc(now)}"
    daemon.start(DAY_AHEAD_DUE, site)
    put(inbox / "awards/a.csv", awards_csv(("energy", -10, [0]), ("energy", 20, [18])))
    put(inbox / "meter/a.csv", f"interval_start_utc,interval_end_utc,mw\n{span},0\n")
    daemon.poll(now)
    first = profit(daemon)

    put(folder / "b.csv", price_csv((at("18:15"), price_at(at("18:15")) + 5000)))
    daemon.poll(now + 10) if is_running else daemon.start(now + 10, site)
    assert profit(daemon) == pytest.approx(first - 20 * 5000 / 4)
    daemon.start(now + 20, site)
    revisions = daemon.query("SELECT revision, profit FROM settlement_revisions")
    assert revisions == [(1, first), (2, profit(daemon))]
    ledgers = (pd.read_csv(daemon.path / f"site/{DAY}/ledger{n}.csv") for n in (".1", ""))
    assert [each["profit"].sum() for each in ledgers] == pytest.approx([first, profit(daemon)])
    assert len(daemon.alerts("resettled")) == 1


def test_on_paper_a_corrected_day_agrees_with_the_backtest(live_site, daemon):
    site = live_site(
        data=IN_A_FOLDER,
        daemon={"mode": "paper"},
        market={"name": "ercot"},
        storage=[BATTERY | {"initial_soc": 0}],
    )
    folder = folder_until(site, at("02:00", NEXT_DAY))
    daemon.start(DAY_AHEAD_DUE, site)
    for gate in range(at("00:00"), at("01:01", NEXT_DAY), 3600):
        daemon.poll(gate - 60)
    first = profit(daemon)
    # The battery is empty by then, and buys its sale back.
    put(folder / "b.csv", price_csv((at("18:45"), 900)))
    daemon.poll(daemon.now + 10)
    [run] = backtest(Desk.open(site), PLAIN_DAY, PLAIN_DAY).runs.values()
    assert profit(daemon) == pytest.approx(run.ledger["profit"].sum())
    assert profit(daemon) == pytest.approx(first - 5 * (900 - price_at(at("18:45"))))


@pytest.mark.parametrize("stray_day", ["2025-03-07", NEXT_DAY])
def test_a_row_from_the_future_is_ignored_and_hides_no_staleness(live_site, daemon, stray_day):
    site = live_site(data=IN_A_FOLDER)
    folder = folder_until(site, at("06:00"))
    daemon.start(at("11:59"), site)
    put(folder / "b.csv", price_csv((at("06:00", stray_day), 9)))
    for again in (lambda: daemon.poll(at("12:14")), lambda: daemon.start(at("12:29"), site)):
        again()
        assert {("stale-prices", "real_time"), ("future-data", str(folder))} <= daemon.open_alerts()
        assert daemon.fleet.runner_of("site").history()["real_time"].end == at("06:00")
