"""Days whose hours or periods are numbered, which publishers do differently when clocks change."""

import numpy as np
import pyarrow.compute as pc

from voltbid.arrays import Flags, Ints
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S
from voltbid.tables.column import Column, matches
from voltbid.tables.numbers import read_numbers
from voltbid.tables.stamps import Stamps
from voltbid.tables.zones import SKIPPED, both_instants, refuse_skipped, to_utc


def period_starts(
    dates: Column, days: Stamps, periods: Column, minutes: int, zone: str | None
) -> Ints:
    """Period 1 starts at local midnight, and the rest follow on through any clock change."""
    first, end = (
        to_utc(
            dates,
            Stamps((days.wall_s // DAY_S + later) * DAY_S, np.full(len(days.wall_s), np.nan)),
            zone,
            lambda _: None,
            np.zeros(len(days.wall_s), dtype=bool),
        )
        for later in (0, 1)
    )
    refuse_skipped(dates, (first == SKIPPED) | (end == SKIPPED), zone)
    numbers, step_s = read_numbers(periods, None, "."), minutes * MINUTE_S
    is_period = (
        (numbers >= 1) & (numbers <= (end - first) // step_s) & (np.floor(numbers) == numbers)
    )
    cure = "Number them from 1 at midnight, and check the date and the time zone."
    periods.check(~is_period, cure, f"is not one of that day's {minutes}-minute periods")
    starts: Ints = first + (numbers.astype(np.int64) - 1) * step_s
    return starts


def without_marks(clock: Column) -> tuple[Column, Flags | None]:
    """The hours, and which are marked as the repeated one, as ``02X`` and ``02*`` are."""
    clock.check(
        matches(clock.text, r"(?i:he? ?)?25(:00)?"),
        "Publishers place it differently: last in a day counted on, or as the repeated hour. "
        "Give that day's times with their UTC offsets.",
        "is the extra hour of the autumn clock change",
    )
    marked = matches(clock.text, r"\d\d?(:00)? ?[Xx*]")
    if not marked.any():
        return clock, None
    return clock.holding(pc.ascii_rtrim(clock.text, " Xx*")), marked


def spring_hours(ends: Stamps, zone: str | None) -> tuple[Flags, Flags]:
    """The rows that end as the clock lands after its jump, and those that end as it takes off.

    Both name one hour: the second of the short day ends at 02:00 or at 03:00.
    """
    now, just_before = (
        both_instants(Stamps(ends.wall_s - back, ends.offset_s), zone)[0] for back in (0, 1)
    )
    landing = (just_before == SKIPPED) & (now != SKIPPED)
    return landing, np.isin(ends.wall_s + HOUR_S, ends.wall_s[landing])
