"""A market's days, intervals and gates."""

import heapq
import math
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import pairwise, repeat, takewhile
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from voltbid.arrays import Ints
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, MINUTE_S, Intervals
from voltbid.market.rules import MarketRules
from voltbid.market.stages import (
    BANDS,
    DAY_AHEAD,
    ENERGY,
    REAL_TIME,
    minutes_into_day,
    offset_minutes,
)

if TYPE_CHECKING:
    import pandas as pd

ONE_DAY = timedelta(days=1)
_BLOCK_DAYS = 64


class Gate(NamedTuple):
    """One deadline: at the instant ``at``, bids are due for ``intervals`` of market day ``day``."""

    stage: str
    """The name of an auction, such as ``day-ahead``, or ``bands``, or ``real-time``."""
    at: int
    """When the bids are due, in UTC seconds."""
    day: date
    """The local market day of delivery."""
    intervals: Intervals
    """The intervals that the bids are for."""

    @property
    def is_real_time(self) -> bool:
        """Whether its curves dispatch the site, where an auction's win awards."""
        return self.stage == REAL_TIME


def days_between(first_day: date, last_day: date) -> list[date]:
    """Every day from ``first_day`` to ``last_day``, inclusive."""
    return list(map(date.fromordinal, range(first_day.toordinal(), last_day.toordinal() + 1)))


def as_day(day: date | str) -> date:
    """A day as a notebook may give it: a date, a timestamp, or text such as ``2024-06-30``."""
    if isinstance(day, date):
        return date(day.year, day.month, day.day)
    try:
        return date.fromisoformat(day)
    except ValueError:
        raise InputError(f"{day!r} is not a day. Write it as 2024-06-30.") from None


def check_order(first_day: date, last_day: date) -> None:
    if last_day < first_day:
        raise InputError(f"The period ends ({last_day}) before it starts ({first_day}). Swap them.")


