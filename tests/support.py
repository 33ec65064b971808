"""Synthetic sites for tests."""

import json
import pickle
import subprocess
import sys
from datetime import date
from functools import cache

import pandas as pd

from voltbid import Award, Awards, Desk, Memo, Storage, Strategy, backtest, hookimpl
from voltbid.data.synthetic import synthetic_market
from voltbid.output import csv_bytes
from voltbid.plugins.registry import Registry

SHORT_DAY, PLAIN_DAY, LONG_DAY = date(2024, 3, 10), date(2024, 3, 7), date(2024, 11, 3)
BATTERY = {
    "name": "BESS1",
    "power_mw": 50,
    "energy_mwh": 100,
    "charge_efficiency": 0.9,
    "discharge_efficiency": 0.9,
    "wear_cost": 10,
}
IDEAL = BATTERY | {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_cost": 0}


def storage(**changes):
    return Storage(**BATTERY | changes)


@cache
def _market(last_day, days):
    return synthetic_market(last_day - pd.Timedelta(days=days), last_day)


def market_until(last_day, days=50):
    """Synthetic Chicago-time tables by file name, which the caller may change."""
    return {name: table.copy() for name, table in _market(last_day, days).items()}


def table(start, minutes, **columns):
    size = len(next(iter(columns.values())))
    index = pd.date_range(start, periods=size, freq=f"{minutes}min", tz="UTC")
    return pd.DataFrame(columns, index.rename("interval_start_utc"))


_CSVS = Memo(maxsize=64)


def _csv_of(content):
    """Most tests write the same few tables."""
    return _CSVS.obtain(pickle.dumps(content), lambda: csv_bytes(content))


def write_site(folder, files=None, /, ideal=True, **tables):
    """Write ``files`` (name to table) as CSVs, and a site that defaults to an ERCOT battery.

    An ``ideal`` site has no loss limit, learns each price at once and may bid real-time curves,
    unless its tables say otherwise. That keeps a test's own arithmetic simple.
    """
    files = market_until(date(2024, 3, 12)) if files is None else files
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / f"{name}.csv").write_bytes(_csv_of(content))
    known = {
        "day_ahead_prices": "day-ahead",
        "real_time_prices": "real-time",
        "reserve_prices": "reserves",
    }
    data = {key: f"{name}.csv" for key, name in known.items() if name in files}
    tables = {"market": {"name": "ercot"}, "data": data, "storage": [BATTERY]} | tables
    if ideal:
        tables["market"] = {"real_time_delay_minutes": 0} | tables["market"]
        tables["limits"] = {"max_stress_loss": "inf"} | tables.get("limits", {})
        if tables["market"].get("name") == "generic":
            tables["market"] = {"real_time_curves": True} | tables["market"]
    path = folder / "site.toml"
    path.write_text("".join(f"{key} = {toml(value)}\n" for key, value in tables.items()), "utf-8")
    return path


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return value.isoformat() if isinstance(value, date) else json.dumps(value, ensure_ascii=False)


def install(target, *packages):
    offline = ("--no-deps", "--no-build-isolation", "--no-index", "--quiet")
    command = [sys.executable, "-m", "pip", "install", *offline, "--target", target, *packages]
    subprocess.run(command, check=True, capture_output=True)


def registry_with(**kinds):
    """The installed plugins, and more: ``registry_with(strategies={"mine": Mine})``."""
    hooks = {
        f"register_{kind}": staticmethod(hookimpl(lambda *, offered=offered: offered))
        for kind, offered in kinds.items()
    }
    return Registry(type("Extra", (), hooks)())


def scripted(path, day_ahead=lambda context: (), real_time=lambda context: ()):
    """A desk whose strategy ``scripted`` is these two functions of the context."""
    methods = {"day_ahead": staticmethod(day_ahead), "real_time": staticmethod(real_time)}
    strategy = type("Scripted", (Strategy,), methods)
    return Desk.open(path, registry=registry_with(strategies={"scripted": strategy}))


def scripted_ledger(path, day, **functions):
    return backtest(scripted(path, **functions), day, day, ["scripted"]).runs["scripted"].ledger


def day_ahead_awards(exchange, day, bids):
    clock = exchange.history.clock
    won = exchange.clear(clock.auctions["day-ahead"], day, bids)
    return Awards.of(day, clock.day_ahead_intervals(day), won)


def hourly_awards(day, intervals, mw, prices=None):
    """From arrays of MW by resource and product, and of prices by product."""
    entries = [
        Award(
            "day-ahead",
            *key,
            start,
            start + 3600,
            each[t],
            (prices or {}).get(key[1], [None] * 25)[t],
        )
        for key, each in mw.items()
        for t, start in enumerate(intervals.starts.tolist())
    ]
    return Awards.of(day, intervals, entries)
