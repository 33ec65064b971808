"""However a change comes, the bids and the plan follow it."""

import json
from datetime import date

import pandas as pd
import pytest

from daemon_support import (
    DAY,
    DAY_AHEAD_DUE,
    SCHEDULED,
    Receiver,
    at,
    awards_csv,
    order,
    prices,
    put,
    real_time_bids,
    soc_csv,
    until,
    written,
)
from support import BATTERY, market_until
from voltbid import format_utc
from voltbid.output import csv_bytes

EVE = "2024-03-06"
OUT = {"resource": "BESS1", "start": f"{DAY}T00:00:00", "end": "2024-03-08T00:00:00"}
SELLING = "def real_time(self, context):\n    return context.bids('BESS1', [{}])"


def last_bids(daemon):
    return written(daemon, max((daemon.path / "site" / DAY).glob("day-ahead*")).name)


def is_out_in_bids_and_plan(daemon):
    plan = (daemon.path / f"site/{DAY}/plan/operating-plan.xml").read_text()
    return plan.count(">OUT<") == 24 and not last_bids(daemon)["mw"].any()


def test_a_derate_from_a_file_changes_the_bids_and_the_plan(daemon, live_site):
    def available(day, mw):
        rows = "".join(f"{format_utc(at('00:00', day) + 3600 * n)},{mw}\n" for n in range(24))
        put(site.with_name("available") / f"{day}.csv", f"interval_start_utc,mw\n{rows}")

    site = live_site(availability=[{"resource": "BESS1", "power_mw": "available"}])
    available(EVE, 50)
    daemon.start(DAY_AHEAD_DUE, site)
    available(DAY, 0)
    daemon.poll(DAY_AHEAD_DUE + 600)
    assert is_out_in_bids_and_plan(daemon)


@pytest.mark.parametrize("how", ["while running", "while stopped", "after a bad edit"])
def test_an_edit_changes_the_bids_and_the_plan_and_is_recorded(daemon, live_site, how):
    daemon.watch(DAY_AHEAD_DUE, site := live_site())
    if how == "after a bad edit":
        daemon.watch(DAY_AHEAD_DUE + 60, live_site(typo=1))
    live_site(outage=[OUT])
    daemon.watch(DAY_AHEAD_DUE + 600, site) if how == "while stopped" else daemon.tend(daemon.now)
    assert is_out_in_bids_and_plan(daemon)
    assert daemon.query("SELECT kind, outcome FROM orders") == [
        ("edit", "A change of outage was taken up.")
    ]


def test_a_restart_alone_changes_nothing(daemon, live_site):
    daemon.watch(DAY_AHEAD_DUE, site := live_site(code=None, outage=[OUT | {"power_mw": 30}]))
    files = daemon.files()
    daemon.watch(DAY_AHEAD_DUE + 60, site)
    assert (daemon.files(), daemon.query("SELECT * FROM orders")) == (files, [])


@pytest.mark.parametrize("fault", ["key", "toml", "data", "strategy file", "deleted"])
def test_after_a_bad_edit_a_restart_runs_on_the_last_good_settings(daemon, live_site, fault):
    with Receiver() as receiver:
        settings = {"delivery": {"name": "http", "url": f"{receiver.url}/s3cret"}}
        daemon.watch(DAY_AHEAD_DUE - 60, site := live_site(daemon=settings))
        text = site.read_text()
        spoilt = {"key": f"typo = 1\n{text}", "toml": "[", "data": text.replace(".csv", ".gone")}
        site.write_text(spoilt.get(fault, text))
        if fault == "strategy file":
            site.with_name("own.py").write_text("def (")
        elif fault == "deleted":
            site.unlink()
        daemon.watch(DAY_AHEAD_DUE, site)
        assert b",20" in receiver.file("bids.csv")
    assert daemon.day_ahead() == [("written", "own", None)]
    assert {"bad-edit", "site-down"} & dict(daemon.open_alerts()).keys() == {"bad-edit"}
    assert not any(b"s3cret" in path.read_bytes() for path in daemon.path.glob("voltbid.db*"))
    assert (daemon.path / ".last-good/site").stat().st_mode & 0o077 == 0


