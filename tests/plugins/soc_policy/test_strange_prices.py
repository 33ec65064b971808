"""Storms, days far below zero and very long batteries, on invented prices."""

from datetime import date

import numpy as np
import pytest

from support import BATTERY, table, write_site
from voltbid import Desk
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.loop import run_strategy
from voltbid_forecasting.trading.real_time import storm_ratio

FIRST = date(2025, 6, 17)
DAY = np.round(45 - 22 * np.cos((np.arange(24) - 4) * np.pi / 12) + 40 * (np.arange(24) == 18))
SMALL = BATTERY | {"power_mw": 10, "energy_mwh": 20, "wear_cost": 5}


def run(folder, day_ahead, real_time, last_day, battery=SMALL, name="soc-policy"):
    """Hourly prices that start 30 days before ``FIRST``. Gives the ledger and the optimum."""
    files = {
        "day-ahead": table("2025-05-18", 60, price=day_ahead),
        "real-time": table("2025-05-18", 60, price=real_time),
    }
    tables = {"market": {"name": "generic", "timezone": "UTC"}, "strategy": {"name": name}}
    tables["checks"] = {"silence": ["identical"]}
    path = write_site(folder, files, storage=[battery], forecast={"name": "recent-days"}, **tables)
    desk = Desk.open(path)
    ledger = run_strategy(desk, desk.bidder(), FIRST, last_day).ledger
    return ledger, perfect_foresight(
        desk.site, desk.history, "real_time", FIRST, last_day
    ).objective


@pytest.mark.parametrize("name", ["soc-policy", "stacked"])
@pytest.mark.parametrize("day", [DAY - 130, np.full(24, -60.0)], ids=["shaped", "flat"])
def test_days_below_zero_earn_nearly_the_optimum(tmp_path, day, name):
    prices = np.tile(day, 36)
    ledger, best = run(tmp_path, prices, prices, date(2025, 6, 19), name=name)
    # The optimum knows when the period ends, and is paid to fill the store just before.
    room_worth = (20 - ledger["soc_mwh"].iloc[-1]) / 0.9 * -day[-1]
    assert ledger["profit"].sum() + room_worth > 0.93 * best
    assert ledger["soc_mwh"].max() > 17


def test_a_hundred_hour_battery_does_not_hoard(tmp_path):
    prices = np.tile(DAY, 52)
    battery = SMALL | {"energy_mwh": 1000}
    ledger, best = run(tmp_path, prices, prices, date(2025, 7, 6), battery)
    assert ledger["soc_mwh"].max() < 400
    closing_worth = ledger["soc_mwh"].iloc[-1] * np.median(DAY) * 0.9
    assert ledger["profit"].sum() + closing_worth > 0.95 * best


def test_a_storm_that_runs_at_a_third_of_day_ahead_is_still_traded(tmp_path):
    random = np.random.default_rng(0)
    day_ahead = np.tile(DAY, 36)
    real_time = day_ahead * np.exp(random.normal(0, 0.2, len(day_ahead)))
    day_ahead[-6 * 24 :] *= 30
    real_time[-6 * 24 :] = day_ahead[-6 * 24 :] / 3
    ledger, best = run(tmp_path, day_ahead, real_time.round(2), date(2025, 6, 20))
    assert ledger["profit"].sum() > 0.6 * best


@pytest.mark.parametrize(
    ("real_time", "day_ahead", "expected"),
    [
        (20.0, 60.0, 1.0),
        (900.0, 900.0, 1.0),
        (285.0, 885.0, 1 / 3),
        (885.0, 285.0, 3.0),
    ],
)
def test_only_a_lasting_gap_in_a_storm_scales_the_outlook(real_time, day_ahead, expected):
    recent = np.full(12, real_time)
    recent[5] = 5000.0
    assert storm_ratio(recent, np.full(30, day_ahead), 12, 1, 30.0) == pytest.approx(expected)


def test_last_weeks_storm_is_not_expected_again_where_day_ahead_prices_end(tmp_path):
    prices = np.tile(DAY, 33)
    prices[28 * 24 : 30 * 24] *= 30
    ledger, _ = run(tmp_path, prices, prices, date(2025, 6, 19))
    assert ledger["dispatch_mw"].tolist()[-6] == 10
    assert ledger["soc_mwh"].iloc[-1] < 2
