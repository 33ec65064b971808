"""Dates and times as people write them, and from there to UTC through the changes of clocks."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from voltbid.arrays import Flags, Floats, Ints
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S
from voltbid.tables.column import Column, read_numbers
from voltbid.tables.text import how_to_set, name_key, zone_key, zone_named_in

_Note: TypeAlias = Callable[[str], None]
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
_DAY_AND_CLOCK = r"^(?P<day>[^:]*?)(?:[ T_,/]+(?P<clock>\d\d?(?::\d\d.*| ?[AaPp][Mm].*)))?$"
_CLOCK = re.compile(
    r"(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? *(?:([AP])\.?M\.?)? *(?:UHR)? *"
    r"\(?([A-Z]*) *(?:([+-])(\d\d?):?(\d\d)?)?\)?"
)
TIME_CURE = "Write a time such as 2024-01-31T06:00:00Z."
SKIPPED = np.iinfo(np.int64).min
"""In place of an instant, for a time that the clock jumped over."""
_UTC = re.compile(r"(?<![A-Z])(?:UTC|GMT)(?![A-Z]) ?(?:([+-]\d\d?)(?::?(\d\d))?)?")
_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_SUMMER = re.compile(r".+DT|[CE]EST|MESZ|BST")
# Hours ahead of UTC. WEST is left out, being more often a place.
_NAMED_CLOCKS = (
    {name: hours for name, hours in OFFSET_HOURS.items() if name not in ("Z", "WEST")}
    | {"PT": -8, "PPT": -8, "MT": -7, "MPT": -7, "CT": -6, "CPT": -6, "ET": -5, "EPT": -5}
    | {"HST": -10, "AKST": -9, "MSK": 3, "AWST": 8, "SGT": 8, "JST": 9, "KST": 9, "NZST": 12}
)
_SPELT_CLOCKS = {
    "CET": "CENTRAL EUROPEAN",
    "EET": "EASTERN EUROPEAN",
    "AEST": "AUSTRALIAN EASTERN",
    "ET": "EASTERN",
    "CT": "(?<!AUSTRALIAN )CENTRAL",
    "MT": "MOUNTAIN",
    "PT": "PACIFIC",
}


class Stamps(NamedTuple):
    wall_s: Ints
    """What the clock showed, in seconds since 1970."""
    offset_s: Floats
    """How far that clock was ahead of UTC. NaN where the cell does not say."""

    def moved(self, seconds: Any) -> "Stamps":
        return Stamps(self.wall_s + seconds, self.offset_s)


def local(wall_s: Ints) -> Stamps:
    return Stamps(wall_s, np.full(len(wall_s), np.nan))


def read_times(
    column: Column, zone: str | None, day_first: bool | None, repeated: Flags | None, note: _Note
) -> Ints:
    """UTC seconds. ``zone`` applies where neither a cell nor the header gives one."""
    zone = zone_in_header(column.name) or zone
    instants = to_utc(column, read_stamps(column, day_first), zone, repeated, note)
    refuse_skipped(column, instants == SKIPPED, zone)
    return instants


def read_stamps(column: Column, day_first: bool | None, usually: bool | None = None) -> Stamps:
    """``usually`` says whether the day is first where neither ``day_first`` nor the dates do."""
    stamps = _typed(column) or _counted(column)
    if stamps is None:
        parts = pc.extract_regex(_spelt_out(column), _DAY_AND_CLOCK)
        column.check(np.asarray(parts.is_null()), TIME_CURE)
        days = _read_days(column, parts.field("day"), day_first, usually)
        stamps = read_clocks(column, parts.field("clock")).moved(days * DAY_S)
    outside = (stamps.wall_s < _FIRST_S) | (stamps.wall_s >= _LAST_S)
    column.check(outside, TIME_CURE, "is not between 1971 and 2199")
    return stamps


def read_clocks(column: Column, text: Any = None) -> Stamps:
    """Times of day, or bare hours, from the cells or from ``text``, which is a part of each."""
    clocks = (column if text is None else column.holding(text)).each(_clock).reshape(-1, 2)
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
    column.check(np.asarray(cells.is_null()), TIME_CURE)
    seconds = cells.cast(pa.timestamp("s", cells.type.tz), safe=False).cast(pa.int64())
    return Stamps(seconds.to_numpy(), np.full(len(cells), 0.0 if cells.type.tz else np.nan))


def _counted(column: Column) -> Stamps | None:
    """A spreadsheet's serial days, or Unix seconds or milliseconds."""
    if not column.opens_with(r"(\d{5}|\d{9,10}|\d{13})([.,]\d+)?|\d[.,]\d+[eE]\+?\d+"):
        return None
    counts = read_numbers(column, "," if "," in "".join(column.text[:50].to_pylist()) else None)
    column.check(~(np.abs(counts) < _LAST_S * 1e3), TIME_CURE)
    if counts[0] < 1e5:
        minutes = np.rint((counts - _SERIAL_OF_EPOCH) * DAY_S / MINUTE_S).astype(np.int64)
        return local(minutes * MINUTE_S)
    seconds = counts / 1e3 if counts[0] > _LAST_S else counts
    return Stamps(np.rint(seconds).astype(np.int64), np.zeros(len(counts)))