def test_a_site_whose_mode_was_changed_does_not_trade_in_the_old_one(daemon, live_site):
    daemon.watch(DAY_AHEAD_DUE - 60, live_site())
    daemon.watch(DAY_AHEAD_DUE, live_site(daemon={"mode": "paper"}))
    assert (daemon.day_ahead(), bool(daemon.alerts("site-down"))) == ([], True)


def test_an_edited_strategy_is_taken_up_like_a_site_edit_and_never_by_chance(daemon, live_site):
    full = {"storage": [BATTERY | {"initial_soc": 1}]}
    daemon.watch(at("11:14"), site := live_site(SELLING.format(10), **full))
    code = site.with_name("own.py")
    code.write_text(code.read_text().replace("[10]", "[40]"))
    # A corrected price has the worker build the strategy again.
    corrected = prices()["real-time"].copy()
    corrected.iloc[200] += 0.01
    put(site.with_name("real-time.csv"), csv_bytes(corrected))
    daemon.poll(at("11:29"))
    assert real_time_bids(daemon, "11:30")["mw"].tolist() == [10]
    daemon.tend(at("11:29:10"))
    assert real_time_bids(daemon, "11:30", ".2")["mw"].tolist() == [40]
    assert daemon.query("SELECT outcome FROM orders") == [
        ("A change of the strategy's file was taken up.",)
    ]


@pytest.mark.parametrize("late", ["day-ahead", "real-time"])
def test_late_prices_give_a_new_forecast_and_new_bids(daemon, live_site, late):
    code = f"""
    def day_ahead(self, context):
        expected = context.forecast({late.replace("-", "_")!r}).mean
        return context.bids("BESS1", [voltbid.Curve.from_blocks(sell=[(p, 1)]) for p in expected])
    """
    files = market_until(date(2024, 3, 12), days=45)
    files[late] = files[late].copy()
    files[late].loc[format_utc(at("00:00", "2024-03-04")) :] *= 2
    tables = {"forecast": {"name": "recent-days"}}
    early = files | {late: until(files[late], at("00:00", "2024-03-04"))}
    daemon.start(DAY_AHEAD_DUE, live_site(code, early, **tables))
    site = live_site(code, files, **tables)
    daemon.poll(DAY_AHEAD_DUE + 300)
    first, second = (written(daemon, name)["price"] for name in ("day-ahead", "day-ahead.2"))
    assert second.mean() > 1.1 * first.mean()
    daemon.start(daemon.now + 10, site)
    order(daemon, "rebid")
    assert last_bids(daemon)["price"].tolist() == second.tolist()


def test_two_outages_with_one_start_both_hold(daemon, live_site):
    daemon.start(at("11:14"), live_site(SELLING.format(50)))
    for hour, mw in (("18", 20), ("11", 35), ("18", 20)):
        order(daemon, "outage", **OUT | {"end": f"{DAY}T{hour}:30"}, power_mw=mw)
    daemon.poll(at("11:44"))
    assert real_time_bids(daemon, "11:45")["mw"].tolist() == [20]
    assert len(daemon.query("SELECT id FROM outages")) == 2


def test_an_override_above_the_cap_is_refused_with_the_cap(daemon, live_site):
    daemon.start(at("11:14"), live_site())
    span = {"start": f"{DAY}T12:00", "end": f"{DAY}T13:00"}
    answer = order(daemon, "override", **span, points=[[4500, 0], [4500, 50]])
    assert answer["state"] == "refused"
    assert "the cap of 2,000" in answer["outcome"]


def test_orders_to_a_paused_site_say_that_they_wait(daemon, live_site):
    daemon.start(DAY_AHEAD_DUE, live_site(daemon={"approval": True, "if_unanswered": "withhold"}))
    span = {"start": f"{DAY}T12:00", "end": f"{DAY}T13:00"}
    number = order(daemon, "override", **span, mw=1)["id"]
    order(daemon, "pause")
    for kind, form in (("approve", {}), ("withdraw", {"id": number}), ("rebid", {})):
        answer = order(daemon, kind, **form)
        assert answer["state"] == "done"
        assert answer["outcome"].endswith("until `voltbid resume`.")
    assert not list(daemon.path.glob("site/*/day-ahead*"))
    order(daemon, "resume")
    assert last_bids(daemon)["mw"].max() == 20


