"""Instants and runs of equal intervals. Inside Voltbid an instant is whole UTC seconds."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NoReturn

import numpy as np

from voltbid.arrays import Ints

MINUTE_S = 60
HOUR_S = 3600
DAY_S = 86400


def format_utc(instant: int) -> str:
    """``instant``, in UTC seconds, as every Voltbid file spells it: ``2024-01-01T06:00:00Z``."""
    return datetime.fromtimestamp(instant, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True, slots=True, order=True)
class Intervals:
    """Consecutive intervals of ``step_s`` seconds, from ``start`` up to ``end``."""

    start: int
    """When the first interval starts, in UTC seconds."""
    end: int
    """When the last interval ends, in UTC seconds."""
    step_s: int
    """The length of each interval, in seconds."""

    @property
    def size(self) -> int:
        """The number of intervals."""
        return (self.end - self.start) // self.step_s

    @property
    def step_hours(self) -> float:
        """The length of each interval, in hours. Multiply MW by it to get MWh."""
        return self.step_s / HOUR_S

    @property
    def starts(self) -> Ints:
        """When each interval starts, in UTC seconds."""
        return np.arange(self.start, self.end, self.step_s, dtype=np.int64)

    @property
    def bounds(self) -> tuple[int, int]:
        """The start and the end."""
        return self.start, self.end

    def position_of(self, instant: int) -> int:
        """Which interval holds ``instant``, counting from 0."""
        return (instant - self.start) // self.step_s

    def span(self, start: int, end: int) -> slice:
        """The positions of the intervals that the time from ``start`` to ``end`` touches."""
        first, beyond = (start - self.start) // self.step_s, -((self.start - end) // self.step_s)
        return slice(first if first > 0 else 0, beyond if beyond > 0 else 0)

    def with_step(self, step_s: int) -> Intervals:
        """The same stretch of time, cut into intervals of ``step_s`` seconds."""
        return Intervals(self.start, self.end, step_s)

    def _not_a_list(self) -> NoReturn:
        raise TypeError(
            "context.intervals has a start, an end and a step_s, and is not a list. Use "
            "context.intervals.size for their number, and context.intervals.starts to loop."
        )

    __iter__ = __len__ = _not_a_list

    def __bool__(self) -> bool:
        return True
