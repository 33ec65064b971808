"""Day-ahead awards as positions on the spread, for a site that goes on to trade in real time."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from voltbid import Context, Floats, Intervals, Market, Settings, Storage
from voltbid_forecasting.trading.spread import SpreadForecaster
from voltbid_forecasting.trading.timeline import resampled
from voltbid_strategies.optimiser.curves import ChargeValues
from voltbid_strategies.optimiser.day import Day
from voltbid_strategies.optimiser.options import TAIL_SHARE
from voltbid_strategies.optimiser.prices import DayPrices

# The charge that covers a sale is kept through these hours before it, however dear they are.
_WAITING_HOURS = 2


class Positions:
    def __init__(self, market: Market, risk: float) -> None:
        self._market, self._risk = market, risk
        self.forecaster = SpreadForecaster(market, Settings())

    def priced(
        self,
        context: Context,
        day: Day,
        intervals: Intervals,
        prices: DayPrices,
        worths: Mapping[str, Sequence[ChargeValues]],
    ) -> tuple[Day, Floats]:
        """The day at real-time prices, and by period the prices to sell above and to buy below."""
        spread, outcomes, site = self.forecaster.spread(context), prices.outcomes, self._market.site
        storages = [stake.storage for stake in day.stakes]
        surcharge = np.zeros(prices.intervals.size)
        if self._risk and day.stakes:
            short = np.max([_costs_of_being_short(s, worths[s.name]) for s in storages], axis=0)
            surcharge += self._risk * resampled(short, intervals, prices.intervals)
        sell_from, buy_until = site.limits.price_range
        # The spread was not fitted for prices beyond any that the forecast allows.
        sale = np.maximum(spread.limit_prices(1, surcharge), outcomes[0].clip(sell_from))
        purchase = np.minimum(spread.limit_prices(-1), outcomes[-1].clip(max=buy_until))
        gains = (
            (outcomes > sale) * (spread.gains(outcomes, 1) - surcharge),
            (outcomes < purchase) * spread.gains(outcomes, -1),
        )
        by_interval = np.vstack([spread.real_time(outcomes).mean(axis=0), np.mean(gains, axis=1)])
        later, *premiums = resampled(by_interval, prices.intervals, intervals)
        size = math.ceil(_WAITING_HOURS / intervals.step_hours)
        waiting = np.convolve((later - np.median(later)).clip(0), np.r_[0, np.ones(size) / size])
        premiums[0] -= waiting[: intervals.size]
        day = day._replace(prices=later, premiums=np.array(premiums))
        if self._market.max_stress_loss < math.inf:
            most_mwh = self._market.max_stress_loss / site.limits.stress_price
            most_mwh += sum(s.usable_mwh * s.discharge_efficiency for s in storages)
            day = day._replace(
                most_sold=(math.ceil(site.limits.stress_hours / intervals.step_hours), most_mwh)
            )
        spans = [prices.intervals.span(*period) for period in context.periods]
        return day, np.array([(sale[span].mean(), purchase[span].mean()) for span in spans])


def _costs_of_being_short(storage: Storage, worths: Sequence[ChargeValues]) -> list[float]:
    """Beyond the mean real-time price: its CVaR, or delivering from the store if that is less."""
    costs = []
    for worth in worths:
        in_tail = np.diff(worth.probabilities[::-1].cumsum().clip(0, TAIL_SHARE), prepend=0)
        delivery = worth.mean_values.mean() / storage.discharge_efficiency + storage.wear_cost
        costs.append(
            max(min(in_tail @ worth.prices[::-1] / TAIL_SHARE, delivery) - worth.mean_price, 0.0)
        )
    return list(map(float, costs))
