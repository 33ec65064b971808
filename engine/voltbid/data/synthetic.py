"""Synthetic markets with a daily shape, spikes, negative prices and real clock changes.

Plugin authors' tests rest on the plain market's values through ``synthetic_desk``, so they must not
change. The demo's market adds days that differ, spikes that come in runs, and reserve prices. Its
statistics are fitted to those of ERCOT's Houston hub, and no strategy had a part in the fit.
"""

from datetime import date
from functools import partial
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import scipy

from voltbid.arrays import Floats
from voltbid.market.stages import DAY_AHEAD

QUARTERS_PER_HOUR = 4
_ZONE = "America/Chicago"
# The fall in the logarithm of the price, for all of the wind fleet's rating.
_WIND_EFFECT = 1.2
# Real time strays on the scale asinh(price / this), which lets it turn negative.
_PRICE_SCALE = 10.0
_SPIKE_PRICE, _PRICE_CAP = 200.0, 5000.0
# The logarithm of each reserve's price: its level where energy costs 25, its slope against the
# logarithm of the energy price, and the standard deviation of the rest.
_RESERVES = {
    "regulation_up": (0.61, 0.90, 0.78),
    "regulation_down": (0.27, 0.55, 0.87),
    "rrs": (0.24, 1.00, 0.90),
    "ecrs": (-0.13, 1.24, 1.54),
    "non_spin": (0.23, 1.12, 1.13),
}


def synthetic_market(
    first_day: date, last_day: date, timezone: str = "America/Chicago", seed: int = 0
) -> dict[str, pd.DataFrame]:
    """Hourly ``day-ahead`` and 15-minute ``real-time`` prices, indexed by UTC interval start.

    ``output`` and ``output-forecast`` hold the hourly wind, solar and load behind those prices,
    each per MW of rating.
    """
    random, zone = np.random.default_rng(seed), ZoneInfo(timezone)
    edges = [pd.Timestamp(first_day), pd.Timestamp(last_day) + pd.Timedelta(days=1)]
    start, end = (edge.tz_localize(zone) for edge in edges)
    local = pd.date_range(start, end, freq="h", inclusive="left")
    noise, bump = partial(drift, random, count=len(local)), partial(_bump, local.hour.to_numpy())
    demand = 0.5 + 0.15 * bump(7.5, 2) + 0.35 * bump(19, 2.5) - 0.06 * (local.day_of_week >= 5)
    forecast = pd.DataFrame(
        {
            "wind": 0.4 + 0.1 * bump(2, 5) + 0.2 * noise(0.97),
            "solar": np.maximum(1.1 * bump(13, 3.5) - 0.1, 0) * (0.75 + 0.15 * noise(0.95)),
            "load": demand + 0.03 * noise(0.98),
        },
        index=local.tz_convert("UTC").rename("interval_start_utc"),
    ).clip(0, 1)
    errors = np.column_stack([0.2 * noise(0.8), 0.12 * noise(0.7), 0.02 * noise(0.9)])
    output = (forecast * (1 + errors)).clip(0, 1)

    day_ahead = _price(forecast) + 2 * noise(0.6)
    expected = np.repeat(_price(output), QUARTERS_PER_HOUR)
    spike_starts = random.random(len(expected)) < np.where(expected > 45, 0.012, 0.001)
    spikes = scipy.signal.lfilter(
        [1], [1, -0.6], spike_starts * random.lognormal(5, 0.7, len(expected))
    )
    real_time = expected + 4 * drift(random, 0.7, len(expected)) + spikes - spikes.mean()
    quarters = pd.date_range(start, end, freq="15min", inclusive="left", name=forecast.index.name)
    return {
        "day-ahead": pd.DataFrame({"price": day_ahead}, forecast.index).round(2),
        "real-time": pd.DataFrame({"price": real_time}, quarters.tz_convert("UTC")).round(2),
        "output": output.round(4),
        "output-forecast": forecast.round(4),
    }


def drift(random: np.random.Generator, memory: float, count: int) -> Floats:
    """Noise of unit variance in which each value keeps ``memory`` of the one before."""
    steps = random.standard_normal(count) * np.sqrt(1 - memory**2)
    return np.asarray(scipy.signal.lfilter([1], [1, -memory], steps), dtype=np.float64)


def _bump(hour: Any, centre_hour: float | Floats, width_hours: float) -> Floats:
    return np.asarray(np.exp(-(((hour - centre_hour) / width_hours) ** 2)), dtype=np.float64)


def _price(weather: pd.DataFrame) -> Floats:
    """A supply curve that steepens with the demand left after wind and sun."""
    residual = (weather["load"] - 0.3 * weather["wind"] - 0.45 * weather["solar"]).to_numpy()
    return np.asarray(-4 + 65 * residual + 400 * np.maximum(residual - 0.5, 0) ** 2, np.float64)


class PriceFit(NamedTuple):
    """What is fitted to 2024 and 2025. Levels and spreads are of the logarithm of the price."""

    level: float = 3.08
    level_spread: float = 0.303
    level_memory: float = 0.76
    """From one day to the next."""
    morning: float = 0.564
    morning_spread: float = 0.587
    midday_dip: float = 0.105
    peak: float = 1.03
    peak_spread: float = 0.215
    scarcity: float = 1.06
    """How much higher still the evening peak is on the tightest days."""
    hourly_spread: float = 0.0416
    deviation: float = -0.138
    """The usual deviation of real time from day ahead."""
    deviation_spread: float = 0.413
    deviation_memory: float = 0.919
    """From one quarter of an hour to the next."""
    spike_chance: float = 0.000183
    """That a spike starts in a quarter of an hour with a day-ahead price of 25."""
    spike_memory: float = 0.14
    """The chance that it lasts another quarter."""


