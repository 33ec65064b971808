"""Energy and reserves at a site that cannot trade in real time, and so delivers its awards."""

from collections.abc import Iterator, Sequence
from datetime import timedelta

import numpy as np

from voltbid import Bid, Context, Curve, Floats, Market, Storage, follow
from voltbid_strategies.shared.charge_value.obligations import CALLED_MW, awarded_obligations
from voltbid_strategies.shared.scheduling.limit_prices import with_limit_prices
from voltbid_strategies.shared.scheduling.schedule import Schedule, ScheduleOptions
from voltbid_strategies.shared.terms import Terms
from voltbid_strategies.stacked.auctions.bidder import AuctionBidder, sells_in_turn
from voltbid_strategies.stacked.day_ahead import midnight_mwh, offered_reserves
from voltbid_strategies.stacked.options import StackedOptions
from voltbid_strategies.stacked.plan import Gains, best_plan
from voltbid_strategies.stacked.real_time import AwardedObligations
from voltbid_strategies.stacked.reserve_pricing import Reserve, ReserveBlock

# Of the usable charge: enough to back reserves on both sides of it, with no trade to restore it.
_MIDNIGHT_SHARE = 0.6


class Deliverer:
    """What ``stacked`` does at such a site. ``obstacle`` says why it cannot trade."""

    def __init__(self, market: Market, options: StackedOptions, obstacle: str) -> None:
        self._market, self._options, self._obstacle = market, options, obstacle
        self._schedule = Schedule(market, ScheduleOptions(time_limit_s=options.time_limit_s))
        self.storages = self._schedule.storages
        self.sells_in_turn = sells_in_turn(market)

    def auction_bids(self, context: Context) -> Iterator[Bid]:
        """For any gate of a market that ``sells_in_turn``."""
        options = self._options
        bidder = AuctionBidder(self._market, options, options.reserves, options.time_limit_s)
        return bidder.bids(context)

    def day_ahead(self, context: Context, prices: dict[str, Floats]) -> Iterator[Bid]:
        """``prices`` are those of the reserves to offer."""
        context.note(f"{self._obstacle}, so stacked schedules the day and delivers it")
        yield from with_limit_prices(context, self._market, self._planned_bids(context, prices))

    def _planned_bids(self, context: Context, prices: dict[str, Floats]) -> Iterator[Bid]:
        if not prices:
            yield from self._schedule.day_ahead(context)
            return
        market, limit_s = self._market, self._options.time_limit_s
        for storage in self.storages:
            reserves = offered_reserves(context, market, storage, prices)
            yield from _scheduled_bids(context, market, storage, reserves, limit_s)

    def real_time(self, context: Context) -> Iterator[Bid]:
        """Without reserves, the engine's default delivers the awards."""
        for storage in self.storages if context.history.names("reserve:") else ():
            curves = _delivering_curves(context, self._market, storage)
            yield from context.bids(storage.name, curves)


def _scheduled_bids(
    context: Context,
    market: Market,
    storage: Storage,
    reserves: Sequence[Reserve],
    time_limit_s: float,
) -> Iterator[Bid]:
    """The best schedule at expected prices. Power set aside has no other use, so it is free."""
    prices = context.forecast().mean
    blocks = [
        [ReserveBlock(r.product.name, r.most_mw, 0.0, r.prices[:, t].mean()) for r in reserves]
        for t in range(len(prices))
    ]
    closing_mwh = midnight_mwh(storage, reserves, _MIDNIGHT_SHARE)
    ends_mwh = _opening_mwh(context, market, storage), closing_mwh
    gains = Gains(prices, -prices, 1.0)
    terms = Terms.for_day(context, market.site, storage, context.forecast(), values_closing=False)
    day, hours = context.day, context.intervals.step_hours
    plan = best_plan(
        day,
        hours,
        storage,
        ends_mwh,
        gains,
        reserves,
        blocks,
        terms,
        time_limit_s,
        is_delivered=True,
    )
    context.solves.append(plan.report)
    yield from context.bids(storage.name, plan.energy_mw)
    yield from plan.reserve_bids(context, storage)


def _delivering_curves(context: Context, market: Market, storage: Storage) -> list[Curve]:
    """The energy award, or the nearest output that keeps the reserves backed."""
    due = AwardedObligations(context, market, storage, 0.0)
    curves: list[Curve] = []
    for start in context.intervals.starts.tolist():
        low_mw, high_mw = due.envelope.mw_range(context, curves)
        awarded_mw = context.awards().mw_at(start, storage.name)
        curves.append(Curve.fixed(min(max(awarded_mw, low_mw), high_mw)))
    return curves


def _opening_mwh(context: Context, market: Market, storage: Storage) -> float:
    """Unlike ``context.soc_mwh``, this counts the deployment that today's reserves will bring."""
    today = context.day - timedelta(1)
    intervals = market.clock.real_time_intervals(today)
    measured_at, soc_mwh = context.measured_soc(storage)
    called_mw = awarded_obligations(context, market, storage, today)[:, CALLED_MW]
    awarded_mw = context.awards(today).mw_of(storage.name)
    output_mw = called_mw + np.repeat(awarded_mw, intervals.size // len(awarded_mw))
    rest_mw = output_mw[max(intervals.position_of(measured_at), 0) :]
    if not len(rest_mw):
        return soc_mwh
    available = context.history.availability(storage, intervals).at(slice(-len(rest_mw), None))
    return follow(
        storage, soc_mwh, rest_mw, intervals.step_hours, available=available
    ).soc_mwh.item(-1)
