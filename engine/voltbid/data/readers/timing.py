"""When each row of a table starts and ends, in UTC."""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from voltbid.arrays import Flags, Ints
from voltbid.data.readers.joining import spans
from voltbid.data.readers.layout import Layout, TableOptions
from voltbid.data.readers.reading import Stamping
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S
from voltbid.tables.column import Column, matches, read_numbers
from voltbid.tables.findings import report_finding
from voltbid.tables.table import Table
from voltbid.tables.text import how_to_set, name_words, printable
from voltbid.tables.times import (
    SKIPPED,
    Stamps,
    both_instants,
    other_clock_in,
    read_clocks,
    read_stamps,
    refuse_skipped,
    to_utc,
    zone_in_header,
)

PUBLISHED = tuple(
    name + zone
    for name in ("published_at", "published", "publication_time", "publish_time", "issued_at")
    for zone in ("_utc", "")
)
"""The spellings of the column that says when each row was published."""
SET_YEAR = how_to_set("year", "2025, or the year to place it in,")
_HEAD_ROWS = 5
_DATE_ALONE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{8}"
_QUARTER_S = 900
_RANGE = r"(?P<start>.*\d.*?)(?: +[-\x{2013}] +| to | bis )(?P<end>.*\d.*)"
_CLOCK_RANGE = r"(?P<start>[\d:]+)[^\d:]*[-\x{2013}][^\d:]*(?P<end>[\d:]+)"
# A title with a time of day in it says when the file was made.
_ABOUT_THE_CLOCK = re.compile(r"(?!.*[ T]\d\d?:\d\d).*((?<!real.)time|zeit)", re.IGNORECASE)
_FLAGS = {"y": True, "yes": True, "true": True, "1": True}
_FLAGS |= {"n": False, "no": False, "false": False, "0": False, "": False}


class Timing(NamedTuple):
    real: Flags
    """False for an empty row in the hour that clocks skip."""
    starts: Ints
    ends: Ints
    zone: str
    stamping: Stamping | None = None
    may_be_second_pass: bool = False


def row_times(table: Table, layout: Layout, options: TableOptions, empty: Flags) -> Timing:
    column = table.column(_found(table, layout.time))
    zone = zone_in_header(column.name) or layout.zone or options.timezone
    minutes = options.minutes or layout.minutes
    if layout.period and minutes:
        _question_zone(table, layout, options, zone)
        days = _stamps(column, layout, options)
        periods = table.column(_found(table, layout.period))
        starts = period_starts(column, days, periods, minutes, zone)
        return Timing(np.ones(len(starts), bool), starts, starts + minutes * MINUTE_S, zone or "")
    stamps, end_stamps, repeated = _wall_times(table, column, layout, options)
    if is_local := bool(np.isnan(stamps.offset_s).any()):
        _question_zone(table, layout, options, zone)
    shown = (zone if is_local else zone_in_header(column.name)) or "as each time gives it"
    at_end = end_stamps is None and layout.stamps == "end"
    made_up = np.zeros(len(table), dtype=bool)
    if at_end and layout.clock and not layout.quarter:
        stamps = _past_midnight(stamps)
        if layout.pads_short_day or (repeated is not None and not layout.repeated):
            stamps, made_up = _one_spring_hour(table, stamps, zone, layout.pads_short_day)
    # Ends are often written on the clock that their interval started on.
    before = int(at_end and (repeated is not None or _on_starting_clock(stamps, zone)))
    shifted = Stamps(stamps.wall_s - before, stamps.offset_s)
    instants = to_utc(column, shifted, zone, table.warnings.append, repeated)
    if not at_end and (skipped := instants == SKIPPED).any():
        instants[skipped] = _in_place_of_next_hour(stamps, skipped, zone)
    refuse_skipped(column, (instants == SKIPPED) & ~empty, zone)
    is_unsettled = repeated is None and np.ptp(stamps.wall_s) < HOUR_S
    may_be_second = bool(is_unsettled and (instants < both_instants(shifted, zone)[1]).all())
    real, instants = (instants != SKIPPED) & ~made_up, instants + before
    if end_stamps is not None:
        lengths = _lengths(stamps, instants, end_stamps, zone)
        column.check(real & (lengths <= 0), "Correct its end.", "does not end after it starts")
        starts = instants[real] - _late_start_s(stamps, end_stamps)
        return Timing(real, starts, starts + lengths[real], shown, None, may_be_second)
    if not minutes and real.any() and not np.ptp(instants[real]):
        minutes = layout.lone_minutes
    stamping = Stamping(at_end, minutes * MINUTE_S if minutes else None)
    starts, ends = spans(instants[real], *stamping)
    if at_end:
        cure = "Set minutes in the file's data entry (--minutes)."
        column.where(real).check(starts == ends, cure, "ends an interval of unknown length")
    return Timing(real, starts, ends, shown, stamping, may_be_second)