@pytest.mark.parametrize("days", [2, 400])
def test_bidding_goes_on_after_the_clock_has_run_ahead(daemon, live_site, days):
    with Receiver() as receiver:
        settings = {"delivery": {"name": "http", "url": receiver.url}, "keep_days": 8}
        site = live_site(daemon=settings, market={"name": "ercot"})
        put(daemon.path / "site/inbox/awards/a.csv", awards_csv(("energy", 7, [9]), day=EVE))
        daemon.start(at("07:59", EVE), site)
        daemon.poll(at("08:59", EVE) + days * 86400)
        receiver.requests.clear()
        daemon.start(at("08:05", EVE), site)
        for hour in ("08:59", "09:31", "09:59", "10:59"):
            daemon.poll(at(hour, EVE))
        order(daemon, "rebid")
        assert [len(receiver.posts(stage)) for stage in ("real-time", "day-ahead")] == [3, 1]
    assert written(daemon, "real-time/20240306T1500Z", EVE)["mw"].tolist() == [7]
    assert "The clock went back from" in daemon.alerts("clock")[0]
    counts = daemon.status()["sites"][0]["stages"]["real-time"]["cycles"]
    assert counts["missed"] == 0
    daemon.poll(at("09:59"))
    assert "clock" not in dict(daemon.open_alerts())


@pytest.mark.parametrize(("before", "after"), [(5, 15), (15, 5)])
def test_a_restart_with_other_intervals_settles(daemon, live_site, before, after):
    def site(minutes):
        market = {"name": "ercot", "real_time_minutes": minutes}
        return live_site(
            daemon={"mode": "paper"}, market=market, storage=[BATTERY | {"initial_soc": 0.5}]
        )

    daemon.watch(DAY_AHEAD_DUE + 310, site(before))
    daemon.poll(at("00:37"))
    daemon.watch(at("00:38"), site(after))
    daemon.poll(at("01:00", "2024-03-08"))
    ledger = pd.read_csv(daemon.path / f"site/{DAY}/ledger.csv")
    day_ahead = prices()["day-ahead"]["price"]
    paid, earned = (day_ahead[format_utc(at(hour))] for hour in ("00:00", "18:00"))
    assert len(ledger) == 24 * 60 // after
    assert ledger["profit"].sum() == pytest.approx(20 * (earned - 10) - 10 * paid)
    assert ledger["soc_mwh"].iloc[-1] == pytest.approx(50 + 9 - 20 / 0.9)
    assert not daemon.alerts("job-failed")


def test_a_site_that_has_never_had_a_reading_opens_no_position(daemon, live_site):
    daemon.has_telemetry = False
    daemon.start(DAY_AHEAD_DUE, live_site())
    assert written(daemon, "day-ahead").empty
    assert "never had a charge reading" in daemon.alerts("old-soc")[0]
    put(daemon.path / "site/inbox/soc/a.csv", soc_csv((DAY_AHEAD_DUE, 50)))
    daemon.poll(DAY_AHEAD_DUE + 10)
    assert written(daemon, "day-ahead.2")["mw"].max() == 20
    [(notes,)] = daemon.query("SELECT notes FROM cycles WHERE stage = 'day-ahead'")
    assert ["info", "Bid again after a first charge reading"] in json.loads(notes)


@pytest.mark.parametrize(("left_mw", "most_mw"), [(30, 20), (5, 0)])
def test_a_strategy_that_fails_at_a_change_keeps_only_bids_that_fit(
    daemon, live_site, left_mw, most_mw
):
    code = SCHEDULED.replace("return", "assert not context.history.outages\n    return")
    daemon.start(DAY_AHEAD_DUE, live_site(code))
    order(daemon, "outage", **OUT, power_mw=left_mw)
    assert last_bids(daemon)["mw"].max() == most_mw
    assert ("fallback", "day-ahead") in daemon.open_alerts()
