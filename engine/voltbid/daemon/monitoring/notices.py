"""What someone on call must know of a site, though nothing is wrong with the daemon."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from voltbid.daemon.state.site_records import SiteRecords
from voltbid.data.history import History
from voltbid.intervals import DAY_S, Intervals, format_utc
from voltbid.market.clock import ONE_DAY
from voltbid.market.stages import REAL_TIME
from voltbid.physics.availability import Availability
from voltbid.site.model import Site

_WITHOUT_BIDS = ("withheld", "missed", "paused", "failed")


def derates(site: Site, history: History) -> Iterator[str]:
    """For each resource, its next outage or derate until the end of tomorrow, from any source."""
    clock, now, step_s = history.clock, history.at, history.clock.real_time_step_s
    days = clock.real_time_intervals(today := clock.day_of(now), today + ONE_DAY)
    ahead = Intervals(days.start + days.position_of(now) * step_s, days.end, step_s)
    for resource in site.storages_and_plants:
        whole, left = Availability.nameplate(resource), history.availability(resource, ahead)
        is_less = np.array([each != whole for each in left.by_interval(ahead.size)])
        if not is_less.any():
            continue
        first = int(is_less.argmax())
        beyond = first + int(np.append(is_less[first:], False).argmin())
        start = format_utc(ahead.start + first * step_s) if first else "now"
        end = format_utc(ahead.start + beyond * step_s) + " at least" * (beyond == ahead.size)
        least = left.at(slice(first, beyond)).throughout()
        yield f"{resource.name} {describe_derate(least, whole)} from {start} until {end}."


def describe_derate(left: Availability, whole: Availability) -> str:
    if not (left.charge_mw or left.discharge_mw):
        return "is out"
    units = {"discharge_mw": "MW to discharge", "charge_mw": "MW to charge", "ceiling_mwh": "MWh"}
    less = (key for key in units if getattr(left, key) < getattr(whole, key))
    return f"is derated to {' and '.join(f'{getattr(left, key):g} {units[key]}' for key in less)}"


def notices(records: SiteRecords, now: float) -> Iterator[dict[str, Any]]:
    """Each has a ``kind`` and a ``text``, and a ``day`` if it is about one."""
    for text in records.figures().get("derates", ()):
        yield {"kind": "outage", "text": text}
    if overrides := records.orders.overrides(after=now):
        numbers = ", ".join(str(each.id) for each in overrides)
        yield {"kind": "override", "text": f"Bids are set by hand, by override {numbers}."}
    for stage in (each for each in records.cycles.next_gates() if each != REAL_TIME):
        for cycle in records.cycles.still_open(stage, now - 2 * DAY_S):
            if cycle["status"] in _WITHOUT_BIDS and now < cycle["period_end"]:
                standing = records.standing.of(*cycle.place)
                yield {
                    "kind": "older bids" if standing.trading else "no bids",
                    "day": cycle["day"],
                    "text": f"The {stage} bids for {cycle['day']} are not out. "
                    f"{cycle['cause']} {standing.describe()}",
                }
