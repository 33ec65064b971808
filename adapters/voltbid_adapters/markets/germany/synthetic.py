"""A seeded synthetic German market. Its figures say nothing about real revenue."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from voltbid import Floats
from voltbid_adapters.markets.germany.rules import BLOCK_HOURS, QUARTER_HOURS_FROM

_ZONE = "Europe/Berlin"
_CANCELLED_SHARE = 0.02


def synthetic_prices(hourly: "pd.Series[float]", seed: int = 0) -> dict[str, pd.DataFrame]:
    """Tables by ``[data]`` key, from synthetic ``hourly`` prices for whole German days.

    Each intraday auction has the news of those before it, some of its own, and noise that does not
    last. Some are cancelled.
    """
    random = np.random.default_rng([seed, *b"germany"])
    starts = pd.date_range(hourly.index[0], periods=4 * len(hourly), freq="15min")
    local = starts.tz_convert(_ZONE)
    day, days = pd.factorize(local.date)

    def drift(memory: float, shape: tuple[int, ...] = (len(starts),)) -> Floats:
        noise = random.standard_normal(shape) * np.sqrt(1 - memory**2)
        return np.asarray(lfilter([1], [1, -memory], noise, axis=0), dtype=np.float64)

    level = 3 * hourly.to_numpy() + 8 * drift(0.9, (len(hourly),))
    ramp = np.outer(np.gradient(level), (np.arange(4) - 1.5) / 4).ravel()
    quarters = np.repeat(level, 4) + 1.5 * ramp + 3 * drift(0)
    is_quartered = np.asarray(local.date >= QUARTER_HOURS_FROM)
    day_ahead = np.where(is_quartered, quarters, np.repeat(quarters.reshape(-1, 4).mean(axis=1), 4))
    intraday, expected = {}, quarters
    for name, first_hour in (("ida1", 0), ("ida2", 0), ("ida3", 12)):
        expected = expected + 6 * drift(0.95)
        is_held = (random.random(len(days)) > _CANCELLED_SHARE)[day] & (local.hour >= first_hour)
        intraday[name] = np.where(is_held, expected + 6 * drift(0.2), np.nan)
    blocks, block = (len(days), 24 // BLOCK_HOURS), np.asarray(local.hour // BLOCK_HOURS)
    reserves = {}
    for name, usual in (
        ("fcr", (10, 13, 19, 25, 18, 12)),
        ("afrr_up_average", (5, 12, 14, 8, 22, 12)),
        ("afrr_down_average", (8, 7, 14, 24, 9, 4)),
    ):
        reserves[name] = (np.array(usual) * np.exp(0.4 * drift(0.8, blocks)))[day, block]
        if name != "fcr":
            margin = 1 + random.lognormal(-1.8, 0.8, blocks)[day, block]
            reserves[name.replace("average", "marginal")] = reserves[name] * margin
    index = starts.rename("interval_start_utc")
    return {
        "day_ahead_prices": pd.DataFrame({"price": day_ahead}, index).round(2),
        "intraday_prices": pd.DataFrame(intraday, index).round(2),
        "reserve_prices": pd.DataFrame(reserves, index).iloc[::4].round(2),
    }
