"""Operating plans for the days ahead, with the bids that stand if no later one is made."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from pathlib import PurePosixPath

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.defaults import default_curves
from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.exchange.co_optimising import extended
from voltbid.exchange.market import Market
from voltbid.exchange.operating_plan import OperatingPlan
from voltbid.intervals import Intervals
from voltbid.market.auctions import ENERGY, REAL_TIME
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, Gate, days_between
from voltbid.market.curve import Curve
from voltbid.site.plant import Renewable

_RECENT_DAYS = 7


def operating_plans(
    market: Market, position: Position, history: History, day: date, days: int | None = None
) -> list[OperatingPlan]:
    """A plan for each of ``days`` from ``day`` on, by default the market's ``plan_days``.

    Each opens with the charge that the one before leaves.
    """
    plans, site = [], market.site
    for each in days_between(day, day + ((days or market.rules.plan_days) - 1) * ONE_DAY):
        plan = position.operating_plan(site, each, history)
        output_mw = {p.name: _expected_mw(p, plan, position, history) for p in site.renewable}
        has_results = each in position.awards and market.rules.co_optimises(each)
        standing = _standing_bids(market, plan, position, history) if has_results else ()
        plans.append(replace(plan, output_mw=output_mw, standing=standing))
        if position.at < (end := plan.awards.intervals.end):
            closing_mwh = {name: path.item(-1) for name, path in plan.soc_mwh.items()}
            position = replace(position, at=end, soc_mwh=closing_mwh, discharged_mwh={})
    return plans


def plan_files(
    market: Market, position: Position, history: History, day: date, days: int | None = None
) -> dict[str, bytes]:
    """The market's files for ``operating_plans``. After the first day's, a name ends in its day."""
    files = {}
    for plan in operating_plans(market, position, history, day, days):
        for name, content in market.plan_files(plan).items():
            path = PurePosixPath(name)
            dated = path.with_stem(f"{path.stem}-{plan.awards.day}")
            files[name if plan.awards.day == day else str(dated)] = content
    return files


def _expected_mw(
    plant: Renewable, plan: OperatingPlan, position: Position, history: History
) -> Floats:
    """Its forecast, or else last week's mean for the time of day, or else its rating.

    It is no less than the plant has sold or offered, since a plan may bound the award.
    """
    clock, day, intervals = history.clock, plan.awards.day, plan.awards.intervals
    measured = f"output:{plant.name}"
    last_day = clock.day_of(min(history[measured].end, intervals.start)) - ONE_DAY
    recent = history.by_day(measured, last_day - (_RECENT_DAYS - 1) * ONE_DAY, last_day)
    recent = recent[~np.isnan(recent).any(axis=1)]
    mw = np.full(intervals.size, plant.power_mw)
    if len(recent):
        mw = recent.mean(axis=0)[clock.slots(day)]
    if (name := f"output_forecast:{plant.name}") in history:
        forecast_mw = history[name].on(intervals)
        mw = np.where(np.isnan(forecast_mw), mw, forecast_mw)
    mw = np.maximum(mw, plan.awards.mw_of(plant.name))
    for (_, bid_day), bids in position.open_bids.items():
        for bid in (bid for bid in bids if bid_day == day and bid.resource == plant.name):
            span = intervals.span(bid.start, bid.end)
            mw[span] = np.maximum(mw[span], bid.curve.mw[-1])
    return np.asarray(mw.clip(0, plan.available[plant.name].discharge_mw))


def _standing_bids(
    market: Market, plan: OperatingPlan, position: Position, history: History
) -> list[Bid]:
    """For the intervals that have not begun, and come after every real-time bid."""
    now = max((position.at, *(start + 1 for start in position.standing)))
    awards, step_s = plan.awards, plan.awards.intervals.step_s
    gate = Gate(REAL_TIME, now, awards.day, awards.intervals)
    periods = [Intervals(s, s + step_s, step_s) for s in range(*awards.intervals) if s >= now]
    bids = (bid for period in periods for bid in _delivering(market, plan, gate, period, history))
    return sorted(market.fit_bids(bids, gate))


def _delivering(
    market: Market, plan: OperatingPlan, gate: Gate, period: Intervals, history: History
) -> Iterator[Bid]:
    """A storage's curve spans its available power, and leaves its award only at the extremes."""
    site, limits, (start, end, _) = market.site, market.limits(gate), period
    curves = dict(default_curves(site, history, plan.awards, period))
    sell_from, buy_until = site.limits.price_range
    for storage in site.storage:
        low_mw, high_mw = storage.grid_range_mw
        there = plan.available[storage.name].at(gate.intervals.position_of(start))
        low_mw, high_mw = max(low_mw, -there.charge_mw), min(high_mw, there.discharge_mw)
        mw = min(max(curves[storage.name].mw[0], low_mw), high_mw)
        price = np.clip(sell_from if mw > 0 else buy_until, limits.price_floor, limits.price_cap)
        step = Curve((float(price),) * 2, (min(mw, 0.0), max(mw, 0.0)))
        curves[storage.name] = extended(step, limits.price_floor, limits.price_cap, low_mw, high_mw)
        for product in market.products:
            if mw := min(plan.awards.mw_at(start, storage.name, product), high_mw - low_mw):
                yield Bid(storage.name, product, start, end, Curve.fixed(mw))
    yield from (Bid(name, ENERGY, start, end, curve) for name, curve in curves.items())
