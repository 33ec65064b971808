"""Australia's market, against its rules as nem_support writes them again."""

import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from nem_support import (
    DAY,
    FACTORS,
    START,
    WILD,
    effective,
    energy_target,
    nem_prices,
    nem_site,
    refusals,
)
from support import BATTERY, IDEAL, table
from voltbid import CurveLimits, Desk, InputError, backtest, daily_foresight
from voltbid.bidding.position import Position
from voltbid.simulation.simulator import Simulator
from voltbid_adapters.markets.nem.checks import Registration, breaches
from voltbid_adapters.markets.nem.prices import bid_prices

PAIR = tuple(FACTORS.values())
STEADY = """
import voltbid
class Own(voltbid.Strategy):
    def price_bands(self, context):
        return {("BESS1", "energy"): voltbid.PriceBands([20, 50], [100, 300])}

    def real_time(self, context):
        yield from context.bids("BESS1", [voltbid.Curve.from_blocks([(50, 50)], [(100, 50)])])
        for name in self.market.rules.real_time_on(context.day).reserves:
            yield from context.bids("BESS1", [20], name)
"""


def walk(desk, gates):
    """The daily document, and then the one that AEMO holds at each gate, with the ledger's row."""
    clock, bidder = desk.market.clock, desk.bidder()
    simulator = Simulator(desk.market, desk.history, Position.opening(desk.site, START))
    held = bidder.files(bidder.cycle(clock.first_gate(DAY), desk.history, simulator.position))
    yield json.loads(held["bids.json"]), False, None
    for gate in list(clock.real_time_gates(DAY))[:gates]:
        simulator.submit(cycle := bidder.cycle(gate, desk.history, simulator.position))
        is_sent = "bids.json" in (files := bidder.files(cycle, held))
        held = files if is_sent else held
        [row] = simulator.advance(gate.intervals.end)
        yield json.loads(held["bids.json"]), is_sent, row


@pytest.mark.parametrize(("seed", "fcas", "gates"), [(1, False, 40), (2, False, 40), (3, True, 10)])
def test_every_file_is_valid_keeps_its_prices_and_keeps_within_the_charge(
    tmp_path, seed, fcas, gates
):
    storage = BATTERY | {"energy_mwh": 12, "min_soc": 0.1, "initial_soc": 0.5}
    outage = {"resource": "BESS1", "start": f"{DAY}T04:30", "end": f"{DAY}T05:00", "power_mw": 20.5}
    tables = {"storage": [storage], "outage": [outage], "seed": seed}
    desk = Desk.open(nem_site(tmp_path, WILD, fcas, nem_prices(seed=seed), FACTORS, **tables))
    (daily, *_), *steps = walk(desk, gates)
    assert refusals(daily, False, PAIR, mwh=12) == []
    soc_mwh = 6
    for period, (held, _, row) in enumerate(steps, 1):
        assert refusals(held, held != daily, PAIR, mwh=12) == []
        for kind in ("energyBids", "fcasBids"):
            assert [bid["prices"] for bid in held[kind]] == [bid["prices"] for bid in daily[kind]]
        # Whatever the prices do, for the rest of the day and with no further rebid.
        sold, bought = (
            sum(row["maxAvail"] for row in bid["energyPeriods"][period - 1 :]) / 12
            for bid in held["energyBids"]
        )
        if held is not daily and held != daily:
            assert 1.2 - 1e-4 <= soc_mwh - sold / 0.9 <= soc_mwh + bought * 0.9 <= 12 + 1e-4
        assert row.shortfall_mw < 1e-3
        if not fcas:
            assert row.dispatch_mw == pytest.approx(
                energy_target(held, "BESS1", period, row.real_time_price, PAIR), abs=1e-3
            )
        soc_mwh = row.soc_mwh
    assert sum(abs(row.dispatch_mw) for *_, row in steps) > 50


def flat_site(folder, prices=(), fcas=None, **tables):
    files = nem_prices()
    files["real-time"]["price"], files["fcas"][:] = 75.0, 0.0
    first = 288 * 16
    files["real-time"].iloc[first : first + len(prices), 0] = prices
    for name, price in (fcas or {}).items():
        files["fcas"].loc[files["fcas"].index[first], name] = price
    silence = {"silence": ["frozen", "zeros"]}
    tables = {"storage": [IDEAL | {"initial_soc": 0.5}], "checks": silence} | tables
    return Desk.open(nem_site(folder, STEADY, bool(fcas), files, **tables))


