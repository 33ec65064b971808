"""What a site gets when it names no strategy and no forecaster."""

import sys

import pandas as pd
import pytest

from support import BATTERY, PLAIN_DAY, market_until, write_site
from voltbid import Desk, InputError
from voltbid.bidding.one_off import auction_cycle

PLANT = [{"name": "PV", "power_mw": 10, "output": "pv.csv"}]
SELLING = {"renewable": PLANT, "connection": {"sell_only": True}}


@pytest.mark.parametrize(
    ("prices", "tables", "name"),
    [
        (("day-ahead", "real-time"), {}, "stacked"),
        (("day-ahead",), {}, "stacked"),
        (("real-time",), {}, "stacked"),
        (("day-ahead", "real-time"), {"renewable": PLANT, "storage": []}, "stacked"),
        (("day-ahead", "real-time"), SELLING, "stacked"),
        (("day-ahead",), SELLING, "stacked"),
        (
            ("day-ahead", "real-time"),
            {"storage": [BATTERY, BATTERY | {"name": "Inner", "import_limit_mw": 0}]},
            "hybrid-storage",
        ),
    ],
)
def test_a_site_without_a_strategy_gets_the_recommended_one(tmp_path, prices, tables, name):
    market = market_until(PLAIN_DAY)
    hours = market["day-ahead"].index
    files = {key: market[key] for key in prices} | {
        "pv": pd.DataFrame({"mw": hours.hour / 3}, hours)
    }
    desk = Desk.open(write_site(tmp_path, files, forecast={"name": "recent-days"}, **tables))
    assert desk.bidder().name == name


@pytest.mark.parametrize(
    ("tables", "name"),
    [
        ({}, "lear"),
        ({"strategy": {"name": "schedule"}}, "arima-copula"),
        ({"forecast": {"name": "recent-days"}}, "recent-days"),
    ],
)
def test_the_forecast_that_is_shown_is_that_of_the_bids(cli, tmp_path, tables, name):
    site, path = write_site(tmp_path, **tables), tmp_path / "forecast.csv"
    _, out, _ = cli("forecast", site, "--from", PLAIN_DAY, "--to", PLAIN_DAY, "--out", path)
    desk = Desk.open(site)
    used = auction_cycle(desk.bidder(), desk.history, PLAIN_DAY).forecasts[0].forecast
    assert name in out
    assert pd.read_csv(path)["mean"].tolist() == pytest.approx(used.mean, abs=1e-4)


def test_a_default_strategy_that_fails_to_load_is_not_replaced(tmp_path, monkeypatch):
    desk = Desk.open(write_site(tmp_path, market_until(PLAIN_DAY)))
    monkeypatch.setitem(sys.modules, "voltbid_strategies.stacked.strategy", None)
    with pytest.raises(InputError, match="'stacked' failed to load"):
        desk.bidder()
