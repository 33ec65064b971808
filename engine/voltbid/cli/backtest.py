"""The commands that backtest: ``backtest``, ``sweep``, ``study lifetime`` and ``study wear``."""

import math
import os
from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from voltbid.cli.display import (
    complain,
    progress,
    say,
    say_written,
    show_frame,
    warn,
    write_and_show,
)
from voltbid.cli.parameters import (
    FirstDay,
    ForecasterName,
    LastDay,
    OutFolder,
    Overrides,
    SiteFile,
    SiteFiles,
    StrategyName,
    Workers,
    open_desk,
    parse_overrides,
    parse_value,
)
from voltbid.errors import InputError, VoltbidError

if TYPE_CHECKING:
    from voltbid.analysis.lifetime.results import Study
    from voltbid.analysis.lifetime.trials import TrialRunner
    from voltbid.desk import Desk

_STUDY_FOLDER = Path("voltbid-study")
_ShortHistory = Annotated[
    bool, typer.Option("--short-history", help="Accept far less than a year, for a rough look.")
]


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
    plugins = strategies[0] if len(strategies) == 1 else None, forecaster
    if len(sites) == 1:
        desk = open_desk(sites[0], overrides, *plugins)
        run_and_show(desk, first_day, last_day, strategies, forecaster, out)
        return
    from voltbid.analysis.portfolio import ONE_STRATEGY, Portfolio, site_labels
    from voltbid.backtesting import backtest, check_period
    from voltbid.desk import Desk

    if len(strategies) > 1:
        raise InputError(ONE_STRATEGY)
    desks = [Desk.open(site, parse_overrides(overrides, *plugins)) for site in sites]
    site_labels(desk.site for desk in desks)
    for desk in desks:
        check_period(desk, first_day, last_day)
    with progress(((last_day - first_day).days + 1) * len(desks)) as on_day:
        portfolio = Portfolio(
            backtest(desk, first_day, last_day, strategies, forecaster, on_day) for desk in desks
        )
    write_and_show(portfolio, out)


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


def lifetime(
    site: SiteFile,
    first_day: FirstDay,
    last_day: LastDay,
    out: OutFolder = _STUDY_FOLDER,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    workers: Workers = None,
    short_history: _ShortHistory = False,
    overrides: Overrides = None,
) -> None:
    """Carry a history through the project's years, and give its NPV and IRR."""
    from voltbid.analysis.lifetime.results import lifetime_study

    desk = open_desk(site, overrides, strategy, forecaster)
    job = first_day, last_day, strategy, forecaster
    _run_study(lifetime_study, desk, job, workers, short_history, out)


def wear(
    site: SiteFile,
    first_day: FirstDay,
    last_day: LastDay,
    out: OutFolder = _STUDY_FOLDER,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    cost: Annotated[
        list[float] | None, typer.Option(help="A wear cost to try instead of searching. Repeat it.")
    ] = None,
    workers: Workers = None,
    short_history: _ShortHistory = False,
    overrides: Overrides = None,
) -> None:
    """Find the wear_cost that gives the project its highest NPV."""
    from voltbid.analysis.lifetime.results import wear_study

    for each in cost or ():
        if not 0 <= each < math.inf:
            raise InputError(f"--cost {each:g}: give a cost per MWh of zero or more.")
    desk = open_desk(site, overrides, strategy, forecaster)
    job = first_day, last_day, strategy, forecaster
    _run_study(partial(wear_study, costs=cost or ()), desk, job, workers, short_history, out)


def _run_study(
    make: Callable[["TrialRunner", list[str]], "Study"],
    desk: "Desk",
    job: tuple[date, date, str | None, str | None],
    workers: int | None,
    short_history: bool,
    out: Path,
) -> None:
    from joblib import cpu_count

    from voltbid.analysis.lifetime.appraisal import check_study
    from voltbid.analysis.lifetime.trials import TrialRunner

    runner = TrialRunner(desk, *job, workers or cpu_count(), progress, complain)
    for text in (warnings := check_study(runner, short_history)):
        warn(text)
    study = make(runner, warnings)
    paths = study.write(out)
    say(f"{study.answer}.")
    show_frame(study.figures)
    say(study.remarks)
    say_written(paths)
    for text in study.summary["warnings"]:
        if text not in (*desk.warnings, *warnings):
            warn(text)
