from datetime import date

import pytest

from voltbid import format_utc


@pytest.mark.parametrize(
    ("name", "gate", "results", "day_start", "first_real_time_gate"),
    [
        ("ercot", "06-30T15:00", "06-30T18:30", "07-01T05:00", "07-01T05:00"),
        ("nyiso", "06-30T09:00", "06-30T15:00", "07-01T04:00", "07-01T02:45"),
        ("caiso", "06-30T17:00", "06-30T20:00", "07-01T07:00", "07-01T05:45"),
        ("pjm", "06-30T15:00", "06-30T17:30", "07-01T04:00", "07-01T02:55"),
        ("miso", "06-30T14:30", "06-30T17:30", "07-01T05:00", "07-01T04:30"),
        ("nordpool", "06-30T10:00", "06-30T10:45", "06-30T22:00", "06-30T22:00"),
    ],
)
def test_a_summer_day_in_utc(market_for, name, gate, results, day_start, first_real_time_gate):
    clock, day = market_for(name).clock, date(2024, 7, 1)
    instants = (
        clock.day_ahead_gate(day).at,
        clock.results_time(day),
        clock.day_start(day),
        next(clock.real_time_gates(day)).at,
    )
    expected = [gate, results, day_start, first_real_time_gate]
    assert [format_utc(each)[5:16] for each in instants] == expected


def test_miso_has_no_short_or_long_day(market_for):
    clock = market_for("miso").clock
    days = date(2024, 3, 10), date(2024, 11, 3)
    assert [clock.day_ahead_intervals(day).size for day in days] == [24, 24]
