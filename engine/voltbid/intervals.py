"""Instants and runs of equal intervals. Inside Voltbid an instant is whole UTC seconds."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from voltbid.arrays import Ints

MINUTE_S = 60
HOUR_S = 3600
DAY_S = 86400


def format_utc(instant: int) -> str:
    """An instant as every Voltbid file spells it: ``2024-01-01T06:00:00Z``."""
    return datetime.fromtimestamp(instant, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Intervals(NamedTuple):
    """Consecutive intervals of ``step_s`` seconds, from ``start`` up to ``end``."""

    start: int
    end: int
    step_s: int

    @property
    def size(self) -> int:
        return (self.end - self.start) // self.step_s

    @property
    def step_hours(self) -> float:
        return self.step_s / HOUR_S

    @property
    def starts(self) -> Ints:
        return np.arange(self.start, self.end, self.step_s, dtype=np.int64)

    def position_of(self, instant: int) -> int:
        """Which interval holds ``instant``, counting from 0."""
        return (instant - self.start) // self.step_s

    def span(self, start: int, end: int) -> slice:
        """The positions of the intervals that the time from ``start`` to ``end`` touches."""
        return slice(max(self.position_of(start), 0), max(self.position_of(end - 1) + 1, 0))

    def with_step(self, step_s: int) -> Intervals:
        return Intervals(self.start, self.end, step_s)
