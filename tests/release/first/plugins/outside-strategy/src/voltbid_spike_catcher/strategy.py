from collections.abc import Iterator

import numpy as np

from voltbid import Bid, Context, Curve, Fraction, Settings, Strategy


class SpikeCatcher(Strategy):
    """In real time, buy below the last week's cheap prices and sell above its dear ones."""

    class Options(Settings):
        buy_quantile: Fraction = 0.2
        sell_quantile: Fraction = 0.9

    def real_time(self, context: Context) -> Iterator[Bid]:
        week = context.history.recent_days("real_time", context.day, 7)
        cheap, dear = np.quantile(week, [self.options.buy_quantile, self.options.sell_quantile])
        for storage in self.site.storage:
            curve = Curve.from_blocks(
                buy=[(cheap, storage.max_charge_mw)],
                sell=[(dear + storage.wear_cost, storage.max_discharge_mw)],
            )
            yield from context.bids(storage.name, [curve] * context.intervals.size)
