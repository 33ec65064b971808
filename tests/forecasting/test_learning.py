"""``lear`` and ``ensemble``, on synthetic prices."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso

from support import BATTERY, PLAIN_DAY, market_until, table, write_site
from voltbid import Desk, History, forecast
from voltbid_forecasting.forecasters.ensemble import weights_from_errors
from voltbid_forecasting.forecasters.lear import fit_lear, lasso
from voltbid_forecasting.models.nonlinear import (
    fit_kernel,
    fit_network,
    fit_shape,
    fit_trees,
    shape_of,
)
from voltbid_forecasting.models.regressors import day_to_forecast, training_days

WITH_FEATURES = {
    "day_ahead_prices": "day-ahead.csv",
    "real_time_prices": "real-time.csv",
    "day_ahead_features": "output-forecast.csv",
}


def at_gate(desk, day=PLAIN_DAY):
    return desk.history.as_of(desk.market.clock.day_ahead_gate(day).at)


def mae(desk, name, days, target="day_ahead"):
    first_day = PLAIN_DAY - timedelta(days - 1)
    run = forecast(desk, first_day, PLAIN_DAY, name, target)
    assert not run.fallbacks
    actual = desk.history.by_day(target, first_day, PLAIN_DAY).ravel()
    return np.abs(run.table()["q50"] - actual).mean()


@pytest.fixture(scope="module")
def long_desk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    return Desk.open(write_site(folder, market_until(PLAIN_DAY, 190), data=WITH_FEATURES))


@pytest.mark.parametrize("days", [20, 200])
def test_the_shared_lasso_agrees_with_scikit_learn(days):
    random = np.random.default_rng(0)
    inputs = random.standard_normal((days, 30)) + random.standard_normal((days, 1))
    outputs = inputs[:, :3] @ random.standard_normal((3, 2)) + random.standard_normal((days, 2))
    penalties = np.array([0.05, 0.2])
    problem = (inputs.T @ inputs / days, inputs.T @ outputs / days, penalties)
    for n, penalty in enumerate(penalties):
        oracle = Lasso(penalty, fit_intercept=False, tol=1e-12, max_iter=10**5)
        expected = oracle.fit(inputs, outputs[:, n]).coef_
        assert lasso(*problem, steps=2000)[:, n] == pytest.approx(expected, abs=1e-6)
        assert lasso(*problem)[:, n] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("target", ["day_ahead", "spread"])
def test_a_day_is_learnt_from_as_it_looked_at_its_gate(long_desk, target):
    day, drivers = PLAIN_DAY - timedelta(5), ["feature:wind"]
    then = day_to_forecast(at_gate(long_desk, day), day, target, drivers, None)
    training = training_days(at_gate(long_desk), PLAIN_DAY, target, drivers, 60)
    later = training.rows(training.ordinals == day.toordinal())
    assert np.isnan(then.outcomes).all()
    assert np.array_equal(then.past, later.past)
    assert np.array_equal(then.drivers, later.drivers)


@pytest.mark.parametrize("fit", [fit_lear, fit_kernel, fit_trees, fit_network, fit_shape])
def test_each_learner_beats_yesterday_on_days_it_has_not_seen(long_desk, fit):
    drivers = long_desk.history.names("feature:")
    days = training_days(long_desk.history, PLAIN_DAY, "day_ahead", drivers, 365)
    unseen = days.rows(slice(-20, None))
    measure = shape_of if fit is fit_shape else np.asarray
    predicted = fit(days.rows(slice(-20)))(unseen)
    actual, yesterday = measure(unseen.outcomes), measure(unseen.past[:, 0])
    assert np.abs(predicted - actual).mean() < 0.75 * np.abs(yesterday - actual).mean()


def test_with_every_member_a_day_alone_equals_that_day_in_a_run(long_desk):
    def last(days):
        site = long_desk.site.path
        options = {
            "forecast.name": "ensemble",
            "forecast.error_days": 14,
            "forecast.weight_days": 5,
        }
        desk = Desk.open(site, options)
        made = forecast(desk, PLAIN_DAY - timedelta(days), PLAIN_DAY).forecasts[-1]
        members = desk.issuer().forecaster.members(at_gate(desk), PLAIN_DAY, "day_ahead")
        assert np.isfinite(members).all()
        return np.vstack([made.mean, made.quantiles, made.scenarios])

    assert np.array_equal(last(0), last(9))


def test_weights_follow_errors_on_the_days_that_all_members_forecast():
    outcomes = np.random.default_rng(0).normal(size=(6, 24))
    forecasts = outcomes[:, None] + np.array([0.01, -0.01, 0.02])[:, None]
    forecasts[0, 0], forecasts[0, 1] = 100, np.nan
    weights = weights_from_errors(forecasts, outcomes, np.ones(3))
    assert weights.sum() == pytest.approx(1)
    assert weights[0] == pytest.approx(weights[1], rel=0.01)
    assert weights[2] < weights[0] / 10
    unjudged = weights_from_errors(forecasts[:1], outcomes[:1], np.array([2.0, 1, 1]))
    assert unjudged == pytest.approx([0.5, 0.25, 0.25])


def test_features_make_forecasts_better(tmp_path):
    files = market_until(PLAIN_DAY, 45)
    blind = mae(Desk.open(write_site(tmp_path, files)), "lear", 14)
    assert mae(Desk.open(write_site(tmp_path, files, data=WITH_FEATURES)), "lear", 14) < 0.8 * blind


def test_features_that_stop_are_reported(tmp_path):
    files = market_until(PLAIN_DAY)
    files["output-forecast"] = files["output-forecast"].iloc[:-24]
    desk = Desk.open(write_site(tmp_path, files, data=WITH_FEATURES))
    ((reason, days),) = forecast(
        desk, PLAIN_DAY - timedelta(1), PLAIN_DAY, "lear"
    ).fallbacks.items()
    assert "output-forecast.csv (wind) has no values for the day" in reason
    assert days == [PLAIN_DAY]


def test_reserves_with_a_short_history_and_gaps(tmp_path):
    files = market_until(PLAIN_DAY)
    prices = (files["day-ahead"]["price"].abs() / 5).iloc[-38 * 24 :]
    prices.iloc[15 * 24 + 5 : 18 * 24] = np.nan
    prices.iloc[-3 * 24 + 4 : -2 * 24 - 4] = np.nan
    files["reserves"] = prices.to_frame("regulation_up").reindex(files["day-ahead"].index)
    desk = Desk.open(write_site(tmp_path, files))
    target = "reserve:regulation_up"
    assert mae(desk, "ensemble", 1, target) < 0.5 * prices.std()
    assert (
        forecast(desk, PLAIN_DAY, PLAIN_DAY, "ensemble", target).forecasts[0].quantiles.min() >= 0
    )


def test_nothing_published_after_the_gate_reaches_a_forecast(tmp_path):
    desk = Desk.open(write_site(tmp_path, market_until(PLAIN_DAY, 32), data=WITH_FEATURES))
    gate = at_gate(desk).at
    series = {each: desk.history[each] for each in desk.history.names()}
    spoilt = {
        each: s._replace(values=np.where(s.known_at > gate, 999, s.values))
        for each, s in series.items()
    }
    other = Desk(desk.site, desk.market, History(desk.market.clock, spoilt), desk.registry)
    made = [forecast(each, PLAIN_DAY, PLAIN_DAY, "ensemble", "real_time") for each in (desk, other)]
    assert not made[0].fallbacks
    assert made[0].table().equals(made[1].table())


def test_a_day_can_be_forecast_before_its_gate_and_after_its_results(tmp_path):
    desk = Desk.open(write_site(tmp_path, market_until(PLAIN_DAY, 40)))
    actual = desk.history.by_day("day_ahead", PLAIN_DAY, PLAIN_DAY)[0]
    early = desk.issuer("ensemble").latest(
        at_gate(desk, PLAIN_DAY - timedelta(1)), PLAIN_DAY, "day_ahead"
    )
    late = desk.issuer("ensemble").latest(desk.history, PLAIN_DAY, "day_ahead")
    assert early.fallback is late.fallback is None
    assert np.corrcoef(early.forecast.mean, actual)[0, 1] > 0.7
    assert late.forecast.mean == pytest.approx(actual)


@pytest.mark.parametrize("name", ["arima-copula", "ensemble"])
def test_the_pattern_within_the_hour_is_learnt_at_15_minutes(tmp_path, name):
    hourly = market_until(PLAIN_DAY, 32)["day-ahead"]["price"]
    sawtooth = np.array([12.0, -4, -12, 4])
    prices = (hourly.to_numpy()[:, None] + sawtooth).ravel()
    files = {"day-ahead": table(pd.Timestamp(hourly.index[0]).tz_localize(None), 15, price=prices)}
    market = {"name": "generic", "timezone": "America/Chicago"}
    run = forecast(
        Desk.open(write_site(tmp_path, files, market=market)), PLAIN_DAY, PLAIN_DAY, name
    )
    assert not run.fallbacks
    quarters = run.forecasts[0].mean.reshape(24, 4)
    assert quarters.mean(axis=0) - quarters.mean() == pytest.approx(sawtooth, abs=1.5)


def revised_desk(*versions, **data):
    """Each version is a factor on the wind forecast, and the hours after its gate that it comes."""
    files = market_until(PLAIN_DAY, 45)
    wind = files["output-forecast"][["wind"]]
    eves = wind.index.tz_convert("America/Chicago").normalize() - pd.DateOffset(days=1)
    frames = [
        (wind * factor).assign(published_at_utc=eves + pd.Timedelta(hours=10 + late))
        for factor, late in versions
    ]
    data = data or {"features": pd.concat(frames)}
    site = {"market": {"name": "ercot"}, "storage": [BATTERY]}
    return Desk.from_frames(site, day_ahead_prices=files["day-ahead"], **data)


@pytest.mark.parametrize("name", ["lear", "ensemble"])
def test_each_day_is_learnt_as_its_gate_knew_it(name, tmp_path, monkeypatch):
    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path))

    def mean(desk):
        run = forecast(desk, PLAIN_DAY, PLAIN_DAY, name)
        assert not run.fallbacks
        return run.table()["mean"].tolist()

    wind = market_until(PLAIN_DAY, 45)["output-forecast"][["wind"]]
    noise = np.random.default_rng(0).uniform(0, 2, wind.shape)
    plain = mean(revised_desk(day_ahead_features=wind))
    assert mean(revised_desk((noise, -3), (1, -1), (noise, 1))) == plain
    # These two differ only in what their past gates knew, so the cache must tell them apart.
    is_past = np.arange(len(wind))[:, None] < len(wind) - 24
    assert mean(revised_desk((np.where(is_past, noise, 1), -1), (1, 1))) != plain
    assert mean(revised_desk((1, -1))) == plain


def test_a_feature_that_comes_a_week_late_still_helps(tmp_path):
    files = market_until(PLAIN_DAY, 120)
    days = np.arange(len(files["day-ahead"])) // 24
    gas = np.random.default_rng(0).uniform(2, 4, 200)
    files["day-ahead"]["price"] += 20 * gas[days]
    files["gas"] = table(files["day-ahead"].index[0].tz_localize(None), 1440, gas=gas[10:])
    data = {"day_ahead_prices": "day-ahead.csv"}
    blind = mae(Desk.open(write_site(tmp_path, files, data=data)), "lear", 7)
    data["features"] = {"path": "gas.csv", "delay_minutes": 8 * 1440}
    assert mae(Desk.open(write_site(tmp_path, files, data=data)), "lear", 7) < 0.7 * blind
    files["gas"] = files["gas"][:95]
    run = forecast(Desk.open(write_site(tmp_path, files, data=data)), PLAIN_DAY, PLAIN_DAY, "lear")
    assert "gas.csv (gas) has no values" in next(iter(run.fallbacks))


def test_a_feature_that_has_hardly_moved_at_an_hour_does_not_blow_up_when_it_does(tmp_path):
    files = market_until(PLAIN_DAY, 45)
    sun = files["output-forecast"][["solar"]].copy()
    is_dark = sun["solar"] == 0
    sun.loc[is_dark, "solar"] = np.random.default_rng(0).uniform(0, 0.01, is_dark.sum())
    sun.iloc[-24:] += 0.2 * sun["solar"].max()
    files["output-forecast"] = sun
    blind = mae(Desk.open(write_site(tmp_path, files)), "lear", 1)
    assert mae(Desk.open(write_site(tmp_path, files, data=WITH_FEATURES)), "lear", 1) < 1.5 * blind