def test_loss_factors_move_the_bids_and_the_money(tmp_path):
    market = {"export_loss_factor": 0.9, "import_loss_factor": 0.8}
    desk = flat_site(tmp_path, [200, 30, -100], market=market)
    (daily, *_), *steps = walk(desk, 3)
    assert [effective(bid, 1) for bid in steps[0][0]["energyBids"]] == [[(90, 50)], [(40, 50)]]
    assert (daily["energyBids"][0]["prices"][0], daily["energyBids"][1]["prices"][-1]) == (
        -900,
        14e3,
    )
    assert [row.profit for *_, row in steps] == pytest.approx([750, -100, 1000 / 3])
    # Paid 67.5 for all that it can sell, it buys at 60, so foresight cycles all day.
    assert daily_foresight(desk, DAY, DAY).item() > 50 * 67.5 + 500 * 7.5
    earlier = {"loss_factors_before": {str(DAY + timedelta(1)): [0.9, 0.9]}}
    desk = flat_site(tmp_path / "b", [200], market=earlier)
    assert daily_foresight(desk, DAY, DAY).item() == pytest.approx(0.9 * (50 * 75 + 125 * 50 / 12))


def test_it_rebids_only_when_the_bid_or_the_charge_calls_for_it(tmp_path):
    _, *steps = walk(flat_site(tmp_path), 30)
    # Half the store lasts twelve periods at full power, so each rebid stands for that long.
    assert [n for n, (_, is_sent, _) in enumerate(steps) if is_sent] == [0, 12, 24]
    assert steps[12][0]["energyBids"][0]["rebidExplanation"] == {
        "reason": "NSW1 price 75.00 for 05:00, stored energy 50.0MWh: "
        "GEN 0MW to 50MW@100.00; LOAD 0MW to 50MW@50.00",
        "eventTime": "04:55:00",
        "awareTime": "04:59:00",
        "decisionTime": "04:59:00",
        "category": "A",
    }


def test_one_mw_serves_every_contingency_service_but_not_regulation_too(tmp_path):
    """Selling gains 10 a MW. Four services at 3 gain 12 together, and regulation gains 11."""
    prices = {f"raise{speed}": 3 for speed in ("1sec", "6sec", "60sec", "5min")} | {"raisereg": 11}
    calls = {"deployment": {"raisereg": 0, "lowerreg": 0}}
    _, (held, _, row) = walk(flat_site(tmp_path, [110], prices, reserves=calls), 1)
    assert row.dispatch_mw == pytest.approx(10)
    assert [row.details[f"real_time_mw:{name}"] for name in prices] == pytest.approx([20] * 5)
    assert row.profit == pytest.approx((10 * 110 + 20 * 12 + 20 * 11) / 12)
    [six] = (bid for bid in held["fcasBids"] if bid["service"] == "RAISE6SEC")
    points = ("enablementMin", "lowBreakPoint", "highBreakPoint", "enablementMax", "maxAvail")
    assert [six["fcasPeriods"][0][key] for key in points] == [-50, -50, 30, 50, 20]


@pytest.mark.parametrize(
    ("day", "cap"),
    [
        ("2024-06-30", 16_600),
        ("2024-07-01", 17_500),
        ("2026-06-30", 20_300),
        ("2026-07-01", 23_200),
    ],
)
def test_the_cap_follows_the_financial_year(cli, tmp_path, day, cap):
    site = nem_site(tmp_path, STEADY, files=nem_prices(date.fromisoformat(day), 8))
    assert cli("bid", site, "--day", day, "--out", tmp_path)[0] == 0
    document = json.loads((tmp_path / "bids.json").read_text())
    assert refusals(document, False, cap=cap) == []
    assert [(bid["tradingDate"], bid["direction"]) for bid in document["energyBids"]] == [
        (day, "GEN"),
        (day, "LOAD"),
    ]
    assert document["energyBids"][1]["prices"][-1] == cap


