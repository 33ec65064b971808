"""The synthetic markets."""

from datetime import date

import numpy as np
import pytest

from voltbid.data.synthetic import demo_market
from voltbid.testing import synthetic_desk


@pytest.fixture(scope="module")
def market():
    return demo_market(date(2021, 1, 1), date(2024, 12, 31), seed=7)


def test_prices_are_like_houstons_in_2024_and_2025(market):
    ahead, live = (market[name]["price"] for name in ("day-ahead", "real-time"))
    days = ahead.tz_convert("America/Chicago").resample("D")
    assert [ahead.mean(), live.mean()] == pytest.approx([31.4, 30.0], rel=0.1)
    ranges = (days.max() - days.min()).quantile([0.1, 0.5, 0.9]).tolist()
    assert ranges == pytest.approx([23.1, 44.6, 109.5], rel=0.2)
    assert 0.002 < (live < 0).mean() < 0.03


def test_spikes_come_in_runs(market):
    is_spike = market["real-time"]["price"].to_numpy() > 200
    assert 0.002 < is_spike.mean() < 0.01
    assert is_spike[1:][is_spike[:-1]].mean() == pytest.approx(0.6, abs=0.12)


def test_reserves_are_dear_when_energy_is(market):
    reserves = market["reserves"]
    assert (reserves.corrwith(market["day-ahead"]["price"], method="spearman") > 0.2).all()
    assert reserves.median().between(0.7, 2.5).all()


def test_the_desk_that_plugins_test_on_keeps_its_released_prices():
    history = synthetic_desk().history
    sums = [np.sum(history[name].values) for name in ("day_ahead", "real_time")]
    assert sums == pytest.approx([158595.24, 636470.08])
