"""The energy prices that an auction's plan is made for."""

from typing import NamedTuple

from voltbid import Context, Floats, Forecaster, ForecastError, Intervals
from voltbid_forecasting.trading.timeline import WEEK_DAYS
from voltbid_forecasting.trading.views import steered_rows


class DayPrices(NamedTuple):
    """Of energy through the whole day."""

    intervals: Intervals
    mean: Floats
    outcomes: Floats
    """Equally likely rows."""
    error: Floats | None = None
    """The usual miss of an intraday forecast."""


def day_prices(context: Context, intraday: Forecaster, is_traded: bool) -> DayPrices:
    history, stage = context.history, context.gate.stage
    if is_traded and stage != "day-ahead":
        try:
            own = intraday.predict(history, context.day, f"intraday:{stage}")
        except ForecastError:
            context.note(
                f"The day-ahead prices are missing, so {stage} uses a forecast", "fallback"
            )
        else:
            [mean] = steered_rows(context, f"intraday:{stage}", own.intervals, own.mean[None])
            misses = own.quantiles - own.mean
            # A twentieth at each end is left out of the prices that a trade may accept.
            return DayPrices(own.intervals, mean, mean + misses[4:-4], misses.std(axis=0))
    if is_traded:
        forecast = context.forecast()
        return DayPrices(forecast.intervals, forecast.mean, forecast.quantiles)
    # The day's own forecast may not be out yet, and only the size of the swings matters here.
    recent = history.recent_days(history.first_prices, context.day, WEEK_DAYS)
    rows = recent[:, history.clock.slots(context.day)]
    return DayPrices(history.clock.day_ahead_intervals(context.day), rows.mean(axis=0), rows)
