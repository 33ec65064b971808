"""Tomorrow's reserve prices, made comparable between the products that compete for the power.

Most of a product's expected price lies in its spikes, where separate forecasts are noisy enough to
rank the products at random. Scarcity lifts them all together, so their forecasts are pooled, and
each gets the share of the pool that it was lately paid at that level and time of day.
"""

from datetime import timedelta

import numpy as np

from voltbid import Context, Floats, InputError, Ints, Market
from voltbid_strategies.shared.reserve_history import recent_prices

_HISTORY_DAYS, _HALF_LIFE_DAYS = 90, 14
# Of a von Mises kernel around the clock: a little over an hour either side.
_HOUR_CONCENTRATION = 10.0
# Of a normal kernel on the logarithm of the pooled price.
_LEVEL_WIDTH = 1.0
_LEAST_PRICE = 0.01


def reserve_prices(context: Context, market: Market) -> dict[str, Floats]:
    """Equally likely rows of prices, for each product that has any."""
    forecasts, stand_ins = {}, {}
    for series in context.history.names("reserve:"):
        product = series.partition(":")[2]
        try:
            forecasts[product] = context.forecast(series).quantiles
        except InputError:
            if len(rows := recent_prices(context, series)):
                stand_ins[product] = rows
    history, day = context.history, context.day
    for direction in ("up", "down"):
        rivals = [name for name in forecasts if market.products[name].direction == direction]
        if len(rivals) > 1:
            days = day - timedelta(_HISTORY_DAYS), day - timedelta(1)
            past = np.array([history.by_day(f"reserve:{name}", *days) for name in rivals])
            rows = np.array([forecasts[name] for name in rivals])
            forecasts |= zip(rivals, pooled(rows, past, history.clock.slots(day)), strict=True)
    return forecasts | stand_ins


def pooled(forecasts: Floats, past: Floats, slots: Ints) -> Floats:
    """``forecasts`` are by product, row and interval, and ``past`` by product, day and slot."""
    known = (past >= 0).all(axis=0)
    if not known.any():
        return forecasts
    day, slot = np.nonzero(known)
    paid = past[:, known].clip(_LEAST_PRICE)
    past_levels, levels = paid.mean(axis=0), forecasts.mean(axis=0).clip(_LEAST_PRICE)
    recency = (day - day.max()) * (np.log(2) / _HALF_LIFE_DAYS)
    shared = np.empty_like(forecasts)
    for t, own_slot in enumerate(slots.tolist()):
        nearness = _HOUR_CONCENTRATION * np.cos((slot - own_slot) * (2 * np.pi / past.shape[2]))
        likeness = -0.5 * (np.log(levels[:, t, None] / past_levels) / _LEVEL_WIDTH) ** 2
        exponents = recency + nearness + likeness
        weights = np.exp(exponents - exponents.max(axis=1, keepdims=True))
        shared[:, :, t] = levels[:, t] * (paid @ weights.T) / (weights @ past_levels)
    return shared
