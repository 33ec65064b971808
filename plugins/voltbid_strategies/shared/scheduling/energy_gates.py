"""What a storage faces at an energy gate of a market with several auctions."""

import math
from collections.abc import Iterable
from datetime import timedelta

import numpy as np

from voltbid import ENERGY, Availability, Bid, Context, Curve, Floats, Headroom, Market, Storage
from voltbid_strategies.shared.closing_value import ClosingValue
from voltbid_strategies.shared.scheduling.holdings import Holdings, expected_opening
from voltbid_strategies.shared.scheduling.intraday_prices import intraday_outlook
from voltbid_strategies.shared.scheduling.limit_prices import LimitPrices
from voltbid_strategies.shared.scheduling.metered import beside_plants
from voltbid_strategies.shared.scheduling.resampling import resampled
from voltbid_strategies.shared.scheduling.trades import ClosingRange, TradeProblem
from voltbid_strategies.shared.terms import Terms


def trades_energy(context: Context) -> bool:
    """Whether this gate sells energy, and the site has its prices."""
    auction = context.history.clock.auctions.get(context.gate.stage)
    if auction is None or ENERGY not in auction.products:
        return False
    return auction.price_series(ENERGY) in context.history


class EnergyGate:
    """The prices to expect at one gate, which all the site's storages share."""

    def __init__(self, context: Context, market: Market, hurdle: float) -> None:
        self._context, self._market = context, market
        self._is_first = not market.clock.follows_energy(context.gate.stage)
        self._hurdle = 0.0 if self._is_first else hurdle
        if context.gate.stage == "day-ahead":
            forecast = context.forecast()
            self._day, self._mean, self._outcomes = (
                forecast.intervals,
                forecast.mean,
                forecast.quantiles,
            )
            self.error: Floats = np.zeros(len(context.periods))
        else:
            outlook = intraday_outlook(context)
            self._day, self._mean, self._outcomes = (
                outlook.intervals,
                outlook.mean,
                outlook.outcomes,
            )
            errors = resampled(outlook.error, outlook.intervals, context.intervals)
            self.error = np.array(
                [errors[context.intervals.span(*p)].mean() for p in context.periods]
            )
            """The usual miss of an intraday forecast, in each period."""
        self._limits = LimitPrices.of(self._outcomes, market.rules)

    def orders(self, storage: Storage, curves: Iterable[Curve | float]) -> list[Bid]:
        """A bid for each period, none of which takes a price that the plan cannot justify."""
        return self._context.bids(storage.name, map(self._limits.applied, curves))

    def problem(self, storage: Storage, closing: ClosingRange) -> TradeProblem:
        """``closing`` applies unless the next day's auctions have already counted on the charge."""
        context, market, periods = self._context, self._market, self._context.periods
        lengths_s = [end - start for start, end in periods]
        step_s = math.gcd(*lengths_s, 3600) if self._is_first else market.clock.award_step_s
        intervals = context.intervals.with_step(step_s)
        prices, outcomes = (
            resampled(each, self._day, intervals) for each in (self._mean, self._outcomes)
        )
        terms = Terms.of(context, market.site, storage, intervals, outcomes)
        day_fees = Terms.of(context, market.site, storage, self._day, self._mean).fees
        worth = ClosingValue.of(market.site, storage, self._mean, self._day.step_hours, day_fees)
        available = beside_plants(context, market, storage, intervals)
        return TradeProblem(
            market,
            storage,
            Holdings.of(context, market, storage, intervals),
            expected_opening(context, market, storage, intervals.start),
            self._promised_closing(storage) or closing,
            [intervals.span(*period) for period in periods],
            prices,
            terms._replace(available=available, closing=worth),
            market.limits(context.gate).mw_decimals,
            self._hurdle,
        )

    def _promised_closing(self, storage: Storage) -> ClosingRange | None:
        """What the next day's awards were planned from, or the nearest charge that backs them."""
        context, market = self._context, self._market
        tomorrow = market.clock.award_intervals(context.day + timedelta(1))
        held = Holdings.of(context, market, storage, tomorrow)
        backing = held.backing(storage)
        if not (held.energy_mw.any() or backing.up_mw.any() or backing.down_mw.any()):
            return None
        soc_mwh = expected_opening(context, market, storage, tomorrow.start).soc_mwh
        headroom = Headroom(Availability.nameplate(storage), backing)
        held_mwh, room_mwh = headroom.needs_ahead_mwh(storage, tomorrow.step_hours)
        tick_mwh = 10.0 ** -market.limits(context.gate).mw_decimals * context.intervals.step_hours
        low_mwh = storage.min_soc_mwh + held_mwh[0] + tick_mwh
        high_mwh = storage.max_soc_mwh - room_mwh[0] - tick_mwh
        soc_mwh = float(np.clip(soc_mwh, low_mwh, high_mwh))
        return ClosingRange(soc_mwh, soc_mwh)
