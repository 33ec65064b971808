"""When each row of a table starts and ends, in UTC."""

from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from voltbid.arrays import Flags, Ints
from voltbid.data.readers.layout import Layout, TableOptions
from voltbid.data.readers.lengths import spans
from voltbid.data.readers.trace import Stamping
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S
from voltbid.tables.column import Column, matches
from voltbid.tables.stamps import Stamps, read_clocks, read_stamps
from voltbid.tables.table import Table
from voltbid.tables.zones import SKIPPED, both_instants, refuse_skipped, to_utc, zone_in_header

_QUARTER_S = 900
_RANGE = r"(?P<start>.*\d.*?)(?: +[-\x{2013}] +| to | bis )(?P<end>.*\d.*)"
_CLOCK_RANGE = r"(?P<start>[\d:]+)[^\d:]*[-\x{2013}][^\d:]*(?P<end>[\d:]+)"
_FLAGS = {"y": True, "yes": True, "true": True, "1": True}
_FLAGS |= {"n": False, "no": False, "false": False, "0": False, "": False}


class Timing(NamedTuple):
    real: Flags
    """False for an empty row in the hour that clocks skip."""
    starts: Ints
    ends: Ints
    zone: str
    stamping: Stamping | None


def row_times(table: Table, layout: Layout, options: TableOptions, empty: Flags) -> Timing:
    column = table.column(_found(table, layout.time))
    stamps, end_stamps = _wall_times(table, column, layout, options)
    zone = zone_in_header(column.name) or layout.zone or options.timezone
    is_local = bool(np.isnan(stamps.offset_s).any())
    if is_local and options.timezone not in (None, zone):
        table.warnings.append(f"{table.place} keeps time in {zone}, so timezone is not used.")
    at_end = end_stamps is None and layout.stamps == "end"
    repeated = _flags(table.column(name)) if (name := table.find(*layout.repeated)) else None
    if at_end and layout.clock and not layout.quarter:
        stamps = _past_midnight(stamps)
    # Ends are often written on the clock that their interval started on.
    before = int(at_end and (repeated is not None or _on_starting_clock(stamps, zone)))
    shifted = Stamps(stamps.wall_s - before, stamps.offset_s)
    instants = to_utc(column, shifted, zone, table.warnings.append, repeated)
    real = instants != SKIPPED
    refuse_skipped(column, ~real & ~empty, zone)
    instants = instants + before
    stamping = None
    if end_stamps is not None:
        lengths = _lengths(stamps, instants, end_stamps, zone)
        column.check(real & (lengths <= 0), "Correct its end.", "does not end after it starts")
        starts, ends = instants[real], (instants + lengths)[real]
    else:
        minutes = options.minutes or layout.minutes
        stamping = Stamping(at_end, minutes * MINUTE_S if minutes else None)
        starts, ends = spans(instants[real], *stamping)
        if at_end:
            cure = "Set minutes in the file's data entry (--minutes)."
            column.where(real).check(starts == ends, cure, "ends an interval of unknown length")
    shown = zone if is_local else zone_in_header(column.name)
    return Timing(real, starts, ends, shown or "as each time gives it", stamping)


def _wall_times(
    table: Table, column: Column, layout: Layout, options: TableOptions
) -> tuple[Stamps, Stamps | None]:
    """Each row's stamp as it is written, and its end if the table has one."""
    end_name = table.find(*layout.end)
    end = table.column(end_name) if end_name else None
    if not layout.clock:
        start, end = _halves(column, _RANGE) or (column, end)
        stamps = read_stamps(start, options.day_first, layout.day_first)
        return stamps, None if end is None else _ends(end, stamps, layout, options)
    days = read_stamps(column, options.day_first, layout.day_first)
    clock = table.column(_found(table, layout.clock))
    clock.check(matches(clock.text, ""), "Write a time of day from 00:00 to 24:00.")
    clock, end = _halves(clock, _CLOCK_RANGE) or (clock, end)
    clocks = read_clocks(clock, clock.text)
    wall_s = days.wall_s // DAY_S * DAY_S + clocks.wall_s
    if layout.quarter:
        quarters = table.numbers(name := _found(table, layout.quarter))
        table.column(name).check(~np.isin(quarters, (1, 2, 3, 4)), "Write 1, 2, 3 or 4.")
        wall_s += quarters.astype(np.int64) * _QUARTER_S - HOUR_S
    stamps = Stamps(wall_s, clocks.offset_s)
    return stamps, None if end is None else _ends(end, stamps, layout, options)