def test_before_october_2021_energy_is_paid_the_half_hours_mean(tmp_path):
    day = date(2021, 3, 12)
    files = nem_prices(day, 8)
    ledger = (
        backtest(Desk.open(nem_site(tmp_path, STEADY, files=files)), day, day).runs["own"].ledger
    )
    means = files["real-time"]["price"].resample("30min").transform("mean")
    assert ledger["real_time_price"].tolist() == pytest.approx(means[288 * 8 :][:288].tolist())


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"market": {"location": "WA1"}}, "no region 'WA1'. Choose from: NSW1"),
        ({"market": {"export_loss_factor": 97}}, "loss factor of 97 is not near 1"),
        ({"market": {"loss_factors_before": {"2025-07-01": [1, 0.03]}}}, "loss factor of 0.03"),
        ({"storage": [BATTERY | {"power_mw": 0.8, "energy_mwh": 2}]}, "under 1 MW cannot bid"),
        ({"market": {"duids": {"BESS1": "my battery"}}}, "is no DUID"),
        ({"market": {"duids": {"BESS2": "B2"}}}, "Choose from: BESS1"),
        ({"market": {"mw_decimals": 1}}, "fix mw_decimals"),
        ({"market": {"hold_hours": {"raise7sec": 1}}}, "raise6sec"),
        ({"data": {"day_ahead_prices": "real-time.csv"}}, "no day-ahead market"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        Desk.open(nem_site(tmp_path, files=nem_prices(days=1), **tables))


@pytest.mark.parametrize("day", [DAY, date(2021, 9, 20)])
def test_half_hourly_prices_are_refused_after_september_2021(tmp_path, day):
    site = nem_site(tmp_path, files={"real-time": nem_prices(day, 2)["real-time"].iloc[::6]})
    if day.year > 2021:
        with pytest.raises(InputError, match=r"lasts 30 minutes.*until September 2021"):
            Desk.open(site)
    else:
        assert "real_time" in Desk.open(site).history


def test_bid_prices_rise_within_the_limits_whatever_the_loss_factor():
    limits, bands = CurveLimits(40, -1000, 17_500, 2, 0), np.array([0, 1, 2, 3, 4]) / 100
    for factor in np.linspace(0.5, 1.5, 41):
        for sells in (False, True):
            prices = bid_prices([*(bands - 1000), *(17_500 - bands[::-1])], factor, sells, limits)
            assert prices == sorted({*prices})
            assert -1000 * factor - 1e-6 <= prices[0] < prices[-1] <= 17_500 * factor + 1e-6


@pytest.fixture(scope="module")
def rebid(tmp_path_factory):
    _, (held, *_) = walk(flat_site(tmp_path_factory.mktemp("nem"), fcas={"raisereg": 1}), 1)
    return json.dumps(held)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Voltbid"', f'"{"x" * 21}"', "longer than 20"),
        ('"BESS1"', '"bess1"', "no such unit"),
        ("-1000.0", "-1000.01", "prices must lie"),
        ("100.0,", "100.001,", "whole cents"),
        ("100.0,", "17000.0,", "rising prices"),
        ('"periodId": 2,', '"periodId": 3,', "periods 1 to 288"),
        ('"maxAvail": 50', '"maxAvail": 49.5', "whole MW"),
        ('"maxAvail": 50', '"maxAvail": 51', "offer no more"),
        ('"energyLimit": 100', '"energyLimit": 101', "outside the registered storage"),
        ('"highBreakPoint": 30', '"highBreakPoint": 60', "trapezium"),
        ('"RAISE6SEC"', '"RAISEREG"', "regulation with a direction"),
        ('"rebidExplanation"', '"other"', "needs its explanation"),
        ('"03:55:00"', '"3:55"', "HH:MM:SS"),
        ('"category": "A"', '"category": "AB"', "one letter"),
    ],
)
def test_each_of_aemos_rules_is_checked(rebid, old, new, message):
    unit = {"BESS1": Registration({"GEN": 50, "LOAD": 50}, 100, {"GEN": 1, "LOAD": 1})}
    limits = CurveLimits(40, -1000, 17_500, 2, 0)
    assert message in " ".join(breaches(json.loads(rebid.replace(old, new, 1)), unit, limits, True))


