"""The optimiser's price models, as ``forecast`` and ``outlook`` show them. Prices are invented."""

from datetime import date, timedelta

import numpy as np
import pytest

import voltbid
from support import table, write_site
from voltbid import Desk

DAY = date(2024, 4, 20)
UP = {"name": "up", "direction": "up", "hold_hours": 1}
OWN = {
    "real_time": "RealTimeForecaster",
    "spread": "SpreadForecaster",
    "reserve:up": "ReserveForecaster",
}


def desk_of(folder, wild_from=None, **tables):
    """Real time is a quarter below the day-ahead price around 18:00, and scatters by a tenth."""
    random, hours = np.random.default_rng(0), np.arange(250 * 24) % 24
    ahead = 50 + 10 * np.sin(hours / 4) + random.normal(0, 1, len(hours))
    later = ahead * (1 - 0.25 * (abs(hours - 18) <= 3) + random.normal(0, 0.1, len(hours)))
    files = {
        "day-ahead": table("2023-09-01", 60, price=ahead.round(2)),
        "real-time": table("2023-09-01", 60, price=later.round(2)),
        "reserves": table("2023-09-01", 60, up=random.lognormal(2, 0.3, len(hours)).round(2)),
    }
    for name in files if wild_from else ():
        files[name].loc[wild_from[name] :] *= 3
    market = {"name": "generic", "timezone": "UTC", "reserve_products": [UP]}
    tables = {"forecast": {"name": "recent-days"}} | tables
    return Desk.open(write_site(folder, files, market=market, **tables))


@pytest.mark.parametrize("target", OWN)
def test_forecast_shows_the_model_that_the_bids_use_and_its_bands_hold(tmp_path, target):
    desk = desk_of(tmp_path)
    run = voltbid.forecast(desk, DAY - timedelta(14), DAY, target=target)
    assert (run.forecaster, run.fallbacks) == (OWN[target], {})
    shown = run.table()
    actual = np.hstack([desk.history[target].on(each.intervals) for each in run.forecasts])
    assert actual.mean() == pytest.approx(shown["mean"].mean(), abs=1)
    assert ((shown["q05"] <= actual) & (actual <= shown["q95"])).mean() == pytest.approx(
        0.9, abs=0.06
    )
    assert voltbid.forecast(desk, DAY, DAY, "recent-days", target).forecaster == "recent-days"


@pytest.mark.parametrize("target", OWN)
def test_nothing_published_after_the_gate_reaches_it(tmp_path, target):
    unseen = {"day-ahead": "2024-04-20", "reserves": "2024-04-20", "real-time": "2024-04-19 12:00"}
    calm, wild = (
        voltbid.forecast(desk_of(tmp_path / str(n), since), DAY, DAY, target=target).forecasts[0]
        for n, since in enumerate((None, unseen))
    )
    np.testing.assert_array_equal(calm.quantiles, wild.quantiles)


def test_real_time_is_forecast_again_during_delivery(tmp_path):
    later = {"day-ahead": "2025", "reserves": "2025", "real-time": "2024-04-20 06:00"}
    means = []
    for n, since in enumerate((None, later)):
        desk = desk_of(tmp_path / str(n), since)
        known = desk.history.as_of(desk.market.clock.day_start(DAY) + 9 * 3600)
        issued = desk.bidder().issuer_of("real_time").latest(known, DAY, "real_time")
        means.append(issued.forecast.mean)
    np.testing.assert_array_equal(means[0][:6], means[1][:6])
    assert means[1][9] != means[0][9]


def test_a_strategy_without_models_of_its_own_shows_the_sites_forecaster(tmp_path):
    desk = desk_of(tmp_path, strategy={"name": "price-quantity"})
    assert voltbid.forecast(desk, DAY, DAY, target="real_time").forecaster == "recent-days"


def test_the_outlook_shows_each_of_them(tmp_path, monkeypatch):
    monkeypatch.setattr("voltbid.analysis.past_errors.PAST_DAYS", 1)
    desk = desk_of(tmp_path, strategy={"name": "stacked", "model": "markov"})
    shown = voltbid.outlook(desk, DAY).forecasts().groupby("series")["mean"].agg(list)
    assert {*shown.index} == {"day_ahead", *OWN}
    assert shown["spread"][18] < -6 < -2 < shown["spread"][6]
