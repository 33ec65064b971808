"""Strategies and forecasters at a site that has no day-ahead prices."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from support import SHORT_DAY, market_until, write_site
from voltbid import Desk, InputError, backtest
from voltbid_forecasting.trading.timeline import Timeline

LAST_DAY = date(2024, 3, 12)


def site_in(folder, **tables):
    prices = market_until(LAST_DAY, days=70)["real-time"]
    files = {"real-time": prices, "reserves": (prices[::4].abs() / 9).set_axis(["rrs"], axis=1)}
    return write_site(folder, files, **tables)


def open_desk(folder, **tables):
    return Desk.open(site_in(folder, **tables))


@pytest.mark.parametrize("model", ["markov", "independent"])
def test_soc_policy_earns_part_of_what_foresight_does(tmp_path, model):
    desk = open_desk(tmp_path, strategy={"name": "soc-policy", "model": model})
    result = backtest(desk, SHORT_DAY - timedelta(3), SHORT_DAY + timedelta(1))
    run = result.runs["soc-policy"]
    assert "day_ahead" not in result.perfect_foresight
    assert 0 < run.ledger["profit"].sum() < result.perfect_foresight["real_time"].objective
    assert not [note for note in run.notes if note.kind != "info"]


def test_sweeps_and_forecasts_use_the_prices_that_there_are(cli, tmp_path):
    site = site_in(tmp_path, forecast={"name": "recent-days"})
    period = "--from", LAST_DAY, "--to", LAST_DAY
    assert cli("forecast", site, *period, "--out", tmp_path / "forecast.csv")[0] == 0
    cases = "--vary", "storage.wear_cost=0,5", "--workers", 1
    assert cli("sweep", site, *period, *cases, "--out", tmp_path / "out")[0] == 0
    table = pd.read_csv(tmp_path / "out" / "sweep.csv")
    assert table["capture_of_day_ahead"].isna().all()
    assert table["capture_of_real_time"].between(0, 1).all()


def test_the_reference_is_each_hours_last_price_that_was_known_at_the_gate(tmp_path):
    history, day = open_desk(tmp_path).history, date(2024, 3, 6)
    older, newer = history.by_day("real_time", day - timedelta(2), day - timedelta(1))
    gate = history.clock.day_ahead_gate(day).at
    for at in (gate, gate + 30 * 3600):
        reference = Timeline.of(history.as_of(at), day, day).day_ahead[::4]
        assert reference == pytest.approx([*newer[:10], *older[10:]])


@pytest.mark.parametrize("target", ["real_time", "reserve:rrs"])
@pytest.mark.parametrize("name", ["arima-copula", "lear", "ensemble"])
def test_forecasters_need_no_day_ahead_driver(tmp_path, name, target):
    desk = open_desk(tmp_path, forecast={"name": name, "error_days": 14})
    view = desk.history.as_of(desk.history.clock.day_ahead_gate(SHORT_DAY).at)
    issued = desk.issuer().latest(view, SHORT_DAY, target)
    assert not issued.fallback
    assert issued.forecast.mean.shape == (23,)
    assert np.isfinite(issued.forecast.quantiles).all()


def test_every_other_strategy_refuses_the_site(tmp_path):
    desk = open_desk(tmp_path)
    for name in desk.registry.registrations("strategies").keys() - {
        "soc-policy",
        "stacked",
        "safe-bid",
    }:
        with pytest.raises(InputError, match=r"needs day-ahead prices.*Choose soc-policy"):
            desk.bidder(name)
