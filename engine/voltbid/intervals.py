"""Instants and runs of equal intervals. Inside Voltbid an instant is whole UTC seconds."""

from __future__ import annotations

import opcode
import sys
import warnings
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from voltbid.arrays import Ints

MINUTE_S = 60
HOUR_S = 3600
DAY_S = 86400
_UNPACKING = {"UNPACK_SEQUENCE", "UNPACK_EX", "CALL_FUNCTION_EX", "LIST_EXTEND"}
_NO_SEQUENCE = (
    "context.intervals is (start, end, step_s), not a list of intervals. Use "
    "context.intervals.size for their number, and context.intervals.starts to loop over them."
)


def format_utc(instant: int) -> str:
    """``instant``, in UTC seconds, as every Voltbid file spells it: ``2024-01-01T06:00:00Z``."""
    return datetime.fromtimestamp(instant, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Intervals(NamedTuple):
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

    def position_of(self, instant: int) -> int:
        """Which interval holds ``instant``, counting from 0."""
        return (instant - self.start) // self.step_s

    def span(self, start: int, end: int) -> slice:
        """The positions of the intervals that the time from ``start`` to ``end`` touches."""
        return slice(max(self.position_of(start), 0), max(self.position_of(end - 1) + 1, 0))

    def with_step(self, step_s: int) -> Intervals:
        """The same stretch of time, cut into intervals of ``step_s`` seconds."""
        return Intervals(self.start, self.end, step_s)


class GuardedIntervals(Intervals):
    """``context.intervals``. It unpacks like any ``Intervals``, but is never taken for a list."""

    __slots__ = ()

    def __len__(self) -> int:
        raise TypeError(_NO_SEQUENCE)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[int]:
        # Unpacking and looping both come here, and only the caller's instruction tells them apart.
        # It is read when the first item is asked for, so a loop over zip(...) shows as a loop.
        caller = sys._getframe(1)
        instruction = opcode.opname[caller.f_code.co_code[caller.f_lasti]]
        if instruction == "FOR_ITER":
            raise TypeError(_NO_SEQUENCE)
        if instruction not in _UNPACKING:  # Such as list(...), which may mean either.
            warnings.warn(_NO_SEQUENCE, stacklevel=2)
        yield from self[:]

    def __reduce__(self) -> tuple[Any, ...]:
        return Intervals, self[:]

    def __repr__(self) -> str:
        return repr(Intervals(*self))

    def _replace(self, **changes: int) -> Intervals:  # type: ignore[override]
        return Intervals(*self)._replace(**changes)

    def _asdict(self) -> dict[str, int]:
        return Intervals(*self)._asdict()
