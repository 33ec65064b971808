"""Declaring, changing and ending outages while the daemon runs."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import count
from typing import Any

from voltbid.daemon.orders.forms import SIZES, OutageForm
from voltbid.data.outages import Notice, notice_of
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import format_utc
from voltbid.settings import suggest
from voltbid.site.outage import Outage

OPEN_END = int(datetime(2200, 1, 1, tzinfo=UTC).timestamp())
"""The end of an outage that lasts until further notice."""


def changed_outages(
    market: Market, declared: Mapping[str, Notice], form: OutageForm, now: int, place: str
) -> dict[str, Notice | None]:
    """What an order makes of the outages that it touches, by id. None removes one."""
    name = form.id or _ended_by(form, declared, now, place)
    if name and name not in declared and (form.cancel or not form.resource):
        raise InputError(f"{place}: no outage has the id {name!r}. {suggest(name, declared)}")
    if name and form.cancel:
        return {name: None}
    old = declared.get(name or "")
    sizes = form.model_dump(include=set(SIZES), exclude_none=True)
    # What the storage could do until now is history, which settlement needs.
    is_split = bool(old and sizes and not form.start and old.start < now < old.end)
    outage = Outage(
        resource=form.resource or (old.resource if old else ""),
        start=form.start or _moment(old.start if old and not is_split else now),
        end=form.end or _moment(old.end if old else OPEN_END),
        **sizes,
    )
    try:
        market.site.check_outage(outage, place)
    except ValueError as error:
        raise InputError(str(error)) from None
    if old and form.end and not form.start and now <= old.start and form.end == _moment(now):
        return {str(name): None}
    notice = notice_of(outage, market.clock.zone, place)._replace(known_at=now)
    if old and not sizes:
        notice = old._replace(resource=notice.resource, start=notice.start, end=notice.end)
    name = name or _name_for(notice, declared)
    if old and is_split:
        return {f"{name} until {format_utc(now)}": old._replace(end=now), name: notice}
    return {name: notice}


def describe_outage(notice: Notice) -> str:
    until = "further notice" if notice.end >= OPEN_END else format_utc(notice.end)
    amounts = zip(notice[4:], ("MW to charge", "MW to discharge", "MWh"), strict=True)
    left = [f"{amount:g} {unit}" for amount, unit in amounts if amount < math.inf]
    state = f"has {', '.join(left)} left" if notice.charge_mw or notice.discharge_mw else "is out"
    return f"{notice.resource} {state} from {format_utc(notice.start)} until {until}."


def as_order(table: Mapping[str, Any]) -> dict[str, Any]:
    """An ``[[outage]]`` table as a site file has it. The daemon knows of it when it arrives."""
    return {
        key: value.isoformat() if hasattr(value, "isoformat") else value
        for key, value in table.items()
        if key not in ("forced", "announced")
    }


def _name_for(notice: Notice, declared: Mapping[str, Notice]) -> str:
    """A new one, unless the very same outage is declared twice."""
    stem = f"{notice.resource}-{_moment(notice.start):%Y%m%dT%H%M%SZ}"
    names = (stem + f"-{number}" * (number > 1) for number in count(1))
    return next(
        n
        for n in names
        if declared.get(n, notice)._replace(known_at=0) == notice._replace(known_at=0)
    )


def _ended_by(form: OutageForm, declared: Mapping[str, Notice], now: int, place: str) -> str | None:
    """With only a resource and ``end = "now"``, its one outage that is under way."""
    if form.start or form.end != _moment(now):
        return None
    running = [
        n for n, o in declared.items() if o.resource == form.resource and o.start <= now < o.end
    ]
    if len(running) != 1:
        cure = (
            f"Give the id of one: {', '.join(running)}."
            if running
            else "Edit any in its site file."
        )
        raise InputError(
            f"{place}: {form.resource} has {len(running)} declared outages now. {cure}"
        )
    return running[0]


def _moment(instant: int) -> datetime:
    return datetime.fromtimestamp(instant, UTC)
