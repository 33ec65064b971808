"""What the study commands share. It is imported for ``--help``, so it loads nothing heavy."""

import math
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import voltbid
from voltbid.cli import day_option, say, show_table

if TYPE_CHECKING:
    import pandas as pd

    from voltbid.report import Section

STUDY_FOLDER = Path("voltbid-study")
StudyDay = Annotated[date | None, day_option("--day", "By default, the last in the data.")]
StudyFrom = Annotated[date | None, day_option("--from", "The first local market day.")]
StudyTo = Annotated[date | None, day_option("--to", "By default, the last in the data.")]


def refuse_omissions(
    desk: "voltbid.Desk", first_day: date, last_day: date, also: Sequence[str] = ()
) -> None:
    """For a study whose model has only new, ideal storages and no fees, nor the tables ``also``."""
    site, history = desk.site, desk.history
    intervals = history.clock.real_time_intervals(first_day, last_day)
    resources: list[voltbid.Storage | voltbid.Renewable] = [*site.storage, *site.renewable]
    found = {
        f"the outages from {first_day} to {last_day}": any(
            history.availability(each, intervals).varies for each in resources
        ),
        "the fees": site.fee,
        "the auxiliary load": any(s.auxiliary_mw or s.auxiliary_series for s in site.storage),
        "the yearly budget": any(s.budget for s in site.storage),
        "the initial_health": any(s.ageing and s.ageing.initial_health < 1 for s in site.storage),
        **{f"[{table}]": getattr(site, table) for table in also},
    }
    if omitted := [what for what, is_there in found.items() if is_there]:
        raise voltbid.InputError(
            f"{site.path}: this study cannot count {' or '.join(omitted)}. Run it on a copy of "
            "the site without them, or use `voltbid backtest`, which counts them."
        )


def period(
    history: "voltbid.History", first_day: date | None, last_day: date | None, days: int
) -> tuple[date, date]:
    """By default, the last ``days`` whole days of day-ahead prices and readings."""
    clock, names = history.clock, ["day_ahead", *history.names("output:")]
    last_day = last_day or clock.day_of(min(history[name].end for name in names)) - timedelta(1)
    earliest = clock.day_of(max(history[name].start for name in names))
    first_day = first_day or min(max(last_day - timedelta(days - 1), earliest), last_day)
    if last_day < first_day:
        raise voltbid.InputError(
            f"The period ends ({last_day}) before it starts ({first_day}). Swap them."
        )
    return first_day, last_day


def show(table: "pd.DataFrame") -> None:
    """Print ``table``, whose text columns come first."""
    is_text = [dtype.kind == "O" for dtype in table.dtypes]
    columns = []
    for (_, column), text in zip(table.items(), is_text, strict=True):
        decimals = 0 if text or column.abs().max() >= 1000 else 1
        columns.append(
            [c if text else "" if math.isnan(c) else f"{c:z,.{decimals}f}" for c in column]
        )
    show_table(labelled(table).columns.tolist(), zip(*columns, strict=True), sum(is_text))


def labelled(table: "pd.DataFrame") -> "pd.DataFrame":
    """With headers for people."""
    units = {"mw": "MW", "mwh": "MWh", "utc": "UTC", "soc": "SoC"}

    def label(name: str) -> str:
        text = " ".join(units.get(word, word) for word in name.split("_"))
        return text[0].upper() + text[1:]

    return table.rename(columns=label)


def write_study(
    out: Path, tables: Mapping[str, "pd.DataFrame"], title: str, sections: Sequence["Section"]
) -> None:
    """Write each table as ``NAME.csv``, and ``report.html``."""
    from voltbid.report import render_page

    files = {f"{name}.csv": voltbid.csv_bytes(table, decimals=4) for name, table in tables.items()}
    paths = voltbid.write_output(out, files | {"report.html": render_page(title, sections)})
    say(f"Wrote {', '.join(map(str, paths))}")
