from collections.abc import Iterator

import numpy as np

from voltbid import Bid, Context, Curve, Fraction, Settings, Storage, Strategy, follow


class StandbyOptions(Settings):
    share: Fraction = 0.4
    """Of each storage's power, to offer as standby."""


class Standby(Strategy):
    """Offers standby just below last week's prices, and trades energy with what is left."""

    Options = StandbyOptions

    def bid(self, context: Context) -> Iterator[Bid]:
        for storage in self.site.storage:
            if context.gate.stage == "standby":
                yield from context.bids(storage.name, self._offers(context, storage), "standby")
            elif context.gate.stage == "day-ahead":
                yield from context.bids(storage.name, self._schedule(context, storage))

    def _offers(self, context: Context, storage: Storage) -> Iterator[Curve]:
        usual = self._last_week(context, "reserve:standby")
        for start, end in context.periods:
            price = 0.9 * usual[context.intervals.span(start, end)].mean()
            yield Curve.from_blocks(sell=[(price, self.options.share * storage.max_discharge_mw)])

    def _schedule(self, context: Context, storage: Storage) -> list[float]:
        """Buy in the cheaper half of the day and sell in the dearer, around what standby holds."""
        prices, headroom = self._last_week(context, "day_ahead"), context.headroom(storage)
        low_mw, high_mw = headroom.tradable_range_mw
        wanted_mw = np.where(prices > np.median(prices), high_mw, low_mw)
        free = headroom.available._replace(floor_mwh=np.max(headroom.soc_range_mwh[0]))
        hours, decimals = context.intervals.step_hours, self.market.rules.mw_decimals
        return list(follow(storage, context.soc_mwh(storage), wanted_mw, hours, decimals, free).mw)

    def _last_week(self, context: Context, series: str) -> np.ndarray:
        week = context.history.recent_days(series, context.day, 7)
        return week.mean(axis=0)[self.market.clock.slots(context.day)]
