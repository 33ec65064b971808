"""The energy prices that an auction's plan is made for."""

from typing import NamedTuple

from voltbid import (
    Context,
    Floats,
    Intervals,
)
from voltbid_forecasting.trading.intraday import intraday_outlook
from voltbid_forecasting.trading.timeline import WEEK_DAYS


class DayPrices(NamedTuple):
    """Of energy through the whole day."""

    intervals: Intervals
    mean: Floats
    outcomes: Floats
    """Equally likely rows."""
    error: Floats | None = None
    """The usual miss of an intraday forecast."""


def day_prices(context: Context, is_traded: bool) -> DayPrices:
    history = context.history
    if is_traded and context.gate.stage != "day-ahead":
        outlook = intraday_outlook(context)
        return DayPrices(outlook.intervals, outlook.mean, outlook.outcomes, outlook.error)
    if is_traded:
        forecast = context.forecast()
        return DayPrices(forecast.intervals, forecast.mean, forecast.quantiles)
    # The day's own forecast may not be out yet, and only the size of the swings matters here.
    recent = history.recent_days(history.first_prices, context.day, WEEK_DAYS)
    rows = recent[:, history.clock.slots(context.day)]
    return DayPrices(history.clock.day_ahead_intervals(context.day), rows.mean(axis=0), rows)
