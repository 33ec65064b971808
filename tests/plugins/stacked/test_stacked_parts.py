"""The spread, the committed value, reserve prices and covering, each against an oracle."""

import math
from datetime import date

import numpy as np
import pytest
from scipy.optimize import linprog

from support import IDEAL, storage, table, write_site
from voltbid import Curve, Desk, Intervals, ReserveProduct, follow
from voltbid_strategies.shared.charge_value import obligations
from voltbid_strategies.shared.charge_value.committed_value import CommittedValue
from voltbid_strategies.shared.charge_value.interface import PriceStates
from voltbid_strategies.shared.terms import Terms
from voltbid_strategies.stacked.plan import Gains, best_plan
from voltbid_strategies.stacked.real_time import covering
from voltbid_strategies.stacked.reserve_forecast import pooled
from voltbid_strategies.stacked.reserve_pricing import Reserve, ReservePricer
from voltbid_strategies.stacked.spread import SpreadModel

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
    return SpreadModel().spread(desk.history.as_of(gate.at), DAY, np.full(24, 40.0))


def test_the_premium_finds_the_hours_that_carry_one(tmp_path):
    spread = spread_where(tmp_path, lambda prices, hours: prices - 10 * (abs(hours - 18) <= 1))
    expected = spread.real_time(np.full(24, 40.0))
    assert expected[18] == pytest.approx(30, abs=2.5)
    assert expected[:14] == pytest.approx(40, abs=1.5)


def test_the_premium_grows_with_a_price_that_real_time_does_not_follow(tmp_path):
    spread = spread_where(tmp_path, lambda prices, hours: 20 + prices / 2)
    # The truth is 48, and the ridge goes only part of the way to it.
    assert 48 < spread.real_time(np.full(24, 56.0)).mean() < 54
    assert spread.price_at(0.0).mean() == pytest.approx(40, abs=5)
    assert spread.share(spread.price_at(0.07)) == pytest.approx(0.07)


def known(prices, end_value=0.0):
    prices = np.array(prices, dtype=float)[:, None]
    return PriceStates(
        prices, np.ones((len(prices), 1, 1)), np.ones(1), np.full((1, 20), end_value)
    )


def obligation(**columns):
    row = np.zeros(obligations.COLUMNS)
    for name, value in columns.items():
        row[getattr(obligations, name.upper())] = value
    return row


