"""Forecasting a run of days, each as of the gate that bids on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd

from voltbid.bidding.forecast import Forecast, Forecaster
from voltbid.desk import Desk
from voltbid.market.clock import as_day, check_order, days_between

_TABLE_PERCENTILES = (5, 25, 50, 75, 95)


@dataclass
class ForecastRun:
    """The forecasts of a run of days, each made at the gate that bids on it."""

    forecaster: str
    """The name of the forecaster."""
    forecasts: list[Forecast] = field(default_factory=list)
    """One for each day, in order."""
    fallbacks: dict[str, list[date]] = field(default_factory=dict)
    """The days on which the fallback was used, by reason."""

    def table(self) -> pd.DataFrame:
        """The mean and five quantiles, indexed by UTC interval start."""
        starts = np.concatenate([each.intervals.starts for each in self.forecasts])
        columns = {"mean": np.concatenate([each.mean for each in self.forecasts])} | {
            f"q{n:02}": np.concatenate([each.quantile(n / 100) for each in self.forecasts])
            for n in _TABLE_PERCENTILES
        }
        index = pd.to_datetime(starts, unit="s", utc=True).rename("interval_start_utc")
        return pd.DataFrame(columns, index)


def forecast(
    desk: Desk,
    first_day: date | str,
    last_day: date | str,
    forecaster: str | type[Forecaster] | None = None,
    target: str | None = None,
    on_day: Callable[[str], None] = lambda forecaster: None,
) -> ForecastRun:
    """The forecasts that a strategy would have been given at each day-ahead gate.

    The prices of another auction are forecast at that auction's gate.

    Args:
        desk: The site and its data.
        first_day: The first local market day, as a date or as text such as ``2024-06-30``.
        last_day: The last local market day, inclusive.
        forecaster: A name or a class. By default, the one that the site's bids use.
        target: The series: ``day_ahead``, ``real_time``, ``spread``, ``reserve:PRODUCT`` or
            ``intraday:AUCTION``. By default, day-ahead prices, or else real-time ones.
        on_day: Called with the forecaster's name after each day, to show progress.
    """
    first_day, last_day = as_day(first_day), as_day(last_day)
    check_order(first_day, last_day)
    target, issuer = target or desk.history.first_prices, desk.issuer(forecaster)
    if not forecaster and target != "day_ahead" and target in desk.history:
        issuer = desk.bidder().issuer_of(target)
    run = ForecastRun(issuer.name)
    for day in days_between(first_day, last_day):
        view = desk.history.as_of(desk.market.clock.gate_of(target, day).at)
        issued = issuer.latest(view, day, target)
        run.forecasts.append(issued.forecast)
        if issued.fallback:
            run.fallbacks.setdefault(issued.fallback, []).append(day)
        on_day(issuer.name)
    return run
