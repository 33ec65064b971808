"""Dates and times as people write them, before any time zone is applied."""

import re
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltbid.arrays import Flags, Floats, Ints
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S
from voltbid.tables.column import Column, matches
from voltbid.tables.numbers import read_numbers
from voltbid.tables.text import how_to_set, name_key

OFFSET_HOURS = (
    {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
    | {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11}
    | {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
)
_MONTH_NAMES = "jan feb mar|mrz apr may|mai|maj jun jul aug sep oct|okt nov dec|dez"
_MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES.split(), 1)
    for name in names.split("|")
}
_EPOCH = date(1970, 1, 1)
_FIRST_S, _LAST_S = ((date(year, 1, 1) - _EPOCH).days * DAY_S for year in (1971, 2200))
_SERIAL_OF_EPOCH = 25569
_DAY_AND_CLOCK = r"^(?P<day>[^:]*?)(?:[ T_,]+(?P<clock>\d\d?(?::\d\d.*| ?[AaPp][Mm].*)))?$"
_CLOCK = re.compile(
    r"(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? *(?:([AP])\.?M\.?)? *(?:UHR)? *"
    r"\(?([A-Z]*) *(?:([+-])(\d\d?):?(\d\d)?)?\)?"
)
_CURE = "Write a time such as 2024-01-31T06:00:00Z."


class Stamps(NamedTuple):
    wall_s: Ints
    """What the clock showed, in seconds since 1970."""
    offset_s: Floats
    """How far that clock was ahead of UTC. NaN where the cell does not say."""


def read_stamps(column: Column, day_first: bool | None, usually_day_first: bool | None) -> Stamps:
    """``usually_day_first`` decides only where neither ``day_first`` nor the dates do."""
    stamps = _typed(column) or _counted(column)
    if stamps is None:
        day_text, clock_text = _day_and_clock(column, _spelt_out(column.text))
        days = _read_days(column, day_text, day_first, usually_day_first)
        clock = read_clocks(column, clock_text)
        stamps = Stamps(days * DAY_S + clock.wall_s, clock.offset_s)
    outside = (stamps.wall_s < _FIRST_S) | (stamps.wall_s >= _LAST_S)
    column.check(outside, _CURE, "is not between 1971 and 2199")
    return stamps


def read_clocks(column: Column, text: Any) -> Stamps:
    """Times of day, or bare hours, from ``text``, which is part or all of each cell."""
    texts, row_text = column.holding(text).labels()
    clocks = np.array([_clock(each) for each in texts]).reshape(-1, 2)[row_text]
    column.check(np.isnan(clocks[:, 0]), "Write a time of day from 00:00 to 24:00.")
    return Stamps(clocks[:, 0].astype(np.int64), clocks[:, 1])


def _typed(column: Column) -> Stamps | None:
    """The quick way, for Parquet's timestamps and for ISO text."""
    cells = column.cells
    if pa.types.is_string(cells.type):
        for zone in ("UTC", None):
            try:
                # One cell first: a cast that fails is slow.
                cells[:1].cast(pa.timestamp("s", zone))
                cells = cells.cast(pa.timestamp("s", zone))
                break
            except pa.ArrowInvalid:
                continue
    if not pa.types.is_timestamp(cells.type):
        return None
    column.check(np.asarray(cells.is_null()), _CURE)
    seconds = cells.cast(pa.timestamp("s", cells.type.tz), safe=False).cast(pa.int64())
    return Stamps(seconds.to_numpy(), np.full(len(cells), 0.0 if cells.type.tz else np.nan))


def _counted(column: Column) -> Stamps | None:
    """A spreadsheet's serial days, or Unix seconds or milliseconds."""
    first = column.where(np.arange(min(1, len(column.lines)))).text
    if not matches(first, r"(\d{5}|\d{9,10}|\d{13})([.,]\d+)?|\d[.,]\d+[eE]\+?\d+").any():
        return None
    counts = read_numbers(column, "," if "," in "".join(column.text[:50].to_pylist()) else None)
    column.check(~(np.abs(counts) < _LAST_S * 1e3), _CURE)
    if counts[0] < 1e5:
        minutes = np.rint((counts - _SERIAL_OF_EPOCH) * DAY_S / MINUTE_S).astype(np.int64)
        return Stamps(minutes * MINUTE_S, np.full(len(counts), np.nan))
    seconds = counts / 1e3 if counts[0] > _LAST_S else counts
    return Stamps(np.rint(seconds).astype(np.int64), np.zeros(len(counts)))


def _spelt_out(text: Any) -> Any:
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.utf8_normalize(text, "NFKC")
    if matches(text[:1], r"\d{8}T?\d{4}.*").any():
        text = pc.replace_substring_regex(text, r"^(\d{8})T?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4")
        text = pc.replace_substring_regex(text, r"^(\d{8})T?(\d\d)(\d\d)", r"\1 \2:\3")
    return text