def _spelt_out(column: Column) -> Any:
    text = column.text
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.utf8_normalize(text, "NFKC")
    if column.holding(text).opens_with(r"\d{8}T?\d{4}.*"):
        text = pc.replace_substring_regex(text, r"^(\d{8})T?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4")
        text = pc.replace_substring_regex(text, r"^(\d{8})T?(\d\d)(\d\d)", r"\1 \2:\3")
    return text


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
    by_day, by_month = column.holding(text).each(_day_both_ways).reshape(-1, 2).T
    column.check(np.isnan(by_day) & np.isnan(by_month), TIME_CURE)
    misfits = [np.count_nonzero(np.isnan(each)) for each in (by_day, by_month)]
    if day_first is None:
        day_first = bool(misfits[0] < misfits[1]) if any(misfits) else usually
    if day_first is None:
        cure = how_to_set("day_first", "true or false").replace(")", " or --month-first)")
        column.check(by_day != by_month, cure, "may be day first or month first")
    days, order = (by_day, "day first") if day_first else (by_month, "month first")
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


def parse_zone(name: str) -> tzinfo:
    """A zone such as ``Europe/Berlin``, or a fixed offset such as ``UTC+10``."""
    fixed = _UTC.fullmatch(name.upper())
    if not fixed or abs(int(fixed[1] or 0)) > 14:
        return ZoneInfo(zone_key(name))
    hours, minutes = fixed.groups("0")
    sign = -1 if hours.startswith("-") else 1
    return timezone(timedelta(hours=int(hours), minutes=sign * int(minutes)))


def zone_in_header(name: str) -> str | None:
    """``UTC`` for ``time_utc`` or ``HourUTC``, and ``UTC+1`` for ``Time (UTC+1)``."""
    found = _UTC.search(_WORD_BREAK.sub(" ", name).upper())
    if not found:
        return "UTC" if name.lower().endswith(("utc", "gmt")) else None
    plausible = not found[1] or abs(int(found[1])) <= 14
    return "UTC" + found[0][3:].strip() if plausible else None


def other_clock_in(text: str, zone: str) -> str | None:
    """A clock that ``text`` names, as EST, UTC+1 or Europe/Berlin, and ``zone`` never keeps."""
    own_hours = _hours_ahead(zone)
    if fixed := zone_in_header(text):
        return None if _hours_ahead(fixed)[0] in own_hours else fixed
    if place := zone_named_in(text):
        return None if _hours_ahead(place)[0] == own_hours[0] else place
    words = " ".join(re.findall(r"[A-Z]+", _WORD_BREAK.sub(" ", text).upper()))
    for short, spelt in _SPELT_CLOCKS.items():
        words = re.sub(rf"\b{spelt}\b", short, words)
    named = [word for word in words.split() if word in _NAMED_CLOCKS]
    own_names = {each.tzname() for each in _seasons(zone)}
    # By winter time: Chicago's summer is five hours behind UTC, but nobody calls that EST.
    fits = (
        name in own_names or _NAMED_CLOCKS[name] - bool(_SUMMER.fullmatch(name)) == own_hours[0]
        for name in named
    )
    return None if not named or any(fits) else named[0]


def _seasons(zone: str) -> list[datetime]:
    return [datetime(2025, month, 1, tzinfo=parse_zone(zone)) for month in (1, 7)]


