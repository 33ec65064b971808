import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import voltbid
from bands_support import banded_site
from co_optimised_support import files_until, write_co_optimised
from germany_support import SPRING, german_prices, german_site
from plant_support import PLANT
from support import BATTERY, LONG_DAY, PLAIN_DAY, market_until, table, write_site
from voltbid import Desk, InputError, outlook
from voltbid.analysis import past_errors
from voltbid.data.history import History
from voltbid.simulation.stored_runs import daily_keys

QUICK = {"strategy": {"name": "schedule"}, "forecast": {"name": "recent-days"}}
RTC_DAY = date(2026, 3, 8)


@pytest.fixture(autouse=True)
def _few_past_days(monkeypatch):
    monkeypatch.setattr(past_errors, "PAST_DAYS", 5)


@pytest.fixture
def site(tmp_path):
    return write_site(tmp_path, market_until(PLAIN_DAY, 25), ideal=False, **QUICK)


def changed(desk, change):
    series = {name: desk.history[name] for name in desk.history.names()}
    series = {name: each._replace(values=change(each)) for name, each in series.items()}
    return Desk(desk.site, desk.market, History(desk.market.clock, series))


def test_where_every_day_is_alike_it_expects_what_the_backtest_earns(tmp_path):
    day = np.array([20.0] * 6 + [10, 10, 10] + [30] * 9 + [90, 80] + [30] * 4)
    files = {"day-ahead": table("2024-02-10 06:00", 60, price=np.tile(day, 27))}
    files["real-time"] = table("2024-02-10 06:00", 15, price=np.tile(day + 5, 27).repeat(4))
    desk = Desk.open(write_site(tmp_path, files, **QUICK))
    earned = voltbid.backtest(desk, PLAIN_DAY, PLAIN_DAY).daily().sum().item()
    summary = outlook(desk, PLAIN_DAY).summary()
    assert earned > 4000
    assert [summary[key] for key in ("p10", "expected_profit", "p90")] == pytest.approx(
        [earned] * 3
    )


def test_it_learns_what_real_time_adds_to_the_plan(tmp_path):
    class Spikes(voltbid.Strategy):
        def real_time(self, context):
            return context.bids("BESS1", [voltbid.Curve((500, 500), (0, 10))])

    day = np.array([30.0] * 18 + [1010] + [30] * 5)
    files = {"day-ahead": table("2024-02-10 06:00", 60, price=np.tile([29.0, 31.0], 12 * 27))}
    files["real-time"] = table("2024-02-10 06:00", 60, price=np.tile(day, 27))
    market = {"name": "ercot", "real_time_minutes": 60}
    path = write_site(tmp_path, files, market=market, storage=[BATTERY | {"initial_soc": 0.5}])
    summary = outlook(Desk.open(path), PLAIN_DAY, strategy=Spikes).summary()
    assert summary["planned_profit"] < 1000
    assert summary["expected_profit"] == pytest.approx(10 * (1010 - 10))


def test_reserves_that_paid_less_than_planned_are_not_expected_to_cost_money(tmp_path):
    class Reserves(voltbid.Strategy):
        def day_ahead(self, context):
            return context.bids("BESS1", [5] * context.intervals.size, "rrs")

    files = market_until(PLAIN_DAY, 25)
    files["reserves"] = pd.DataFrame({"rrs": 100.0}, files["day-ahead"].index)
    files["reserves"].iloc[-8 * 24 :] = 10.0
    path = write_site(tmp_path, files, storage=[BATTERY | {"initial_soc": 0.5}])
    row = outlook(Desk.open(path), PLAIN_DAY, strategy=Reserves).by_market().loc["reserves"]
    assert row["planned"] == pytest.approx(5 * 24 * 10)
    assert 0 < row["p10"] < row["expected"] < row["planned"]


def test_nothing_published_after_the_gate_reaches_it(site):
    desk = Desk.open(site, {"strategy.real_time": "trade"})
    gate = desk.market.clock.day_ahead_gate(PLAIN_DAY).at
    later = changed(desk, lambda each: np.where(each.known_at > gate, 900.0, each.values))
    earlier = changed(desk, lambda each: each.values * np.where(each.known_at > gate - 9e4, 2, 1))
    one, same, other = (outlook(each, PLAIN_DAY, soc=0.3) for each in (desk, later, earlier))
    assert one.files() == same.files()
    assert one.summary()["p90"] != other.summary()["p90"]


def test_a_past_days_key_follows_only_the_data_that_it_had(site):
    desk, days = Desk.open(site), [PLAIN_DAY - timedelta(n) for n in (4, 3, 2)]
    start = desk.market.clock.day_start(days[2]) + 20 * 3600

    def keys(one, days=days):
        return daily_keys(one, one.bidder(), days)

    other = keys(changed(desk, lambda each: each.values + (each.known_at >= start)))
    assert [other[day] == key for day, key in keys(desk).items()] == [True, True, False]
    assert keys(desk, days[1:]).items() <= keys(desk).items()
    assert not keys(Desk.open(site, {"storage.wear_cost": 9})).items() & keys(desk).items()


