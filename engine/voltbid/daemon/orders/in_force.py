"""What orders leave in force: outages, and a trader's curves in place of the strategy's."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from itertools import count
from typing import Any

from voltbid.bidding.context import Context
from voltbid.daemon.admission import Admission
from voltbid.daemon.orders.placing import SIZES, OutageForm, OverrideForm
from voltbid.daemon.state.site_records import OrderRecords, Override
from voltbid.data.outages import Notice, notice_of
from voltbid.errors import InputError, InvalidBidError
from voltbid.exchange.market import Market
from voltbid.formatting import describe_curve
from voltbid.intervals import DAY_S, format_utc
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate, MarketClock, days_between
from voltbid.market.stages import ENERGY, REAL_TIME
from voltbid.settings import suggest
from voltbid.site.outage import Outage

OPEN_END = int(datetime(2200, 1, 1, tzinfo=UTC).timestamp())
"""The end of an outage that lasts until further notice."""
_FURTHEST_DAYS = 31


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


def override_of(market: Market, form: OverrideForm, now: int) -> tuple[Bid, list[Gate]]:
    """The override as one long bid, and the open gates at which it applies."""
    clock, names = market.clock, market.site.resource_names
    if form.stage not in clock.stages:
        raise InputError(f"There is no stage {form.stage!r}. {suggest(form.stage, clock.stages)}")
    resource = form.resource or (names[0] if len(names) == 1 else "")
    if resource not in names:
        raise InputError(f"Name one of the site's resources. {suggest(resource, names)}")
    span = Outage(resource=resource, start=form.start, end=form.end)
    _, start, end, *_ = notice_of(span, clock.zone, "override")
    if end > now + _FURTHEST_DAYS * DAY_S:
        raise InputError(f"An override can reach {_FURTHEST_DAYS} days ahead. Give an earlier end.")
    bid = Bid(resource, form.product, start, end, form.curve)
    gates: list[Gate] = []
    for day in days_between(clock.day_of(max(start, now)), clock.day_of(end - 1)):
        is_real_time = form.stage == REAL_TIME
        gates += (
            clock.real_time_gates(day) if is_real_time else [clock.auction_gate(form.stage, day)]
        )
    gates = [gate for gate in gates if gate.at > now]
    for first, beyond in (period for gate in gates for period in clock.periods(gate)):
        if first < end < beyond or first < start < beyond:
            raise InputError(
                f"The {form.stage} period from {format_utc(first)} to {format_utc(beyond)} takes "
                "one curve. Start and end the override on the edges of periods."
            )
    if not (gates := [gate for gate in gates if laid_out(bid, gate, clock)]):
        raise InputError(f"The {form.stage} gates for that time have closed. Give a later one.")
    # The validator has the words for a product that does not exist.
    is_sold = bid.sells in (ENERGY, *market.products)
    for limits in {market.limits(gate, form.product) for gate in gates if form.points and is_sold}:
        if not all(limits.price_floor <= price <= limits.price_cap for price, _ in form.points):
            raise InputError(
                f"A {form.stage} price for {form.product} must lie between the floor of "
                f"{limits.price_floor:,g} and the cap of {limits.price_cap:,g}. Correct it."
            )
    return bid, gates


def laid_out(override: Bid, gate: Gate, clock: MarketClock) -> list[Bid]:
    """A bid for each of the gate's periods that ``override`` covers."""
    return [
        override._replace(start=start, end=end)
        for start, end in clock.periods(gate)
        if override.start <= start and end <= override.end
    ]


def overridden(
    admission: Admission, context: Context, bids: Sequence[Bid], overrides: Iterable[Override]
) -> tuple[tuple[Bid, ...], list[Any], list[str]]:
    """``bids`` with the overrides among them, the record of each that was used, and refusals.

    A record is the override's resource, product, start and end, and who gave it and why.
    """
    gate, admitted, refusals, applied = context.gate, tuple(bids), [], []
    for row in (each for each in overrides if each.stage == gate.stage):
        if not (own := laid_out(row.bid, gate, context.history.clock)):
            continue
        try:
            admitted = _beside(admission, context, own, admitted)
        except InvalidBidError as error:
            refusals.append(f"Override {row.id} of {row.who} was left out. {error}.")
        else:
            text = f"Override {row.id} by {row.who} at {format_utc(row.at)}: {row.why}"
            context.note(text)
            applied.append((*own[0][:3], own[-1].end, text))
    return admitted, applied, refusals


def _beside(
    admission: Admission, context: Context, own: list[Bid], bids: Sequence[Bid]
) -> tuple[Bid, ...]:
    taken = {(bid.resource, bid.sells, bid.start) for bid in own}
    others = [bid for bid in bids if (bid.resource, bid.sells, bid.start) not in taken]
    try:
        return admission.admit([*own, *others], context)
    except InvalidBidError:
        periods = {(bid.resource, bid.start) for bid in own}
        apart = [bid for bid in others if (bid.resource, bid.start) not in periods]
        admitted = admission.admit([*own, *apart], context)
        context.note("Other bids for the same periods gave way to an override", "warning")
        return admitted


def in_force(orders: OrderRecords, now: float) -> dict[str, list[dict[str, Any]]]:
    outages = [
        {"id": name, "text": describe_outage(notice), "start": notice.start, "end": notice.end}
        for name, notice in orders.outages().items()
        if notice.end > now
    ]
    overrides, given = [], orders.overrides(after=now)
    for count_before, (number, stage, who, why, _, bid) in enumerate(given):
        text = (
            f"{bid.resource} bids {stage} {bid.product} ({describe_curve(bid.curve)}) from "
            f"{format_utc(bid.start)} to {format_utc(bid.end)}. {who}: {why}"
        )
        for later in given[count_before + 1 :]:
            start, end = max(bid.start, later.bid.start), min(bid.end, later.bid.end)
            if (later.stage, *later.bid[:2]) == (stage, *bid[:2]) and start < end:
                span = f"from {format_utc(start)} to {format_utc(end)}"
                text += f" (Override {later.id} takes its place {span}.)"
        overrides.append({"id": number, "text": text, "start": bid.start, "end": bid.end})
    return {"outages": outages, "overrides": overrides}
