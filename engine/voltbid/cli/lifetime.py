"""``voltbid study lifetime`` and ``voltbid study wear``."""

import math
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from voltbid.cli.display import progress, say, say_written, show_frame, show_table, warn
from voltbid.cli.parameters import (
    FirstDay,
    ForecasterName,
    LastDay,
    OutFolder,
    Overrides,
    SiteFile,
    StrategyName,
    Workers,
    open_desk,
)
from voltbid.errors import InputError
from voltbid.output import write_output

if TYPE_CHECKING:
    from voltbid.analysis.lifetime.trials import Setup, Trial, TrialRunner
    from voltbid.desk import Desk

_OUT = Path("voltbid-study")
ShortHistory = Annotated[
    bool, typer.Option("--short-history", help="Accept far less than a year, for a rough look.")
]


def lifetime(
    site: SiteFile,
    first_day: FirstDay,
    last_day: LastDay,
    out: OutFolder = _OUT,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    workers: Workers = None,
    short_history: ShortHistory = False,
    overrides: Overrides = None,
) -> None:
    """Carry a history through the project's years, and give its NPV and IRR."""
    from voltbid.analysis.lifetime import results
    from voltbid.analysis.lifetime.appraisal import appraise

    desk, plugins = open_desk(site, overrides), (strategy, forecaster)
    runner, warnings = _prepare(desk, first_day, last_day, plugins, workers, short_history)
    (appraisal,) = appraise(runner)
    summary = results.lifetime_summary(runner, appraisal, warnings)
    paths = write_output(out, results.lifetime_files(appraisal, summary))
    say(f"{results.lifetime_answer(summary)}.")
    show_table(("Before tax", summary["currency"]), results.lifetime_figures(summary).items())
    for text in filter(None, (summary["irr_note"], results.range_sentence(summary))):
        say(text)
    _close(summary, [*desk.warnings, *warnings], paths)


def wear(
    site: SiteFile,
    first_day: FirstDay,
    last_day: LastDay,
    out: OutFolder = _OUT,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    cost: Annotated[
        list[float] | None, typer.Option(help="A wear cost to try instead of searching. Repeat it.")
    ] = None,
    workers: Workers = None,
    short_history: ShortHistory = False,
    overrides: Overrides = None,
) -> None:
    """Find the wear_cost that gives the project its highest NPV."""
    from voltbid.analysis.lifetime import results
    from voltbid.analysis.lifetime.appraisal import search_wear

    for each in cost or ():
        if not 0 <= each < math.inf:
            raise InputError(f"--cost {each:g}: give a cost per MWh of zero or more.")
    desk, plugins = open_desk(site, overrides), (strategy, forecaster)
    runner, warnings = _prepare(desk, first_day, last_day, plugins, workers, short_history)
    tried = search_wear(runner, cost or ())
    summary = results.wear_summary(runner, tried, warnings)
    paths = write_output(out, results.wear_files(tried, summary))
    say(f"{results.wear_answer(summary)}. {results.wear_sentences(summary)}".strip())
    show_frame(results.wear_figures(tried))
    _close(summary, [*desk.warnings, *warnings], paths)


def _prepare(
    desk: "Desk",
    first_day: date,
    last_day: date,
    plugins: tuple[str | None, str | None],
    workers: int | None,
    short_history: bool,
) -> tuple["TrialRunner", list[str]]:
    from joblib import cpu_count

    from voltbid.analysis.lifetime.appraisal import check_study
    from voltbid.analysis.lifetime.trials import TrialRunner

    workers = workers or cpu_count()
    runner = TrialRunner(desk, first_day, last_day, *plugins, workers, progress, _tell_of)
    warnings = check_study(runner, short_history)
    for text in warnings:
        warn(text)
    return runner, warnings


def _tell_of(setup: "Setup", trial: "Trial") -> None:
    cost = "" if setup.wear_cost is None else f" with a wear cost of {setup.wear_cost:g}"
    typer.echo(f"Backtested {trial.capacity_mwh:,.1f} MWh{cost}.", err=True)


def _close(summary: Mapping[str, Any], shown: list[str], paths: list[Path]) -> None:
    from voltbid.analysis.lifetime.results import NOT_A_FORECAST

    say(NOT_A_FORECAST)
    say_written(paths)
    for text in summary["warnings"]:
        if text not in shown:
            warn(text)