class MarketClock:
    """Turns local market days, of 23, 24 or 25 hours, into instants.

    An instant is whole UTC seconds.

    Args:
        rules: The market's rules, which give its time zone, intervals and gates.
    """

    def __init__(self, rules: MarketRules) -> None:
        self.zone = ZoneInfo(rules.timezone)
        """The time zone of the market day."""
        self.day_ahead_step_s = rules.day_ahead_minutes * MINUTE_S
        """The length of a day-ahead interval, in seconds."""
        self.real_time_step_s = rules.real_time_minutes * MINUTE_S
        """The length of a real-time interval, in seconds."""
        self.slots_per_day = DAY_S // self.day_ahead_step_s
        """The number of day-ahead intervals in 24 hours."""
        self.auctions = {auction.name: auction for auction in rules.all_auctions}
        """The auctions by name, in the order in which they close."""
        self._daily = {DAY_AHEAD: rules.day_ahead} | self.auctions
        if rules.bands:
            timing = {"name": BANDS, "gate": rules.bands.gate, "minutes_before": {}}
            self._daily[BANDS] = rules.day_ahead.model_copy(update=timing)
        self.stages = (*[BANDS] * bool(rules.bands), *self.auctions, REAL_TIME)
        """``bands`` where the market has them, the names of the auctions, and ``real-time``."""
        self.award_step_s = (
            math.gcd(*map(self.auction_step_s, self.auctions)) or self.day_ahead_step_s
        )
        """The longest interval within which no award changes."""
        self.rules = rules
        self._offset = timedelta(minutes=offset_minutes(rules.day_starts))
        self._gate_zone = ZoneInfo(rules.gate_timezone or rules.timezone)
        self._period_s = rules.real_time_bid_minutes * MINUTE_S
        self._lead_s = rules.real_time_gate_minutes * MINUTE_S
        self._gates: dict[tuple[str, date], Gate] = {}
        self._last_day = 0, 0, date.min

    def local(self, instant: int) -> datetime:
        """``instant`` as a date and time on the market's clock."""
        return datetime.fromtimestamp(instant, self.zone)

    def day_of(self, instant: int) -> date:
        """The local market day that holds ``instant``."""
        start, end, day = self._last_day
        if not start <= instant < end:
            day = (self.local(instant) - self._offset).date()
            self._last_day = self.day_start(day), self.day_start(day + ONE_DAY), day
        return day

    def days_of(self, instants: "pd.Index[Any] | pd.Series[Any]") -> "pd.Index[Any]":
        """``day_of`` for pandas timestamps that have a time zone."""
        import pandas as pd

        local = pd.DatetimeIndex(instants).tz_convert(self.zone).tz_localize(None)
        days, places = np.unique((local - self._offset).to_numpy("M8[D]"), return_inverse=True)
        by_instant: pd.Index[Any] = pd.Index(days.astype(object)[places], name="day")
        return by_instant

    def day_start(self, day: date) -> int:
        """The instant at which the local market day ``day`` starts."""
        return _instant(day, self._offset, self.zone)

    def day_ahead_intervals(self, day: date, last_day: date | None = None) -> Intervals:
        """The day-ahead intervals of ``day``, or of all the days from it to ``last_day``."""
        end = self.day_start((last_day or day) + ONE_DAY)
        return Intervals(self.day_start(day), end, self.day_ahead_step_s)

    def real_time_intervals(self, day: date, last_day: date | None = None) -> Intervals:
        """The real-time intervals of ``day``, or of all the days from it to ``last_day``."""
        return self.day_ahead_intervals(day, last_day).with_step(self.real_time_step_s)

    def slots(self, day: date) -> Ints:
        """Each day-ahead interval's place on a 24-hour clock face, from the day's start.

        ``profile[clock.slots(day)]`` lays a daily profile onto a day of any length.
        """
        return _slots(self.day_ahead_intervals(day), self.zone)

    def slot_starts(self, day: date) -> Ints:
        """The reverse of ``slots``: an interval for each slot. A skipped hour takes the next."""
        return _slot_starts(self.day_ahead_intervals(day), self.zone)

    def award_intervals(self, day: date) -> Intervals:
        """The day in the shortest intervals that any auction sells."""
        return self.day_ahead_intervals(day).with_step(self.award_step_s)

    def auction_step_s(self, auction: str) -> int:
        """The length of an auction's intervals, in seconds."""
        return (self._daily[auction].minutes or 0) * MINUTE_S or self.day_ahead_step_s

    def auction_gate(self, auction: str, day: date) -> Gate:
        """The gate of the auction of this name, or of ``bands``, for the delivery day ``day``."""
        # Every real-time cycle asks for several.
        if (gate := self._gates.get((auction, day))) is None:
            rules, end = self._daily[auction], self.day_start(day + ONE_DAY)
            start = self._in_day(day, rules.delivery_from or self.rules.day_starts)
            at = self._before(day, rules.days_before, rules.gate)
            intervals = Intervals(start, end, self.auction_step_s(auction))
            gate = self._gates[auction, day] = Gate(auction, at, day, intervals)
        return gate

    def day_ahead_gate(self, day: date) -> Gate:
        """The day-ahead gate of the delivery day ``day``, at which that day is first forecast.

        A market without that auction has the same time for its forecasts, and takes no bids then.
        """
        return self.auction_gate(DAY_AHEAD, day)

    def gate_of(self, series: str, day: date) -> Gate:
        """The gate of the auction that sets the prices ``series``, or else the day-ahead gate."""
        for name, auction in self.auctions.items():
            if series in map(auction.price_series, auction.products):
                return self.auction_gate(name, day)
        return self.day_ahead_gate(day)

    def first_gate(self, day: date) -> Gate:
        """The earliest gate at which anything is sold for ``day``."""
        return next(self.gates(day, day))

    def periods(self, gate: Gate) -> list[tuple[int, int]]:
        """The start and end of each period that takes one curve: a block, or else a contract."""
        start, end, step_s = gate.intervals.start, gate.intervals.end, gate.intervals.step_s
        if end - start == step_s and gate.stage == REAL_TIME:
            return [(start, end)]
        if auction := self._daily.get(gate.stage):
            if auction.blocks:
                edges = {end, *(self._in_day(gate.day, at) for at in auction.blocks)}
                return list(pairwise(sorted(edges)))
            step_s = auction.contract_minutes(gate.day, self.rules.day_ahead_minutes) * MINUTE_S
        return list(pairwise(range(start, end + step_s, step_s)))

    def follows_energy(self, stage: str) -> bool:
        """Whether an earlier auction sells energy, so that this one can trade a position back."""
        earlier = takewhile(lambda auction: auction.name != stage, self.auctions.values())
        return stage in self.auctions and any(ENERGY in auction.products for auction in earlier)

    def results_time(self, day: date, auction: str = DAY_AHEAD) -> int:
        """When an auction's prices and awards for ``day`` are published."""
        rules = self._daily[auction]
        return self._before(day, rules.days_before, rules.results)

    def real_time_gates(self, day: date) -> Iterator[Gate]:
        """Every real-time gate for the delivery day ``day``, in order."""
        starts = range(self.day_start(day), self.day_start(day + ONE_DAY), self._period_s)
        return map(self._real_time_gate, repeat(day), starts)

    def next_real_time_gate(self, now: int) -> Gate:
        """The first real-time gate still open at ``now``."""
        earliest = now + self._lead_s
        anchor = self.day_start(self.day_of(earliest))
        step_s = self.real_time_step_s if self.rules.replace_current_period else self._period_s
        first_open = earliest + (anchor - earliest) % step_s
        period_start = first_open - (first_open - anchor) % self._period_s
        gate = self._real_time_gate(self.day_of(period_start), period_start)
        return gate._replace(at=first_open - self._lead_s)

    def gates(self, first_day: date, last_day: date) -> Iterator[Gate]:
        """Every gate of these delivery days, in the order in which they close."""
        days = days_between(first_day, last_day)
        real_time = (gate for day in days for gate in self.real_time_gates(day))
        ahead = (self.auction_gate(name, day) for day in days for name in self.stages[:-1])
        by_time = attrgetter("at")
        return heapq.merge(sorted(ahead, key=by_time), real_time, key=by_time)

    def _in_day(self, day: date, moment: time) -> int:
        later = timedelta(minutes=minutes_into_day(moment, self.rules.day_starts))
        return _instant(day, self._offset + later, self.zone)

    def _before(self, day: date, days: int, moment: time) -> int:
        earlier = timedelta(-days, moment.second, hours=moment.hour, minutes=moment.minute)
        return _instant(day, earlier, self._gate_zone)

    def _real_time_gate(self, day: date, start: int) -> Gate:
        step_s = math.gcd(self._period_s, self.award_step_s)
        period = Intervals(start, start + self._period_s, step_s)
        return Gate(REAL_TIME, start - self._lead_s, day, period)


