"""Keeping forecasts on disk under a hash of everything that went into them."""

import hashlib
import inspect
from collections import defaultdict
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

import voltbid_forecasting
from voltbid import (
    QUANTILE_LEVELS,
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
        self._digests: dict[tuple[str, str], _RunningDigest] = defaultdict(_RunningDigest)

    def inputs(self, history: History, target: str) -> list[str]:
        """The series besides ``target`` that its forecast reads."""
        return history.names()

    def distribution(self, history: History, day: date, target: str) -> Distribution:
        if self._store is None:
            return super().distribution(history, day, target)
        series = {name: history[name] for name in (target, *self.inputs(history, target))}
        key = self._key(series, history.at, day, target)
        if (content := self._store.read(key)) is None:
            made = super().distribution(History(self.clock, series, history.at), day, target)
            self._store.write(key, content := np.vstack(made).astype("<f8").tobytes())
        rows = np.frombuffer(content, "<f8").reshape(-1, self.clock.slots_per_day)
        return Distribution(rows[0], *np.split(rows[1:], [len(QUANTILE_LEVELS)]))

    def _key(self, series: dict[str, Series], at: int, day: date, target: str) -> str:
        parts: list[object] = [
            _CODE_DIGEST,
            type(self).__qualname__,
            self.options.model_dump_json(),
            self.market.rules.model_dump_json(),
            (self.market.site.seed, int(at), day, target),
        ]
        for name, each in series.items():
            parts.append((name, int(each.start), int(each.step_s)))
            for field in ("values", "known_at", "filled"):
                parts.append(self._digests[name, field].of(getattr(each, field)))
        return content_key(*parts)


class _RunningDigest:
    """Hashes only what is new, when given ever longer views of one read-only array."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        # Holding on to it keeps another array from taking its address.
        self._seen: Any = np.empty(0)

    def of(self, array: Any) -> bytes:
        done = len(self._seen)
        if (
            array.flags.writeable
            or array.ctypes.data != self._seen.ctypes.data
            or len(array) < done
        ):
            self._hash, done = hashlib.sha256(), 0
        self._hash.update(np.ascontiguousarray(array[done:]).data)
        self._seen = array
        return self._hash.digest()


def _code_digest(package: Path) -> str:
    """Of the package at any depth, and of the parts of the engine that shape its inputs."""
    engine = [Path(inspect.getfile(each)) for each in (Forecast, History, MarketClock, Series)]
    return content_key(package, *engine)


# Taken on import, so that an upgrade under a running process cannot pass for the code it runs.
_CODE_DIGEST = _code_digest(Path(voltbid_forecasting.__file__).parent)