def _ends(end: Column, starts: Stamps, layout: Layout, options: TableOptions) -> Stamps:
    if not matches(end.where(np.arange(1)).text, r"\d\d?(:\d\d.*)?").all():
        return read_stamps(end, options.day_first, layout.day_first)
    clocks = read_clocks(end, end.text)
    wall_s = starts.wall_s // DAY_S * DAY_S + clocks.wall_s
    is_next_day = wall_s < starts.wall_s - HOUR_S
    return Stamps(wall_s + DAY_S * is_next_day, clocks.offset_s)


def _halves(column: Column, pattern: str) -> tuple[Column, Column] | None:
    """The two sides of a column of ranges."""
    if not matches(column.where(np.arange(1)).text, pattern).all():
        return None
    text = column.text
    sides = pc.split_pattern(text, " - ", max_splits=1)
    if pc.min(pc.list_value_length(sides)).as_py() == 2:
        start, end = (pc.utf8_trim_whitespace(pc.list_element(sides, i)) for i in (0, 1))
    else:
        parts = pc.extract_regex(text, f"^{pattern}$")
        column.check(np.asarray(parts.is_null()), "Write a start and an end, as in the first row.")
        start, end = parts.field("start"), parts.field("end")
    return column.holding(start), column.holding(end)


def _lengths(stamps: Stamps, starts: Ints, ends: Stamps, zone: str | None) -> Ints:
    """Across a clock change, an end may be written on either clock. The shortest reading holds."""
    never = np.iinfo(np.int64).max
    is_local = np.isnan(ends.offset_s)
    candidates = [np.where(is_local, ends.wall_s - stamps.wall_s, 0)]
    for instants in both_instants(ends, zone):
        known = (instants != SKIPPED) & (~is_local | bool(zone))
        candidates.append(np.where(known, instants - starts, 0))
    shortest = np.min([np.where(each > 0, each, never) for each in candidates], axis=0)
    lengths: Ints = np.where(shortest == never, 0, shortest)
    # At a clock change, SMARD writes an end on the day before.
    for row in np.flatnonzero(lengths <= 0)[:200]:
        around = Stamps(stamps.wall_s[row] + np.array([-1, 1]) * 2 * HOUR_S, np.full(2, np.nan))
        if np.ptp(both_instants(around, zone)[0]) != 4 * HOUR_S:
            lengths[row] = lengths[row - 1]
    # Some write an interval's last second or minute as its end: 00:00 to 00:59.
    for last in (1, MINUTE_S):
        if ((lengths[lengths > 0] + last) % (5 * MINUTE_S) == 0).all():
            return np.where(lengths > 0, lengths + last, 0)
    return lengths


def _on_starting_clock(ends: Stamps, zone: str | None) -> bool:
    """Whether 02:00 ends an interval in spring, or ends two in autumn."""
    early, late = both_instants(ends, zone)
    just_before = both_instants(Stamps(ends.wall_s - 1, ends.offset_s), zone)
    closing = ends.wall_s[(early == late) & (just_before[0] != just_before[1])]
    skipped = (early == SKIPPED) & (just_before[0] != SKIPPED)
    return bool(skipped.any()) or len(np.unique(closing)) < len(closing)


def _past_midnight(ends: Stamps) -> Stamps:
    """An end of 00:00 that follows the later hours of its own date closes that date."""
    step_s = np.diff(ends.wall_s, prepend=ends.wall_s[0])
    wraps = (ends.wall_s % DAY_S == 0) & (step_s > -DAY_S) & (step_s <= HOUR_S - DAY_S)
    return Stamps(ends.wall_s + DAY_S * wraps, ends.offset_s)


def _flags(column: Column) -> Flags:
    texts, row_text = column.labels()
    words = [text.casefold().rstrip(".") for text in texts]
    column.check(np.array([word not in _FLAGS for word in words])[row_text], "Write Y or N.")
    return np.array([_FLAGS[word] for word in words], dtype=bool)[row_text]


def _found(table: Table, names: tuple[str, ...]) -> str:
    return table.find(*names) or names[0]