def _day_and_clock(column: Column, text: Any) -> tuple[Any, Any]:
    # Cutting at the first colon is several times quicker than the pattern.
    sides = pc.split_pattern(text, ":", max_splits=1)
    if pc.min(pc.list_value_length(sides)).as_py() == 2:
        to_hour, minutes = (pc.list_element(sides, side) for side in (0, 1))
        day = pc.ascii_rtrim(to_hour, "0123456789")
        hour = pc.ascii_ltrim(pc.utf8_slice_codeunits(to_hour, -2), " T")
        is_whole = pc.equal(pc.binary_join_element_wise(day, hour, ""), to_hour)
        if pc.all(pc.and_(is_whole, pc.or_(*(pc.ends_with(day, end) for end in " T")))).as_py():
            return pc.ascii_rtrim(day, " T,"), pc.binary_join_element_wise(hour, minutes, ":")
    parts = pc.extract_regex(text, _DAY_AND_CLOCK)
    column.check(np.asarray(parts.is_null()), _CURE)
    return parts.field("day"), parts.field("clock")


def _clock(text: str) -> tuple[float, float]:
    text = re.sub(r"^(HOUR|HE?) ?", "", text.upper())
    if re.fullmatch(r"\d\d?([.,]\d+)?(E\+0+[01]?)?", text):  # An hour, written as any number.
        text = f"{float(text.replace(',', '.')):g}"
    found = _CLOCK.fullmatch(text or "0")
    if not found:
        return np.nan, np.nan
    hour, minute, second, half, zone, sign, offset_hours, offset_minutes = found.groups("")
    hours = int(hour) % 12 + 12 * (half == "P") if half else int(hour)
    minutes, seconds = int(minute or 0), float(second.replace(",", ".") or 0)
    wall_s = hours * HOUR_S + minutes * MINUTE_S + round(seconds)
    unknown_zone = zone and zone not in OFFSET_HOURS
    if wall_s > DAY_S or max(minutes, seconds) >= 60 or (half and int(hour) > 12) or unknown_zone:
        return np.nan, np.nan
    if sign:
        offset_s = int(offset_hours) * HOUR_S + int(offset_minutes or 0) * MINUTE_S
        return wall_s, -offset_s if sign == "-" else offset_s
    return wall_s, OFFSET_HOURS.get(zone, np.nan) * HOUR_S


def _read_days(column: Column, text: Any, day_first: bool | None, usually: bool | None) -> Ints:
    texts, row_text = column.holding(text).labels()
    by_day, by_month = np.array([_day_both_ways(each) for each in texts]).reshape(-1, 2).T
    not_by_day: Flags = np.isnan(by_day)
    not_by_month: Flags = np.isnan(by_month)
    column.check((not_by_day & not_by_month)[row_text], _CURE)
    if day_first is None:
        if not_by_day.any() or not_by_month.any():
            day_first = bool(not_by_day.sum() < not_by_month.sum())
        elif usually is None:
            cure = how_to_set("day_first", "true or false").replace(")", " or --month-first)")
            column.check((by_day != by_month)[row_text], cure, "may be day first or month first")
        else:
            day_first = usually
    days = (by_day if day_first else by_month)[row_text]
    order = "day first" if day_first else "month first"
    column.check(np.isnan(days), "Write every date the same way.", f"is not a date written {order}")
    return np.asarray(days, dtype=np.int64)


def _day_both_ways(text: str) -> tuple[float, float]:
    """Days since 1970 with the day first, and with the month first. NaN if there is no such day."""
    text = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+|(?<=\d)(st|nd|rd|th)\b", "", text)
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"[0-9]+|[^\W\d_]+", text)
    numbers = [part for part in parts if part.isascii() and part.isdigit() and len(part) <= 4]
    months = [_MONTHS.get(name_key(part)[:3], 0) for part in parts if part.isalpha()]
    if len(parts) != 3 or len(numbers) + len(months) != 3 or len(months) > 1:
        return np.nan, np.nan
    if months:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return (_days(year, months[0], day),) * 2
    first, second, third = numbers
    if len(first) == 4:
        return (_days(first, int(second), third),) * 2
    if "-" in text and len(third) < 4:  # 24-01-31 may start or end with its year.
        return np.nan, np.nan
    by_day, by_month = _days(third, int(second), first), _days(third, int(first), second)
    # Nobody who writes dates with points puts the month first.
    return by_day, by_day if "." in text else by_month


def _days(year: str, month: int, day: str) -> float:
    try:
        return (date(int(year) + 2000 * (len(year) == 2), month, int(day)) - _EPOCH).days
    except ValueError:
        return np.nan
