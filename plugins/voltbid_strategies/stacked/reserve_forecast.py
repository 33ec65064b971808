"""Tomorrow's reserve prices, made comparable between the products that compete for the power.

Most of a product's expected price lies in its spikes, where separate forecasts are noisy enough to
rank the products at random. Scarcity lifts them all together, so their forecasts are pooled, and
each gets the share of the pool that it was lately paid at that level and time of day.
"""

from datetime import timedelta

import numpy as np

from voltbid import Context, Floats, InputError, Ints, Market
from voltbid_strategies.shared.charge_value.timeline import nearness
from voltbid_strategies.shared.reserve_history import recent_prices

_HISTORY_DAYS, _HALF_LIFE_DAYS = 90, 14
# A little over an hour either side.
_HOUR_CONCENTRATION = 10.0
# Of a normal kernel on the logarithm of the pooled price.
_LEVEL_WIDTH = 1.0
# Past prices are summed in bands of this width first, which is far quicker and much the same.
_BAND_WIDTH = 0.2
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
    bands, band = np.unique(np.round(np.log(past_levels) / _BAND_WIDTH), return_inverse=True)
    totals = np.zeros((past.shape[2], len(bands), len(paid)))
    np.add.at(totals, (slot, band), (paid * 0.5 ** ((day.max() - day) / _HALF_LIFE_DAYS)).T)
    nearby = np.tensordot(nearness(past.shape[2], _HOUR_CONCENTRATION)[slots], totals, 1)
    likeness = -0.5 * ((np.log(levels.T)[..., None] - bands * _BAND_WIDTH) / _LEVEL_WIDTH) ** 2
    weighted = (np.exp(likeness - likeness.max(axis=-1, keepdims=True)) @ nearby).T
    shared: Floats = levels * weighted / weighted.mean(axis=0)
    return shared
