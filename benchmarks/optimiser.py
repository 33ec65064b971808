"""The optimiser on three hubs, with a user's view, and without each part: tables of results.md."""

import argparse
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from datetime import date
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from cases import CASES, FORESIGHT, outcome, rewrite_table
from measure import site_file
from stacked_tables import thousands
from voltbid import Desk
from voltbid.simulation.loop import run_strategy
from voltbid.simulation.stored_runs import stored_foresight
from voltbid_forecasting.trading import chain, real_time

HUBS = {"Houston": "2025", "West": "West 2025", "Panhandle": "Panhandle 2025"}
LABELS = ("soc-policy", "stacked")
# Each is made from the true prices, so the views are synthetic.
VIEWS: dict[str, Callable[[pd.Series, np.random.Generator], pd.Series]] = {
    "The true prices": lambda prices, random: prices,
    "Their hourly means, with 15% noise": lambda prices, random: (
        (hourly := prices.resample("h").mean()) * random.normal(1, 0.15, len(hourly))
    ),
    "The true prices, shuffled": lambda prices, random: pd.Series(
        random.permutation(prices.to_numpy()), prices.index
    ),
}
PARTS_ON = {"Houston 2025": "2025", "NYC 2019": "nyiso-nyc", "Today's rules": "ercot-2026"}
WITHOUT = {
    "The chain alone": nullcontext(),
    "The chain, without its trend": mock.patch.object(
        chain, "_trend_shares", lambda trends: np.full((*trends.shape, 5), 0.2)
    ),
    "The chain, without the storm rule": mock.patch.object(
        real_time, "storm_ratio", return_value=1.0
    ),
}


def share(case: str, label: str) -> float:
    return 100 * sum(outcome(case, label)["daily"]) / outcome(case, FORESIGHT)["real_time"]


def capture(case: str, settings: dict[str, Any]) -> float:
    """``soc-policy``'s percent of real-time foresight."""
    site, days, _ = CASES[case]
    desk = Desk.open(site_file(site), {"strategy.name": "soc-policy"} | settings)
    profit = run_strategy(desk, desk.bidder(), *days).ledger["profit"].sum()
    return 100 * profit / stored_foresight(desk, "real_time", *days).objective


def true_prices(case: str, first_day: date) -> pd.Series:
    series = Desk.open(site_file(CASES[case][0])).history["real_time"]
    starts = series.start + series.step_s * np.arange(len(series.values))
    prices = pd.Series(series.values, pd.to_datetime(starts, unit="s", utc=True))
    return prices[str(first_day) :].dropna()


def with_view(case: str, name: str) -> float:
    view = VIEWS[name](true_prices(case, CASES[case][1][0]), np.random.default_rng(0))
    published = view.index.floor("D") - pd.Timedelta(days=2)
    rows = pd.DataFrame({"mean": view, "target": "real_time", "published_at_utc": published})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "view.csv")
        rows.dropna().round({"mean": 2}).rename_axis("interval_start_utc").to_csv(path)
        return capture(case, {"forecast.name": "file", "forecast.path": str(path)})


def hubs() -> None:
    rows = []
    for label in LABELS:
        shares = [share(case, label) for case in HUBS.values()]
        runs = [outcome(case, label) for case in HUBS.values()]
        worst = thousands(min(min(run["daily"]) for run in runs))
        sold = max(run["sold_per_discharged"] for run in runs)
        figures = (f"{each:.1f}" for each in (*shares, np.mean(shares)))
        rows.append((f"`{label}`", *figures, worst, f"{sold:.2f}"))
    header = "Strategy", *HUBS, "Mean", "Worst day", "Most sold for each MWh discharged"
    rewrite_table(header, rows, text_columns=1)


def views() -> None:
    rows = [("None", *(f"{share(case, 'soc-policy'):.1f}" for case in HUBS.values()))]
    rows += [(name, *(f"{with_view(c, name):.1f}" for c in HUBS.values())) for name in VIEWS]
    rewrite_table(("View", *HUBS), rows, text_columns=1)


def parts() -> None:
    cases = PARTS_ON.values()
    rows = [("The chain and the network", *(f"{share(c, 'soc-policy'):.1f}" for c in cases))]
    for name, patch in WITHOUT.items():
        with patch:
            rows.append((name, *(f"{capture(c, {'strategy.model': 'markov'}):.1f}" for c in cases)))
    rewrite_table(("Model", *PARTS_ON), rows, text_columns=1)


if __name__ == "__main__":
    tables = {each.__name__: each for each in (hubs, views, parts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()