_FITTED = PriceFit()


def has_day_ahead(market: Any) -> bool:
    """Whether this class of ``market`` has that stage by default."""
    stages = market.defaults.get("stages")
    return stages is None or any(dict(each).get("name") == DAY_AHEAD for each in stages)


def synthetic_tables(market: Any, first_day: date, last_day: date) -> dict[str, pd.DataFrame]:
    """The prices that a site in this class of ``market`` needs, by ``[data]`` key."""
    usual = synthetic_market(first_day, last_day, market.defaults.get("timezone") or "UTC")
    return dict(market.synthetic_prices(usual["day-ahead"]["price"])) or {
        **({"day_ahead_prices": usual["day-ahead"]} if has_day_ahead(market) else {}),
        "real_time_prices": usual["real-time"],
    }


def demo_market(
    first_day: date, last_day: date, seed: int = 0, fit: PriceFit = _FITTED
) -> dict[str, pd.DataFrame]:
    """The tables of ``synthetic_market`` with lifelike prices, and hourly ``reserves``."""
    tables = synthetic_market(first_day, last_day, _ZONE, seed)
    forecast, output = tables["output-forecast"], tables["output"]
    local = pd.DatetimeIndex(forecast.index).tz_convert(_ZONE)
    ahead, live, reserves = np.random.default_rng([seed, 1]).spawn(3)
    day_ahead = _day_ahead(local, forecast["wind"].to_numpy(), fit, ahead)
    wind_error = (output["wind"] - forecast["wind"]).to_numpy()
    return tables | {
        "day-ahead": tables["day-ahead"].assign(price=day_ahead).round(2),
        "real-time": tables["real-time"]
        .assign(price=_real_time(day_ahead, wind_error, fit, live))
        .round(2),
        "reserves": pd.DataFrame(_reserves(local, day_ahead, reserves), forecast.index).round(2),
    }


def _day_ahead(
    local: pd.DatetimeIndex, wind: Floats, fit: PriceFit, random: np.random.Generator
) -> Floats:
    day, hour = pd.factorize(local.date)[0], local.hour.to_numpy()
    summer = (1 - np.cos(2 * np.pi * (local.day_of_year.to_numpy() - 10) / 365)) / 2

    def daily(memory: float) -> Floats:
        return np.asarray(drift(random, memory, day[-1] + 1)[day])

    bump = partial(_bump, hour)
    tightness = daily(0.5)
    evening = fit.peak * (0.7 + 0.5 * summer) * np.exp(fit.peak_spread * tightness)
    evening += fit.scarcity * np.maximum(tightness - 1.5, 0)
    shape = (
        fit.morning * (1 - 0.8 * summer) * np.exp(fit.morning_spread * daily(0.5)) * bump(6.5, 1.5)
        - fit.midday_dip * (1 + 0.8 * daily(0.5)) * bump(13 - 4 * summer, 3)
        + 0.55 * summer * bump(15.5, 3.5)
        + evening * bump(17.8 + 1.7 * np.sqrt(summer) + 0.5 * daily(0.3), 1.7)
    )
    level = fit.level + fit.level_spread * daily(fit.level_memory)
    noise = fit.hourly_spread * drift(random, 0.7, len(hour)) - _WIND_EFFECT * (wind - 0.4)
    return np.asarray(np.exp(level + shape + noise).clip(max=_PRICE_CAP))


def _real_time(
    day_ahead: Floats, wind_error: Floats, fit: PriceFit, random: np.random.Generator
) -> Floats:
    expected, size = day_ahead.repeat(QUARTERS_PER_HOUR), len(day_ahead) * QUARTERS_PER_HOUR
    # Calm and restless stretches give the deviations their heavy tails.
    unrest = np.exp(0.55 * drift(random, 0.98, size) - 0.3)
    deviation = fit.deviation - _WIND_EFFECT * wind_error.repeat(QUARTERS_PER_HOUR)
    deviation += fit.deviation_spread * unrest * drift(random, fit.deviation_memory, size)
    prices = _PRICE_SCALE * np.sinh(np.arcsinh(expected / _PRICE_SCALE) + deviation)
    chances, lengths, heights = random.random((3, size))
    for start in np.flatnonzero(chances < fit.spike_chance * (expected / 25).clip(max=6) ** 2):
        run = prices[start : start + 1 + int(np.log(lengths[start]) / np.log(fit.spike_memory))]
        run += _SPIKE_PRICE * heights[start] ** -0.6 * 0.8 ** np.arange(len(run))
    return np.asarray(prices.clip(-50, _PRICE_CAP))


def _reserves(
    local: pd.DatetimeIndex, day_ahead: Floats, random: np.random.Generator
) -> dict[str, Floats]:
    day, energy = pd.factorize(local.date)[0], np.log(day_ahead.clip(min=5) / 25)

    def noise() -> Floats:
        return np.asarray(
            0.8 * drift(random, 0.85, day[-1] + 1)[day] + 0.6 * drift(random, 0.6, len(day))
        )

    shared = noise()
    return {
        name: np.exp(level + slope * energy + spread * (0.8 * shared + 0.6 * noise())).clip(
            max=_PRICE_CAP
        )
        for name, (level, slope, spread) in _RESERVES.items()
    }
