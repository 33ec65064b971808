"""When a site's jobs are due, from its market's own clock."""

import heapq
import math
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime
from functools import partial
from itertools import count
from typing import NamedTuple

from apscheduler.triggers.base import BaseTrigger

from voltbid.market.clock import ONE_DAY, Gate, MarketClock
from voltbid.market.stages import REAL_TIME
from voltbid.site.model import DaemonSettings

POLL_S = 10


class Period(NamedTuple):
    first_day: date
    last_day: date


class Trigger(BaseTrigger):  # type: ignore[misc]
    """Fires at UTC instants, which no clock change can skip or double, and at every poll."""

    def __init__(self, instants: Callable[[float], Iterator[int]], poll_s: float | None) -> None:
        self._instants = instants
        self._poll_s = poll_s

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime | None:
        after = (previous or now).timestamp()
        due: float = next((at for at in self._instants(after) if at > after), math.inf)
        if self._poll_s:
            due = min(due, (after // self._poll_s + 1) * self._poll_s)
        return None if due == math.inf else datetime.fromtimestamp(due, UTC)


class Timetable:
    """In a replay, cycles take no simulated time: they need no margin, and nothing is polled."""

    def __init__(self, clock: MarketClock, settings: DaemonSettings, replay: Period | None) -> None:
        self._clock = clock
        self.replay = replay
        self._poll_s = None if replay else POLL_S
        self._settings = settings

    def starts_at(self, gate: Gate) -> int:
        """An auction's cycle waits for the results of any other that come before its gate."""
        clock, settings = self._clock, self._settings
        if self.replay:
            return gate.at
        if gate.is_real_time:
            return gate.at - settings.real_time_margin_s
        results = (clock.results_time(gate.day, name) + POLL_S for name in clock.auctions)
        in_time = (at for at in results if at <= gate.at - settings.real_time_margin_s)
        return max([gate.at - settings.day_ahead_margin_s, *in_time])

    def gates(self, stage: str, from_period: int) -> Iterator[Gate]:
        """In order, the gates whose period starts at ``from_period`` or later."""
        clock = self._clock
        for day in self._days(clock.day_of(from_period)):
            if stage == REAL_TIME:
                yield from self._real_time_gates(day, from_period)
            elif (gate := clock.auction_gate(stage, day)).intervals.start >= from_period:
                yield gate

    def cycle_trigger(self, stage: str) -> Trigger:
        return Trigger(lambda at: map(self.starts_at, self.gates(stage, int(at))), self._poll_s)

    def poll_trigger(self) -> Trigger:
        return Trigger(lambda at: iter(()), self._poll_s)

    def books_trigger(self) -> Trigger:
        """At each day's results and end, and at its first gate, where longer replays start."""
        clock = self._clock

        def instants(after: float) -> Iterator[int]:
            today = clock.day_of(int(after))
            return heapq.merge(
                *(
                    map(partial(clock.results_time, auction=name), self._days(today))
                    for name in clock.auctions
                ),
                (clock.day_start(day + ONE_DAY) for day in self._days(today)),
                (clock.first_gate(day + ONE_DAY).at for day in self._days(today - ONE_DAY)),
            )

        return Trigger(instants, self._poll_s)

    def _real_time_gates(self, day: date, from_period: int) -> Iterator[Gate]:
        """Without building the day's earlier gates, since this is asked at every poll."""
        first = next(self._clock.real_time_gates(day))
        start, period_s = first.intervals.start, first.intervals.end - first.intervals.start
        past = max(math.ceil((from_period - start) / period_s), 0)
        for offset_s in range(0, self._clock.day_start(day + ONE_DAY) - start, period_s)[past:]:
            yield self._clock.next_real_time_gate(first.at + offset_s)

    def _days(self, first_day: date) -> Iterator[date]:
        if self.replay:
            first_day = max(first_day, self.replay.first_day)
        for day in (first_day + n * ONE_DAY for n in count()):
            if self.replay and day > self.replay.last_day:
                return
            yield day