def slot_starts_between(clock: MarketClock, first_day: date, last_day: date) -> Ints:
    """``slot_starts``, with a row for each of these days."""
    first, last = first_day.toordinal(), last_day.toordinal()
    blocks = range(first // _BLOCK_DAYS, last // _BLOCK_DAYS + 1)
    rows = np.concatenate([_slot_starts_in(block, clock) for block in blocks])
    return rows[first % _BLOCK_DAYS :][: last + 1 - first]


@lru_cache(maxsize=512)
def _slot_starts_in(block: int, clock: MarketClock) -> Ints:
    days = map(date.fromordinal, range(block * _BLOCK_DAYS, (block + 1) * _BLOCK_DAYS))
    return np.array([clock.slot_starts(day) for day in days])


@lru_cache(maxsize=32768)
def _instant(day: date, after_midnight: timedelta, zone: ZoneInfo) -> int:
    """``after_midnight`` is on the clock's face, whatever a clock change does."""
    return int((datetime.combine(day, time(), zone) + after_midnight).timestamp())


@lru_cache(maxsize=8192)
def _slots(day: Intervals, zone: ZoneInfo) -> Ints:
    slots = np.arange(day.size)
    if day.end - day.start != DAY_S:
        local = [datetime.fromtimestamp(start, zone).time() for start in day.starts.tolist()]
        slots[:] = [minutes_into_day(each, local[0]) * MINUTE_S // day.step_s for each in local]
    slots.flags.writeable = False
    return slots


@lru_cache(maxsize=8192)
def _slot_starts(day: Intervals, zone: ZoneInfo) -> Ints:
    furthest_slot = np.maximum.accumulate(_slots(day, zone))
    first = np.searchsorted(furthest_slot, np.arange(DAY_S // day.step_s))
    starts = day.starts[np.minimum(first, day.size - 1)]
    starts.flags.writeable = False
    return starts
