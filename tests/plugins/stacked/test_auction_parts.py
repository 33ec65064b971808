"""The forecasts and the pricing behind `stacked`'s bids in a row of auctions."""

from datetime import timedelta

import numpy as np
import pytest

from germany_support import DAY, FIRST_QUARTERED, german_prices, german_site, local
from voltbid import QUANTILE_LEVELS, Desk, ReserveProduct
from voltbid_forecasting.trading.intraday import IntradayForecaster
from voltbid_forecasting.trading.reserves import ReserveForecaster
from voltbid_strategies.optimiser.day import Lot
from voltbid_strategies.optimiser.reserve_offers import Prospect

SAWTOOTH = np.array([30.0, 10, -10, -30])


def outlook_at(folder, prices, stage, day):
    desk = Desk.open(german_site(folder, prices))
    return IntradayForecaster(desk.market, None).predict(desk.history, day, f"intraday:{stage}")


@pytest.mark.parametrize("cost", [0, 10, 30])
def test_an_offer_paid_as_bid_asks_halfway_from_its_cost_to_the_top_of_a_uniform_price(cost):
    """With a price uniform from 0 to 40, the gain is (ask - cost) * (1 - ask / 40)."""
    lot = Lot("B", ReserveProduct(name="up", direction="up", hold_hours=1), slice(0, 4), 9)
    as_bid = Prospect(lot, (0, 4 * 3600), 40 * QUANTILE_LEVELS, True, True, 1, cost)
    assert as_bid.asking_price(cost) == pytest.approx((cost + 40) / 2, abs=0.21)
    assert as_bid.expected_gain == pytest.approx(4 * (40 - cost) ** 2 / 160, abs=0.005)
    assert as_bid.asking_price(55) == 55
    assert as_bid._replace(is_as_bid=False).asking_price(cost) == cost


def test_the_marginal_price_falls_below_each_quantile_as_often_as_it_says(tmp_path):
    prices = german_prices(days=200)
    desk, below = Desk.open(german_site(tmp_path, prices)), []
    for day in (DAY - timedelta(n) for n in range(0, 80, 2)):
        starts = [local(day, hour) for hour in range(0, 24, 4)]
        actual = prices["reserve_prices"].loc[starts, "afrr_up_marginal"].to_numpy()
        forecast = ReserveForecaster(desk.market, None).predict(
            desk.history, day, "reserve:afrr_up"
        )
        blocks = [forecast.intervals.position_of(int(each.timestamp())) for each in starts]
        below.append(actual < forecast.quantiles[:, blocks])
    np.testing.assert_allclose(np.mean(below, axis=(0, 2)), QUANTILE_LEVELS, atol=0.1)


def test_the_pattern_within_an_hour_is_learnt_and_dropped_once_day_ahead_has_it(tmp_path):
    prices = german_prices(FIRST_QUARTERED + timedelta(2))
    day_ahead, intraday = prices["day_ahead_prices"], prices["intraday_prices"]
    hours = day_ahead["price"].groupby(day_ahead.index.floor("h")).transform("mean")
    intraday["ida1"] = hours + np.resize(SAWTOOTH, len(hours))
    day_ahead["price"] = hours.where(hours.index < local(FIRST_QUARTERED), intraday["ida1"])
    for day in (FIRST_QUARTERED + timedelta(n) for n in (-1, 0, 2)):
        actual = intraday["ida1"][local(day) :][:96]
        assert np.abs(outlook_at(tmp_path, prices, "ida1", day).mean - actual).max() < 3


def test_a_spike_in_one_auction_is_not_expected_in_the_next(tmp_path):
    prices = german_prices()
    calm = outlook_at(tmp_path, prices, "ida2", DAY)
    for day in (DAY - timedelta(3), DAY):
        prices["intraday_prices"].loc[local(day, 18), "ida1"] = 4000
    spiked = outlook_at(tmp_path, prices, "ida2", DAY)
    assert 0 < spiked.mean[72] - calm.mean[72] < 60
    assert np.abs(spiked.mean - calm.mean)[:64].max() < 1


def test_without_past_results_the_day_ahead_price_is_expected(tmp_path):
    prices = german_prices()
    prices["intraday_prices"] = prices["intraday_prices"][local(DAY) :]
    outlook = outlook_at(tmp_path, prices, "ida1", DAY)
    np.testing.assert_allclose(outlook.mean, prices["day_ahead_prices"]["price"][local(DAY) :])
    assert not np.ptp(outlook.quantiles, axis=0).any()