def values_of(battery, price_states, rows, extra_loss_weight=0.0):
    committed = CommittedValue.of(battery, 1.0, price_states, extra_loss_weight)
    return committed.solve(
        price_states.prices, price_states.transitions, rows, committed.closing(price_states)
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_programme_earns_what_a_linear_programme_does(seed):
    random = np.random.default_rng(seed)
    prices = random.uniform(20, 90, 12)
    up_mw, down_mw = random.choice([0, 20, 50], 12), random.choice([0, 25], 12)
    rows = np.array([obligation(up_mw=u, down_mw=d) for u, d in zip(up_mw, down_mw, strict=True)])
    battery = storage(charge_efficiency=0.8, discharge_efficiency=1, wear_cost=7)
    gained = np.tril(np.ones((12, 12))) @ np.hstack((0.8 * np.eye(12), -np.eye(12)))
    best = linprog(
        np.r_[prices, 7 - prices],
        np.vstack((gained, -gained)),
        np.r_[np.full(12, 60), np.full(12, 40)],
        bounds=[(0, 50 - mw) for mw in np.r_[down_mw, up_mw]],
    )
    assert values_of(battery, known(prices), rows)[0, 8, 0] == pytest.approx(-best.fun)


def test_a_feared_spike_keeps_charge_for_the_sale():
    # 50 MWh sell for 60 now, or wait for a price that is 30, or 230 one time in ten.
    chances = np.tile([0.9, 0.1], (2, 2, 1))
    price_states = PriceStates(
        np.array([[60.0, 60], [30, 230]]), chances, chances[0, 0], np.zeros((2, 20))
    )
    rows = np.array([obligation(), obligation(sold_mw=50, sold_price=50)])
    battery = storage(**IDEAL | {"energy_mwh": 50, "charge_power_mw": 1e-9})
    neutral, slight, averse = (
        values_of(battery, price_states, rows, w)[0, -1, 0] for w in (0, 0.5, 9)
    )
    assert neutral == pytest.approx(50 * 60)
    assert slight == pytest.approx(50 * (60 - 0.5 * 0.1 * 180))
    assert averse == pytest.approx(50 * 50)


def blocks_for(prices, opening_mwh, end_value, **offers):
    reserves = [
        Reserve(
            ReserveProduct(name=name, direction="up", hold_hours=0), row, np.array([paid]), math.inf
        )
        for name, (row, paid) in offers.items()
    ]
    day, price_states = Intervals(0, 3600 * len(prices), 3600), known(prices, end_value)
    return ReservePricer(storage(**IDEAL), day, price_states, opening_mwh).blocks(reserves)


def test_a_reserve_is_priced_at_the_sale_that_it_displaces():
    blocks = blocks_for([30, 100, 30], 100, 30, spin=(obligation(up_mw=1), [5.0, 5, 5]))
    assert [{round(b.price, 6) for b in each} for each in blocks] == [{0}, {70}, {0}]
    assert [sum(b.mw for b in each) for each in blocks] == [50, 50, 50]


def test_a_reserve_is_priced_at_the_charge_that_it_needs_beforehand():
    # Bought at 45 in the first hour, and worth 30 afterwards.
    blocks = blocks_for([45, 45], 0, 30, spin=(obligation(up_mw=1, held_mwh=1), [0.0, 99]))
    assert [block.price for block in blocks[1]] == pytest.approx([15, 15])


def test_a_reserve_is_priced_at_what_its_deployment_loses():
    called = obligation(up_mw=1, down_mw=1, called_mw=0.2)
    [blocks] = blocks_for([20], 100, 30, regulation=(called, [9.0]))
    assert blocks[-1].price == pytest.approx(0.2 * (30 - 20))


def test_regulation_both_ways_is_priced_at_its_wear():
    reserves = [
        Reserve(
            ReserveProduct(name=way, direction=way, hold_hours=0), row, np.array([[9.0]]), math.inf
        )
        for way, row in (
            ("up", obligation(up_mw=1, called_mw=0.2)),
            ("down", obligation(down_mw=1, called_mw=-0.2)),
        )
    ]
    battery, day = storage(**IDEAL | {"wear_cost": 10}), Intervals(0, 3600, 3600)
    [blocks] = ReservePricer(battery, day, known([35], 30), 50).blocks(reserves)
    assert sum(block.mw for block in blocks) == 100
    assert sum(block.mw * block.price for block in blocks) == pytest.approx(50 * 0.2 * 10)


@pytest.mark.parametrize(("long_price", "first"), [(15.0, "short"), (40.0, "long")])
def test_the_store_goes_to_the_product_that_makes_most_of_it(long_price, first):
    short, long = obligation(up_mw=1, held_mwh=1), obligation(up_mw=1, held_mwh=4)
    [blocks] = blocks_for([30], 100, 30, long=(long, [long_price]), short=(short, [10.0]))
    assert blocks[0].product == first


@pytest.mark.parametrize("sold_mw", [10, 25, 40])
def test_a_covering_curve_is_the_best_response_to_weighted_losses(sold_mw):
    buy, sell = [(20, 30), (55, 20)], [(90, 25), (300, 25)]
    curve = covering(Curve.from_blocks(buy, sell), sold_mw, 50, 3)
    outputs = np.arange(-50, 51)
    costs = np.repeat([price for price, _ in buy + sell], [mw for _, mw in buy + sell])
    for price in np.arange(0.1, 400, 0.7):
        loss = (sold_mw - outputs).clip(0) * max(price - 50, 0)
        worth = price * outputs - np.r_[0, costs.cumsum()] - 3 * loss
        assert curve.mw_at(price) == outputs[worth.argmax()]


def test_pooled_forecasts_share_a_spike_as_the_last_spikes_were_shared():
    calm, spike = np.array([3.0, 1.0]), np.array([200.0, 600.0])
    past = np.tile(calm[:, None, None], (1, 30, 24))
    past[:, ::5, 19] = spike[:, None]
    past[0, -1] = np.nan
    # The separate forecasts have both the wrong way round.
    forecasts = np.array([calm[::-1], spike[::-1]]).T[:, :, None]
    shared = pooled(forecasts, past, np.array([19]))[:, :, 0]
    assert pytest.approx(np.array([calm, spike]), rel=0.01) == shared.T


def test_rounding_the_directions_comes_close_to_an_integer_search():
    totals = np.zeros(2)
    for seed in range(8):
        random = np.random.default_rng(seed)
        battery = storage(self_discharge_per_day=0.02 * (seed % 2), max_daily_cycles=1 + seed % 3)
        worth = 0.02 * random.uniform(20, 60, 24)
        gains = Gains(worth + random.exponential(1, 24), random.exponential(1, 24) - worth, 0.02)
        arguments = DAY, 1.0, battery, (30, 0), gains, [], [[]] * 24, Terms(), 60
        rounded, searched = best_plan(*arguments), best_plan(*arguments, is_delivered=True)
        path = follow(battery, 30, rounded.energy_mw, 1.0)
        assert path.mw == pytest.approx(rounded.energy_mw, abs=1e-5)
        assert path.soc_mwh[-1] == pytest.approx(0, abs=1e-5)
        totals += rounded.report.objective, searched.report.objective
    assert totals[0] == pytest.approx(totals[1], rel=0.03)
