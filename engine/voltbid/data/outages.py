"""Outages as instants, and what they and the availability series leave of a resource."""

import math
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.series import Series
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, Intervals, format_utc
from voltbid.physics.availability import Availability
from voltbid.site.model import Site
from voltbid.site.outage import Outage
from voltbid.site.plant import Renewable
from voltbid.site.storage import Storage

POWER_SERIES, ENERGY_SERIES = "available_mw:", "available_mwh:"
"""With a resource's name, they name its availability series."""
UNLIMITED = 1e9
"""Stands in an availability series wherever its file has no row."""


class Notice(NamedTuple):
    """An outage, with when it became known and what it leaves of the resource."""

    resource: str
    start: int
    end: int
    known_at: int
    charge_mw: float = 0.0
    discharge_mw: float = 0.0
    energy_mwh: float = math.inf


def site_notices(site: Site, zone: ZoneInfo) -> tuple[Notice, ...]:
    """The site file's outages. Times without an offset are on the clock of ``zone``."""
    return tuple(
        notice_of(outage, zone, f"{site.path}: outage[{number}]")
        for number, outage in enumerate(site.outage, 1)
    )


def notice_of(outage: Outage, zone: ZoneInfo, place: str) -> Notice:
    """Raise ``InputError``, starting with ``place``, if its times are unclear or out of order."""
    start = _instant(outage.start, zone, f"{place}.start")
    end = _instant(outage.end, zone, f"{place}.end")
    if end <= start:
        raise InputError(
            f"{place} ends ({format_utc(end)}) no later than it starts ({format_utc(start)}). "
            "Swap start and end, or correct one."
        )
    known_at = start if outage.forced else 0
    if outage.announced:
        known_at = _instant(outage.announced, zone, f"{place}.announced")
    left = [
        next((size for size in sizes if size is not None), math.inf)
        for sizes in (
            (outage.charge_power_mw, outage.power_mw),
            (outage.discharge_power_mw, outage.power_mw),
            (outage.energy_mwh,),
        )
    ]
    return Notice(outage.resource, start, end, known_at, *(left if min(left) < math.inf else ()))


def availability(
    resource: Storage | Renewable,
    intervals: Intervals,
    notices: Iterable[Notice],
    series: Mapping[str, Series],
    now: int,
) -> Availability:
    """The lowest of all that is known at ``now``. An outage takes every interval it touches."""
    whole, name = Availability.nameplate(resource), resource.name
    own = [
        each
        for each in notices
        if each.resource == name
        and each.known_at <= now
        and each.start < intervals.end
        and each.end > intervals.start
    ]
    if not (own or POWER_SERIES + name in series or ENERGY_SERIES + name in series):
        return whole
    left = np.full((3, intervals.size), math.inf)
    for prefix, rows in ((POWER_SERIES, slice(2)), (ENERGY_SERIES, slice(2, 3))):
        if prefix + name in series:
            left[rows] = _least(series[prefix + name].as_of(now), intervals, now)
    for notice in own:
        touched = left[:, intervals.span(notice.start, notice.end)]
        np.minimum(touched, np.array(notice[4:])[:, None], out=touched)
    available = whole.within(left[0], left[1])
    if isinstance(resource, Storage):
        lost_share = np.maximum(1 - left[2] / resource.energy_mwh, 0.0)
        ceiling_mwh = whole.ceiling_mwh - lost_share * resource.usable_mwh
        available = available._replace(ceiling_mwh=np.maximum(ceiling_mwh, whole.floor_mwh))
    return (
        whole if all(np.all(a == b) for a, b in zip(available, whole, strict=True)) else available
    )


def _least(series: Series, intervals: Intervals, now: int) -> Floats:
    """Until a newer value arrives, a forced derate is expected to last."""
    fine = intervals.with_step(math.gcd(series.step_s, intervals.step_s))
    values = series.on(fine)
    if len(series.values) and series.known_at[-1] > 0 and now < series.end + DAY_S:
        values[fine.starts >= series.end] = series.values[-1]
    least: Floats = np.nan_to_num(values, nan=UNLIMITED).reshape(intervals.size, -1).min(axis=1)
    return least


def _instant(moment: datetime, zone: ZoneInfo, place: str) -> int:
    if moment.tzinfo:
        return int(moment.timestamp())
    first, second = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    if first.utcoffset() != second.utcoffset():
        exists = first.astimezone(UTC).astimezone(zone).replace(tzinfo=None) == moment
        raise InputError(
            f"{place} = {moment.isoformat()} {'comes twice' if exists else 'is skipped'} when the "
            f"clock changes in {zone.key}. Write {first.isoformat()} or {second.isoformat()}."
        )
    return int(first.timestamp())
