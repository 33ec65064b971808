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

    from voltbid.data.ratings import duration_text

    desk = open_desk(site, overrides)
    name, history, clock = desk.bidder(strategy, forecaster).name, desk.history, desk.market.clock
    say(f"{desk.site.name}: {', '.join(desk.site.resource_names)} in {desk.site.market.name}")
    for storage in desk.site.storage:
        mw, round_trip = (
            storage.max_discharge_mw,
            storage.charge_efficiency * storage.discharge_efficiency,
        )
        say(
            f"{storage.name}: {mw:,g} MW, {storage.energy_mwh:,g} MWh, "
            f"{duration_text(storage.energy_mwh / mw)}, {round_trip:.1%} round trip"
        )
    rows = []
    for key in sorted(set(history.names()) - {"spread"}):
        series = history[key]
        days = (str(clock.day_of(each)) for each in (series.start, series.end - 1))
        missing = np.isnan(series.values).sum() + series.filled.sum()
        figures = (f"{each(series.values):,.2f}" for each in (np.nanmean, np.nanmin, np.nanmax))
        rows.append((key, *days, str(series.step_s // 60), str(missing), *figures))
    headers = ("Series", "From", "To", "Minutes", "Missing", "Mean", "Min", "Max")
    show_table(headers, rows, text_columns=3)
    from voltbid.testing import check_strategy  # Late, so that a bad site file is refused at once.

    findings = check_strategy(desk, strategy, forecaster)
    show_table((f"Check of {name}", "Outcome", "Detail"), findings, text_columns=3)
    if failed := [finding.check for finding in findings if finding.outcome == "failed"]:
        raise VoltbidError(f"{name} failed these checks: {', '.join(failed)}.")
    count = len(desk.findings)
    say(f"OK, but see the {count} finding{'s' * (count > 1)} above." if count else "OK")
