"""``voltbid forecast``."""

from pathlib import Path
from typing import Annotated

import typer

import voltbid
from voltbid.cli import (
    FirstDay,
    ForecasterName,
    LastDay,
    Overrides,
    SiteFile,
    open_desk,
    percent,
    progress,
    say,
    show_table,
    warn,
)


def forecast(
    site: SiteFile,
    first_day: FirstDay,
    last_day: LastDay,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    forecaster: ForecasterName = None,
    target: Annotated[
        str | None,
        typer.Option(
            help="day_ahead, real_time, spread, reserve:PRODUCT or intraday:AUCTION. By default, "
            "day_ahead if the site has it, and else real_time."
        ),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Forecast prices as of each day's gate, and score the forecasts."""
    from voltbid_forecasting.scores import score_forecasts

    desk = open_desk(site, overrides)
    target = target or desk.history.first_prices
    issuer = desk.issuer(forecaster)
    is_ours = type(issuer.forecaster).__module__.startswith(f"{__package__}.")
    if is_ours and not issuer.forecaster.reads_features and desk.history.names("feature:"):
        warn(f"The forecaster {issuer.name} ignores the site's features. Choose lear or ensemble.")
    with progress((last_day - first_day).days + 1) as on_day:
        run = voltbid.forecast(desk, first_day, last_day, forecaster, target, on_day)
    voltbid.write_files(out.parent, {out.name: voltbid.csv_bytes(run.table(), decimals=4)})
    for reason, days in run.fallbacks.items():
        warn(f"{reason} ({len(days)} days, from {days[0]})")
    if scores := score_forecasts(run.forecasts, desk.history[target]):
        rows = [
            ("Intervals scored", f"{scores.intervals:,}"),
            ("MAE of the median", f"{scores.mae:.3f}"),
            ("MAE relative to last week's price", f"{scores.relative_mae:.3f}"),
            ("CRPS", f"{scores.crps:.3f}"),
            ("50% band coverage", percent(scores.coverage_50)),
            ("90% band coverage", percent(scores.coverage_90)),
        ]
        show_table(("", run.forecaster), rows)
    else:
        say("These days have no published prices yet, so there are no scores.")
    say(f"Wrote {out}")
