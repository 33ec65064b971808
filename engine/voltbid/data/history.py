"""Everything known about a site's market, and the view of it from an earlier instant."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date

import numpy as np

from voltbid.arrays import Floats, Ints
from voltbid.data.series import Series
from voltbid.errors import InputError
from voltbid.market.clock import ONE_DAY, MarketClock, days_between

_END_OF_TIME = 2**62
# How much further back `recent_days` looks, to pass over days with long gaps.
_SPARE_DAYS = 14


class History:
    """Named series, each cut off at what had been published by the instant ``at``.

    The names are ``day_ahead``, ``real_time``, ``spread`` (real time minus day ahead),
    ``intraday:AUCTION``, ``reserve:PRODUCT``, ``deployment:PRODUCT``, ``feature:COLUMN``, and
    ``output:RESOURCE`` and ``output_forecast:RESOURCE`` for plants and loads.
    """

    __slots__ = ("_at", "_series", "clock")

    def __init__(
        self, clock: MarketClock, series: Mapping[str, Series], at: int = _END_OF_TIME
    ) -> None:
        self.clock = clock
        self._series = series
        self._at = at

    @property
    def at(self) -> int:
        return self._at

    def as_of(self, instant: int) -> History:
        """The view from ``instant``. A view can go back in time, never forward."""
        return History(self.clock, self._series, min(instant, self._at))

    def __contains__(self, name: str) -> bool:
        return name in self._series

    def __getitem__(self, name: str) -> Series:
        if name not in self._series:
            raise InputError(
                f"The site has no series {name!r}, only {', '.join(self._series)}. "
                "Add its file to the site."
            )
        return self._series[name].as_of(self._at)

    def names(self, prefix: str = "") -> list[str]:
        return [name for name in self._series if name.startswith(prefix)]

    def by_day(self, name: str, first_day: date, last_day: date) -> Floats:
        """A row a day and a column for each of ``clock.slots``. NaN where unknown."""
        intervals = self.clock.day_ahead_intervals(first_day, last_day)
        starts: Ints = np.array(
            [self.clock.slot_starts(d) for d in days_between(first_day, last_day)]
        )
        return self[name].on(intervals).take((starts - intervals.start) // intervals.step_s)

    def recent_days(self, name: str, day: date, count: int) -> Floats:
        """The last ``count`` complete days before ``day``, as in ``by_day``, oldest first."""
        first_day = day - (count + _SPARE_DAYS) * ONE_DAY
        rows = self.by_day(name, first_day, day - ONE_DAY)
        complete: Floats = rows[~np.isnan(rows).any(axis=1)]
        if len(complete) < count:
            raise InputError(
                f"{self[name].origin}: too little history for {day}. {count} complete days are "
                f"needed since {first_day}, and {len(complete)} had been published by its gate. "
                "Add data for those days, or choose another day."
            )
        return complete[-count:]
