"""The demo market's statistics beside those of ERCOT's Houston hub in 2024 and 2025.

With the argument ``fit``, it searches for the ``PriceFit`` that comes nearest, and prints it.
"""

import sys
from datetime import date

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from measure import data_folder
from voltbid.data.synthetic import PriceFit, demo_market

ZONE, SPIKE = "America/Chicago", 200
# Not the demo's seed, and enough years for the rare days to count.
SAMPLE = date(2001, 1, 1), date(2008, 12, 31), 1


def real_market() -> dict[str, pd.DataFrame]:
    def read(*names: str) -> pd.DataFrame:
        paths = (data_folder() / "prices" / f"{name}.csv.gz" for name in names)
        table = pd.concat(pd.read_csv(path, index_col=0, parse_dates=True) for path in paths)
        return table.loc["2024-01-01 06:00Z":"2026-01-01 05:59Z"]

    return {
        "day-ahead": read("ercot-houston-da", "ercot-houston-2025-da"),
        "real-time": read("ercot-houston-rt", "ercot-houston-2025-rt"),
        "reserves": read("ercot-reserves-da"),
    }


def energy_statistics(market: dict[str, pd.DataFrame]) -> dict[str, float]:
    ahead, live = (market[name].iloc[:, 0].tz_convert(ZONE) for name in ("day-ahead", "real-time"))
    days = ahead.resample("D")
    spread, level = days.max() - days.min(), np.arcsinh(ahead / 10).resample("D").mean()
    deviation = np.arcsinh(live / 10) - np.arcsinh(ahead.reindex(live.index, method="ffill") / 10)
    shapes = ahead.groupby([ahead.index.date, ahead.index.hour]).mean().unstack().dropna()
    likeness = shapes.corrwith(shapes.shift(), axis=1).median()
    night = shapes.loc[:, 1:4].mean(axis=1).clip(lower=5)
    morning, midday = shapes.loc[:, 6:7].mean(axis=1), shapes.loc[:, 10:13].mean(axis=1)
    is_spike = live > SPIKE
    return {
        "Day-ahead mean": ahead.mean(),
        "Real-time mean": live.mean(),
        **{f"Day-ahead percentile {n}": ahead.quantile(n / 100) for n in (10, 50, 90, 99)},
        **{f"Real-time percentile {n}": live.quantile(n / 100) for n in (10, 50, 90, 99, 99.9)},
        **{f"Daily range, percentile {n}": spread.quantile(n / 100) for n in (10, 50, 90)},
        "Daily level, standard deviation": level.std(),
        "Daily level, correlation with the day before": level.autocorr(),
        "Daily shape, one less its correlation with the day before": 1 - likeness,
        "Change from hour to hour, median": ahead.diff().abs().median(),
        **{
            f"{name} over night, percentile {n}": (prices / night).quantile(n / 100)
            for name, prices in (("Morning", morning), ("Midday", midday))
            for n in (50, 95)
        },
        "Deviation, standard deviation": deviation.std(),
        "Deviation, correlation after an hour": deviation.autocorr(4),
        "Real time below zero, %": 100 * (live < 0).mean(),
        "Real time above 200, %": 100 * is_spike.mean(),
        "Quarters that a spike lasts": is_spike.sum() / (is_spike.astype(int).diff() == 1).sum(),
    }


def statistics(market: dict[str, pd.DataFrame]) -> dict[str, float]:
    reserves = market["reserves"].agg(["median", "mean"]).unstack()
    return energy_statistics(market) | {" ".join(key): value for key, value in reserves.items()}


def fit() -> None:
    wanted, start = pd.Series(energy_statistics(real_market())), np.array(PriceFit())
    # The gap between the two means is what a day-ahead sale earns, so they count for most.
    weights = np.where(wanted.index.str.contains("mean"), 8, 1.0)
    # These rest on a few days, and differ greatly between the two real years.
    weights[wanted.index.str.contains("99.9|%")] = 0.3

    def misses(factors: np.ndarray) -> pd.Series:
        found = pd.Series(energy_statistics(demo_market(*SAMPLE, PriceFit(*start * factors))))
        return weights * np.log(found / wanted)

    most = np.where([name.endswith("memory") for name in PriceFit._fields], 0.98 / start, 4)
    best = least_squares(misses, start / start, bounds=(0.1, most), diff_step=0.02, max_nfev=12)
    print(PriceFit(*(float(f"{value:.3g}") for value in start * best.x)))


if __name__ == "__main__":
    if sys.argv[1:] == ["fit"]:
        fit()
    else:
        both = {"Houston": statistics(real_market()), "Synthetic": statistics(demo_market(*SAMPLE))}
        print(pd.DataFrame(both).round(2).to_string())
