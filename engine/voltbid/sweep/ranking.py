"""A sweep's ranked table, as CSV and as a report."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from voltbid.output import csv_bytes
from voltbid.report import Section, bar_chart, render_page
from voltbid.simulation.summary import run_caveats
from voltbid.sweep.run import Row

FIGURES = (
    "profit",
    "profit_per_kw_year",
    "capture_of_day_ahead",
    "capture_of_real_time",
    "cycles",
    "shortfall_mwh",
    "worst_day_profit",
)
_CHARTED = 24


def ranked_table(rows: Sequence[Row]) -> pd.DataFrame:
    """Best profit first. Failed cases come last, without a rank."""
    stems = [site.stem for site in dict.fromkeys(row.site for row in rows)]
    table = pd.DataFrame(
        {"site": row.site.stem if stems.count(row.site.stem) == 1 else str(row.site)}
        | row.varied
        | _figures(row.outcome)
        for row in rows
    )
    table = table.astype(dict.fromkeys(FIGURES, float))
    table = table.sort_values("profit", ascending=False, kind="stable", ignore_index=True)
    ranks = [str(n + 1) if not error else "" for n, error in enumerate(table["error"])]
    table.insert(0, "rank", ranks)
    return table


def sweep_files(table: pd.DataFrame, subtitle: str) -> dict[str, bytes]:
    return {
        "sweep.csv": csv_bytes(table, decimals=6),
        "report.html": render_page("Sweep", _sections(table), subtitle),
    }


def case_columns(table: pd.DataFrame) -> list[str]:
    """The site and the varied keys."""
    return list(table.columns[1 : list(table).index("currency")])


def _figures(outcome: dict[str, Any]) -> dict[str, Any]:
    if "error" in outcome:
        return {"currency": "", **dict.fromkeys(FIGURES), "warnings": "", "error": outcome["error"]}
    [run] = outcome["strategies"].values()
    figures = run | {"worst_day_profit": run["worst_day"]["profit"]}
    return {
        "currency": outcome["currency"],
        **{name: figures[name] for name in FIGURES},
        "warnings": " ".join([*outcome["warnings"], *run_caveats(outcome)]),
        "error": "",
    }


def _sections(table: pd.DataFrame) -> list[Section]:
    labels = table[case_columns(table)].astype(str).agg(", ".join, axis="columns").rename(None)
    ran = table["error"] == ""
    ranking = table[ran].drop(columns=["warnings", "error"])
    top = table[ran].set_index(labels[ran])[["profit"]].head(_CHARTED)
    notes = [
        f"{label}: {text}"
        for column in ("error", "warnings")
        for label, text in zip(labels, table[column], strict=True)
        if text
    ]
    return [
        Section(
            "Cases by profit",
            "Profit is before the cost of building. The best of many cases on one period is "
            "partly luck: confirm it on another.",
            table=ranking.rename(
                columns=lambda name: name.replace("_", " ") if name in FIGURES else name
            ),
            charts=[bar_chart(top, "profit")],
        ),
        Section("Failures and warnings", "" if notes else "There were none.", points=notes),
    ]
