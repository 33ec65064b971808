"""Synthetic ERCOT sites under the rules that began on 2025-12-05."""

from datetime import date

import numpy as np
import pandas as pd

from support import market_until, write_site

FIRST_DAY = date(2025, 12, 5)
HOURS = {date(2026, 3, 6): 24, date(2026, 3, 8): 23, date(2026, 11, 1): 25}
SHARES = {"regulation_up": 0.12, "regulation_down": 0.08, "rrs": 0.1, "ecrs": 0.11, "non_spin": 0.2}
HOLD_HOURS = {"regulation_up": 0.5, "regulation_down": 0.5, "rrs": 0.5, "ecrs": 1, "non_spin": 4}
FIVE_MINUTES = {"name": "ercot", "real_time_minutes": 5, "real_time_bid_minutes": 15}


def files_until(last_day, days=50):
    """Five-minute prices of energy and reserves. Real-time reserves pay half of day-ahead ones."""
    files, random = market_until(last_day, days), np.random.default_rng(1)
    quarters = files["real-time"]["price"]
    index = pd.date_range(quarters.index[0], periods=3 * len(quarters), freq="5min")
    prices = quarters.to_numpy().repeat(3) + random.normal(0, 3, len(index))
    files["real-time"] = pd.DataFrame({"price": prices}, index.rename(quarters.index.name)).round(2)
    for name, energy, level in (("reserves", "day-ahead", 1), ("now", "real-time", 0.5)):
        scarcity = files[energy]["price"].clip(lower=0) * level
        noise = {product: random.uniform(0.6, 1.4, len(scarcity)) for product in SHARES}
        files[name] = pd.DataFrame({p: scarcity * s * noise[p] for p, s in SHARES.items()}).round(2)
    return files


def write_co_optimised(folder, files, **tables):
    keys = {
        "day_ahead_prices": "day-ahead",
        "real_time_prices": "real-time",
        "reserve_prices": "reserves",
        "real_time_reserve_prices": "now",
    }
    data = {key: f"{name}.csv" for key, name in keys.items() if name in files}
    return write_site(folder, files, **{"market": FIVE_MINUTES, "data": data} | tables)


def flat_files(day, energy=30.0, ahead=None, now=None):
    """Three days of constant prices around ``day``. Reserves that are not named pay nothing."""
    files = files_until(day + pd.Timedelta(days=1), 2)
    files["day-ahead"]["price"] = files["real-time"]["price"] = float(energy)
    for name, prices in (("reserves", ahead), ("now", now)):
        for product in SHARES:
            files[name][product] = float((prices or {}).get(product, 0))
    return files
