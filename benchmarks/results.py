"""Measure the tables of docs/results.md and docs/speed.md, and write each in its place.

Name tables or pages to measure only those. What was measured on the same source is used again,
whether by this command or by speed.py. Delete out/benchmarks to measure it anew.
"""

import argparse
import os
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import daily_foresight
import speed
from measure import OUT, PROJECT, UNLIKE_STORAGES
from runs import Run, data_entry, outcome

Figure = Callable[..., str]
"""From the outcomes of a cell's runs to its text."""


class Cell(NamedTuple):
    figure: Figure
    runs: Sequence[Run]


Table = Iterator[Sequence[str | Cell]]
"""The header, and then the rows."""


def cell(figure: Figure, *runs: Run) -> Cell:
    return Cell(figure, runs)


def thousands(run: dict[str, Any], key: str = "profit") -> str:
    return f"{run[key] / 1000:z,.0f}" if run else "refused"


def share(*runs: dict[str, Any]) -> str:
    return f"{100 * np.mean([run['profit'] / run['foresight'] for run in runs]):.1f}"


def worst_day(*runs: dict[str, Any]) -> str:
    return f"{min(min(run['daily']) for run in runs) / 1000:z,.1f}"


def score(key: str, form: str = ".2f") -> Figure:
    return lambda run: format(run[key], form)


def year(site: str, number: int) -> Run:
    return Run(site, date(number, 1, 1), date(number, 12, 31))


HUBS = {
    hub: Run(f"ercot-{site}", date(2025, 1, 1), date(2025, 12, 4))
    for hub, site in (("Houston", "houston-2025"), ("West", "west-2025"), ("Panhandle", "pan"))
}
TODAY = Run("ercot-2026", date(2025, 12, 5), date(2026, 1, 31))
DAYS_BEFORE_THE_STORM = (date(2026, 1, 22) - TODAY.first_day).days + 1
NO_LIMIT = {"limits.max_stress_loss": "inf"}
MARKOV = {"strategy.model": "markov"}


def hubs() -> Table:
    yield "Strategy", *HUBS, "Mean", "Worst day", "Sold per MWh discharged"
    for name in ("top-bottom", "soc-policy", "stacked"):
        runs = [hub.but(strategy=name) for hub in HUBS.values()]
        sold = cell(lambda *runs: f"{max(r['sold_per_discharged'] for r in runs):.2f}", *runs)
        shares = (cell(share, run) for run in runs)
        yield f"`{name}`", *shares, cell(share, *runs), cell(worst_day, *runs), sold


def years() -> Table:
    yield "Houston", "`soc-policy`", "`stacked`", "Physical", "Worst day"
    periods = {str(number): year("ercot-houston", number) for number in (2022, 2023, 2024)}
    alone = periods | {"2025": HUBS["Houston"]}
    variants = {
        "2025, no limit": HUBS["Houston"].but(NO_LIMIT),
        "2025, with reserves": HUBS["Houston"].but(site="ercot-houston-2025-reserves"),
    }
    for label, run in (alone | variants).items():
        rival = cell(thousands, run.but(strategy="soc-policy")) if label in alone else ""
        figures = (thousands, partial(thousands, key="physical"), worst_day)
        yield label, rival, *(cell(figure, run) for figure in figures)


def today() -> Table:
    yield "Strategy", "Profit", "To 22 January", "Capture", "Worst day"
    runs = {f"`{name}`": TODAY.but(strategy=name) for name in ("top-bottom", "soc-policy")}
    runs["`stacked`, energy only"] = TODAY.but({"strategy.reserves": False})
    runs["`stacked`"] = TODAY

    def calm(run: dict[str, Any]) -> str:
        return thousands({"profit": sum(run["daily"][:DAYS_BEFORE_THE_STORM])})

    for label, run in runs.items():
        yield label, *(cell(figure, run) for figure in (thousands, calm, share, worst_day))


def views() -> Table:
    yield "View", *HUBS
    labels = {None: "None", "true": "True prices", "noisy": "Hourly means, 15% noise"}
    for view, label in (labels | {"shuffled": "Shuffled"}).items():
        runs = (hub.but(strategy="soc-policy", view=view) for hub in HUBS.values())
        yield label, *(cell(share, run) for run in runs)


def parts() -> Table:
    sites = {"Houston": HUBS["Houston"], "Panhandle": HUBS["Panhandle"], "Today's rules": TODAY}
    yield "Model", *sites
    runs = [run.but(strategy="soc-policy") for run in sites.values()]
    yield "Chain and network", *(cell(share, run) for run in runs)
    for part in (None, "trend", "storm rule"):
        label = f"Chain, no {part}" if part else "Chain"
        yield label, *(cell(share, run.but(MARKOV, without=part)) for run in runs)


def features() -> Table:
    yield "Features", "MAE, 2024", "MAE, 2025", "Profit, 2025"
    load = {"data.day_ahead_features": data_entry("features/ercot-load-forecast")}
    plants = {"data.day_ahead_features": data_entry("prices/ercot-wind-solar-forecast")}
    late = [data_entry("features/henry-hub", delay_minutes=7 * 24 * 60)] + [
        data_entry("features/ercot-wind-solar-latest", column=column, delay_minutes=60)
        for column in ("wind_actual_mw", "solar_actual_mw")
    ]
    for label, settings in (
        ("None", {}),
        ("Load forecast", load),
        ("Wind and solar forecasts", plants),
        ("Actual wind, solar and gas", {"data.features": late}),
    ):
        earlier = year("ercot-houston", 2024).but(settings, strategy=None)
        # The forecasts of load end here, and those of wind and solar with 2024.
        later = HUBS["Houston"].but(settings, last_day=date(2025, 11, 29))
        cells = cell(score("mae"), later.but(strategy=None)), cell(thousands, later)
        yield label, cell(score("mae"), earlier), *(("", "") if settings is plants else cells)


