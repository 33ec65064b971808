"""The charge with which one day's plan hands over to the next."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from voltbid import Availability, Backing, Context, Headroom, Intervals, Market, Storage, follow
from voltbid_strategies.optimiser.holdings import (
    ClosingRange,
    Holdings,
    Opening,
    expected_opening,
    needs_mwh,
    rounding_margin_mwh,
)
from voltbid_strategies.optimiser.prospects import Prospector
from voltbid_strategies.optimiser.reserve_offers import Prospect
from voltbid_strategies.shared.terms import Terms

# Per MWh by which a day ends outside the charge from which the next can sell most reserves.
_POOR_CLOSING_COST = 200.0


def joining_days(
    context: Context, storage: Storage, terms: Terms, prospects: Sequence[Prospect]
) -> tuple[Opening, ClosingRange]:
    """Real time will not follow the plan, so each day ends as the next one starts.

    That is with the charge for the night's best reserve, or as near as the last reading allows.
    """
    first = (p for p in prospects if p.lot.storage == storage.name and p.lot.span.start == 0)
    gains = {
        p.expected_gain * p.lot.most_mw: p.lot for p in first if p.lot.product.direction != "down"
    }
    best = [
        (lot.product, lot.most_mw, 0.0) for gain, lot in gains.items() if gain == max(gains) > 0
    ]
    wanted_mwh = storage.min_soc_mwh + Backing.of(storage, context.day, best).held_mwh
    measured_at, soc_mwh = context.measured_soc(storage)
    before = Intervals(measured_at, context.intervals.start, context.history.clock.real_time_step_s)
    if before.size > 0:
        # Today's prices are taken to be as far within the owner's limits as tomorrow's.
        is_filling, available = soc_mwh < wanted_mwh, context.history.availability(storage, before)
        mw = (
            -storage.max_charge_mw * np.any(terms.may_buy)
            if is_filling
            else storage.max_discharge_mw * np.any(terms.may_sell)
        )
        path = follow(storage, soc_mwh, [mw] * before.size, before.step_hours, available=available)
        soc_mwh = (min if is_filling else max)(path.soc_mwh.item(-1), wanted_mwh)
    return Opening(soc_mwh, context.discharged_mwh(storage)), ClosingRange(wanted_mwh, wanted_mwh)


def awarded_closing(
    context: Context, market: Market, storage: Storage, margin_mwh: float
) -> ClosingRange | None:
    """The charge that tomorrow's awards were planned from, if there are any."""
    tomorrow = market.clock.award_intervals(context.day + timedelta(1))
    held = Holdings.of(context, market, storage, tomorrow)
    backing = held.backing(storage)
    if held.energy_mw.any() or backing.up_mw.any() or backing.down_mw.any():
        soc_mwh = expected_opening(context, market, storage, tomorrow.start).soc_mwh
        headroom = Headroom(Availability.nameplate(storage), backing)
        ahead_mwh = headroom.needs_ahead_mwh(storage, tomorrow.step_hours)
        held_mwh, room_mwh = (each.item(0) for each in ahead_mwh)
        low_mwh, high_mwh = storage.min_soc_mwh + held_mwh, storage.max_soc_mwh - room_mwh
        soc_mwh = float(np.clip(soc_mwh, low_mwh + 2 * margin_mwh, high_mwh - 2 * margin_mwh))
        return ClosingRange(soc_mwh, soc_mwh)
    return None


def backing_closing(
    context: Context, market: Market, storage: Storage, prospector: Prospector
) -> ClosingRange:
    """The charge from which tomorrow can sell most of its reserves."""
    day, needs = context.day + timedelta(1), np.zeros((1, 2))
    gates, step_hours = prospector.gates(context, day), market.rules.real_time_minutes / 60
    for name, product in prospector.products(context, day).items():
        most = product, prospector.most_mw(storage, product, gates[name]), product.deployment
        needs = np.vstack((needs, needs_mwh(storage, Backing.of(storage, day, [most]), step_hours)))
    if not needs.any():
        return ClosingRange()
    hours = market.rules.contract_minutes_on(day) / 60
    margin_mwh = 2 * rounding_margin_mwh(storage, market.rules.mw_decimals, hours)
    held_mwh, room_mwh = (needs.max(axis=0) + margin_mwh).tolist()
    share = min(storage.usable_mwh / (held_mwh + room_mwh), 1.0)
    low_mwh = storage.min_soc_mwh + share * held_mwh
    return ClosingRange(low_mwh, storage.max_soc_mwh - share * room_mwh, _POOR_CLOSING_COST)
