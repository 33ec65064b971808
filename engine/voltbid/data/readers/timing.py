"""When each row of a table starts and ends, in UTC."""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from voltbid.arrays import Flags, Ints
from voltbid.data.readers.layout import Layout, TableOptions
from voltbid.data.readers.lengths import spans
from voltbid.data.readers.reading import Stamping
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S
from voltbid.tables.column import Column, read_numbers
from voltbid.tables.findings import report_finding
from voltbid.tables.table import Table
from voltbid.tables.text import how_to_set, name_words, printable
from voltbid.tables.times import (
    SKIPPED,
    TIME_CURE,
    Stamps,
    both_instants,
    local,
    other_clock_in,
    read_clocks,
    read_stamps,
    read_times,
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
SET_FORMAT = how_to_set("time_format", '"%d%m%Y %Hh%M" or the like')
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
    column = _column(table, layout.time)
    zone = zone_in_header(column.name) or layout.zone or options.timezone
    minutes = options.minutes or layout.minutes
    if layout.period and minutes:
        _question_zone(table, layout, options, zone)
        days = _stamps(column, layout, options)
        starts = _period_starts(column, days, _column(table, layout.period), minutes, zone)
        return Timing(np.ones(len(starts), bool), starts, starts + minutes * MINUTE_S, zone or "")
    stamps, end_stamps, repeated = _wall_times(table, column, layout, options)
    if is_local := bool(np.isnan(stamps.offset_s).any()):
        _question_zone(table, layout, options, zone)
    shown = (zone if is_local else zone_in_header(column.name)) or "as each time gives it"
    at_end = end_stamps is None and layout.stamps == "end"
    made_up = np.zeros(len(table), dtype=bool)
    if at_end and layout.clock and not layout.quarter:
        # An end of 00:00 that follows the later hours of its own date closes that date.
        step_s = np.diff(stamps.wall_s, prepend=stamps.wall_s[0])
        wraps = (stamps.wall_s % DAY_S == 0) & (step_s > -DAY_S) & (step_s <= HOUR_S - DAY_S)
        stamps = stamps.moved(DAY_S * wraps)
        if layout.pads_short_day or (repeated is not None and not layout.repeated):
            stamps, made_up = _one_spring_hour(table, stamps, zone, layout.pads_short_day)
    # Ends are often written on the clock that their interval started on.
    before = int(at_end and (repeated is not None or _on_starting_clock(stamps, zone)))
    instants = to_utc(
        column, shifted := stamps.moved(-before), zone, repeated, table.warnings.append
    )
    if not at_end and (instants == SKIPPED).any():
        # Some meters call the hour after the spring jump 02:00, and then go on from 04:00.
        has_next, has_second = (np.isin(stamps.wall_s + n * HOUR_S, stamps.wall_s) for n in (1, 2))
        stands_in = (instants == SKIPPED) & ~has_next & has_second
        instants[stands_in] = both_instants(stamps.moved(HOUR_S), zone)[0][stands_in]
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
        unread = table.column(name).matches("") & ~written.matches("")
        written.check(unread, "Correct it, or time_format.", f"is not written as {stated}")
    return table


def _stamps(column: Column, layout: Layout, options: TableOptions) -> Stamps:
    """The column's times, moved into the entry's ``year`` if it has one."""
    try:
        stamps = read_stamps(column, options.day_first, layout.day_first)
    except InputError as error:
        if str(error).endswith(f"cannot be read. {TIME_CURE}") and not options.time_format:
            raise InputError(f"{error} If all its times are written so: {SET_FORMAT}") from None
        raise
    if options.year is None:
        return stamps
    times = stamps.wall_s.astype("datetime64[s]")
    months = times.astype("datetime64[M]")
    moved_months = np.datetime64(f"{options.year}-01") + months.astype(np.int64) % 12
    moved = moved_months + (times - months)
    is_leap_day = moved.astype("datetime64[M]") != moved_months
    column.check(is_leap_day, "Remove that day's rows.", f"is not a day of {options.year}")
    return Stamps(moved.astype(np.int64), stamps.offset_s)


def publication_times(column: Column, zone: str | None, day_first: bool | None) -> Ints:
    """When each row was published, in UTC seconds. A local time that comes twice is the later.

    Args:
        column: The table's column of those times.
        zone: The clock of the times that give no offset.
        day_first: Whether 03/04/2024 is in April, if the column does not show it.
    """
    # Read as midnight, it would let the evening's value into the morning's bid.
    is_date = column.matches(_DATE_ALONE)
    column.check(is_date, "Add the time at which it was published.", "has no time of day")
    return read_times(column, zone, day_first, ~is_date, lambda _: None)


def _question_zone(table: Table, layout: Layout, options: TableOptions, zone: str | None) -> None:
    """Say where the ``timezone`` that was set is not the clock that the file names."""
    if options.timezone is None or zone is None:
        return
    cure = "Correct timezone in the file's data entry (--timezone), or the header."
    if options.timezone == zone:
        texts = [*layout.time, *layout.clock, *_titles_about(table, layout)]
        if zones := table.pick("time zone", "tz", "zeitzone"):
            texts += zones.distinct()[:10]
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
    # That hour may end as the clock takes off, or as it lands after its jump.
    now, just_before = (both_instants(ends.moved(-back), zone)[0] for back in (0, 1))
    landing = (just_before == SKIPPED) & (now != SKIPPED)
    leaving = np.isin(ends.wall_s + HOUR_S, ends.wall_s[landing])
    if leaving.any() and not may_pad:
        return ends, np.zeros_like(leaving)
    for line in table.lines[leaving][:1]:
        table.warnings.append(
            f"{table.place}, line {line}: clocks skip this hour, so its price is left out."
        )
    return ends.moved(-HOUR_S * landing), leaving


def _late_start_s(starts: Stamps, ends: Stamps) -> int:
    """Some write an interval's first second or minute as its start: 00:01 to 01:00."""
    past_s = np.unique(starts.wall_s % (5 * MINUTE_S)).tolist()
    is_late = past_s in ([1], [MINUTE_S]) and not (ends.wall_s % (5 * MINUTE_S)).any()
    return int(past_s[0]) if is_late else 0


def _wall_times(
    table: Table, column: Column, layout: Layout, options: TableOptions
) -> tuple[Stamps, Stamps | None, Flags | None]:
    """Each row's stamp as it is written, and any end and flag on the repeated hour."""
    end, clock, repeated = table.pick(*layout.end), table.pick(*layout.clock), None
    if flag := table.pick(*layout.repeated):
        flags = flag.each(lambda text: _FLAGS.get(text.casefold().rstrip("."), np.nan))
        flag.check(np.isnan(flags), "Write Y or N.")
        repeated = flags == 1
    if clock is None:
        start, end = _halves(column, _RANGE) or (column, end)
        stamps = _stamps(start, layout, options)
        return stamps, _ends(end, stamps, layout, options), repeated
    midnights_s = _stamps(column, layout, options).wall_s // DAY_S * DAY_S
    clock.check(
        clock.matches(r"(?i:he? ?)?25(:00)?"),
        "Publishers place it differently: last in a day counted on, or as the repeated hour. "
        "Give that day's times with their UTC offsets.",
        "is the extra hour of the autumn clock change",
    )
    if (marked := clock.matches(r"\d\d?(:00)? ?[Xx*]")).any():  # 02X is the repeated hour.
        clock = clock.holding(pc.ascii_rtrim(clock.text, " Xx*"))
        repeated = marked if repeated is None else repeated
    clock.check(clock.matches(""), "Write a time of day from 00:00 to 24:00.")
    clock, end = _halves(clock, _CLOCK_RANGE) or (clock, end)
    stamps = read_clocks(clock).moved(midnights_s)
    if quarter := table.pick(*layout.quarter):
        quarters = read_numbers(quarter, None)
        quarter.check(~np.isin(quarters, (1, 2, 3, 4)), "Write 1, 2, 3 or 4.")
        stamps = stamps.moved(quarters.astype(np.int64) * _QUARTER_S - HOUR_S)
    return stamps, _ends(end, stamps, layout, options), repeated


def _ends(
    end: Column | None, starts: Stamps, layout: Layout, options: TableOptions
) -> Stamps | None:
    if end is None:
        return None
    if not end.opens_with(r"\d\d?(:\d\d.*)?"):
        return _stamps(end, layout, options)
    ends = read_clocks(end).moved(starts.wall_s // DAY_S * DAY_S)
    return ends.moved(DAY_S * (ends.wall_s < starts.wall_s - HOUR_S))


def _halves(column: Column, pattern: str) -> tuple[Column, Column] | None:
    """The two sides of a column of ranges."""
    if not column.opens_with(pattern):
        return None
    parts = pc.extract_regex(column.text, f"^{pattern}$")
    column.check(np.asarray(parts.is_null()), "Write a start and an end, as in the first row.")
    return column.holding(parts.field("start")), column.holding(parts.field("end"))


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
        around = local(stamps.wall_s[row] + np.array([-1, 1]) * 2 * HOUR_S)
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
    just_before = both_instants(ends.moved(-1), zone)
    closing = ends.wall_s[(early == late) & (just_before[0] != just_before[1])]
    skipped = (early == SKIPPED) & (just_before[0] != SKIPPED)
    return bool(skipped.any()) or len(np.unique(closing)) < len(closing)


def _column(table: Table, names: tuple[str, ...]) -> Column:
    return table.column(table.find(*names) or names[0])


def _period_starts(
    dates: Column, days: Stamps, periods: Column, minutes: int, zone: str | None
) -> Ints:
    """Period 1 starts at local midnight, and the rest follow on through any clock change."""
    midnights, never = local(days.wall_s // DAY_S * DAY_S), np.zeros(len(dates.lines), dtype=bool)
    first, end = (
        to_utc(dates, each, zone, never, lambda _: None)
        for each in (midnights, midnights.moved(DAY_S))
    )
    refuse_skipped(dates, (first == SKIPPED) | (end == SKIPPED), zone)
    numbers, step_s = read_numbers(periods, None, "."), minutes * MINUTE_S
    is_period = (numbers >= 1) & (numbers * step_s <= end - first) & (numbers % 1 == 0)
    cure = "Number them from 1 at midnight, and check the date and the time zone."
    periods.check(~is_period, cure, f"is not one of that day's {minutes}-minute periods")
    starts: Ints = first + (numbers.astype(np.int64) - 1) * step_s
    return starts