def strategies() -> Table:
    quarter = Run("ercot-houston", date(2024, 7, 1), date(2024, 9, 30), foresight=None)
    sites = {
        "Alone": quarter,
        "Beside solar": quarter.but(site="ercot-west-solar"),
        "Two, with reserves": quarter.but(
            {"storage": UNLIKE_STORAGES}, site="ercot-houston-reserves"
        ),
    }
    yield "Strategy", *sites
    ours = ("stacked", "soc-policy", "hybrid-storage", "joint-renewable", "reference-points")
    for name in (*ours, "price-quantity", "schedule", "top-bottom"):
        yield f"`{name}`", *(cell(thousands, run.but(strategy=name)) for run in sites.values())


def markets() -> Table:
    yield "Site", "Profit", "Capture", "Worst day"
    wind = {
        "renewable.scale": 100 / 38_000,
        "renewable.output": data_entry("prices/ercot-wind-solar", column="wind_mw"),
        "renewable.forecast": data_entry("prices/ercot-wind-solar-forecast", column="wind_mw"),
    }
    solar = year("ercot-west-solar", 2024).but(foresight=None)
    nem = year("nem-nsw", 2025).but(last_day=date(2025, 12, 30))
    tasmania = {"data.real_time_prices": data_entry("nem/nem-tas", column="price")}
    germany = year("germany", 2025).but(last_day=date(2025, 9, 30), foresight=None)
    for label, run in (
        ("New York City, 2019", year("nyiso-nyc", 2019)),
        ("New South Wales, 2025, AUD", nem),
        ("Tasmania, 2025, AUD", nem.but(tasmania)),
        ("Germany, 2025 to September, EUR", germany),
        ("ERCOT West with solar, 2024", solar),
        ("ERCOT West with wind, 2024", solar.but(wind)),
    ):
        capture = cell(share, run) if run.foresight else ""
        yield label, cell(thousands, run), capture, cell(worst_day, run)


def forecasters() -> Table:
    yield "Forecaster", "MAE", "CRPS", "90% band covers", "Capture"
    for name in ("ensemble", "lear", "arima-copula", "recent-days"):
        run = year("ercot-houston", 2024).but({"forecast.name": name}, strategy=None)
        scores = (score("mae"), score("crps"), score("coverage_90", ".1%"))
        capture = cell(share, run.but(strategy="schedule", foresight="day_ahead"))
        yield f"`{name}`", *(cell(figure, run) for figure in scores), capture


# The longest runs come first, so that both processes end together.
RESULTS = (markets, strategies, forecasters, years, today, hubs, features, views, parts)


def filled(tables: dict[str, Table], days: int | None) -> Iterator[tuple[str, list[list[str]]]]:
    rows = {name: list(table) for name, table in tables.items()}
    cells = [each for table in rows.values() for row in table for each in row]
    runs = [run.shortened(days) for each in cells if isinstance(each, Cell) for run in each.runs]
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        list(pool.map(outcome, {repr(run): run for run in runs}.values()))

    def text(each: str | Cell) -> str:
        if isinstance(each, str):
            return each
        return each.figure(*(outcome(run.shortened(days)) for run in each.runs))

    for name, table in rows.items():
        yield name, [list(map(text, row)) for row in table]


def markdown(rows: Sequence[Sequence[str]]) -> str:
    header, *lines = (f"| {' | '.join(row)} |\n" for row in rows)
    return header + "|---|" + "--:|" * (len(rows[0]) - 1) + "\n" + "".join(lines)


def write(page: str, name: str, rows: Sequence[Sequence[str]]) -> None:
    """Replace the table that follows the page's comment with this name."""
    path, mark = PROJECT / "docs" / f"{page}.md", f"<!--{name}-->\n"
    text, count = re.subn(
        rf"{mark}\n?(\|.*\n)*\n?", f"{mark}\n{markdown(rows)}\n", path.read_text()
    )
    if count != 1:
        raise SystemExit(f"{path} needs one line {mark}")
    path.write_text(text.rstrip() + "\n")


def main() -> None:
    pages = {"results": [each.__name__ for each in RESULTS], "speed": [*speed.TABLES, "foresight"]}
    known = [*pages, *pages["results"], *pages["speed"]]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--days", type=int, help="try results on so many days, and write nothing")
    parser.add_argument("--other", help=speed.OTHER_HELP)
    parser.add_argument("--energypylinear", metavar="PYTHON", help="a Python that has it installed")
    asked = parser.parse_args()
    if unknown := set(asked.names) - set(known):
        parser.error(f"unknown: {', '.join(unknown)}")
    names = [name for each in asked.names or pages for name in pages.get(each, [each])]
    os.environ |= {"VOLTBID_CACHE": str(OUT / "cache"), "VOLTBID_CACHE_MB": "2000"}

    tables = {each.__name__: each() for each in RESULTS if each.__name__ in names}
    for name, rows in filled(tables, asked.days):
        print(markdown(rows))
        if not asked.days:
            write("results", name, rows)
    for name in speed.TABLES.keys() & names if not asked.days else ():
        write("speed", name, list(speed.TABLES[name](speed.Bench(asked.other))))
    if "foresight" in names and asked.energypylinear:
        write("speed", "foresight", list(daily_foresight.table(asked.energypylinear)))
    elif "foresight" in names:
        print("The table foresight was not measured, since it needs --energypylinear.")


if __name__ == "__main__":
    main()
