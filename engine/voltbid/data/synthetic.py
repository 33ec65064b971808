"""A plain synthetic market: a daily shape, spikes, negative prices and real clock changes.

Plugin authors' tests rest on its values through ``synthetic_desk``, so they must not change.
"""

from datetime import date
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import scipy

from voltbid.arrays import Floats

QUARTERS_PER_HOUR = 4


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
    hour, size = local.hour.to_numpy(), len(local)

    def noise(memory: float, count: int = size) -> Floats:
        return drift(random, memory, count)

    def bump(centre_hour: float, width_hours: float) -> Floats:
        return np.asarray(np.exp(-(((hour - centre_hour) / width_hours) ** 2)), dtype=np.float64)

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
    real_time = expected + 4 * noise(0.7, len(expected)) + spikes - spikes.mean()
    quarters = pd.date_range(forecast.index[0], periods=len(expected), freq="15min")
    return {
        "day-ahead": pd.DataFrame({"price": day_ahead}, forecast.index).round(2),
        "real-time": pd.DataFrame({"price": real_time}, quarters.rename(forecast.index.name)).round(
            2
        ),
        "output": output.round(4),
        "output-forecast": forecast.round(4),
    }


def drift(random: np.random.Generator, memory: float, count: int) -> Floats:
    """Noise of unit variance in which each value keeps ``memory`` of the one before."""
    steps = random.standard_normal(count) * np.sqrt(1 - memory**2)
    return np.asarray(scipy.signal.lfilter([1], [1, -memory], steps), dtype=np.float64)


def tidy_csv(table: pd.DataFrame) -> bytes:
    """A table that is indexed by UTC interval start, in Voltbid's own layout."""
    # NumPy spells times far faster than pandas' date_format does.
    starts = np.datetime_as_string(table.index.to_numpy("datetime64[s]"), timezone="UTC")
    spelt = table.set_axis(pd.Index(starts, name=table.index.name))
    return spelt.to_csv(lineterminator="\n").encode()


def _price(weather: pd.DataFrame) -> Floats:
    """A supply curve that steepens with the demand left after wind and sun."""
    residual = (weather["load"] - 0.3 * weather["wind"] - 0.45 * weather["solar"]).to_numpy()
    return np.asarray(-4 + 65 * residual + 400 * np.maximum(residual - 0.5, 0) ** 2, np.float64)
