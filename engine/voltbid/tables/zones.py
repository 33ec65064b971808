"""From what a local clock showed to UTC, through the hours that clocks skip and repeat."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from voltbid.arrays import Flags, Ints
from voltbid.intervals import DAY_S, HOUR_S
from voltbid.tables.column import Column
from voltbid.tables.stamps import OFFSET_HOURS, Stamps
from voltbid.tables.text import how_to_set
from voltbid.tables.zone_names import zone_key, zone_named_in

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
    local = np.isnan(stamps.offset_s)
    early = stamps.wall_s - np.nan_to_num(stamps.offset_s).astype(np.int64)
    late = early.copy()
    if zone and local.any():
        # Clocks change on the quarter-hour, so one look-up serves each quarter.
        quarters, row_quarter = np.unique(early[local] // 900 * 900, return_inverse=True)
        index = pd.DatetimeIndex(quarters.astype("datetime64[s]"))
        for instants, is_summer in ((early, True), (late, False)):
            placed = index.tz_localize(
                _for_pandas(zone), ambiguous=np.full(len(index), is_summer), nonexistent="NaT"
            )
            utc = placed.to_numpy(dtype="datetime64[s]").astype(np.int64)[row_quarter]
            instants[local] = np.where(utc == SKIPPED, SKIPPED, utc + instants[local] % 900)
    return np.minimum(early, late), np.maximum(early, late)


def to_utc(
    column: Column,
    stamps: Stamps,
    zone: str | None,
    note: Callable[[str], None],
    repeated: Flags | None = None,
) -> Ints:
    """``repeated`` flags the second pass of the autumn hour; without it, row order decides."""
    if zone is None:
        cure = how_to_set("timezone", '"America/Chicago", "UTC" or the like')
        column.check(np.isnan(stamps.offset_s), cure, "has no time zone")
    early, late = both_instants(stamps, zone)
    if repeated is None:
        repeated = np.zeros(len(early), dtype=bool)
        twice = np.flatnonzero(early != late)
        steps = np.diff(stamps.wall_s)
        newest_first = (steps < 0).sum() > (steps > 0).sum()
        for day in np.unique(stamps.wall_s[twice] // DAY_S):
            rows = twice[stamps.wall_s[twice] // DAY_S == day][:: -1 if newest_first else 1]
            repeated[rows] = _second_pass(column, stamps.wall_s, rows, note)
    return np.where(repeated, late, early)


def refuse_skipped(column: Column, skipped: Flags, zone: str | None) -> None:
    cure = "If the file's clock never changes: " + how_to_set("timezone", '"UTC-6" or the like')
    column.check(skipped, cure, f"is in the hour that clocks skip in {zone}")


def _second_pass(
    column: Column, all_wall_s: Ints, rows: Ints, note: Callable[[str], None]
) -> Flags:
    """Which of ``rows``, one night's repeated hour in order of time, came after the change."""
    wall_s = all_wall_s[rows]
    steps = np.diff(wall_s)
    if (steps > 0).all():
        if all_wall_s.max() > wall_s[-1] + HOUR_S:
            note(
                f"{column.place}, line {column.lines[rows[0]]}: clocks repeat this hour, but it "
                "appears once. It is read as the first of the two."
            )
        return np.zeros(len(rows), dtype=bool)
    beside = [row for row in (rows.min() - 1, rows.max() + 1) if 0 <= row < len(all_wall_s)]
    together = np.ptp(rows) == len(rows) - 1
    if together and (np.abs(all_wall_s[beside] - wall_s[0]) < DAY_S).all():
        if (steps <= 0).sum() == 1:
            return np.arange(len(rows)) > np.argmax(steps <= 0)
        if len(rows) % 2 == 0 and not steps[::2].any() and (steps[1::2] > 0).all():
            return np.tile([False, True], len(rows) // 2)
    raise column.error(
        int(rows[0]),
        "Put the rows in order of time, or write these times with their UTC offsets.",
        "is in the hour that clocks repeat, and the order of the rows does not say which is first",
    )


def _for_pandas(zone: str) -> tzinfo | str:
    # pandas converts a named zone in bulk, but a ZoneInfo row by row.
    parsed = parse_zone(zone)
    return parsed.key if isinstance(parsed, ZoneInfo) else parsed
