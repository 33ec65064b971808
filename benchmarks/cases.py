"""The sites and periods behind docs/results.md, and a run of one strategy on one of them.

Each run's outcome is kept in out/results, so an interrupted table resumes. Delete that folder
after changing the code.
"""

import json
import re
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from hybrid_price_taker import STORAGES
from measure import data_folder, site_file
from voltbid import Backtest, Desk, InputError, write_files
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.loop import run_strategy

PROJECT = Path(__file__).parents[1]
KEPT = PROJECT / "out" / "results"
FORESIGHT = "foresight"


def year(number: int) -> tuple[date, date]:
    return date(number, 1, 1), date(number, 12, 31)


def wind_twin() -> dict[str, Any]:
    """The solar site with the wind fleet in its place, scaled to about 100 MW."""
    files = {"output": "ercot-wind-solar", "forecast": "ercot-wind-solar-forecast"}
    return {"renewable.name": "Wind", "renewable.scale": 100 / 38_000} | {
        f"renewable.{key}": {"path": f"{data_folder()}/prices/{name}.csv.gz", "column": "wind_mw"}
        for key, name in files.items()
    }


FROM_FEBRUARY = date(2024, 2, 1), date(2024, 12, 31)
UNTIL_THE_NEW_RULES = date(2025, 1, 1), date(2025, 12, 4)
CASES: dict[str, tuple[str, tuple[date, date], dict[str, Any]]] = {
    **{site: (site, year(2024), {}) for site in ("ercot-houston", "ercot-west")},
    **{f"nyiso-{z}": (f"nyiso-{z}", year(2019), {}) for z in ("nyc", "longil", "north", "west")},
    "ercot-houston-reserves": ("ercot-houston-reserves", FROM_FEBRUARY, {}),
    "February 2021": ("ercot-houston", (date(2021, 2, 1), date(2021, 2, 28)), {}),
    "2022": ("ercot-houston", year(2022), {}),
    "2023": ("ercot-houston", year(2023), {}),
    "2025": ("ercot-houston-2025", UNTIL_THE_NEW_RULES, {}),
    "West 2025": ("ercot-west-2025", UNTIL_THE_NEW_RULES, {}),
    "Panhandle 2025": ("ercot-pan", UNTIL_THE_NEW_RULES, {}),
    "2025 with reserves": ("ercot-houston-2025-reserves", UNTIL_THE_NEW_RULES, {}),
    "ercot-2026": ("ercot-2026", (date(2025, 12, 5), date(2026, 1, 31)), {}),
    "solar": ("ercot-west-solar", year(2024), {}),
    "wind": ("ercot-west-solar", year(2024), wind_twin()),
    "two storages": ("ercot-houston-reserves", FROM_FEBRUARY, {"storage": STORAGES}),
}


def outcome(case: str, label: str) -> dict[str, Any]:
    """``label`` is a strategy's name, then any options or dotted site keys as ``key=value``."""
    path = KEPT / f"{case} {label}.json"
    if not path.exists():
        with threadpool_limits(1):
            write_files(KEPT, {path.name: json.dumps(_run(case, label)).encode()})
        print(f"Ran {label} on {case}", flush=True)
    return json.loads(path.read_text())


def run_all(runs: Iterable[tuple[str, str]], workers: int) -> None:
    with ProcessPoolExecutor(workers) as pool:
        list(pool.map(outcome, *zip(*runs, strict=True)))


def rewrite_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> None:
    """Replace the table in docs/results.md that starts with the same two headings."""
    rule = ["---"] * text_columns + ["--:"] * (len(header) - text_columns)
    table = "".join(f"| {' | '.join(cells)} |\n" for cells in (header, rule, *rows))
    page, start = PROJECT / "docs" / "results.md", re.escape(f"| {header[0]} | {header[1]} |")
    text, count = re.subn(rf"(?m)^{start}.*\n(\|.*\n)*", table, page.read_text(), count=1)
    if not count:
        raise SystemExit(f"{page} has no table for this:\n{table}")
    page.write_text(text)


def _run(case: str, label: str) -> dict[str, Any]:
    (site, days, settings), (name, *options) = CASES[case], label.split()
    for key, value in (each.split("=") for each in options):
        settings = settings | {key if "." in key else f"strategy.{key}": json.loads(value)}
    desk = Desk.open(site_file(site), {"strategy.name": name} | settings)
    if label == FORESIGHT:
        return {
            series: perfect_foresight(desk.site, desk.history, series, *days).objective
            for series in ("day_ahead", "real_time")
        }
    try:
        bidder = desk.bidder()
    except InputError as refusal:
        return {"refused": str(refusal)}
    result = Backtest(desk, *days, {}, {name: run_strategy(desk, bidder, *days)})
    figures = result.summary()["strategies"][name]
    return {
        "daily": result.daily()[name].tolist(),
        "of_tbx": figures["capture_of_tbx"],
        "physical": figures["physical_profit"],
        "sold_per_discharged": figures["sold_day_ahead_mwh"] / max(figures["discharged_mwh"], 1),
        "cause": figures["spike_exposure_cause"],
        "exposure": figures["spike_exposure"],
    }
