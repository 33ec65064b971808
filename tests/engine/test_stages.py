"""A market is a list of stages: here one with no day-ahead auction, and a day from 04:00."""

import json
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from co_optimised_support import FIVE_MINUTES, files_until, write_co_optimised
from support import LONG_DAY, PLAIN_DAY, SHORT_DAY, install, market_until, write_site
from voltbid import Desk, InputError, MarketClock, MarketRules, backtest, forecast
from voltbid.report.day_view import view_data

DAY, ZONE = timedelta(1), "America/Chicago"
EXAMPLE = Path(__file__).parents[2] / "examples" / "outside-stages"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    install(folder := tmp_path_factory.mktemp("installed"), EXAMPLE)
    return folder


@pytest.fixture
def lagoon(installed, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(installed)

    def site_until(day, strategy="tide"):
        prices = market_until(day + DAY, 30)["real-time"]
        hours = prices.resample("h").mean().tz_convert(ZONE)
        # Each block of four local hours has one price, and one of them is too low to win.
        absorb = np.array([-1.5, 3, -5, 2, -1, 4])[hours.index.hour // 4]
        files = {"real-time": prices, "reserves": pd.DataFrame({"absorb": absorb}, hours.index)}
        files["reserves"].index = hours.index.tz_convert("UTC")
        tables = {"market": {"name": "lagoon"}, "strategy": {"name": strategy}}
        return write_site(tmp_path, files, ideal=False, **tables), files

    return site_until


@pytest.mark.parametrize(("day", "hours"), [(SHORT_DAY - DAY, 23), (LONG_DAY - DAY, 25)])
def test_it_bids_backtests_and_replays_across_a_clock_change(cli, lagoon, tmp_path, day, hours):
    site, files = lagoon(day + DAY)
    assert Desk.open(site).history.names() == ["real_time", "reserve:absorb"]
    assert cli("check", site)[::2] == (0, "")

    assert cli("bid", site, "--day", day, "--out", tmp_path / "bids")[::2] == (0, "")
    bids = json.loads((tmp_path / "bids" / "bids.json").read_text())["bids"]
    starts = pd.to_datetime([bid["interval_start_utc"] for bid in bids]).tz_convert(ZONE)
    assert starts.hour.tolist() == [4, 8, 12, 16, 20, 0]
    assert {point["price"] for bid in bids for point in bid["points"]} == {-2}

    period = ("--from", day, "--to", day + DAY)
    assert cli("backtest", site, *period, "--out", tmp_path / "run")[0] == 0
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert list(summary["perfect_foresight"]) == ["real_time"]
    ledger = pd.read_csv(tmp_path / "run/tide/ledger.csv", index_col=0, parse_dates=True)
    assert ledger.index[0] == pd.Timestamp(f"{day} 04:00", tz=ZONE)
    assert len(ledger) == 4 * (hours + 24)
    assert ledger["day_ahead_price"].isna().all()
    reserve = files["reserves"]["absorb"].reindex(ledger.index, method="ffill")
    energy = ledger["dispatch_mw"] * files["real-time"]["price"].reindex(ledger.index)
    per_hour = energy - 10 * ledger["dispatch_mw"].clip(lower=0) + 10 * reserve * (reserve > -2)
    assert ledger["profit"].to_numpy() == pytest.approx(per_hour / 4 - ledger["reserve_penalty"])
    assert ledger["reserve_revenue"].min() == pytest.approx(-1.5 * 10 / 4)

    assert cli("daemon", site, "--replay", f"{day}..{day + DAY}", "--out", tmp_path / "s")[0] == 0
    days = [pd.read_csv(path) for path in sorted(tmp_path.glob("s/site/*/ledger.csv"))]
    assert [len(each) for each in days] == [4 * hours, 96]
    assert pd.concat(days)["profit"].tolist() == ledger["profit"].tolist()


def test_soc_policy_trades_there_and_a_day_ahead_strategy_is_refused(lagoon):
    desk = Desk.open(lagoon(PLAIN_DAY, "soc-policy")[0])
    result = backtest(desk, PLAIN_DAY - DAY, PLAIN_DAY)
    assert result.daily().index.tolist() == [PLAIN_DAY - DAY, PLAIN_DAY]
    assert result.runs["soc-policy"].ledger["dispatch_mw"].max() > 10
    assert len(forecast(desk, PLAIN_DAY, PLAIN_DAY).table()) == 24
    with pytest.raises(InputError, match="day-ahead"):
        desk.bidder("schedule")


def test_a_site_with_real_time_prices_alone_has_no_auction(cli, tmp_path):
    site = write_site(
        tmp_path, {"real-time": market_until(PLAIN_DAY)["real-time"]}, market={"name": "pjm"}
    )
    assert Desk.open(site).market.clock.stages == ("real-time",)
    code, _, error = cli("bid", site, "--day", PLAIN_DAY, "--out", tmp_path)
    assert (code, "--stage real-time" in error) == (2, True)
    day = f"{PLAIN_DAY - DAY}"
    assert cli("backtest", site, "--from", day, "--to", day, "--out", tmp_path)[0] == 0
    assert cli("daemon", site, "--replay", f"{day}..{day}", "--out", tmp_path / "state")[0] == 0


def test_a_day_may_start_on_the_evening_before():
    blocks = ["23:00", "03:00", "07:00", "11:00", "15:00", "19:00"]
    auction = {"name": "eac", "gate": "14:00", "results": "14:30", "blocks": blocks}
    clock = MarketClock(
        MarketRules(timezone="Europe/London", day_starts="23:00", auctions=[auction])
    )
    day = date(2026, 3, 29)
    start = int(pd.Timestamp("2026-03-28T23:00Z").timestamp())
    assert (clock.day_start(day), clock.day_of(start), clock.day_of(start - 1)) == (
        start,
        day,
        day - DAY,
    )
    hours = [(end - at) // 3600 for at, end in clock.periods(clock.auction_gate("eac", day))]
    assert hours == [3, 4, 4, 4, 4, 4]
    assert clock.slots(day).tolist() == [0, 1, *range(3, 24)]


def test_a_real_time_stage_holds_from_its_first_day():
    later = {"first_day": "2030-01-01", "products": ["energy", "up"], "price_cap": 300}
    products = [{"name": "up", "direction": "up", "hold_hours": 1}]
    rules = MarketRules(timezone="UTC", reserve_products=products, stages=[later])
    assert [rules.real_time_on(date(year, 1, 1)).reserves for year in (2029, 2030)] == [(), ("up",)]
    assert rules.real_time_on(date(2031, 1, 1)).price_cap == 300


def test_declared_stages_trade_as_the_shorthand_keys_do(tmp_path):
    day, products = date(2026, 1, 10), ["energy", "rrs"]
    files = files_until(day, 30)
    files["reserves"], files["now"] = files["reserves"][["rrs"]] * 5, files["now"][["rrs"]] * 5
    market = FIVE_MINUTES | {
        "name": "generic",
        "timezone": ZONE,
        "real_time_curves": True,
        "reserve_products": [{"name": "rrs", "direction": "up", "hold_hours": 0.5}],
    }
    stages = [
        {"name": "day-ahead", "gate": "10:00", "results": "13:30", "products": products},
        {"first_day": str(day), "products": products, "settlement_minutes": 15},
    ]

    def ledger(**keys):
        tables = {"market": market | keys, "forecast": {"name": "recent-days"}}
        desk = Desk.open(write_co_optimised(tmp_path, files, ideal=False, **tables))
        return backtest(desk, day - DAY, day).runs["stacked"].ledger

    declared = ledger(stages=stages)
    assert declared["real_time_mw:rrs"].sum() > 0
    short = ledger(co_optimised_from=str(day), settlement_minutes=15)
    pd.testing.assert_frame_equal(declared, short)
    files["now"] = files["now"].iloc[:-12]
    with pytest.raises(InputError, match=r"now\.csv"):
        ledger(stages=stages)


def test_the_day_view_shows_a_block_in_each_of_its_intervals(lagoon):
    result = backtest(Desk.open(lagoon(PLAIN_DAY)[0]), PLAIN_DAY, PLAIN_DAY)
    [resource] = view_data(result)["runs"][0]["resources"]
    assert sorted(resource["curves"]["absorb"]) == [*range(24)]


GENERIC = {"name": "generic", "timezone": ZONE}
DAY_AHEAD = {"name": "day-ahead", "gate": "10:00", "results": "13:30"}


def test_a_plant_is_sold_ahead_whichever_key_lists_the_auctions(tmp_path):
    files = market_until(PLAIN_DAY, 30)
    files["later"] = (files["day-ahead"] + 1).set_axis(["later"], axis=1)
    files["wind"] = pd.DataFrame({"mw": 7 + files["later"].index.hour % 2}, files["later"].index)
    later = {"name": "later", "gate": "15:00", "results": "15:30"}
    wind = {"name": "Wind", "power_mw": 10, "output": "wind.csv", "forecast": "wind.csv"}
    for keys in ({"auctions": [later]}, {"stages": [DAY_AHEAD, later]}):
        site = write_site(tmp_path, files, market=GENERIC | keys, renewable=[wind])
        desk = Desk.open(site, {"data.intraday_prices": "later.csv"})
        ledger = backtest(desk, PLAIN_DAY, PLAIN_DAY, "schedule").runs["schedule"].ledger
        assert ledger.query("resource == 'Wind'")["day_ahead_mw"].mean() == pytest.approx(7.5)


def test_stacked_offers_reserves_for_a_declared_stages_longer_contracts(tmp_path):
    files = market_until(PLAIN_DAY, 30)
    files["day-ahead"] = files["day-ahead"].resample("30min").ffill().iloc[:-1]
    files["reserves"] = (files["day-ahead"].abs() + 20).set_axis(["up"], axis=1)
    stage = DAY_AHEAD | {"products": ["energy", "up"], "minutes_before": {"2030-01-01": 60}}
    up = {"name": "up", "direction": "up", "hold_hours": 0.5}
    market = GENERIC | {"day_ahead_minutes": 30, "reserve_products": [up], "stages": [stage]}
    desk = Desk.open(write_site(tmp_path, files, market=market, forecast={"name": "recent-days"}))
    day = PLAIN_DAY - DAY
    assert desk.market.rules.contract_minutes_on(day) == 60
    [cycle] = backtest(desk, day, day).runs["stacked"].auction_cycles
    assert {bid.end - bid.start for bid in cycle.bids if bid.product == "up"} == {3600}


@pytest.mark.parametrize(
    "keys", [{"minutes": 30}, {"blocks": ["00:00", "12:00"]}, {"delivery_from": "12:00"}]
)
def test_a_day_ahead_stage_with_periods_of_its_own_is_refused(keys):
    with pytest.raises(ValueError, match="sells the whole day in intervals of day_ahead_minutes"):
        MarketRules(timezone="UTC", stages=[DAY_AHEAD | keys])


@pytest.mark.parametrize("keys", [{}, {"stages": []}, {"stages": [DAY_AHEAD]}])
def test_a_day_ahead_gate_two_market_days_early_is_refused(keys):
    assert MarketRules(timezone="UTC", day_starts="10:00", **keys).day_starts.hour == 10
    with pytest.raises(ValueError, match="gate, 10:00, is before day_starts"):
        MarketRules(timezone="UTC", day_starts="11:00", **keys)