def test_convexity_counts_the_loss_factors(rebid):
    limits = CurveLimits(40, -3000, 50_000, 2, 0)
    for factor, expected in ((0.51, []), (0.5, ["BESS1: period 1 buys at no less than it sells"])):
        unit = {"BESS1": Registration({"GEN": 50, "LOAD": 50}, 100, {"GEN": 1, "LOAD": factor})}
        assert list(breaches(json.loads(rebid), unit, limits, True))[:1] == expected


def test_a_plant_and_two_storages_each_have_their_unit(cli, tmp_path):
    files = nem_prices(days=8)
    files["sun"] = table(
        files["real-time"].index[0].tz_localize(None), 5, mw=np.arange(2880) % 19.0
    )
    plant = {"name": "Sun farm", "power_mw": 20, "output": "sun.csv"}
    storages = [BATTERY, BATTERY | {"name": "B2", "power_mw": 2.5, "energy_mwh": 5}]
    site = nem_site(tmp_path, WILD, files=files, renewable=[plant], storage=storages)
    arguments = ("--stage", "real-time", "--at", f"{DAY}T01:00Z", "--soc", 0.5, "--out", tmp_path)
    code, _, said = cli("bid", site, *arguments)
    assert (code, "Sun farm is bid as unit SUNFARM" in said) == (0, True)
    bids = json.loads((tmp_path / "bids.json").read_text())["energyBids"]
    assert [(bid["duid"], sum(bid["energyPeriods"][0]["bandAvail"])) for bid in bids] == [
        *[("BESS1", 50)] * 2,
        *[("B2", 3)] * 2,
        ("SUNFARM", 20),
    ]


def test_init_gives_a_site_that_bids(cli, tmp_path):
    assert cli("init", tmp_path, "--market", "nem", "--synthetic")[0] == 0
    arguments = ("--day", "2025-06-20", "--out", tmp_path, "--set", "storage.initial_soc=0.5")
    assert cli("bid", tmp_path / "site.toml", *arguments)[0] == 0
    assert refusals(json.loads((tmp_path / "bids.json").read_text()), False) == []
    assert pd.read_csv(tmp_path / "bids.csv")["mw"].abs().max() == 50


def test_bids_that_are_due_early_still_keep_within_the_charge_and_the_cycle_limit(tmp_path):
    storage = BATTERY | {"energy_mwh": 20, "initial_soc": 0.5, "max_daily_cycles": 4}
    market = {"real_time_gate_minutes": 10, "real_time_delay_minutes": 5}
    desk = Desk.open(nem_site(tmp_path, WILD, market=market, storage=[storage]))
    ledger = backtest(desk, DAY, DAY).runs["own"].ledger
    assert ledger["shortfall_mw"].max() < 1e-3
    assert 60 < ledger["dispatch_mw"].clip(0).sum() / 12 <= 80


@pytest.mark.parametrize(("strategy", "fcas"), [("stacked", True), ("soc-policy", False)])
def test_the_built_in_strategies_trade_through_valid_files(tmp_path, strategy, fcas):
    chosen = {"name": strategy, "model": "markov"}
    desk = Desk.open(nem_site(tmp_path, fcas=fcas, market=FACTORS, strategy=chosen))
    (daily, *_), *steps = walk(desk, 4)
    assert refusals(daily, False, PAIR) + refusals(steps[-1][0], True, PAIR) == []
    # The bands suit an ordinary day, and reach towards a spike.
    for bid in daily["energyBids"]:
        assert sum(0 < price < 300 for price in bid["prices"]) >= 4
        assert any(300 < price < 4000 for price in bid["prices"])
    assert (sum(row.reserve_revenue for *_, row in steps) > 0) == fcas


def test_a_purchase_at_any_price_stops_below_a_spike(tmp_path):
    code = STEADY.replace("voltbid.Curve.from_blocks([(50, 50)], [(100, 50)])", "-50")
    desk = flat_site(tmp_path, [40, 9000, 6000, 40], limits={"max_stress_loss": 0})
    desk.site.path.with_name("own.py").write_text(code)
    desk = Desk.open(desk.site.path)
    position = Position.opening(desk.site, START)
    gate = next(desk.market.clock.real_time_gates(DAY))
    [bid] = desk.bidder().cycle(gate, desk.history, position).bids
    desk.bidder().verify(gate, desk.history, position, [bid])
    assert (bid.curve.mw_at(40), bid.curve.mw_at(5000)) == (-50, 0)
