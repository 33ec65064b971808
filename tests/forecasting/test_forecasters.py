import pickle
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from support import LONG_DAY, PLAIN_DAY, SHORT_DAY, market_until, write_site
from voltbid import Desk, forecast
from voltbid_forecasting.scores import score_forecasts

FORECASTERS = [
    {"name": "arima-copula"},
    {"name": "recent-days"},
    {"name": "historical", "days": 5},
    {"name": "lear", "windows": [28, 56], "error_days": 14},
    {"name": "ensemble", "error_days": 14, "weight_days": 5},
]
every_forecaster = pytest.mark.parametrize("choice", FORECASTERS, ids=lambda c: c["name"])
every_model = pytest.mark.parametrize(
    "choice", [FORECASTERS[0], *FORECASTERS[3:]], ids=lambda c: c["name"]
)


def open_desk(folder, files, choice=FORECASTERS[0]):
    return Desk.open(write_site(folder, files, forecast=choice))


@every_forecaster
@pytest.mark.parametrize(("day", "hours"), [(SHORT_DAY, 23), (LONG_DAY, 25)])
def test_a_day_alone_equals_that_day_in_a_run(tmp_path, choice, day, hours):
    files = market_until(day, 140 if choice["name"] == "historical" else 45)
    alone = forecast(open_desk(tmp_path, files, choice), day, day).forecasts[0]
    in_run = forecast(open_desk(tmp_path, files, choice), day - timedelta(4), day).forecasts[-1]
    assert alone.mean.shape == (hours,)
    for name in ("mean", "quantiles", "scenarios", "probabilities"):
        assert np.array_equal(getattr(alone, name), getattr(in_run, name))


def test_recent_days_are_the_last_days(tmp_path):
    files = market_until(PLAIN_DAY)
    desk = open_desk(tmp_path, files, {"name": "recent-days", "days": 3})
    expected = files["day-ahead"]["price"].to_numpy()[-96:-24].reshape(3, 24)
    assert np.array_equal(forecast(desk, PLAIN_DAY, PLAIN_DAY).forecasts[0].scenarios, expected)


def test_historical_scenarios_are_fixed(tmp_path):
    choice = {"name": "historical", "days": 25, "scenarios": 4, "before": "2024-03-01"}
    run = forecast(open_desk(tmp_path, None, choice), date(2024, 3, 2), PLAIN_DAY)
    assert run.forecasts[0].scenarios.shape == (4, 24)
    assert np.array_equal(run.forecasts[0].scenarios, run.forecasts[-1].scenarios)


@every_model
def test_the_real_time_forecast_follows_day_ahead_prices_once_published(tmp_path, choice):
    def means(shift):
        files = market_until(PLAIN_DAY)
        files["day-ahead"].iloc[-24:] += shift
        files["day-ahead"] = files["day-ahead"].iloc[-32 * 24 :]
        desk = open_desk(tmp_path, files, choice)
        results = desk.market.clock.results_time(PLAIN_DAY)
        views = (desk.history.as_of(results - 1), desk.history.as_of(results))
        return [desk.issuer().latest(v, PLAIN_DAY, "real_time").forecast.mean for v in views]

    (before, after), (before_shifted, after_shifted) = means(0), means(100)
    assert np.array_equal(before, before_shifted)
    assert (after_shifted > after + 40).all()


@every_model
@pytest.mark.parametrize("price", [0, -30])
def test_constant_prices_are_forecast_as_constant(tmp_path, choice, price):
    files = market_until(PLAIN_DAY)
    files["day-ahead"]["price"] = price
    made = forecast(open_desk(tmp_path, files, choice), PLAIN_DAY, PLAIN_DAY)
    assert not made.fallbacks
    assert made.forecasts[0].quantiles == pytest.approx(np.full((99, 24), price), abs=1e-6)
    assert made.forecasts[0].mean == pytest.approx(np.full(24, price), abs=1e-6)


def test_the_command_reports_a_failed_fit(cli, tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr("scipy.optimize.least_squares", fail)
    period = ("--from", PLAIN_DAY, "--to", PLAIN_DAY, "--forecaster", "arima-copula")
    code, _, err = cli("forecast", write_site(tmp_path), *period, "--out", tmp_path / "f.csv")
    assert code == 0
    assert "singular); used recent-days" in err


def test_the_command_writes_quantiles_and_scores_them(cli, tmp_path):
    period = ("--from", PLAIN_DAY, "--to", SHORT_DAY)
    code, out, _ = cli("forecast", write_site(tmp_path), *period, "--out", tmp_path / "f.csv")
    assert code == 0
    written = pd.read_csv(tmp_path / "f.csv", index_col="interval_start_utc")
    assert list(written) == ["mean", "q05", "q25", "q50", "q75", "q95"]
    assert len(written) == 4 * 24 - 1
    actual = pd.read_csv(tmp_path / "day-ahead.csv", index_col=0)["price"]
    assert f"{(written['q50'] - actual).abs().mean():.3f}" in out


def test_on_real_prices_the_default_is_calibrated_and_beats_last_week(real_data):
    desk = Desk.open(real_data.parent / "sites/ercot-houston.toml")
    run = forecast(desk, date(2023, 1, 1), date(2023, 4, 30))
    scores = score_forecasts(run.forecasts, desk.history["day_ahead"])
    assert 0.86 <= scores.coverage_90 <= 0.94
    assert scores.relative_mae < 0.85
    assert not run.fallbacks


def test_scenarios_are_the_same_however_they_are_first_read(tmp_path):
    site = write_site(tmp_path)
    first, second, third = (
        forecast(Desk.open(site), PLAIN_DAY, PLAIN_DAY, "arima-copula").forecasts[0]
        for _ in range(3)
    )
    assert first.probabilities.shape == (15,)
    for other in (pickle.loads(pickle.dumps(second)), replace(third, mean=third.mean + 1)):
        assert np.array_equal(other.scenarios, first.scenarios)
