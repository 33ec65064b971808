"""Everything known about a site's market, and the view of it from an earlier instant."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from datetime import date

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.outages import Notice, availability
from voltbid.data.series import Series
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, Intervals
from voltbid.market.clock import ONE_DAY, MarketClock, days_between, slot_starts_between
from voltbid.physics.availability import Availability
from voltbid.site.plant import Renewable
from voltbid.site.storage import Storage

DISPATCH = "dispatch"
REAL_TIME_RESERVE = "real_time_reserve:"

_END_OF_TIME = 2**62
# How much further back `recent_days` looks, to pass over days with long gaps.
_SPARE_DAYS = 14
# How many days before its latest a feature may stand in from, to pass over weekends and gaps.
_STAND_IN_DAYS = 7


def has_same_data(one: History, other: History) -> bool:
    """Whether they are views of the very same series. Data that has been read again is other."""
    return one._series is other._series


class History:
    """Named series, each cut off at what had been published by the instant ``at``.

    The names are ``day_ahead``, ``real_time``, ``spread`` (real time minus day ahead),
    ``intraday:AUCTION``, ``reserve:PRODUCT``, ``real_time_reserve:PRODUCT``,
    ``deployment:PRODUCT``, ``feature:COLUMN``, and ``output:RESOURCE`` and
    ``output_forecast:RESOURCE`` for plants and loads. ``dispatch`` is the price of each dispatch
    run, where a real-time interval has several. Fees, auxiliary load and availability from files
    are series too. Without a day-ahead auction, there is no ``day_ahead`` and no ``spread``.
    Outages are hidden until they are announced, and a revised feature has its value as of ``at``.
    """

    __slots__ = ("_at", "_notices", "_series", "_views", "clock")

    def __init__(
        self,
        clock: MarketClock,
        series: Mapping[str, Series],
        at: int = _END_OF_TIME,
        notices: tuple[Notice, ...] = (),
    ) -> None:
        self.clock = clock
        """The market's clock."""
        self._series = series
        self._at = at
        self._notices = notices
        self._views: dict[str, Series] = {}

    @property
    def at(self) -> int:
        """The instant from which this view looks, in UTC seconds."""
        return self._at

    def as_of(self, instant: int) -> History:
        """The view from ``instant``, in UTC seconds.

        A view can go back in time, but never forward.
        """
        return History(self.clock, self._series, min(instant, self._at), self._notices)

    @property
    def outages(self) -> tuple[Notice, ...]:
        """The outages that have been announced so far."""
        return self._notices and tuple(each for each in self._notices if each.known_at <= self._at)

    def with_outages(self, notices: Iterable[Notice]) -> History:
        """The same series with other outages, for sites that share their data."""
        return History(self.clock, self._series, self._at, tuple(notices))

    def availability(self, resource: Storage | Renewable, intervals: Intervals) -> Availability:
        """What the known outages and derates leave of a storage or plant in each interval.

        Where none touches the intervals, the result is the nameplate, as plain numbers.
        """
        return availability(resource, intervals, self._notices, self._series, self._at)

    def __contains__(self, name: str) -> bool:
        return name in self._series

    def __getitem__(self, name: str) -> Series:
        if (view := self._views.get(name)) is None:
            if name not in self._series:
                raise InputError(
                    f"The site has no series {name!r}, only {', '.join(self._series)}. "
                    "Add its file to the site."
                )
            view = self._views[name] = self._series[name].as_of(self._at)
        return view

    def names(self, prefix: str | tuple[str, ...] = "") -> list[str]:
        """The names of the series that start with ``prefix``, or with any of several."""
        return [name for name in self._series if name.startswith(prefix)]

    @property
    def first_prices(self) -> str:
        """The energy prices that come out first: ``day_ahead``, or else ``real_time``."""
        return "day_ahead" if "day_ahead" in self._series else "real_time"

    @property
    def day_ahead_end(self) -> int:
        """Where the published day-ahead prices end, in UTC seconds, or 0 if there are none."""
        if (series := self._series.get("day_ahead")) is None:
            return 0
        return series.start + int(series.known_at.searchsorted(self._at, "right")) * series.step_s

    def by_day(self, name: str, first_day: date, last_day: date) -> Floats:
        """A series as a table, with a row for each day and a column for each of ``clock.slots``.

        A value that is not known is NaN.

        Args:
            name: The name of the series.
            first_day: The first local market day.
            last_day: The last local market day, inclusive.
        """
        intervals = self.clock.day_ahead_intervals(first_day, last_day)
        starts = slot_starts_between(self.clock, first_day, last_day)
        return self[name].on(intervals).take((starts - intervals.start) // intervals.step_s)

    def at_gates(self, name: str, first_day: date, last_day: date) -> Floats:
        """Like ``by_day``, but each day as it was known at its own day-ahead gate.

        Where that gate knew no value for a slot, the latest that it knew for the same time of day
        stands in, or else NaN. A gate that is still to come knows what this view does.

        Args:
            name: The name of the series.
            first_day: The first local market day.
            last_day: The last local market day, inclusive.
        """
        series, clock = self[name], self.clock
        gates = np.array([clock.day_ahead_gate(d).at for d in days_between(first_day, last_day)])
        slot_s = DAY_S // clock.slots_per_day
        parts_s = np.arange(0, slot_s, math.gcd(slot_s, series.step_s))
        starts = slot_starts_between(clock, first_day, last_day)
        ends = series.start + series.known_at.searchsorted(gates, "right") * series.step_s
        days_late = np.maximum(-((ends[:, None] - starts - slot_s) // DAY_S), 0)
        table = np.full(starts.shape, np.nan)
        for days_back in range(_STAND_IN_DAYS + 1):
            rows, slots = missing = np.nonzero(np.isnan(table))
            if not rows.size:
                break
            times = starts[missing] - (days_late[missing] + days_back) * DAY_S
            parts = series.known_then(times[:, None] + parts_s, gates[rows, None])
            table[rows, slots] = parts.mean(axis=1)
        return table

    def recent_days(self, name: str, day: date, count: int) -> Floats:
        """The last complete days of a series, oldest first, laid out as in ``by_day``.

        Args:
            name: The name of the series.
            day: The days end before this one.
            count: How many days are needed. If fewer are known, it raises ``InputError``.
        """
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
