"""``voltbid value``."""

from pathlib import Path
from typing import Annotated

import typer

from voltbid.cli import Day, ForecasterName, Overrides, SiteFile, open_desk, say, show_table, warn

_SHOWN_LEVELS = 5


def value(
    site: SiteFile,
    day: Day,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write values.csv and report.html.")
    ] = None,
    forecaster: ForecasterName = None,
    overrides: Overrides = None,
) -> None:
    """Show what a stored MWh is worth, by hour and state of charge."""
    import voltbid
    from voltbid_strategies.soc_policy.day_values import day_values, value_files

    desk = open_desk(site, overrides)
    valued = day_values(desk, day, forecaster)
    for name, table in valued.tables.items():
        say(f"{name}: {valued.unit}, as of {valued.as_of}")
        shown = table.iloc[:, :: (table.shape[1] - 1) // (_SHOWN_LEVELS - 1)]
        rows = [
            (label, f"{price:,.2f}", *(f"{each:,.2f}" for each in row))
            for label, price, row in zip(shown.index, valued.prices, shown.to_numpy(), strict=True)
        ]
        show_table(("From", "Expected price", *(f"{soc:.0%}" for soc in shown.columns)), rows)
    for kind, text in valued.notes:
        (say if kind == "info" else warn)(text)
    if out is not None:
        say(f"Wrote {', '.join(map(str, voltbid.write_output(out, value_files(valued))))}")
