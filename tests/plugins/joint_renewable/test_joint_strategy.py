"""``joint-renewable``: its scenarios, its bids and the ownership study."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from plant_support import example
from support import BATTERY, PLAIN_DAY, market_until, write_site
from voltbid import ENERGY, Bid, Curve, Desk, InputError, backtest
from voltbid.bidding.one_off import auction_cycle
from voltbid_strategies.joint_renewable.regulation import draw_calls
from voltbid_strategies.joint_renewable.scenarios import Sampler
from voltbid_strategies.shared.connection import within_connection

QUICK = {
    "forecast": {"name": "recent-days", "days": 3},
    "strategy": {"name": "joint-renewable", "scenarios": 4, "real_time_scenarios": 3},
}
WIND = {"name": "Wind", "power_mw": 100, "scale": 100}
WIND["output"] = {"path": "output.csv", "column": "wind"}
FORECAST = {"forecast": {"path": "output-forecast.csv", "column": "wind"}}


def drawn(folder, files, plant, count, stratified=True):
    desk = Desk.open(write_site(folder, files, renewable=[plant]))
    history = desk.history.as_of(desk.market.clock.day_ahead_gate(PLAIN_DAY).at)
    sampler = Sampler(history, desk.site, PLAIN_DAY)
    return sampler.draw(np.full(24, 30.0), count, np.random.default_rng(0), stratified)


@pytest.mark.parametrize("stratified", [True, False])
@pytest.mark.parametrize("sign", [-1, 1])
def test_scenarios_keep_the_correlation_of_output_and_price(tmp_path, sign, stratified):
    files = market_until(PLAIN_DAY)
    error = files["output"]["wind"] - files["output-forecast"]["wind"]
    price = files["day-ahead"]["price"] + sign * 100 * error
    files["real-time"]["price"] = price.reindex(files["real-time"].index, method="ffill")
    scenarios = drawn(tmp_path, files, WIND | FORECAST, 300, stratified)
    output_mw = scenarios.output_mw["Wind"]
    assert sign * np.corrcoef(output_mw[:, 12], scenarios.real_time[:, 12])[0, 1] > 0.8
    assert np.corrcoef(output_mw[:, 12], output_mw[:, 13])[0, 1] > 0.5


def test_output_is_drawn_around_the_forecast_or_else_the_recent_readings(tmp_path):
    files = market_until(PLAIN_DAY)
    files["output-forecast"].iloc[-24:] = 0.8
    with_forecast, without = (
        drawn(tmp_path, files, plant, 50).output_mw["Wind"] for plant in (WIND | FORECAST, WIND)
    )
    assert with_forecast.mean() == pytest.approx(80, abs=4)
    assert without.mean() == pytest.approx(100 * files["output"]["wind"][-384:-48].mean(), abs=6)
    assert 0 <= without.min() < with_forecast.max() <= 100


def test_a_few_scenarios_carry_the_mean_of_many(tmp_path):
    few, many = (drawn(tmp_path, market_until(PLAIN_DAY), WIND, count) for count in (3, 200))
    assert few.real_time.mean(axis=0) == pytest.approx(many.real_time.mean(axis=0))


def test_too_short_a_history_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"too little history.*need 5 days"):
        drawn(tmp_path, market_until(PLAIN_DAY, 5), WIND, 5)


@pytest.mark.parametrize("mean", [0, 0.15, 0.8])
def test_regulation_calls_have_the_stated_mean(mean):
    calls = draw_calls(mean, (20_000,), np.random.default_rng(0))
    assert calls.mean() == pytest.approx(mean, abs=0.01)
    assert 0 <= calls.min() <= calls.max() <= 1


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("wind", {"strategy.operation": "separate", "strategy.risk": "cvar"}),
        ("wind", {"market.imbalance": "two-price", "market.real_time_curves": False}),
        ("wind", {"impact.slope": 0.05, "limits.max_buy_price": 10}),
        ("wind", {"market.day_ahead_minutes": 15, "market.real_time_bid_minutes": 60}),
        ("wind", {"storage": [BATTERY, BATTERY | {"name": "Slow", "power_mw": 10}]}),
        ("solar", {"strategy.risk": "worst-case", "market.real_time_gate_minutes": 75}),
        ("prosumer", {}),
    ],
)
def test_the_storage_adds_to_the_plant_alone(tmp_path, name, overrides):
    path, profits = example(tmp_path, name, days=12), []
    for more in ({}, {"storage": []}):
        desk = Desk.open(path, {k: dict(v) for k, v in QUICK.items()} | overrides | more)
        ledger = backtest(desk, PLAIN_DAY, PLAIN_DAY).runs["joint-renewable"].ledger
        profits.append(ledger["profit"].sum())
    assert profits[0] > profits[1]


def test_regulation_is_offered_and_then_held(tmp_path):
    files = market_until(PLAIN_DAY, 12)
    files["reserves"] = files["day-ahead"].assign(regulation_up=25, regulation_down=20).iloc[:, 1:]
    tables = {"renewable": [WIND], "connection": {"export_limit_mw": 70}}
    tables["reserves"] = {"max_mw": {"regulation_up": 50, "regulation_down": 50}}
    path = write_site(tmp_path, files, storage=[BATTERY | {"initial_soc": 0.5}], **QUICK | tables)
    ledger = backtest(Desk.open(path), PLAIN_DAY, PLAIN_DAY).runs["joint-renewable"].ledger
    assert ledger["reserve_revenue"].sum() > 24 * 20 * 30
    assert ledger["reserve_penalty"].sum() < 0.05 * ledger["reserve_revenue"].sum()


def test_without_real_time_prices_it_bids_day_ahead_what_it_will_do(tmp_path):
    files = market_until(PLAIN_DAY, 12)
    del files["real-time"]
    desk = Desk.open(write_site(tmp_path, files, renewable=[WIND | FORECAST], **QUICK))
    bids = auction_cycle(desk.bidder(), desk.history, PLAIN_DAY).bids
    mw = pd.DataFrame([(bid.resource, bid.curve.mw[0]) for bid in bids]).groupby(0)[1].agg(list)
    assert sum(mw["Wind"]) == pytest.approx(
        100 * files["output-forecast"]["wind"][-24:].sum(), rel=0.2
    )
    assert (min(mw["BESS1"]), max(mw["BESS1"])) == (-50, 50)
    assert np.argmax(mw["BESS1"]) in (18, 19, 20)


def test_a_missing_forecast_is_noted(tmp_path):
    files = market_until(PLAIN_DAY, 12)
    files["output-forecast"] = files["output-forecast"][:-24]
    desk = Desk.open(write_site(tmp_path, files, renewable=[WIND | FORECAST], **QUICK))
    notes = auction_cycle(desk.bidder(), desk.history, PLAIN_DAY).notes
    assert [note.kind for note in notes if "Wind has no forecast" in note.text] == ["fallback"]


def test_a_sell_only_storage_cannot_be_run_separately(tmp_path):
    with pytest.raises(InputError, match="cannot import"):
        Desk.open(example(tmp_path, "solar"), {"strategy.operation": "separate"}).bidder()


@pytest.mark.parametrize(
    ("connection", "wanted_mw", "bid_mw"),
    [
        ({"export_limit_mw": 79.95}, (100, -20.05), [99.9, -20]),
        ({"export_limit_mw": 79.999999}, (100, -20), [99.9, -20]),
        ({"sell_only": True}, (20.09, -20.1), [20, -20]),
        # ERCOT leaves out a plant's hour under 1 MW.
        ({"sell_only": True}, (0.9, -0.9), [0.9, 0]),
    ],
)
def test_rounding_cannot_push_bids_past_the_connection(tmp_path, connection, wanted_mw, bid_mw):
    market = Desk.open(write_site(tmp_path, renewable=[WIND], connection=connection)).market
    names = ("Wind", "BESS1")
    bids = [
        Bid(n, ENERGY, 0, 3600, Curve.fixed(mw)) for n, mw in zip(names, wanted_mw, strict=True)
    ]
    assert [bid.curve.mw[0] for bid in within_connection(market, bids)] == bid_mw


def test_the_ownership_study_covers_each_of_gus_conditions(tmp_path, cli):
    files = market_until(PLAIN_DAY, 12)
    dearer = {name: files[name] * 2 for name in ("day-ahead", "real-time")}
    other = write_site(tmp_path / "other", dearer, name="=Coast")
    files["reserves"] = files["day-ahead"].assign(regulation_up=9).iloc[:, 1:]
    site = write_site(tmp_path, files, renewable=[WIND], impact={"slope": 0.02})
    day = PLAIN_DAY - timedelta(1)
    arguments = ("--day", day, "--scenarios", 2, "--elsewhere", other, "--out", tmp_path)
    code, shown, _ = cli("study", "ownership", site, *arguments)
    table = pd.read_csv(tmp_path / "ownership.csv", index_col=["sample", "condition"]).loc["in"]
    assert code == 0
    assert len(table) == 10
    assert all(condition in shown for condition in table.index)
    owner, trader = table["value_to_owner"], table["value_to_trader"]
    assert owner["Price takers"] == pytest.approx(trader["Price takers"], abs=0.1)
    assert trader["Trader at =Coast"] > 2 * trader["Price takers"]
    assert trader["Regulation"] > trader["Price takers"] > trader["Market power in real time"]


def test_the_ownership_study_needs_a_plant(tmp_path, cli):
    code, _, error = cli("study", "ownership", write_site(tmp_path), "--out", tmp_path)
    assert (code, "needs a [[storage]] and a [[renewable]]" in error) == (2, True)
