"""The bid that cannot fail: take no new position, and keep every commitment."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.context import Context
from voltbid.exchange.market import Market
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY
from voltbid.market.curve import Curve
from voltbid.market.stages import ENERGY
from voltbid.physics.headroom import Backing
from voltbid.physics.storage import drawn_mwh, output_drawing_mw
from voltbid.site.storage import Storage


def safe_bids(market: Market, context: Context) -> list[Bid]:
    """Nothing in an auction. In real time, as much of each award as the reserves leave."""
    if not context.gate.is_real_time:
        return []
    awards = context.awards(step_s=context.intervals.step_s)
    delivering = [
        Bid(storage.name, ENERGY, start, end, Curve.fixed(awards.mw_at(start, storage.name)))
        for storage in market.site.storage
        for start, end in context.periods
    ]
    return keeping_reserves(market, context, delivering)


def keeping_reserves(market: Market, context: Context, bids: Iterable[Bid]) -> list[Bid]:
    """Real-time ``bids``, cut so that no price can make them use what reserves need.

    Curves only shrink towards zero: a fallback never buys at any price to make up a lack.
    """
    bids, names = sorted(bids), {storage.name for storage in market.site.storage}
    kept = [bid for bid in bids if bid.product != ENERGY or bid.resource not in names]
    for storage in market.site.storage:
        own = [bid for bid in bids if bid[:2] == (storage.name, ENERGY)]
        kept += _cut(market, context, storage, own)
    return kept


def _cut(market: Market, context: Context, storage: Storage, bids: list[Bid]) -> Iterator[Bid]:
    step_s, hours = context.intervals.step_s, context.intervals.step_hours
    days = [context.awards(day, step_s) for day in (context.day, context.day + ONE_DAY)]
    # Where real time awards reserves afresh, an auction's awards are only money.
    backings = [
        Backing.of_awards(
            storage, day, () if market.reserves_are_financial(day.day) else market.products.values()
        )
        for day in days
    ]
    backing = Backing(*map(np.concatenate, zip(*backings, strict=True)))
    intervals = replace(days[0].intervals, end=days[1].intervals.end)
    available = context.history.availability(storage, intervals)
    low_mw, high_mw = backing.free_range_mw(-available.charge_mw, available.discharge_mw)
    awarded_mw = np.concatenate([day.mw_of(storage.name) for day in days]).clip(low_mw, high_mw)
    drawn = drawn_mwh(storage, awarded_mw, hours)
    called = drawn_mwh(storage, backing.called_mw, hours)
    held_mwh = _needed_after(backing.held_mwh, np.maximum(-drawn, 0.0) - np.maximum(called, 0.0))
    room_mwh = _needed_after(backing.room_mwh, np.maximum(drawn, 0.0) - np.maximum(-called, 0.0))
    least_mwh = most_mwh = context.soc_mwh(storage)
    for bid in bids:
        t = intervals.position_of(bid.start)
        there, low, high = available.at(t), low_mw.item(t), high_mw.item(t)
        if held_mwh[t]:
            spare_mwh = least_mwh - there.floor_mwh - held_mwh[t] - max(called[t], 0.0)
            high = min(high, float(output_drawing_mw(storage, max(spare_mwh, 0.0), hours)))
        if room_mwh[t]:
            spare_mwh = there.ceiling_mwh - most_mwh - room_mwh[t] - max(-called[t], 0.0)
            low = max(low, float(output_drawing_mw(storage, -max(spare_mwh, 0.0), hours)))
        curve = bid.curve.within(low, high)
        least_mwh -= drawn_mwh(storage, curve.mw[-1], hours) + max(called[t], 0.0)
        most_mwh -= drawn_mwh(storage, curve.mw[0], hours) + min(called[t], 0.0)
        yield bid._replace(curve=curve)


def _needed_after(needed_mwh: Floats, gained_mwh: Floats) -> list[float]:
    """What each interval must end with, counting only on what later awards will bring."""
    after, before_next = [], 0.0
    for needed, gained in zip(needed_mwh[::-1].tolist(), gained_mwh[::-1].tolist(), strict=True):
        after.append(max(needed, before_next))
        before_next = max(needed, after[-1] - gained, 0.0) if after[-1] else 0.0
    return after[::-1]
