"""Noticing prices that should have arrived by now."""

from collections.abc import Iterator

from voltbid.daemon.monitoring.alerting import Problem
from voltbid.data.history import History
from voltbid.intervals import MINUTE_S, format_utc
from voltbid.site.model import Site


def stale_prices(site: Site, history: History, now: int) -> Iterator[Problem]:
    names = ["day_ahead", "real_time"] if site.data.real_time_prices else ["day_ahead"]
    for name in names:
        series, clock = history[name], history.clock
        if name == "day_ahead":
            next_due = clock.results_time(clock.day_of(series.end))
        else:
            next_due = series.end + series.step_s
        if now - next_due > site.daemon.late_prices_minutes * MINUTE_S:
            text = (
                f"The prices in {series.origin} are stale: they end at {format_utc(series.end)}, "
                f"and more were due at {format_utc(next_due)}."
            )
            yield Problem("stale-prices", name, text)
