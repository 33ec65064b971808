"""Noticing prices that should have arrived by now."""

from collections.abc import Iterator

from voltbid.daemon.monitoring.alerting import Problem
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.intervals import MINUTE_S, format_utc


def price_series(market: Market) -> list[str]:
    """Those that have to keep arriving."""
    has_real_time = market.site.data.real_time_prices is not None
    return ["day_ahead"] * market.has_day_ahead_prices + ["real_time"] * has_real_time


def stale_prices(market: Market, history: History, now: int) -> Iterator[Problem]:
    for name in price_series(market):
        series, clock = history.as_of(now)[name], history.clock
        if name == "day_ahead":
            next_due = clock.results_time(clock.day_of(series.end))
        else:
            next_due = series.end + series.step_s
        if now - next_due > market.site.daemon.late_prices_minutes * MINUTE_S:
            text = (
                f"The prices in {series.origin} are stale: they end at {format_utc(series.end)}, "
                f"and more were due at {format_utc(next_due)}."
            )
            yield Problem("stale-prices", name, text)
