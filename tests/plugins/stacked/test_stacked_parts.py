"""The spread, the recursion under awards, and the prices of offers, each against an oracle."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, linprog, milp

from support import IDEAL, storage, table, write_site
from voltbid import Desk, Fees
from voltbid.bidding.one_off import auction_cycle
from voltbid_forecasting.trading.chain import PricePaths
from voltbid_forecasting.trading.spread import SpreadForecaster
from voltbid_strategies.optimiser.curves import ChargeValues, bid_curve
from voltbid_strategies.optimiser.earnings import Earnings
from voltbid_strategies.shared.recursion import Bounds, charge_values

DAY = date(2024, 1, 20)


def spread_where(folder, real_time_of):
    random, hours = np.random.default_rng(1), np.arange(400 * 24) % 24
    day_ahead = 40 + random.normal(0, 8, len(hours))
    real_time = real_time_of(day_ahead, hours) + random.normal(0, 3, len(hours))
    files = {
        "day-ahead": table("2023-01-01", 60, price=day_ahead.round(2)),
        "real-time": table("2023-01-01", 60, price=real_time.round(2)),
    }
    market = {"name": "generic", "timezone": "UTC"}
    desk = Desk.open(write_site(folder, files, market=market, checks={"silence": ["swapped"]}))
    gate = desk.market.clock.day_ahead_gate(DAY)
    context = desk.bidder("stacked", "recent-days").context(gate, desk.history)
    return SpreadForecaster(desk.market, None).spread(context)


def test_the_premium_finds_the_hours_that_carry_one(tmp_path):
    spread = spread_where(tmp_path, lambda prices, hours: prices - 10 * (abs(hours - 18) <= 1))
    expected = spread.real_time(np.full(24, 40.0))
    assert expected[18] == pytest.approx(30, abs=2.5)
    assert expected[:14] == pytest.approx(40, abs=1.5)


def test_the_premium_grows_with_a_price_that_real_time_does_not_follow(tmp_path):
    spread = spread_where(tmp_path, lambda prices, hours: 20 + prices / 2)
    # The truth is 48, and the ridge goes only part of the way to it.
    assert 48 < spread.real_time(np.full(24, 56.0)).mean() < 54
    sale, purchase = spread.limit_prices(1), spread.limit_prices(-1)
    assert (sale + purchase).mean() / 2 == pytest.approx(40, abs=5)
    for sign, prices in ((1, sale), (-1, purchase)):
        share = sign * (prices - spread.real_time(prices)) / np.hypot(prices, spread.unit)
        assert share == pytest.approx(spread.hurdle, abs=2e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_recursion_earns_what_a_linear_program_does_beside_reserves(seed):
    random = np.random.default_rng(seed)
    prices = random.uniform(20, 90, 12)
    up_mw, down_mw = random.choice([0, 20, 50], 12), random.choice([0, 25], 12)
    battery = storage(charge_efficiency=0.8, discharge_efficiency=1, wear_cost=7)
    gained = np.tril(np.ones((12, 12))) @ np.hstack((0.8 * np.eye(12), -np.eye(12)))
    best = [
        -linprog(
            np.r_[prices, 7 - prices],
            np.vstack((gained, -gained)),
            np.r_[np.full(12, 100 - soc_mwh), np.full(12, soc_mwh)],
            bounds=[(0, 50 - mw) for mw in np.r_[down_mw, up_mw]],
        ).fun
        for soc_mwh in range(0, 101, 20)
    ]
    bounds = Bounds(down_mw - 50, 50 - up_mw)
    values = charge_values(battery, 1, PricePaths.certain(prices), np.zeros(21), bounds)
    assert values[0, 0, ::4, 0] == pytest.approx(np.array(best) - best[0])


def test_a_feared_spike_keeps_charge_for_the_sale():
    # 50 MWh sell for 60 now, or wait for a price that is 30, or 230 one time in ten.
    chances = np.tile([0.9, 0.1], (1, 2, 1))
    paths = PricePaths(np.array([[60.0, 60], [30, 230]]), chances, np.zeros(2, int))
    battery = storage(**IDEAL | {"energy_mwh": 50, "charge_power_mw": 1e-9})

    def worth_of_a_full_store(weight):
        earnings = Earnings(Fees(), None, np.array([0, 50]), np.array([0, 50]), weight)
        bounds = Bounds(
            earnings=lambda prices, mw: earnings.of(prices, mw) - earnings.of(prices, 0 * mw)
        )
        return charge_values(battery, 1, paths, np.zeros(21), bounds)[0, 0, -1]

    # Holding on earns 50 a MWh, and spares a loss of 180 one time in ten.
    assert worth_of_a_full_store(0) == pytest.approx(50 * 60)
    assert worth_of_a_full_store(0.5) == pytest.approx(50 * 60)
    assert worth_of_a_full_store(9) == pytest.approx(50 * (50 + 9 * 0.1 * 180))


@pytest.mark.parametrize("sold_mw", [10, 25, 40])
def test_a_curve_is_the_best_response_to_weighted_losses(sold_mw):
    prices, costs = np.arange(0.0, 401), np.array([300.0, 90, 55, 20])
    worth = ChargeValues(prices, np.full(401, 1 / 401), np.tile(costs.repeat(500), (401, 1)))
    earnings = Earnings(Fees(), None, sold_mw, 50, 3)
    curve = bid_curve(storage(**IDEAL), worth, [50], 1, 8, earnings=earnings)
    outputs = np.arange(-50, 51)
    for price in np.arange(0.1, 400, 0.7):
        loss = (sold_mw - outputs).clip(0) * max(price - 50, 0)
        gains = price * outputs - np.r_[0, costs[::-1].repeat(25).cumsum()] - 3 * loss
        assert curve.mw_at(price) == outputs[gains.argmax()]


def planned(folder, prices, products=(), battery=IDEAL, soc_mwh=100, **paid):
    """The bids at the first gate of a market with no real time, whose days have these prices."""
    market = {"name": "generic", "timezone": "UTC", "reserve_products": list(products)}
    first = {"name": "spin", "gate": "08:00", "results": "08:30", "products": list(paid)}
    files = {"day-ahead": table("2024-01-01", 60, price=np.tile(prices, 20))}
    if paid:
        market["auctions"], index = [first], files["day-ahead"].index
        files["reserves"] = pd.DataFrame(
            {n: np.resize(p, len(index)) for n, p in paid.items()}, index
        )
    site = write_site(
        folder,
        files,
        market=market,
        storage=[battery],
        strategy={"name": "stacked"},
        forecast={"name": "recent-days"},
        checks={"silence": ["frozen"]},
    )
    desk, stage = Desk.open(site), "spin" if paid else "day-ahead"
    return auction_cycle(desk.bidder(), desk.history, DAY, {battery["name"]: soc_mwh}, stage).bids


def up(name, hold_hours=0, deployment=0.0):
    return {"name": name, "direction": "up", "hold_hours": hold_hours, "deployment": deployment}


def test_a_reserve_is_priced_at_the_sale_that_it_displaces(tmp_path):
    prices = np.where(np.arange(24) == 18, 100.0, 30.0)
    bids = planned(tmp_path, prices, [up("spin")], spin=90.0)
    assert [bid.curve.mw[-1] for bid in bids] == pytest.approx([50] * 24, abs=0.01)
    # The other hours compete for the last free MW, which only trades away the closing charge.
    for bid, price in zip(bids, prices, strict=True):
        assert bid.curve.prices == pytest.approx([price - 30] * len(bid.curve.prices), abs=0.61)


def test_a_reserve_is_priced_at_the_charge_that_it_needs_beforehand(tmp_path):
    # From an empty store. The charge is bought at 45 in the first hours, and worth 30 afterwards.
    prices, paid = np.where(np.arange(24) < 4, 45.0, 30.0), 99.0 * (np.arange(24) == 3)
    bids = planned(tmp_path, prices, [up("spin", 1)], soc_mwh=0, spin=paid)
    assert bids[3].curve.mw[-1] == 50
    assert bids[3].curve.prices == pytest.approx([15] * len(bids[3].curve.prices), abs=0.02)


def test_a_reserve_is_priced_at_the_wear_of_its_calls(tmp_path):
    products = [up("up", deployment=0.2), up("down", deployment=0.2) | {"direction": "down"}]
    battery = IDEAL | {"wear_cost": 10}
    bids = planned(tmp_path, np.full(24, 35.0), products, battery, 10, up=9.0, down=9.0)
    noon = [bid.curve for bid in bids if bid.start == bids[12].start]
    assert [curve.mw[-1] for curve in noon] == [50, 50]
    assert sum(50 * curve.prices[0] for curve in noon) == pytest.approx(50 * 0.2 * 10, abs=1)


@pytest.mark.parametrize(("long_price", "long_mw"), [(9.0, 0), (15.0, 50 / 3), (50.0, 25)])
def test_the_store_goes_to_the_products_that_make_most_of_it(tmp_path, long_price, long_mw):
    """With 50 MW and 100 MWh, the corners are 50 short, 25 long, and a third of 50 long."""
    products = [up("long", 4), up("short", 1)]
    bids = planned(tmp_path, np.full(24, 30.0), products, long=long_price, short=10.0)
    noon = {bid.product: bid.curve.mw[-1] for bid in bids if bid.start == bids[12].start}
    assert noon["long"] == pytest.approx(long_mw, abs=0.01)
    assert noon["short"] == pytest.approx(min(50 - long_mw, 100 - 4 * long_mw), abs=0.05)


def test_keeping_one_direction_comes_close_to_an_integer_search(tmp_path):
    battery, totals = IDEAL | {"charge_efficiency": 0.8, "discharge_efficiency": 0.9}, np.zeros(2)
    eye, gained = np.eye(24), np.hstack([np.tri(24) * 0.8, -np.tri(24) / 0.9, np.zeros((24, 24))])
    for seed in range(4):
        prices = np.random.default_rng(seed).normal(0, 60, 24).round(2)
        bids = planned(tmp_path / str(seed), prices, battery=battery, soc_mwh=0)
        mw = np.array([bid.curve.mw_at(price) for bid, price in zip(bids, prices, strict=True)])
        soc_mwh = -np.maximum(mw / 0.9, mw * 0.8).cumsum()
        assert 0 <= soc_mwh.min() <= soc_mwh.max() <= 100
        rules = [
            LinearConstraint(
                gained, np.r_[np.zeros(23), soc_mwh[-1]], np.r_[[100] * 23, soc_mwh[-1]]
            ),
            LinearConstraint(
                np.block([[eye, 0 * eye, -50 * eye], [0 * eye, eye, 50 * eye]]),
                ub=np.repeat([0, 50], 24),
            ),
        ]
        best = milp(
            np.r_[prices, -prices, np.zeros(24)], constraints=rules, integrality=np.arange(72) >= 48
        )
        totals += mw @ prices, -best.fun
    assert totals[0] == pytest.approx(totals[1], rel=0.01)
