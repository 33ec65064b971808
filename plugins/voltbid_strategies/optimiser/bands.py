"""A day's price bands, from the value of charge that is expected of it."""

import numpy as np

from voltbid import ENERGY, Context, PriceBands
from voltbid_strategies.optimiser.real_time import RealTimeBidder

_QUANTILES = np.linspace(0.02, 0.98, 17)


def price_bands(bidder: RealTimeBidder, context: Context) -> dict[tuple[str, str], PriceBands]:
    """Quantiles of the prices at which the day's curves may buy and sell.

    Unlikely prices count for more than their chance, since a spike is where the money is.
    """
    day, bands = context.intervals.with_step(context.history.clock.day_ahead_step_s), {}
    periods = [(start, start + day.step_s) for start in day.starts.tolist()]
    for storage, worths in bidder.values(context, periods):
        sides = np.array([each.break_even(storage, slice(None)) for each in worths])
        weights = np.sqrt([each.probabilities for each in worths])[..., None] + 0 * sides[:, 0]
        buy, sell = (
            np.quantile(side, _QUANTILES, weights=weights, method="inverted_cdf").tolist()
            for side in sides.swapaxes(0, 1)
        )
        bands[storage.name, ENERGY] = PriceBands(tuple(buy), tuple(sell))
    return bands
