"""``voltbid check``."""

from voltbid.cli.display import say, show_table
from voltbid.cli.parameters import ForecasterName, Overrides, SiteFile, StrategyName, open_desk
from voltbid.errors import VoltbidError


def check(
    site: SiteFile,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    overrides: Overrides = None,
) -> None:
    """Check a site file, its data and its strategy."""
    import numpy as np

    from voltbid.testing import check_strategy

    desk = open_desk(site, overrides)
    name, history, clock = desk.bidder(strategy, forecaster).name, desk.history, desk.market.clock
    say(f"{desk.site.name}: {', '.join(desk.site.resource_names)} in {desk.site.market.name}")
    rows = []
    for key in sorted(set(history.names()) - {"spread"}):
        series = history[key]
        days = (str(clock.day_of(each)) for each in (series.start, series.end - 1))
        missing = np.isnan(series.values).sum() + series.filled.sum()
        mean = np.nanmean(series.values)
        rows.append((key, *days, str(series.step_s // 60), str(missing), f"{mean:,.2f}"))
    show_table(("Series", "From", "To", "Minutes", "Missing", "Mean"), rows, text_columns=3)
    findings = check_strategy(desk, strategy, forecaster)
    show_table((f"Check of {name}", "Outcome", "Detail"), findings, text_columns=3)
    if failed := [finding.check for finding in findings if finding.outcome == "failed"]:
        raise VoltbidError(f"{name} failed these checks: {', '.join(failed)}.")
    say("OK")
