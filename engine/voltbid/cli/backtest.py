"""``voltbid backtest``."""

from collections.abc import Sequence
from datetime import date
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
)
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
    from voltbid.simulation.backtest import backtest

    with progress(((last_day - first_day).days + 1) * max(len(strategies), 1)) as on_day:
        result = backtest(desk, first_day, last_day, strategies, forecaster, on_day)
    paths = result.write(out)
    _show(result.summary())
    say(f"Wrote {', '.join(map(str, paths))}")


def _show(summary: dict[str, Any]) -> None:
    from voltbid.simulation.cash_flows import COSTS, REVENUES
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
