"""What stands in for day-ahead prices in a market that has real-time prices alone."""

import numpy as np

from voltbid.data.assembly import published_series
from voltbid.data.series import Series
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, Intervals
from voltbid.market.clock import ONE_DAY, MarketClock, days_between


def stand_in_day_ahead(real_time: Series, clock: MarketClock) -> Series:
    """For each time of day, its last real-time price that was known when results would be due.

    Forecasts and strategies lean on it as they would on day-ahead prices. Nothing clears on it.
    """
    first_day, last_day = clock.day_of(real_time.start), clock.day_of(real_time.end - 1)
    days = days_between(first_day + 2 * ONE_DAY, last_day + 2 * ONE_DAY)
    grid = clock.day_ahead_intervals(days[0], days[-1])
    day_index = np.searchsorted([clock.day_start(day) for day in days], grid.starts, "right") - 1
    due = np.array([clock.results_time(day) for day in days])[day_index]
    values = np.full(grid.size, np.nan)
    for days_back in range(1, 9):
        past = Intervals(grid.start - days_back * DAY_S, grid.end - days_back * DAY_S, grid.step_s)
        last_row = (past.starts + grid.step_s - 1 - real_time.start) // real_time.step_s
        known_at = real_time.known_at[last_row.clip(0, len(real_time.values) - 1)]
        usable = np.isnan(values) & (known_at <= due)
        values[usable] = real_time.published_on(past)[usable]
    if np.isnan(values).all():
        raise InputError(f"{real_time.origin} holds less than an hour of prices. Add more days.")
    origin = f"{real_time.origin} (of two days before, as day-ahead prices)"
    return published_series(origin, clock, grid, values, "results")
