"""The American markets for which Voltbid has the rules, but writes only its own file formats."""

from collections.abc import Mapping
from typing import Any, ClassVar

from voltbid import Market

# Eleven points make at most ten segments, whether they are read as slopes or as steps.
_SHARED = {
    "real_time_minutes": 5,
    "real_time_delay_minutes": 5,
    "curve_points": 11,
    "price_cap": 1000,
    "mw_decimals": 1,
}


class Nyiso(Market):
    """New York: hourly real-time bids, due 75 minutes ahead and settled every five minutes."""

    defaults: ClassVar[Mapping[str, Any]] = _SHARED | {
        "timezone": "America/New_York",
        "day_ahead_gate": "05:00",
        "day_ahead_results": "11:00",
        "real_time_gate_minutes": 75,
        "price_floor": -1000,
    }


class Caiso(Market):
    """California: hourly real-time bids, due 75 minutes ahead and settled every 15 minutes."""

    defaults: ClassVar[Mapping[str, Any]] = _SHARED | {
        "timezone": "America/Los_Angeles",
        "day_ahead_gate": "10:00",
        "day_ahead_results": "13:00",
        "real_time_minutes": 15,
        "real_time_gate_minutes": 75,
        "price_floor": -150,
    }


class Pjm(Market):
    """The Mid-Atlantic: hourly real-time bids, due 65 minutes ahead."""

    defaults: ClassVar[Mapping[str, Any]] = _SHARED | {
        "timezone": "America/New_York",
        "day_ahead_gate": "11:00",
        "day_ahead_results": "13:30",
        "real_time_gate_minutes": 65,
    }


class Miso(Market):
    """The Midcontinent: days of 24 hours in EST all year, with gates on Eastern time."""

    defaults: ClassVar[Mapping[str, Any]] = _SHARED | {
        "timezone": "Etc/GMT+5",
        "gate_timezone": "America/New_York",
        "day_ahead_gate": "10:30",
        "day_ahead_results": "13:30",
        "real_time_gate_minutes": 30,
        "price_floor": -500,
    }
