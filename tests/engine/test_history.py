from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

from support import PLAIN_DAY, market_until, table, write_site
from voltbid import Desk, InputError, Intervals, format_utc

UTC_MARKET = {"name": "generic", "timezone": "UTC"}


def instant(text):
    return int(datetime.fromisoformat(text).timestamp())


def test_the_view_from_the_gate(tmp_path):
    desk = Desk.open(write_site(tmp_path))
    view = desk.history.as_of(desk.market.clock.day_ahead_gate(PLAIN_DAY).at)
    assert format_utc(view["day_ahead"].end) == "2024-03-07T06:00:00Z"
    assert format_utc(view["real_time"].end) == "2024-03-06T16:00:00Z"
    assert view.as_of(view.at + 10**6)["day_ahead"].end == view["day_ahead"].end
    with pytest.raises(ValueError, match="read-only"):
        view["day_ahead"].values[0] = 1


def test_day_ahead_prices_appear_at_the_results_time(tmp_path):
    history, results = Desk.open(write_site(tmp_path)).history, instant("2024-03-06T19:30Z")
    assert format_utc(history.as_of(results - 1)["day_ahead"].end) == "2024-03-07T06:00:00Z"
    assert format_utc(history.as_of(results)["day_ahead"].end) == "2024-03-08T06:00:00Z"


def test_features_are_known_at_the_gate_for_the_delivery_day(tmp_path):
    data = {"day_ahead_prices": "day-ahead.csv", "day_ahead_features": "output-forecast.csv"}
    history, gate = Desk.open(write_site(tmp_path, data=data)).history, instant("2024-03-06T16:00Z")
    assert format_utc(history.as_of(gate - 1)["feature:wind"].end) == "2024-03-07T06:00:00Z"
    assert format_utc(history.as_of(gate)["feature:wind"].end) == "2024-03-08T06:00:00Z"


def test_a_filled_gap_is_unknown_until_the_value_that_closes_it(tmp_path):
    prices = table("2024-01-01", 60, price=[10, np.nan, np.nan, 40, 50])
    desk = Desk.open(
        write_site(
            tmp_path,
            {"day-ahead": prices, "real-time": prices},
            market=UTC_MARKET,
            checks={"silence": ["identical"]},
        )
    )
    assert desk.history.as_of(instant("2024-01-01T03:59Z"))["real_time"].values.tolist() == [10]
    closed = desk.history.as_of(instant("2024-01-01T04:00Z"))["real_time"]
    assert closed.values.tolist() == [10, 20, 30, 40]
    assert "2 missing values in short gaps" in desk.warnings[0]
    with pytest.raises(InputError, match="from 2024-01-01T01:00:00Z to 2024-01-01T02:00:00Z"):
        closed.for_settlement(Intervals(closed.start, closed.end, 3600))


def test_days_with_long_gaps_are_passed_over(tmp_path):
    files = market_until(PLAIN_DAY)
    whole = Desk.open(write_site(tmp_path, files)).history.recent_days("day_ahead", PLAIN_DAY, 3)
    files["day-ahead"].loc["2024-03-05 08:00":"2024-03-05 20:00"] = np.nan
    history = Desk.open(write_site(tmp_path, files)).history
    assert history.recent_days("day_ahead", PLAIN_DAY, 2).tolist() == whole[[0, 2]].tolist()


def test_by_day_agrees_with_pandas(tmp_path):
    files = market_until(PLAIN_DAY)
    hourly = files["real-time"]["price"].tz_convert("America/Chicago").resample("h").mean()
    rows = Desk.open(write_site(tmp_path, files)).history.by_day(
        "real_time", date(2024, 3, 1), PLAIN_DAY
    )
    assert rows.ravel() == pytest.approx(hourly["2024-03-01":"2024-03-07"].to_numpy())


def test_the_generic_market_takes_its_intervals_from_the_data(tmp_path):
    files = {
        "day-ahead": table("2024-01-01", 30, price=range(48)),
        "real-time": table("2024-01-01", 5, price=range(288)),
    }
    rules = Desk.open(write_site(tmp_path, files, market=UTC_MARKET)).market.rules
    assert (rules.day_ahead_minutes, rules.real_time_minutes) == (30, 5)


def test_prices_finer_than_the_market_are_averaged_with_a_warning(tmp_path):
    files = {"day-ahead": table("2024-01-01 06:00", 15, price=range(96))}
    desk = Desk.open(write_site(tmp_path, files))
    assert desk.history["day_ahead"].values[:2].tolist() == [1.5, 5.5]
    assert "15-minute prices are averaged" in desk.warnings[0]


def test_repeated_rows_are_fine_unless_they_conflict(tmp_path):
    prices = table("2024-01-01", 60, price=[1.0, 2.0, 3.0])
    same = write_site(tmp_path, {"day-ahead": pd.concat([prices, prices[1:2]])}, market=UTC_MARKET)
    assert Desk.open(same).history["day_ahead"].values.tolist() == [1, 2, 3]
    write_site(tmp_path, {"day-ahead": pd.concat([prices, prices[1:2] + 5])}, market=UTC_MARKET)
    with pytest.raises(InputError, match=r"day-ahead\.csv.*2024-01-01T01:00:00Z"):
        Desk.open(same)
