"""The figures of docs/nem.md. Name any of the cases; ``year`` takes ``nsw`` or ``tas`` and a year.

python nem_year.py year nsw 2025
python nem_year.py fcas
python nem_year.py predispatch
python nem_year.py time
"""

import json
import sys
import tempfile
from datetime import date, timedelta
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

import voltbid
from measure import VOLTBID, data_folder, measure, site_file

SITE, DATA = site_file("nem-nsw"), data_folder() / "nem"
FCAS = DATA / "nem-nsw-fcas.csv.gz"
# The same clock and prices, in a market that takes any curve.
FREE_CURVES = {
    "market": {
        "name": "generic",
        "timezone": "Australia/Brisbane",
        "currency": "AUD",
        "day_starts": "04:00",
        "day_ahead_minutes": 30,
        "real_time_curves": True,
        "real_time_minutes": 5,
        "real_time_bid_minutes": 5,
        "real_time_delay_minutes": 0,
        "curve_points": 40,
    }
}


def outcome(desk: voltbid.Desk, first_day: date, last_day: date) -> tuple[dict[str, Any], float]:
    """The summary of the site's strategy, and perfect foresight of energy."""
    summary = voltbid.backtest(desk, first_day, last_day).summary()
    [own] = summary["strategies"].values()
    return own, summary["perfect_foresight"]["real_time"]


def show_year(region: str = "nsw", year: str = "2025") -> None:
    # The data starts and ends at midnight, within a trading day, and a strategy needs history.
    days = date(int(year), 1 + (year == "2024"), 1), date(int(year), 12, 30)
    keys = {"data.real_time_prices.path": str(DATA / f"nem-{region}.csv.gz")}
    desk = voltbid.Desk.open(SITE, keys)
    own, best = outcome(desk, *days)
    daily = voltbid.daily_foresight(desk, *days).sum()
    print(
        f"{region} {year}: {own['profit']:,.0f} is {own['profit'] / best:.1%} of {best:,.0f}, and "
        f"{own['profit'] / daily:.1%} of daily foresight from half full. "
        f"Shortfall {own['shortfall_mwh']:.3f} MWh.",
        flush=True,
    )
    free, _ = outcome(voltbid.Desk.open(SITE, keys | FREE_CURVES), *days)
    print(f"With free curves: {free['profit'] / best:.1%}")


def show_fcas() -> None:
    """Each run of whole trading days that has all ten prices, from half full."""
    prices = pd.read_csv(FCAS, index_col=0, parse_dates=True).dropna()
    counts = prices.groupby((prices.index + pd.Timedelta(hours=6)).date).size()
    days = counts.index[counts == 288]
    runs = [
        [d for _, d in run] for _, run in groupby(enumerate(days), lambda x: x[1] - timedelta(x[0]))
    ]
    desks = [
        voltbid.Desk.open(SITE, keys) for keys in ({}, {"data.real_time_reserve_prices": str(FCAS)})
    ]
    rows = {}
    for run in runs:
        (alone, _), (both, _) = (outcome(desk, run[0], run[-1]) for desk in desks)
        rows[run[0]] = len(run), alone["profit"], both["profit"], both["reserve_revenue"]
    table = pd.DataFrame.from_dict(rows, "index", columns=["days", "energy", "with FCAS", "FCAS"])
    table.loc["all"] = table.sum()
    print(table.assign(gain=100 * (table["with FCAS"] / table["energy"] - 1)).round(1))


def show_predispatch() -> None:
    """January 2021 under today's settlement. Its first two weeks are history."""
    keys = {
        "data.real_time_prices.path": str(FCAS),
        "market.five_minute_settlement_from": "2020-01-01",
    }
    forecast = {"forecast": {"name": "file", "path": str(DATA / "nem-nsw-predispatch.csv.gz")}}
    for name, more in (("Past prices alone", {}), ("With pre-dispatch", forecast)):
        own, best = outcome(
            voltbid.Desk.open(SITE, keys | more), date(2021, 1, 15), date(2021, 1, 30)
        )
        print(f"{name}: {own['profit']:,.0f}, which is {own['profit'] / best:.1%} of {best:,.0f}")


def show_time() -> None:
    with tempfile.TemporaryDirectory() as out:
        period = "--from", "2025-01-01", "--to", "2025-12-30"
        measured = measure(VOLTBID, "backtest", SITE, *period, "--out", out)
        [own] = json.loads(Path(out, "summary.json").read_text())["strategies"].values()
    print(f"{own['capture_of_real_time']:.1%} in {measured}")


if __name__ == "__main__":
    cases = {
        "year": show_year,
        "fcas": show_fcas,
        "predispatch": show_predispatch,
        "time": show_time,
    }
    cases[sys.argv[1]](*sys.argv[2:])
