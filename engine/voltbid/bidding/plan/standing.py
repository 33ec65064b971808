"""Offers that carry out a day's plan if no real-time bid replaces them."""

import math
from collections.abc import Iterator

import numpy as np

from voltbid.bidding.defaults import default_curves
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.exchange.operating_plan import OperatingPlan
from voltbid.intervals import Intervals
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.market.curve import Curve
from voltbid.market.stages import ENERGY, REAL_TIME


def standing_bids(market: Market, plan: OperatingPlan, history: History, now: int) -> list[Bid]:
    """Fitted, for the intervals that start at ``now`` or later."""
    intervals = plan.awards.intervals
    gate = Gate(REAL_TIME, now, plan.awards.day, intervals)
    starts = (start for start in intervals.starts.tolist() if start >= now)
    periods = (Intervals(start, start + intervals.step_s, intervals.step_s) for start in starts)
    bids = (bid for period in periods for bid in _following(market, plan, gate, period, history))
    return sorted(market.fit_bids(bids, gate))


def _following(
    market: Market, plan: OperatingPlan, gate: Gate, period: Intervals, history: History
) -> Iterator[Bid]:
    """A storage's curve spans its available power, and leaves the plan only at the extremes.

    A trade that no later award rests on is made only within the day's expected prices.
    """
    site, limits, (start, end) = market.site, market.limits(gate), period.bounds
    curves = dict(default_curves(site, history, plan.awards, period))
    t = gate.intervals.position_of(start)
    # What the storages take beyond the import limit, the plants must make at any price.
    fed_mw = site.connection.site_range_mw[0] - sum(plan.mw[s.name][t] for s in site.storage)
    for plant in site.renewable if site.limits.min_sell_price is None else ():
        own_mw = min(max(fed_mw, 0.0), plan.output_mw[plant.name][t])
        curves[plant.name], fed_mw = curves[plant.name].within(own_mw, math.inf), fed_mw - own_mw
    for storage in site.storage:
        sell_from, buy_until = site.limits.price_range
        if plan.awards.mw_at(start, storage.name) >= 0:
            buy_until = min(buy_until, site.limits.cover_price)
        if not plan.awards.mw_of(storage.name)[t:].any():
            # The nearest band can lie far beyond a price, so there the limits start at the mean.
            cheap, dear = plan.prices.min(), plan.prices.max()
            cheap, dear = [plan.prices.mean()] * 2 if market.rules.bands else (cheap, dear)
            sell_from, buy_until = max(sell_from, cheap + storage.wear_cost), min(buy_until, dear)
        there = plan.available[storage.name].at(t).on_grid(storage)
        mw = plan.mw[storage.name].item(t)
        price = np.clip(sell_from if mw > 0 else buy_until, limits.price_floor, limits.price_cap)
        step = Curve((float(price),) * 2, (min(mw, 0.0), max(mw, 0.0)))
        range_mw = -float(there.charge_mw), float(there.discharge_mw)
        # With bands, every MW that is offered counts against the charge for the rest of the day.
        spanned_mw = (0.0, 0.0) if market.rules.bands else range_mw
        curve = step.extended(limits.price_floor, limits.price_cap, *spanned_mw)
        curves[storage.name] = curve.within(*range_mw)
        for product in market.products:
            most_mw = market.qualified_mw(storage, product, plan.awards.day, there)
            if mw := min(plan.awards.mw_at(start, storage.name, product), most_mw):
                yield Bid(storage.name, product, start, end, Curve.fixed(mw))
    yield from (Bid(name, ENERGY, start, end, curve) for name, curve in curves.items())
