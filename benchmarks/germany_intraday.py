"""What the intraday auctions add to `stacked`'s energy trades, in markets of different kinds.

Day-ahead hours are real. Quarter-hours and intraday prices are SYNTHETIC, so the gains say how
robust the bids are, and nothing about real revenue.

Run it as: germany_intraday.py [FIRST_DAY LAST_DAY] [MARKET ...] [KEY=VALUE ...]
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import voltbid
from measure import data_folder, site_file
from voltbid.cli.parameters import parse_overrides
from voltbid.output import csv_bytes
from voltbid.simulation.loop import run_strategy

ZONE, FIRST_DAY, LAST_DAY = "Europe/Berlin", "2024-09-15", "2024-10-31"
QUARTERED_FROM = "2024-10-01"


class Kind(NamedTuple):
    """The sizes are in EUR/MWh."""

    news: float = 6.0
    """What each auction learns, which lasts into the later ones."""
    noise: float = 6.0
    """What only one auction has."""
    sawtooth: float = 1.0
    """The pattern within each hour, as a multiple of the ramp through its neighbours."""
    spikes_per_day: float = 0.0
    cancelled_share: float = 0.02
    is_quartered: bool = False
    """Whether day-ahead contracts turn to quarter-hours."""


KINDS = {
    "unpredictable": Kind(noise=0, sawtooth=0),
    "sawtooth": Kind(sawtooth=1.5),
    "quarter-hours": Kind(sawtooth=1.5, is_quartered=True),
    "wild": Kind(10, 12, spikes_per_day=0.3, cancelled_share=0.15, is_quartered=True),
}


def synthetic_tables(hourly: pd.Series, kind: Kind) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Day-ahead and intraday prices. Shocks have heavy tails, and grow with extreme prices."""
    random = np.random.default_rng(0)
    starts = pd.date_range(hourly.index[0], periods=4 * len(hourly), freq="15min")
    local, level = starts.tz_convert(ZONE), np.repeat(hourly.to_numpy(), 4)
    day, days = pd.factorize(local.date)
    scale = np.sqrt(0.5 + np.abs(level - np.median(level)) / 80)

    def shocks(memory: float) -> np.ndarray:
        draws = random.standard_t(3, len(starts)) * np.sqrt((1 - memory**2) / 3)
        return scale * lfilter([1], [1, -memory], draws)

    # Plants sell whole hours, so within an hour the price follows the sun's ramp.
    sun_ramp = np.sin(2 * np.pi * (local.hour.to_numpy()[::4] - 12) / 14)
    sun_ramp *= (np.abs(local.hour[::4] - 12) < 7) * random.uniform(0, 30, len(days))[day[::4]]
    within = np.outer(np.gradient(hourly) + sun_ramp, (np.arange(4) - 1.5) / 4).ravel()
    expected = level + kind.sawtooth * within
    is_quartered = kind.is_quartered & (local >= pd.Timestamp(QUARTERED_FROM, tz=ZONE))
    day_ahead = np.where(is_quartered, expected + kind.noise * shocks(0), level)
    intraday = {}
    for name, first_hour in (("ida1", 0), ("ida2", 0), ("ida3", 12)):
        expected = expected + kind.news * shocks(0.95)
        has_spike = random.random(len(starts)) < kind.spikes_per_day / 96
        spikes = has_spike * random.choice([-500, 300, 1500], len(starts))
        is_held = (random.random(len(days)) > kind.cancelled_share)[day]
        prices = expected + kind.noise * shocks(0.2) + spikes
        intraday[name] = np.where(is_held & (local.hour >= first_hour), prices, np.nan)
    index = starts.rename("interval_start_utc")
    return pd.DataFrame({"price": day_ahead}, index).round(2), pd.DataFrame(intraday, index).round(
        2
    )


def profit(overrides: dict[str, object], first_day: str, last_day: str) -> float:
    """With the closing charge at EUR 80 a MWh."""
    desk = voltbid.Desk.open(site_file("germany"), overrides)
    days = (pd.Timestamp(day).date() for day in (first_day, last_day))
    ledger = run_strategy(desk, desk.bidder(), *days).ledger
    assert ledger["shortfall_mw"].max() < 1e-6
    return float(ledger["profit"].sum() + 80 * ledger["soc_mwh"].iloc[-1])


def main(arguments: list[str]) -> None:
    days = [each for each in arguments if each[0].isdigit()] or [FIRST_DAY, LAST_DAY]
    path = data_folder() / "prices/germany-da.csv.gz"
    hourly = pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0]
    for name in [each for each in arguments if each in KINDS] or KINDS:
        with tempfile.TemporaryDirectory() as folder:
            paths = Path(folder, "day-ahead.csv"), Path(folder, "intraday.csv")
            for path, table in zip(paths, synthetic_tables(hourly, KINDS[name]), strict=True):
                path.write_bytes(csv_bytes(table))
            site = {"strategy.name": "stacked", "strategy.reserves": False}
            if KINDS[name].is_quartered:
                site["market.day_ahead_minutes"] = 15
                site["market.day_ahead_minutes_before"] = {QUARTERED_FROM: 60}
                site["data.day_ahead_prices"] = str(paths[0])
            site |= parse_overrides([each for each in arguments if "=" in each])
            alone = profit(site, *days)
            retraded = profit(site | {"data.intraday_prices": str(paths[1])}, *days)
        gain = retraded / alone - 1
        print(
            f"{name}: EUR {alone:,.0f} day-ahead, {retraded:,.0f} in all, {gain:+.1%}", flush=True
        )


if __name__ == "__main__":
    main(sys.argv[1:])