def test_the_command_writes_the_plan_of_the_bids_and_the_difference(cli, site, tmp_path):
    options = ("--day", PLAIN_DAY, "--soc", 0.4, "--out", tmp_path / "out")
    code, said, _ = cli("outlook", site, *options, "--set", "storage.power_mw=10")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    unchanged = outlook(Desk.open(site), PLAIN_DAY, soc=0.4)
    assert (code, f"expects {round(summary['expected_profit']):,} USD" in said) == (0, True)
    assert summary["difference"]["expected_profit"] == pytest.approx(
        summary["expected_profit"] - unchanged.summary()["expected_profit"]
    )
    pd.testing.assert_frame_equal(
        unchanged.bids(), voltbid.bid(Desk.open(site), PLAIN_DAY, soc=0.4)
    )
    mw, soc_mwh = pd.read_csv(tmp_path / "out/plan.csv")[["planned_mw", "soc_mwh"]].T.to_numpy()
    assert np.abs(mw).max() == 10
    assert soc_mwh == pytest.approx(40 - np.cumsum(np.where(mw > 0, mw / 0.9, mw * 0.9)), abs=1e-4)


def test_a_forecast_of_tomorrow_alone_steers_the_plan_and_keeps_a_range(cli, site, tmp_path):
    own = table("2024-03-07 06:00", 60, mean=[20.0] * 9 + [400] * 2 + [20] * 13)
    own["published_at_utc"] = "2024-03-06T12:00Z"
    own.to_csv(tmp_path / "own.csv")
    options = ("--day", PLAIN_DAY, "--out", tmp_path / "out", "--forecast", tmp_path / "own.csv")
    assert cli("outlook", site, *options)[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    plan = pd.read_csv(tmp_path / "out/plan.csv")
    assert plan.index[plan["planned_mw"] > 0].tolist() == [9, 10]
    assert summary["planned_profit"] > 20_000
    assert summary["p10"] < summary["p90"]


def test_a_view_of_some_real_time_hours_reaches_the_plan_and_the_forecasts(site, monkeypatch):
    monkeypatch.setattr(past_errors, "PAST_DAYS", 0)
    own = table("2024-03-07 18:00", 15, mean=[700.0, 900, 900, 700])
    own.assign(published_at_utc="2024-03-06T12:00Z", target="real_time").to_csv(
        site.with_name("own.csv")
    )
    forecast = {"name": "file", "path": "own.csv", "other_targets": "recent-days"}
    desk = Desk.open(
        site, {"forecast": forecast, "strategy": {"name": "soc-policy", "model": "markov"}}
    )
    found = outlook(desk, PLAIN_DAY)
    assert found.plan().loc[12, ["planned_mw", "expected_price"]].tolist() == [50, 800]
    assert found.forecasts().query("series == 'real_time'")["mean"].max() == 800
    assert found.summary()["planned_profit"] > 50 * 700


def test_a_battery_that_is_out_expects_nothing(site):
    outage = {"resource": "BESS1", "start": "2024-03-07T00:00", "end": "2024-03-09T00:00"}
    summary = outlook(Desk.open(site, {"outage": [outage]}), PLAIN_DAY).summary()
    assert [summary[key] for key in ("p10", "expected_profit", "p90")] == [0, 0, 0]


def test_too_little_history_gives_no_range_or_is_refused(tmp_path):
    path = write_site(tmp_path, market_until(PLAIN_DAY, 9), strategy={"name": "top-bottom"})
    summary = outlook(Desk.open(path), PLAIN_DAY).summary()
    assert (summary["p10"], summary["expected_profit"]) == (None, summary["planned_profit"])
    assert "There is no range" in summary["warnings"][-1]
    with pytest.raises(InputError, match="no whole day had been published"):
        outlook(Desk.open(path), PLAIN_DAY - timedelta(30))


def _plant_and_two_storages(folder):
    files = market_until(LONG_DAY, 25)
    files["plant"] = files["day-ahead"].clip(0, 80)
    storages = [BATTERY, BATTERY | {"name": "Two", "power_mw": 10}]
    tables = {"renewable": [PLANT], "storage": storages, "connection": {"export_limit_mw": 70}}
    return write_site(folder, files, **QUICK, **tables), LONG_DAY


def _reserves_bought_back(folder):
    tables = {"forecast": QUICK["forecast"], "strategy": {"name": "hybrid-storage"}}
    return write_co_optimised(folder, files_until(RTC_DAY, 20), **tables), RTC_DAY


@pytest.mark.parametrize(
    "make",
    [
        _plant_and_two_storages,
        _reserves_bought_back,
        lambda folder: (german_site(folder, german_prices(SPRING)), SPRING),
        lambda folder: (banded_site(folder), date(2024, 3, 9)),
    ],
)
def test_any_stages_and_resources_have_a_whole_outlook(make, tmp_path, monkeypatch):
    monkeypatch.setattr(past_errors, "PAST_DAYS", 1)
    monkeypatch.setattr(past_errors, "FEWEST_DAYS", 1)
    path, day = make(tmp_path)
    found = outlook(desk := Desk.open(path), day)
    plan, money = found.plan(), found.by_market()
    assert len(plan) == desk.market.clock.day_ahead_intervals(day).size * len(
        desk.site.resource_names
    )
    assert len(found.outcomes()) == 1
    assert money["planned"].drop("profit").sum() == pytest.approx(money.at["profit", "planned"])
    assert found.forecasts().eval("q05 <= q95").all()
    assert b"day-view" in found.files()["report.html"]
