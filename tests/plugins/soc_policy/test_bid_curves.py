"""From values to curves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import IDEAL, storage
from voltbid import follow
from voltbid_strategies.optimiser.curves import ChargeValues, bid_curve


def whatever_the_price(*values):
    return ChargeValues(np.zeros(1), np.ones(1), np.array([values], dtype=float))


def test_prices_are_the_value_through_losses_and_costs():
    curve = bid_curve(storage(charge_cost=2), whatever_the_price(45), [50], 0.25, 10)
    assert curve.prices == pytest.approx((38.5, 38.5, 60, 60))
    assert curve.mw == (-50, 0, 0, 50)


def test_deeper_blocks_are_priced_at_the_charge_they_reach():
    curve = bid_curve(storage(**IDEAL), whatever_the_price(80, 60, 40, 20), [50], 1, 8)
    assert [curve.mw_at(price) for price in (10, 30, 50, 70, 90)] == [-50, -25, 0, 25, 50]


def test_values_that_assume_no_sale_at_a_negative_price_get_none():
    worth = whatever_the_price(-100)._replace(least_offer=0.0)
    curve = bid_curve(storage(), worth, [50], 0.25, 10)
    assert [curve.mw_at(price) for price in (-91, -50, 0, 0.01)] == [-50, 0, 0, 50]


def test_room_that_is_worth_more_than_it_costs_is_made_at_a_negative_price():
    # Charge worth -36 is bought below -32.4, and sold above -36 / 0.9 + 10.
    curve = bid_curve(storage(), whatever_the_price(-36), [50], 0.25, 10)
    assert [curve.mw_at(price) for price in (-33, -31, -29)] == [-50, 0, 50]


def test_the_offer_is_where_price_meets_the_value_given_that_price():
    prices = np.array([0.0, 50, 100, 400])
    worth = ChargeValues(prices, np.full(4, 0.25), 40 + prices[:, None] / 2)
    assert bid_curve(storage(**IDEAL), worth, [100], 1, 4).prices == pytest.approx((80, 80))


@given(st.integers(0, 2**32 - 1))
def test_no_other_offer_price_earns_more(seed):
    random = np.random.default_rng(seed)
    prices, chances = np.sort(random.uniform(1, 100, 8)), random.dirichlet(np.ones(8))
    values = random.uniform(1, 100, 8)
    curve = bid_curve(storage(**IDEAL), ChargeValues(prices, chances, values[:, None]), [100], 1, 4)
    gains = chances * (prices - values)
    earned = gains @ [curve.mw_at(price) / 50 for price in prices]
    assert earned == pytest.approx(max(gains[first:].sum() for first in range(9)))


def test_an_unknown_charge_is_priced_over_the_charges_that_could_deliver():
    battery, worth = storage(**IDEAL | {"power_mw": 25}), whatever_the_price(80, 60, 40, 20)
    curve = bid_curve(battery, worth, [0, 25, 100], 1, 4, firm=False)
    # A sale would give up 80 or 20, and a purchase would gain 80 or 60. They meet halfway.
    assert curve.prices[-1] == pytest.approx(((80 + 20) / 2 + (80 + 60) / 2) / 2)
    assert curve.mw == (-25, 0, 0, 25)
    assert bid_curve(battery, worth, [0, 25, 100], 1, 4).mw == (0,)


@given(st.integers(0, 2**32 - 1), st.integers(4, 20))
def test_a_firm_curve_is_monotone_and_keeps_every_limit(seed, points):
    random = np.random.default_rng(seed)
    battery = storage(min_soc=0.1, charge_power_mw=30)
    worth = ChargeValues(
        np.sort(random.normal(30, 80, 5)),
        random.dirichlet(np.ones(5)),
        random.normal(30, 80, (5, 24)),
    )
    floor_mwh, *openings, top_mwh = np.sort(random.uniform(10, 100, 4)).tolist()
    low_mw, high_mw = random.uniform(-30, 0), random.uniform(0, 50)
    limits = {"mw_range": (low_mw, high_mw), "soc_range_mwh": (floor_mwh, top_mwh)}
    prices, mw = bid_curve(battery, worth, openings, 0.5, points, **limits)
    assert len(prices) <= points
    assert (list(prices), list(mw)) == (sorted(prices), sorted(mw))
    assert low_mw - 1e-9 <= mw[0] <= mw[-1] <= high_mw + 1e-9
    assert follow(battery, openings[0], mw[-1:], 0.5).soc_mwh[0] >= floor_mwh - 1e-9
    assert follow(battery, openings[-1], mw[:1], 0.5).soc_mwh[0] <= top_mwh + 1e-9


def test_a_range_that_leaves_out_zero_is_kept():
    curve = bid_curve(storage(), whatever_the_price(45), [50], 0.25, 10, mw_range=(-50, -20))
    assert (curve.mw_at(0), curve.mw_at(1000)) == (-50, -20)
