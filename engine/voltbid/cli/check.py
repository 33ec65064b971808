"""``voltbid check``."""

from voltbid.cli.display import say, show_table
from voltbid.cli.parameters import ForecasterName, Overrides, SiteFile, StrategyName, open_desk


def check(
    site: SiteFile,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    overrides: Overrides = None,
) -> None:
    """Check a site file, its data and its plugins."""
    import numpy as np

    from voltbid.bidding.one_off import day_ahead_cycle

    desk = open_desk(site, overrides)
    bidder, history, clock = desk.bidder(strategy, forecaster), desk.history, desk.market.clock
    say(f"{desk.site.name}: {', '.join(desk.site.resource_names)} in {desk.site.market.name}")
    rows = []
    for name in history.names():
        series = history[name]
        if name != "spread":
            days = (str(clock.day_of(each)) for each in (series.start, series.end - 1))
            missing = np.isnan(series.values).sum() + series.filled.sum()
            mean = np.nanmean(series.values)
            rows.append((name, *days, str(series.step_s // 60), str(missing), f"{mean:,.2f}"))
    show_table(("Series", "From", "To", "Minutes", "Missing", "Mean"), rows, text_columns=3)
    last_day = clock.day_of(min(history[name].end for name in ("day_ahead", "real_time")) - 1)
    day_ahead_cycle(bidder, history, last_day)
    say(f"OK: {bidder.name} with {bidder.issuer.name} made valid bids for {last_day}.")
