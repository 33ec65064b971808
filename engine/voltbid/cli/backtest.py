"""``voltbid backtest`` and ``voltbid sweep``."""

import math
import os
from collections.abc import Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from voltbid.cli.display import progress, say, show_table, warn
from voltbid.cli.parameters import (
    FirstDay,
    ForecasterName,
    LastDay,
    OutFolder,
    Overrides,
    SiteFile,
    open_desk,
    parse_overrides,
    parse_value,
)
from voltbid.errors import InputError, VoltbidError
from voltbid.formatting import money, percent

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
    from voltbid.backtesting import backtest

    with progress(((last_day - first_day).days + 1) * max(len(strategies), 1)) as on_day:
        result = backtest(desk, first_day, last_day, strategies, forecaster, on_day)
    paths = result.write(out)
    _show(result.summary())
    say(f"Wrote {', '.join(map(str, paths))}")


def _show(summary: dict[str, Any]) -> None:
    from voltbid.simulation.ledger import COSTS, REVENUES
    from voltbid.simulation.summary import NOTEWORTHY_FIGURES, PROFIT_PARTS, VOLUMES, run_caveats

    runs, foresight = summary["strategies"].values(), summary["perfect_foresight"]
    say(f"{summary['site']}, {summary['from']} to {summary['to']}, in {summary['currency']}")
    sources = [
        (f"  {key.replace('_', ' ')}", *(money(sign * run[key]) for run in runs))
        for keys, sign in ((REVENUES, 1), (COSTS, -1))
        for key in keys
        if any(round(run[key]) for run in runs)
    ]
    captures = [
        (
            f"Of {series.replace('_', '-')} perfect foresight ({money(profit)})",
            *(percent(run[f"capture_of_{series}"]) for run in runs),
        )
        for series, profit in foresight.items()
    ]
    rows = [
        ("Profit", *(money(run["profit"]) for run in runs)),
        *sources,
        *((label, *(money(run[key]) for run in runs)) for label, key in PROFIT_PARTS.items()),
        ("Per kW-year", *(f"{run['profit_per_kw_year']:,.2f}" for run in runs)),
        *captures,
        ("Cycles", *(f"{run['cycles']:,.1f}" for run in runs)),
        *((label, *(f"{run[key]:,.1f}" for run in runs)) for label, key in VOLUMES.items()),
        *(
            (label, *(money(run[key]) for run in runs))
            for label, key in NOTEWORTHY_FIGURES.items()
            if any(round(run[key]) for run in runs)
        ),
        ("Worst day", *(run["worst_day"]["day"] for run in runs)),
        ("  its profit", *(money(run["worst_day"]["profit"]) for run in runs)),
        ("Worst solver gap", *(_gap(run["solves"]) for run in runs)),
    ]
    show_table(("", *summary["strategies"]), rows)
    for caveat in run_caveats(summary):
        warn(caveat)


def _gap(solves: dict[str, Any]) -> str:
    return (
        f"{solves['worst_gap']:.2%}"
        if solves["count"] and solves["worst_gap"] is not None
        else "n/a"
    )


def sweep(
    sites: Annotated[list[Path], typer.Argument(metavar="SITE...", help="Site files.")],
    first_day: FirstDay,
    last_day: LastDay,
    out: OutFolder,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="storage.energy_mwh=50,100,200")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes. By default, one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Backtest every combination of settings, and rank them."""
    from voltbid.market.clock import check_order
    from voltbid.output import write_output
    from voltbid.sweep import (
        case_columns,
        combinations,
        idle_keys,
        on_dask,
        on_processes,
        ranked_table,
        run_sweep,
        sweep_files,
    )

    check_order(first_day, last_day)
    choices, fixed = _parse_choices(vary or []), parse_overrides(overrides)
    local = partial(on_processes, workers=workers or os.cpu_count() or 1)
    execute = partial(on_dask, address=scheduler) if scheduler else local
    with progress(len(sites) * len(combinations(choices))) as on_case:
        rows = run_sweep(sites, choices, fixed, (first_day, last_day), out, execute, on_case)
    table = ranked_table(rows)
    paths = write_output(out, sweep_files(table, f"{first_day} to {last_day}"))
    labels = ["rank", *case_columns(table)]
    show_table(
        (*labels, "profit", "per kW-year", "of day-ahead foresight", "of real-time foresight"),
        [
            (*(str(case[label]) for label in labels), *_figures(case))
            for case in table.to_dict("records")
        ],
        text_columns=len(labels),
    )
    if resumed := sum(row.resumed for row in rows):
        say(f"{resumed} of {len(rows)} cases were already in {out / 'cases'}.")
    say(f"Wrote {', '.join(map(str, paths))}")
    for text in dict.fromkeys(filter(None, (*table["warnings"], *table["error"]))):
        warn(text)
    for key in idle_keys(rows):
        warn(f"--vary {key}: every value gives the same profit, so the key has no effect here.")
    if failed := sum("error" in row.outcome for row in rows):
        raise VoltbidError(f"{failed} of {len(rows)} cases failed. A rerun tries only those.")


def _figures(case: dict[Any, Any]) -> tuple[str, ...]:
    if case["error"]:
        return "failed", "", "", ""
    captures = (case[f"capture_of_{series}"] for series in ("day_ahead", "real_time"))
    shares = (percent(None if math.isnan(share) else share) for share in captures)
    return money(case["profit"]), f"{case['profit_per_kw_year']:,.2f}", *shares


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
