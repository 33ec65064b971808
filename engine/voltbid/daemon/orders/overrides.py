"""A trader's curves in place of the strategy's. They pass the same validator."""

import json
import sqlite3
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from voltbid.bidding.context import Context
from voltbid.daemon.orders.admission import Admission
from voltbid.daemon.orders.forms import OverrideForm
from voltbid.data.outages import notice_of
from voltbid.errors import InputError, InvalidBidError
from voltbid.exchange.market import Market
from voltbid.intervals import DAY_S, format_utc
from voltbid.market.bids import Bid, decode_bids
from voltbid.market.clock import Gate, MarketClock, days_between
from voltbid.market.stages import ENERGY, REAL_TIME
from voltbid.settings import suggest
from voltbid.site.outage import Outage

_FURTHEST_DAYS = 31


class Overridden(NamedTuple):
    bids: tuple[Bid, ...]
    applied: list[tuple[str, str, int, int, str]]
    """The resource, product, start and end of each override that was used, and its record."""
    refusals: list[str]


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


def stored_bid(row: sqlite3.Row) -> Bid:
    return decode_bids([json.loads(row["bid"])])[0]


def overridden(
    admission: Admission, context: Context, bids: Sequence[Bid], overrides: Iterable[sqlite3.Row]
) -> Overridden:
    """``bids`` with the overrides admitted among them."""
    gate, admitted, refusals, applied = context.gate, tuple(bids), [], []
    for row in (each for each in overrides if each["stage"] == gate.stage):
        if not (own := laid_out(stored_bid(row), gate, context.history.clock)):
            continue
        try:
            admitted = _beside(admission, context, own, admitted)
        except InvalidBidError as error:
            refusals.append(f"Override {row['id']} of {row['who']} was left out. {error}.")
        else:
            text = f"Override {row['id']} by {row['who']} at {format_utc(row['at'])}: {row['why']}"
            context.note(text)
            applied.append((*own[0][:3], own[-1].end, text))
    return Overridden(admitted, applied, refusals)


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