def with_stated_format(table: Table, options: TableOptions) -> Table:
    """The table with the columns that are written in ``time_format`` rewritten as ISO times."""
    stated = options.time_format
    if not stated or not len(table) or len(table.names) < 2:
        return table
    has_year = re.search("%[YyGcx]", stated)
    if not (has_year or options.year):
        raise InputError(f"{table.place}: time_format gives no year. {SET_YEAR}")
    year, year_code = ("", "") if has_year else (f"{options.year} ", "%Y ")

    def iso(text: str) -> str:
        try:
            # The entry's timezone applies later, as to any other time.
            return datetime.strptime(year + text, year_code + stated).isoformat()  # noqa: DTZ007
        except (ValueError, re.error):
            return ""

    head = table.where(np.arange(len(table)) < _HEAD_ROWS)
    names = [name for name in table.names if any(map(iso, head.texts(name)))]
    for name in names or [options.time_column or table.names[0]]:
        written = table.column(name)
        table = table.relabelled(written.name, (name,), iso)
        unread = matches(table.column(name).text, "") & ~matches(written.text, "")
        written.check(unread, "Correct it, or time_format.", f"is not written as {stated}")
    return table


def _stamps(column: Column, layout: Layout, options: TableOptions) -> Stamps:
    """The column's times, moved into the entry's ``year`` if it has one."""
    stamps = read_stamps(column, options.day_first, layout.day_first)
    if options.year is None:
        return stamps
    times = stamps.wall_s.astype("datetime64[s]")
    months = times.astype("datetime64[M]")
    moved_months = np.datetime64(f"{options.year}-01") + months.astype(np.int64) % 12
    moved = moved_months + (times - months)
    is_leap_day = moved.astype("datetime64[M]") != moved_months
    column.check(is_leap_day, "Remove that day's rows.", f"is not a day of {options.year}")
    return Stamps(moved.astype(np.int64), stamps.offset_s)


def _in_place_of_next_hour(starts: Stamps, skipped: Flags, zone: str | None) -> Ints:
    """Some meters call the hour after the spring jump 02:00, and then go on from 04:00."""
    later_s = starts.wall_s[skipped] + HOUR_S
    stands_in = ~np.isin(later_s, starts.wall_s) & np.isin(later_s + HOUR_S, starts.wall_s)
    instants = both_instants(Stamps(later_s, starts.offset_s[skipped]), zone)[0]
    return np.where(stands_in, instants, SKIPPED)


def publication_times(column: Column, zone: str | None, day_first: bool | None) -> Ints:
    """When each row was published, in UTC seconds. A local time that comes twice is the later.

    Args:
        column: The table's column of those times.
        zone: The clock of the times that give no offset.
        day_first: Whether 03/04/2024 is in April, if the column does not show it.
    """
    # Read as midnight, it would let the evening's value into the morning's bid.
    is_date = matches(column.text, _DATE_ALONE)
    column.check(is_date, "Add the time at which it was published.", "has no time of day")
    zone, later = zone_in_header(column.name) or zone, np.ones(len(is_date), dtype=bool)
    instants = to_utc(column, read_stamps(column, day_first, None), zone, lambda _: None, later)
    refuse_skipped(column, instants == SKIPPED, zone)
    return instants


