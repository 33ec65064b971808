"""``voltbid backtest`` and ``voltbid sweep``."""

import os
from collections.abc import Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from voltbid.cli.display import progress, say, say_written, show_frame, show_sections, warn
from voltbid.cli.parameters import (
    FirstDay,
    ForecasterName,
    LastDay,
    OutFolder,
    Overrides,
    SiteFiles,
    Workers,
    open_desk,
    parse_overrides,
    parse_value,
)
from voltbid.errors import InputError, VoltbidError

if TYPE_CHECKING:
    from voltbid.desk import Desk


def backtest(
    sites: SiteFiles,
    first_day: FirstDay,
    last_day: LastDay,
    out: OutFolder,
    strategy: Annotated[
        list[str] | None, typer.Option(help="Instead of the site's. Repeat it to compare several.")
    ] = None,
    forecaster: ForecasterName = None,
    overrides: Overrides = None,
) -> None:
    """Show what strategies would have earned on real history, at one site or a portfolio."""
    strategies = strategy or []
    if len(sites) == 1:
        desk = open_desk(sites[0], overrides)
        run_and_show(desk, first_day, last_day, strategies, forecaster, out)
        return
    from voltbid.analysis.portfolio import ONE_STRATEGY, Portfolio, site_labels
    from voltbid.backtesting import backtest, check_period
    from voltbid.desk import Desk

    if len(strategies) > 1:
        raise InputError(ONE_STRATEGY)
    desks = [Desk.open(site, parse_overrides(overrides)) for site in sites]
    site_labels(desk.site for desk in desks)
    for desk in desks:
        check_period(desk, first_day, last_day)
    with progress(((last_day - first_day).days + 1) * len(desks)) as on_day:
        portfolio = Portfolio(
            backtest(desk, first_day, last_day, strategies, forecaster, on_day) for desk in desks
        )
    paths = portfolio.write(out)
    show_sections(portfolio.sections())
    say_written(paths)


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
    from voltbid.report.figures import dispatch_table, profit_table, risk_table
    from voltbid.simulation.summary import run_caveats

    with progress(((last_day - first_day).days + 1) * max(len(strategies), 1)) as on_day:
        result = backtest(desk, first_day, last_day, strategies, forecaster, on_day)
    paths, summary = result.write(out), result.summary()
    say(f"{summary['site']}, {summary['from']} to {summary['to']}, in {summary['currency']}")
    show_frame(pd.concat([each(summary) for each in (profit_table, dispatch_table, risk_table)]))
    for caveat in run_caveats(summary):
        warn(caveat)
    say_written(paths)


def sweep(
    sites: SiteFiles,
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
    show_frame(cases.ranking(), labels=2 + len(cases.choices))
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
