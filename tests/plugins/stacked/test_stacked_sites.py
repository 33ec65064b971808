"""stacked as a whole, on synthetic sites."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from support import BATTERY, market_until, write_site
from voltbid import ENERGY, Desk, InputError, StressLimit, follow
from voltbid.bidding.one_off import auction_cycle
from voltbid.simulation.loop import run_strategy
from voltbid_forecasting.trading.real_time import ChainOptions, RealTimeForecaster
from voltbid_forecasting.trading.spread import SpreadForecaster

DAY = date(2024, 3, 7)
SHARES = {"regulation_up": 0.3, "regulation_down": 0.2, "rrs": 0.25, "ecrs": 0.3}
LATE_GATE = {"real_time_gate_minutes": 75, "real_time_bid_minutes": 60}
ALL_REGULATION = {"max_mw": {"regulation_up": 50}}


def files_with(reserves=False, premium=0.25):
    files = market_until(DAY + timedelta(2), 62)
    prices = files["day-ahead"]["price"]
    if reserves:
        files["reserves"] = pd.DataFrame({n: prices.clip(lower=0) * s for n, s in SHARES.items()})
    files["day-ahead"]["price"] = (prices + premium * prices.abs()).round(2)
    return files


def desk_for(folder, files, market=None, strategy=None, **tables):
    market, strategy = {"name": "ercot"} | (market or {}), {"name": "stacked"} | (strategy or {})
    tables = {"forecast": {"name": "recent-days"}, "market": market, "strategy": strategy} | tables
    return Desk.open(write_site(folder, files, **tables))


def run(desk, name=None, days=2):
    return run_strategy(desk, desk.bidder(name), DAY, DAY + timedelta(days - 1))


def test_it_adds_only_a_position_to_what_soc_policy_does(tmp_path):
    desk = desk_for(tmp_path, files_with())
    stacked, policy = run(desk).ledger, run(desk, "soc-policy").ledger
    assert stacked["dispatch_mw"].tolist() == policy["dispatch_mw"].tolist()
    assert stacked["profit"].sum() > policy["profit"].sum() + 1000


def test_it_takes_no_position_where_the_spread_does_not_pay(tmp_path):
    files = files_with()
    files["day-ahead"] = files["real-time"].resample("h").mean().round(2)
    desk = desk_for(tmp_path, files, checks={"silence": ["identical"]})
    assert not run(desk).ledger["day_ahead_mw"].any()


@pytest.mark.parametrize("premium", [0.3, -0.3])
@pytest.mark.parametrize("reserves", [False, True])
def test_one_schedule_can_deliver_every_offer_at_once(tmp_path, reserves, premium):
    battery = BATTERY | {"max_daily_cycles": 2, "charge_power_mw": 40, "initial_soc": 0.3}
    desk = desk_for(tmp_path, files_with(reserves, premium), storage=[battery])
    cycle = auction_cycle(desk.bidder(), desk.history, DAY)
    energy_mw, up_mw, down_mw, called_mw, held_mwh, room_mwh = np.zeros((6, 24))
    for bid in cycle.bids:
        t, mw = cycle.gate.intervals.position_of(bid.start), max(bid.curve.mw, key=abs)
        if bid.product == ENERGY:
            assert bid.curve.mw[0] * bid.curve.mw[-1] == 0
            energy_mw[t] = mw
            continue
        product = desk.market.products[bid.product]
        is_up = product.direction == "up"
        (up_mw if is_up else down_mw)[t] += mw
        (held_mwh if is_up else room_mwh)[t] += mw * product.hold_hours_on(DAY)
        called_mw[t] += mw * product.deployment * (1 if is_up else -1)
    assert (up_mw if reserves else np.sign(premium) * energy_mw).clip(0).sum() > 80
    # Charge and discharge by hour. Hours without a bid are free; 0.1 MW is the market's rounding.
    lowest = np.where(energy_mw > 0, energy_mw, down_mw - 40) + called_mw - 0.1
    highest = np.where(energy_mw < 0, energy_mw, 50 - up_mw) + called_mw + 0.1
    net = np.hstack((-np.eye(24), np.eye(24)))
    gained = np.tril(np.ones((24, 24))) @ np.hstack((0.9 * np.eye(24), -np.eye(24) / 0.9))
    floor, room = (
        np.maximum(each, np.r_[each[1:], 0]) for each in (held_mwh / 0.9, room_mwh * 0.9)
    )
    rows = np.vstack((net, -net, gained, -gained, np.repeat([[0, 1]], 24, axis=1)))
    limits = np.r_[highest, -lowest, 70 - room, 30 - floor, 180]
    schedule = linprog(np.ones(48), rows, limits, bounds=[(0, 40)] * 24 + [(0, 50)] * 24)
    assert schedule.success
    output_mw = net @ schedule.x
    assert follow(desk.site.storage[0], 30, output_mw, 1).mw == pytest.approx(output_mw, abs=0.2)


def short_mwh(ledger):
    is_dear = ledger["real_time_price"] > 1.1 * ledger["day_ahead_price"]
    return ((ledger["day_ahead_mw"] - ledger["dispatch_mw"].clip(0)).clip(0) * is_dear).sum() / 4


def test_risk_limits_the_loss_in_a_spike(tmp_path):
    files = files_with()
    hours = files["real-time"].index.tz_convert("America/Chicago")
    files["real-time"].loc[(hours.date == DAY) & (hours.hour < 21) & (hours.hour > 11)] = 900.0
    neutral, averse = (
        run(desk_for(tmp_path, files, strategy={"risk": risk}), days=1).ledger for risk in (0, 1)
    )
    assert short_mwh(averse) < short_mwh(neutral) / 2
    assert averse["profit"].sum() > neutral["profit"].sum()
    assert averse["day_ahead_mw"].max() > 0


@pytest.mark.parametrize(
    "tables",
    [
        {"market": {"real_time_bid_minutes": 15}},
        {"market": LATE_GATE, "strategy": {"risk": 0.5}},
        {"market": {"day_ahead_minutes": 15}},
        {"market": {"real_time_curves": False}},
        {"storage": [BATTERY | {"min_soc": 0.1, "self_discharge_per_day": 0.05}]},
        {"storage": [BATTERY | {"max_daily_cycles": 1}]},
        {"storage": [BATTERY, BATTERY | {"name": "B"}], "connection": {"export_limit_mw": 60}},
    ],
    ids=str,
)
def test_reserves_add_profit_and_stay_backed(tmp_path, tables):
    files = files_with(reserves=True, premium=0)
    ledger = run(desk_for(tmp_path, files, **tables)).ledger
    tables = tables | {"strategy": {"reserves": False}}
    energy_only = run(desk_for(tmp_path, files, **tables)).ledger
    assert not energy_only["reserve_revenue"].any()
    assert ledger["profit"].sum() > energy_only["profit"].sum()
    assert ledger["reserve_penalty"].sum() < 0.005 * ledger["reserve_revenue"].sum()


def test_measured_deployment_replaces_the_assumed_share(tmp_path):
    files = files_with(reserves=True, premium=0)
    files["reserves"] = files["reserves"][["regulation_up"]]
    files["called"] = files["reserves"] * 0 + 0.4
    data = {
        "day_ahead_prices": "day-ahead.csv",
        "real_time_prices": "real-time.csv",
        "reserve_prices": "reserves.csv",
        "reserve_deployment": "called.csv",
    }
    ledger = run(desk_for(tmp_path, files, data=data, reserves=ALL_REGULATION)).ledger
    assert ledger["deployed_mw"].max() == pytest.approx(20)
    assert ledger["reserve_penalty"].sum() < 0.002 * ledger["reserve_revenue"].sum()


@pytest.mark.parametrize(("days", "cure"), [(3, "recent days stand in"), (0, "it is not offered")])
def test_a_short_history_of_reserve_prices_is_used_with_a_note(tmp_path, days, cure):
    files = files_with(reserves=True)
    files["reserves"] = files["reserves"].loc[f"{DAY - timedelta(days)}T06:00Z" :]
    desk = desk_for(tmp_path, files)
    cycle = auction_cycle(desk.bidder(), desk.history, DAY)
    assert ("fallback", f"Too little history to forecast reserve:rrs, so {cure}") in cycle.notes
    assert any(bid.product != ENERGY for bid in cycle.bids) == bool(days)


@pytest.mark.parametrize("market", [{}, {"real_time_curves": False}, {"imbalance": "two-price"}])
def test_it_schedules_where_it_cannot_trade_in_real_time(tmp_path, market):
    files = files_with()
    if not market:
        del files["real-time"]
    desk = desk_for(tmp_path, files, market)
    stacked = run(desk)
    # The paper's own program finds the same trades, and rounds them its own way to 0.1 MW.
    ours, papers = stacked.ledger, run(desk, "schedule").ledger
    assert ours["day_ahead_mw"].to_numpy() == pytest.approx(papers["day_ahead_mw"], abs=0.101)
    assert ours["dispatch_mw"].to_numpy() == pytest.approx(ours["day_ahead_mw"], abs=1e-6)
    assert ours["profit"].sum() == pytest.approx(papers["profit"].sum(), abs=5)
    assert any("schedules the day and delivers it" in note.text for note in stacked.notes)


def test_a_risk_outside_its_range_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\[strategy\].*\s*risk"):
        desk_for(tmp_path, files_with(), strategy={"risk": 2}).bidder()


def test_called_regulation_is_bought_back_instead_of_wearing_the_battery(tmp_path):
    """At a flat price, the best output is none, so the bids must cancel the calls."""
    files = files_with()
    files["day-ahead"]["price"] = files["real-time"]["price"] = 20.0
    files["reserves"] = pd.DataFrame({"regulation_up": 0.2 * files["day-ahead"]["price"]})
    desk = desk_for(tmp_path, files, {"real_time_bid_minutes": 15}, reserves=ALL_REGULATION)
    ledger = run(desk).ledger.iloc[96:-8]
    # Each MW earns 1 in a quarter-hour, and 15% of it is called.
    assert ledger["reserve_revenue"].min() >= 25
    assert ledger["deployed_mw"].to_numpy() == pytest.approx(0.15 * ledger["reserve_revenue"])
    assert ledger["dispatch_mw"].clip(lower=0).sum() < 0.02 * ledger["deployed_mw"].sum()


def plant_site(folder, **tables):
    files = files_with()
    for name in ("day-ahead", "real-time"):
        files[name]["price"] += 40
    sun = np.sin((files["real-time"].index.hour - 12) / 13 * np.pi).to_numpy().clip(0) ** 2
    files["output"] = pd.DataFrame({"solar": 80 * sun}, files["real-time"].index)
    output = {"path": "output.csv", "column": "solar"}
    return desk_for(
        folder,
        files,
        {"real_time_bid_minutes": 15},
        renewable=[{"name": "Solar", "power_mw": 80, "output": output}],
        **{"connection": {"export_limit_mw": 50, "import_limit_mw": 50}} | tables,
    )


def test_it_sells_a_plant_day_ahead_and_stores_what_the_line_cannot_carry(tmp_path):
    desk = plant_site(tmp_path)
    bids = auction_cycle(desk.bidder(), desk.history, DAY).bids
    assert {bid.resource for bid in bids} == {"Solar", "BESS1"}
    sold_mw = pd.Series([bid.curve.mw[-1] for bid in bids]).groupby([b.start for b in bids]).sum()
    assert sold_mw.max() <= 50 + 1e-6
    stacked = run(desk).ledger
    # The plant passes the line by about 100 MWh a day, which the battery can nearly all take.
    alone = run(plant_site(tmp_path / "alone", storage=[BATTERY | {"energy_mwh": 1}])).ledger
    assert stacked["curtailed_mw"].sum() < 0.3 * alone["curtailed_mw"].sum()
    assert stacked["profit"].sum() > run(desk, "schedule").ledger["profit"].sum()


def test_a_storage_that_cannot_import_is_filled_from_the_plant(tmp_path):
    desk = plant_site(tmp_path, connection={"export_limit_mw": 50, "import_limit_mw": 0})
    ledger = run(desk).ledger
    net_mw = ledger.groupby("interval_start_utc")["dispatch_mw"].sum()
    assert net_mw.min() > -1e-6
    assert net_mw.between_time("01:00", "11:00").sum() / 4 > 80


def test_in_a_storm_it_asks_more_of_a_position(tmp_path):
    def premium_and_sales(multiple):
        files = files_with()
        for name in ("day-ahead", "real-time"):
            files[name]["price"] += 20
            files[name].loc[str(DAY - timedelta(3)) :] *= multiple
        desk = desk_for(tmp_path / str(multiple), files)
        cycle = auction_cycle(desk.bidder(), desk.history, DAY)
        sold_mwh = sum(max(bid.curve.mw[-1], 0) for bid in cycle.bids)
        context = desk.bidder().context(cycle.gate, desk.history)
        return SpreadForecaster(desk.market, None).spread(context), sold_mwh

    (calm, calm_mwh), (storm, storm_mwh) = premium_and_sales(1), premium_and_sales(15)
    assert storm.hurdle == pytest.approx(calm.hurdle + 0.1)
    assert storm_mwh <= calm_mwh


def test_february_2021_ends_in_profit_with_no_ruinous_day(real_data):
    desk = Desk.open(
        real_data.parent / "sites/ercot-houston.toml",
        {"strategy.model": "markov", "strategy.name": "stacked"},
    )
    ledger = run_strategy(desk, desk.bidder(), date(2021, 2, 9), date(2021, 2, 20)).ledger
    daily = ledger["profit"].to_numpy().reshape(-1, 96).sum(axis=1)
    assert daily.sum() > 0
    assert daily.min() > -400_000


def test_a_plant_is_offered_where_the_expected_price_just_meets_its_cost(tmp_path):
    files = files_with()
    del files["real-time"]
    files["day-ahead"]["price"] = 0.0
    wind = {"path": "output.csv", "column": "wind"}
    plant = {"name": "Wind", "power_mw": 80, "scale": 80, "output": wind, "forecast": wind}
    desk = desk_for(tmp_path, files, renewable=[plant], checks={"silence": ["zeros", "frozen"]})
    bids = auction_cycle(desk.bidder(), desk.history, DAY).bids
    expected_mw = 80 * files["output"]["wind"]["2024-03-07T06:00Z":].to_numpy()[:24]
    offered_mw = [bid.curve.mw_at(1) for bid in bids if bid.resource == "Wind"]
    assert offered_mw == pytest.approx(expected_mw, abs=0.1)


def test_tomorrows_forecast_is_laid_on_tomorrow_when_todays_prices_are_missing(tmp_path):
    files = files_with()
    files["day-ahead"] = files["day-ahead"][:"2024-03-06T05:00Z"]
    desk, expected = desk_for(tmp_path, files), np.arange(100.0, 124)
    context = desk.bidder().context(desk.market.clock.day_ahead_gate(DAY), desk.history)
    outlook = RealTimeForecaster(desk.market, ChainOptions()).outlook(context, DAY, 1, expected)
    day = outlook.intervals.span(*context.intervals.bounds)
    assert outlook.timeline.day_ahead[day][::4].tolist() == expected.tolist()


def test_the_plan_leaves_its_sales_the_cover_that_held_reserves_do_not_take(tmp_path, monkeypatch):
    """Or else the stress limit cuts the best sales of the day, for the sake of any reserve."""
    files = files_with(reserves=True, premium=0.6)
    files["reserves"] = files["reserves"].clip(lower=8) * 0.5
    desk = desk_for(tmp_path, files, limits={"max_stress_loss": 50_000})
    limited = auction_cycle(desk.bidder(), desk.history, DAY).bids
    monkeypatch.setattr(StressLimit, "restrain", lambda self, bids, context: (list(bids), False))
    planned = auction_cycle(desk.bidder(), desk.history, DAY).bids
    sold_mwh = [
        sum(max(bid.curve.mw[-1], 0) for bid in bids if bid.product == ENERGY)
        for bids in (limited, planned)
    ]
    assert sum(bid.curve.mw[-1] for bid in limited if bid.product != ENERGY) > 20
    assert sold_mwh[0] > 0.9 * sold_mwh[1] > 70


def test_a_plan_that_is_used_again_bids_as_a_new_one(tmp_path):
    desk = desk_for(tmp_path, files_with(), limits={"max_stress_loss": 50_000})
    kept = desk.bidder()
    for day in (DAY + timedelta(n) for n in range(-3, 2)):
        used, new = (auction_cycle(each, desk.history, day) for each in (kept, desk.bidder()))
        assert used.bids == new.bids != ()
