"""What the study commands share. It is imported for ``--help``, so it loads nothing heavy."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import voltbid
from voltbid.cli import day_option, say, say_written, show_frame

if TYPE_CHECKING:
    import pandas as pd

    from voltbid.report import Section

_WORDS = {"mw": "MW", "mwh": "MWh", "utc": "UTC", "soc": "SoC", "percent": "%"}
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


def label(column: str) -> str:
    """A column's name for people. A resource's name, which comes before a space, stays as it is."""
    name, space, key = column.rpartition(" ")
    text = " ".join(_WORDS.get(word, word) for word in key.split("_"))
    return (
        name + space + text
        if name
        else (text[0].upper() + text[1:]).replace("Day ahead", "Day-ahead")
    )


def labelled(table: "pd.DataFrame") -> "pd.DataFrame":
    return table.rename(columns=label)


def present(
    out: Path,
    title: str,
    sections: Sequence["Section"],
    tables: Mapping[str, "pd.DataFrame"],
    summary: object = None,
) -> None:
    """Print the sections, and write them as ``report.html``, with each table as ``NAME.csv``."""
    from voltbid.report import render_page

    files = {f"{name}.csv": voltbid.csv_bytes(table, decimals=4) for name, table in tables.items()}
    if summary:
        files["summary.json"] = voltbid.json_bytes(summary)
    paths = voltbid.write_output(out, files | {"report.html": render_page(title, sections)})
    say(title)
    for section in sections:
        say(section.heading)
        if section.table is not None:
            show_frame(section.table)
        figures = (f"{name}: {figure}" for name, figure in section.figures.items())
        for line in filter(None, (*figures, section.text, *section.points)):
            say(line)
    say_written(paths)