def _question_zone(table: Table, layout: Layout, options: TableOptions, zone: str | None) -> None:
    """Say where the ``timezone`` that was set is not the clock that the file names."""
    if options.timezone is None or zone is None:
        return
    cure = "Correct timezone in the file's data entry (--timezone), or the header."
    if options.timezone == zone:
        texts = [*layout.time, *layout.clock, *_titles_about(table, layout)]
        if name := table.find("time zone", "tz", "zeitzone"):
            texts += table.column(name).labels()[0][:10]
        for text in () if layout.zone or zone_in_header(texts[0]) else texts:
            if clock := other_clock_in(text, zone):
                problem = f"{printable(text)!r} names {clock}, but its times are read in {zone}"
                report_finding("time-zone", table.place, problem, cure)
    elif layout.zone:
        table.warnings.append(f"{table.place} keeps time in {zone}, so timezone is not used.")
    elif options.timezone.upper() != zone:
        problem = f"its header says that it keeps time in {zone}, so timezone is not used"
        report_finding("time-zone", table.place, problem, cure)


def _titles_about(table: Table, layout: Layout) -> list[str]:
    """The titles that speak of a clock, but for those about a column of times that is not read."""
    used = table.find(*layout.time), table.find(*layout.clock)
    unused = [name for name in filter(_ABOUT_THE_CLOCK.match, table.names) if name not in used]
    return [
        title
        for title in filter(_ABOUT_THE_CLOCK.match, table.titles)
        if not any(f" {name_words(name)} " in f" {name_words(title)} " for name in unused)
    ]


def _one_spring_hour(
    table: Table, ends: Stamps, zone: str | None, may_pad: bool
) -> tuple[Stamps, Flags]:
    """With the short day's second hour ending at 02:00, and the rows that only pad that day."""
    landing, leaving = spring_hours(ends, zone)
    if leaving.any() and not may_pad:
        return ends, np.zeros_like(leaving)
    for line in table.lines[leaving][:1]:
        table.warnings.append(
            f"{table.place}, line {line}: clocks skip this hour, so its price is left out."
        )
    return Stamps(ends.wall_s - HOUR_S * landing, ends.offset_s), leaving


def _late_start_s(starts: Stamps, ends: Stamps) -> int:
    """Some write an interval's first second or minute as its start: 00:01 to 01:00."""
    past_s = np.unique(starts.wall_s % (5 * MINUTE_S)).tolist()
    is_late = past_s in ([1], [MINUTE_S]) and not (ends.wall_s % (5 * MINUTE_S)).any()
    return int(past_s[0]) if is_late else 0


def _wall_times(
    table: Table, column: Column, layout: Layout, options: TableOptions
) -> tuple[Stamps, Stamps | None, Flags | None]:
    """Each row's stamp as it is written, and any end and flag on the repeated hour."""
    end_name, flag_name = table.find(*layout.end), table.find(*layout.repeated)
    end = table.column(end_name) if end_name else None
    repeated = _flags(table.column(flag_name)) if flag_name else None
    if not layout.clock:
        start, end = _halves(column, _RANGE) or (column, end)
        stamps = _stamps(start, layout, options)
        return stamps, None if end is None else _ends(end, stamps, layout, options), repeated
    days = _stamps(column, layout, options)
    clock, marked = without_marks(table.column(_found(table, layout.clock)))
    clock.check(matches(clock.text, ""), "Write a time of day from 00:00 to 24:00.")
    clock, end = _halves(clock, _CLOCK_RANGE) or (clock, end)
    clocks = read_clocks(clock, clock.text)
    wall_s = days.wall_s // DAY_S * DAY_S + clocks.wall_s
    if layout.quarter:
        quarters = table.numbers(name := _found(table, layout.quarter))
        table.column(name).check(~np.isin(quarters, (1, 2, 3, 4)), "Write 1, 2, 3 or 4.")
        wall_s += quarters.astype(np.int64) * _QUARTER_S - HOUR_S
    stamps = Stamps(wall_s, clocks.offset_s)
    ends = None if end is None else _ends(end, stamps, layout, options)
    return stamps, ends, marked if repeated is None else repeated


def _ends(end: Column, starts: Stamps, layout: Layout, options: TableOptions) -> Stamps:
    if not matches(end.where(np.arange(1)).text, r"\d\d?(:\d\d.*)?").all():
        return _stamps(end, layout, options)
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
