"""Every strategy on every benchmark site: rewrites the table in docs/results.md.

Each run's daily profits are kept in out/results, so an interrupted table resumes. Delete that
folder after changing the code.
"""

import argparse
import json
import re
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from measure import site_file
from voltbid import Backtest, Desk, Floats, InputError, write_files
from voltbid.plugins.registry import Registry
from voltbid.simulation.backtest import run_strategy
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.result import BASELINE

PROJECT = Path(__file__).parents[1]
KEPT = PROJECT / "out" / "results"
YEAR_2019, YEAR_2024 = ((date(year, 1, 1), date(year, 12, 31)) for year in (2019, 2024))
SITES = {
    "ercot-houston": YEAR_2024,
    "ercot-west": YEAR_2024,
    "ercot-houston-reserves": (date(2024, 2, 1), date(2024, 12, 31)),
    "nyiso-nyc": YEAR_2019,
    "nyiso-longil": YEAR_2019,
    "nyiso-north": YEAR_2019,
    "nyiso-west": YEAR_2019,
}
FORESIGHT = "foresight"
# The risk setting is shown where a short position can meet the largest spikes.
RISK_VARIANTS = dict.fromkeys(
    ("ercot-houston", "ercot-west"), ("stacked risk=0.1", "stacked risk=0.5", "stacked risk=1")
)
RESAMPLES, BLOCK_DAYS = 10_000, 7
HEADER = (
    "Site",
    "Strategy",
    "Profit",
    "Of day-ahead foresight",
    "Of real-time foresight",
    f"Against {BASELINE}",
    "95% interval",
    "Worst day",
    "Mean of worst 5% of days",
)


def outcome(site: str, label: str) -> dict[str, Any]:
    """``label`` is a strategy's name, then any options as ``key=value``."""
    path = KEPT / f"{site} {label}.json"
    if not path.exists():
        with threadpool_limits(1):
            write_files(KEPT, {path.name: json.dumps(_run(site, label)).encode()})
        print(f"Ran {label} on {site}", flush=True)
    return json.loads(path.read_text())


def _run(site: str, label: str) -> dict[str, Any]:
    name, *options = label.split()
    settings = {f"strategy.{k}": json.loads(v) for k, v in (each.split("=") for each in options)}
    desk, days = Desk.open(site_file(site), {"strategy.name": name} | settings), SITES[site]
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
    return {"daily": result.daily()[name].tolist()}


def bootstrap_interval(daily: Floats) -> Floats:
    """Of the total, from resampled blocks of days, since spikes come in runs."""
    starts = np.random.default_rng(0).integers(
        len(daily), size=(RESAMPLES, len(daily) // BLOCK_DAYS + 1, 1)
    )
    days = (starts + np.arange(BLOCK_DAYS)).reshape(RESAMPLES, -1)[:, : len(daily)] % len(daily)
    return np.percentile(daily[days].sum(axis=1), [2.5, 97.5])


def row(site: str, label: str) -> tuple[str, ...]:
    if "refused" in outcome(site, label):
        return (site, f"`{label}`", "does not suit the site", *[""] * (len(HEADER) - 3))
    daily, best = np.array(outcome(site, label)["daily"]), outcome(site, FORESIGHT)
    gain = daily - outcome(site, BASELINE)["daily"]
    low, high = bootstrap_interval(gain) / 1000
    against = (f"{gain.sum() / 1000:+,.0f}", f"{low:+,.0f} to {high:+,.0f}")
    return (
        site,
        f"`{label}`",
        f"{daily.sum() / 1000:,.0f}",
        *(f"{daily.sum() / best[series]:.1%}" for series in ("day_ahead", "real_time")),
        *(("", "") if label == BASELINE else against),
        f"{daily.min() / 1000:z,.1f}",
        f"{np.sort(daily)[: len(daily) // 20].mean() / 1000:z,.1f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", nargs="+", help="run just these strategies, and write no table")
    arguments = parser.parse_args()
    names = sorted(Registry().registrations("strategies"), key=lambda name: name != BASELINE)
    cases = [(site, label) for site in SITES for label in (*names, *RISK_VARIANTS.get(site, ()))]
    wanted = [case for case in cases if not arguments.only or case[1].split()[0] in arguments.only]
    with ProcessPoolExecutor(arguments.workers, max_tasks_per_child=1) as pool:
        list(pool.map(outcome, *zip(*wanted, *((site, FORESIGHT) for site in SITES), strict=True)))
    if arguments.only:
        return
    rule = ("---", "---", *["--:"] * (len(HEADER) - 2))
    table = "".join(
        f"| {' | '.join(cells)} |\n" for cells in (HEADER, rule, *(row(*c) for c in cases))
    )
    page = PROJECT / "docs" / "results.md"
    page.write_text(
        re.sub(r"(?m)^\| Site \| Strategy .*\n(\|.*\n)*", table, page.read_text(), count=1)
    )


if __name__ == "__main__":
    main()
