"""``voltbid backtest`` and ``voltbid sweep``."""

import os
from collections.abc import Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from voltbid.cli.display import progress, say, say_written, show_frame, warn
from voltbid.cli.parameters import (
    FirstDay,
    ForecasterName,
    LastDay,
    OutFolder,
    Overrides,
    SiteFile,
    Workers,
    open_desk,
    parse_overrides,
    parse_value,
)
from voltbid.errors import InputError, VoltbidError

if TYPE_CHECKING:
    from voltbid.desk import Desk


def backtest(
    site: SiteFile,
    first_day: FirstDay,
    last_day: LastDay,
    out: OutFolder,
    strategy: Annotated[
        list[str] | None, typer.Option(help="Instead of the site's. Repeat it to compare several.")
    ] = None,
    forecaster: ForecasterName = None,
    overrides: Overrides = None,
) -> None:
    """Show what strategies would have earned on real history."""
    run_and_show(open_desk(site, overrides), first_day, last_day, strategy or (), forecaster, out)


def run_and_show(
    desk: "Desk",
    first_day: date,
    last_day: date,
    strategies: Sequence[str],
    forecaster: str | None,
    out: Path,
) -> None:
    import pandas as pd

    from voltbid.backtesting import backtest
    from voltbid.report.figures import dispatch_table, profit_table
    from voltbid.simulation.summary import run_caveats

    with progress(((last_day - first_day).days + 1) * max(len(strategies), 1)) as on_day:
        result = backtest(desk, first_day, last_day, strategies, forecaster, on_day)
    paths, summary = result.write(out), result.summary()
    say(f"{summary['site']}, {summary['from']} to {summary['to']}, in {summary['currency']}")
    show_frame(pd.concat([profit_table(summary), dispatch_table(summary)]))
    for caveat in run_caveats(summary):
        warn(caveat)
    say_written(paths)


def sweep(
    sites: Annotated[list[Path], typer.Argument(metavar="SITE...", help="Site files.")],
    first_day: FirstDay,
    last_day: LastDay,
    out: OutFolder,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="storage.energy_mwh=50,100,200")
    ] = None,
    workers: Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Backtest every combination of settings, and rank them."""
    from voltbid.analysis.sweep import Sweep, on_dask, on_processes

    local = partial(on_processes, workers=workers or os.cpu_count() or 1)
    cases = Sweep(sites, _parse_choices(vary or []), (first_day, last_day), out)
    with progress(len(cases.rows)) as on_case:
        execute = partial(on_dask, address=scheduler) if scheduler else local
        cases.run(parse_overrides(overrides), execute, on_case)
    paths, table = cases.write(), cases.table()
    show_frame(cases.ranking(), text_columns=2 + len(cases.choices))
    if resumed := sum(row.resumed for row in cases.rows):
        say(f"{resumed} of {len(table)} cases were already in {out / 'cases'}.")
    say_written(paths)
    for text in dict.fromkeys(filter(None, (*table["warnings"], *table["error"]))):
        warn(text)
    for key in cases.idle_keys():
        warn(f"--vary {key}: every value gives the same profit, so the key has no effect here.")
    if failed := table["error"].ne("").sum():
        raise VoltbidError(f"{failed} of {len(table)} cases failed. A rerun tries only those.")


def _parse_choices(assignments: list[str]) -> dict[str, list[Any]]:
    choices: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, _, listed = (part.strip() for part in assignment.partition("="))
        values = [value.strip() for value in listed.split(",")]
        if not all(values) or key in choices:
            raise InputError(
                f"--vary {assignment}: give each key once, as in storage.energy_mwh=50,100,200."
            )
        choices[key] = list(map(parse_value, values))
    return choices
