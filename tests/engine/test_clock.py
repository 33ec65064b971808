from datetime import date, datetime

import pytest

from support import LONG_DAY, PLAIN_DAY, SHORT_DAY
from voltbid import MarketClock, MarketRules, format_utc


def clock(**rules):
    return MarketClock(MarketRules(**{"timezone": "America/Chicago"} | rules))


def instant(text):
    return int(datetime.fromisoformat(text).timestamp())


@pytest.mark.parametrize(("day", "hours"), [(SHORT_DAY, 23), (PLAIN_DAY, 24), (LONG_DAY, 25)])
def test_a_market_day_is_the_local_day(day, hours):
    assert clock().day_ahead_intervals(day).size == hours
    assert clock().real_time_intervals(day).size == 4 * hours
    assert len(list(clock().real_time_gates(day))) == hours


def test_slots_follow_the_clock_face():
    assert clock().slots(SHORT_DAY)[:4].tolist() == [0, 1, 3, 4]
    assert clock().slots(LONG_DAY)[:4].tolist() == [0, 1, 1, 2]
    hours = [clock().local(start).hour for start in clock().slot_starts(SHORT_DAY).tolist()]
    assert hours == [0, 1, 3, *range(3, 24)]


def test_the_day_ahead_gate_keeps_local_time_across_a_clock_change():
    assert format_utc(clock().day_ahead_gate(SHORT_DAY).at) == "2024-03-09T16:00:00Z"
    assert format_utc(clock().day_ahead_gate(date(2024, 3, 11)).at) == "2024-03-10T15:00:00Z"


def test_gates_may_keep_another_clock_than_hours():
    miso = clock(timezone="Etc/GMT+5", gate_timezone="America/New_York", day_ahead_gate="10:30")
    gate = miso.day_ahead_gate(date(2024, 7, 2))
    assert format_utc(gate.at) == "2024-07-01T14:30:00Z"
    assert format_utc(gate.intervals.start) == "2024-07-02T05:00:00Z"


def test_gates_come_in_the_order_they_close():
    gates = list(clock(real_time_gate_minutes=75).gates(SHORT_DAY, date(2024, 3, 11)))
    assert [gate.at for gate in gates] == sorted(gate.at for gate in gates)
    assert len(gates) == 2 + 23 + 24


@pytest.mark.parametrize(
    ("rules", "now", "period_start"),
    [
        ({"real_time_gate_minutes": 75}, "13:45", "15:00"),
        ({"real_time_gate_minutes": 75}, "13:46", "16:00"),
        ({}, "14:20", "15:00"),
        ({"replace_current_period": True}, "14:20", "14:00"),
        ({"replace_current_period": True}, "14:50", "15:00"),
        ({"replace_current_period": True, "real_time_bid_minutes": 15}, "14:20", "14:30"),
    ],
)
def test_the_next_open_real_time_gate(rules, now, period_start):
    gate = clock(**rules).next_real_time_gate(instant(f"2024-06-01T{now}Z"))
    assert gate.intervals.start == instant(f"2024-06-01T{period_start}Z")
    assert gate.at >= instant(f"2024-06-01T{now}Z")
