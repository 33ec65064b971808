"""Keeping forecasts on disk under a hash of everything that went into them."""

import inspect
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import voltbid_forecasting
from voltbid import (
    DiskStore,
    Forecast,
    History,
    Market,
    MarketClock,
    Series,
    content_key,
)
from voltbid_forecasting.distribution.probabilistic import DensityForecaster, Distribution


class CachedForecaster(DensityForecaster):
    """A forecaster that pays for each forecast once. It sees only the series that are hashed."""

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        # The key knows nothing of the code in another package's subclass.
        is_built_in = type(self).__module__.startswith(f"{voltbid_forecasting.__name__}.")
        self._store = DiskStore.from_environment() if is_built_in else None

    def inputs(self, history: History, target: str) -> list[str]:
        """The series besides ``target`` that its forecast reads."""
        return history.names()

    def distribution(self, history: History, day: date, target: str) -> Distribution:
        if self._store is None:
            return super().distribution(history, day, target)
        series = {name: history[name] for name in (target, *self.inputs(history, target))}
        seen = History(self.clock, series, history.at)
        key = content_key(
            _CODE_KEY,
            type(self).__qualname__,
            self.options.model_dump_json(),
            self.market.rules.model_dump_json(),
            (self.market.site.seed, int(history.at), day, target, list(series)),
            # A series' origin is only the name of its file.
            *(part for each in series.values() for part in each[1:]),
        )
        compute = partial(super().distribution, seen, day, target)
        return Distribution(*self._store.obtain(key, compute))


# Taken on import, so that an upgrade under a running process cannot pass for the code it runs.
_CODE_KEY = content_key(
    Path(voltbid_forecasting.__file__).parent,
    *(Path(inspect.getfile(each)) for each in (Forecast, History, MarketClock, Series)),
)