def _hours_ahead(zone: str) -> list[float]:
    """In winter, then in summer."""
    return sorted((each.utcoffset() or timedelta()) / timedelta(hours=1) for each in _seasons(zone))


def both_instants(stamps: Stamps, zone: str | None) -> tuple[Ints, Ints]:
    """The earlier and the later instant that each stamp may mean. Most mean only one."""
    is_local = np.isnan(stamps.offset_s)
    early = stamps.wall_s - np.nan_to_num(stamps.offset_s).astype(np.int64)
    late = early.copy()
    if zone and is_local.any():
        index, clock = pd.DatetimeIndex(early[is_local].astype("datetime64[s]")), parse_zone(zone)
        # pandas converts a named zone in bulk, but a ZoneInfo row by row.
        named = getattr(clock, "key", clock)
        for instants, is_summer in ((early, True), (late, False)):
            placed = index.tz_localize(named, np.full(len(index), is_summer), nonexistent="NaT")
            instants[is_local] = placed.to_numpy(dtype="datetime64[s]").astype(np.int64)
    return np.minimum(early, late), np.maximum(early, late)


def to_utc(
    column: Column, stamps: Stamps, zone: str | None, repeated: Flags | None, note: _Note
) -> Ints:
    """``repeated`` flags the second pass of the autumn hour; without it, row order decides."""
    if zone is None:
        cure = how_to_set("timezone", '"America/Chicago", "UTC" or the like')
        column.check(np.isnan(stamps.offset_s), cure, "has no time zone")
    early, late = both_instants(stamps, zone)
    if repeated is None:
        repeated = np.zeros(len(early), dtype=bool)
        twice, steps = np.flatnonzero(early != late), np.diff(stamps.wall_s)
        newest_first = (steps < 0).sum() > (steps > 0).sum()
        for day in np.unique(stamps.wall_s[twice] // DAY_S):
            rows = twice[stamps.wall_s[twice] // DAY_S == day][:: -1 if newest_first else 1]
            repeated[rows] = _second_pass(column, stamps.wall_s, rows, note)
    return np.where(repeated, late, early)


def refuse_skipped(column: Column, skipped: Flags, zone: str | None) -> None:
    if zone and skipped.any():
        winter = timezone(timedelta(hours=_hours_ahead(zone)[0]))
        cure = (
            "If the file's clock goes forward in summer, remove the row, which only pads the day. "
            "If it keeps winter time all year, as a typical year does: "
            + how_to_set("timezone", f'"{winter}"')
        )
        column.check(skipped, cure, f"is in the hour that clocks skip in {zone}")


def _second_pass(column: Column, all_wall_s: Ints, rows: Ints, note: _Note) -> Flags:
    """Which of ``rows``, one night's repeated hour in order of time, came after the change."""
    wall_s = all_wall_s[rows]
    steps = np.diff(wall_s)
    if (steps > 0).all():
        # Only the second pass runs on into the next hour. A lone 01:00 may end a day's first hour.
        runs_on = (all_wall_s > wall_s[-1]) & (all_wall_s < wall_s[-1] + HOUR_S)
        if all_wall_s.min() == wall_s[0] and runs_on.any():
            return np.ones(len(rows), dtype=bool)
        if all_wall_s.max() > wall_s[-1] + HOUR_S:
            note(
                f"{column.place}, line {column.lines[rows[0]]}: clocks repeat this hour, but it "
                "appears once. It is read as the first of the two."
            )
        return np.zeros(len(rows), dtype=bool)
    beside = [row for row in (rows.min() - 1, rows.max() + 1) if 0 <= row < len(all_wall_s)]
    together = np.ptp(rows) == len(rows) - 1
    is_ordered = together and (np.abs(all_wall_s[beside] - wall_s[0]) < DAY_S).all()
    turns_once = (steps <= 0).sum() == 1
    is_paired = len(rows) % 2 == 0 and not steps[::2].any() and (steps[1::2] > 0).all()
    column.where(rows).check(
        np.full(len(rows), not (is_ordered and (turns_once or is_paired))),
        "Put the rows in order of time, or write these times with their UTC offsets.",
        "is in the hour that clocks repeat, and the order of the rows does not say which is first",
    )
    places = np.arange(len(rows))
    return np.asarray(places > np.argmax(steps <= 0) if turns_once else places % 2 == 1)
