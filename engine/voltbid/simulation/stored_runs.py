"""Whole runs and perfect foresight, each kept in the cache under all that it depends on."""

import io
import sys
from collections.abc import Callable, Sequence
from datetime import date
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from voltbid.bidding.context import Note
from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.caching import DiskStore, content_key
from voltbid.desk import Desk
from voltbid.errors import SolveReport
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY
from voltbid.simulation.foresight import Foresight, by_interval, perfect_foresight
from voltbid.simulation.loop import run_strategy
from voltbid.simulation.result import StrategyRun

_PACKAGES = ("voltbid", "voltbid_adapters", "voltbid_forecasting", "voltbid_strategies")
_SOURCE_KEY = content_key(
    sys.version,
    pd.__version__,
    *(Path(spec.origin).parent for spec in map(find_spec, _PACKAGES) if spec and spec.origin),
)


class _StoredCycle(BaseModel, ser_json_inf_nan="constants"):
    stage: str
    day: date
    bids: tuple[Bid, ...]
    notes: list[Note]
    solves: list[SolveReport]
    forecasts: list[tuple[str, date, int]]
    """The target, day and issue time of each."""


class _BesideLedger(BaseModel, ser_json_inf_nan="constants"):
    cycles: list[_StoredCycle]
    samples: list[Bid]
    notes: list[tuple[Note, list[date]]]
    solves: list[SolveReport]


class StoredRun:
    """One bidder's place in the cache. It has none if anything could change without a trace."""

    def __init__(self, desk: Desk, bidder: Bidder, first_day: date, last_day: date) -> None:
        self._desk, self._bidder, self._days = desk, bidder, (first_day, last_day)
        self.is_built_in = all(map(_is_built_in, (desk.market, *_plugins(bidder))))
        recipe = _recipe(desk, bidder)
        self._store = DiskStore.from_environment() if recipe else None
        self.is_kept = self._store is not None
        if self._store:
            self._key = _key(desk, first_day, last_day, "run", recipe)

    def read(self) -> StrategyRun | None:
        if not (self._store and (arrays := self._store.read_arrays(self._key))):
            return None
        rest = _BesideLedger.model_validate_json(arrays["rest"].tobytes())
        return StrategyRun(
            self._bidder.issuer.name,
            pd.read_parquet(io.BytesIO(arrays["ledger"])),
            list(map(self._cycle, rest.cycles)),
            rest.samples,
            dict(rest.notes),
            rest.solves,
        )

    def run(self, on_day: Callable[[str], None] = lambda strategy: None) -> StrategyRun:
        """Bid the period anew, and keep the result."""
        run = run_strategy(self._desk, self._bidder, *self._days, on_day)
        self._write(run)
        return run

    def _write(self, run: StrategyRun) -> None:
        """A run in which a solve hit its time limit depends on the machine, and is not kept."""
        if not self._store or any(each.status != "optimal" for each in run.solves):
            return
        cycles = [
            _StoredCycle(
                stage=cycle.gate.stage,
                day=cycle.gate.day,
                bids=cycle.bids,
                notes=cycle.notes,
                solves=cycle.solves,
                forecasts=[issued[:3] for issued in cycle.forecasts],
            )
            for cycle in run.auction_cycles
        ]
        rest = _BesideLedger(
            cycles=cycles,
            samples=run.real_time_samples,
            notes=list(run.notes.items()),
            solves=run.solves,
        )
        files = {"ledger": run.ledger.to_parquet(), "rest": rest.model_dump_json().encode()}
        arrays = {name: np.frombuffer(content, np.uint8) for name, content in files.items()}
        self._store.write_arrays(self._key, arrays)

    def _cycle(self, stored: _StoredCycle) -> Cycle:
        """Its forecasts are issued again, mostly from their own entries in the cache."""
        history, issuer = self._desk.history, self._bidder.issuer
        forecasts = [
            issuer.latest(history.as_of(issued_at), day, target)
            for target, day, issued_at in stored.forecasts
        ]
        gate = history.clock.auction_gate(stored.stage, stored.day)
        return Cycle(gate, stored.bids, stored.notes, stored.solves, forecasts)


def stored_foresight(
    desk: Desk, series: str, first_day: date, last_day: date, reserves: bool = False
) -> Foresight:
    """``perfect_foresight``. A solve that hit its time limit is not kept."""
    history, store = desk.history, DiskStore.from_environment()
    key = _key(desk, first_day, last_day, "foresight", series, reserves) if store else ""
    if store and (kept := store.read_arrays(key)):
        period = history.clock.day_ahead_intervals(first_day, last_day)
        profit = by_interval(kept["profit"], period.with_step(history[series].step_s))
        return Foresight(SolveReport("optimal", *kept["figures"].tolist()), profit)
    best = perfect_foresight(desk.site, history, series, first_day, last_day, reserves)
    if store and best.report.status == "optimal":
        store.write_arrays(key, {"figures": best.report[1:], "profit": best.profit.to_numpy()})
    return best


def daily_keys(desk: Desk, bidder: Bidder, days: Sequence[date]) -> dict[date, str]:
    """For running each of ``days`` alone, a key that later data does not change.

    There are none where a run could change without a trace. ``days`` are in order.
    """
    if not (recipe := _recipe(desk, bidder)):
        return {}
    history, settings, keys = desk.history, _settings_key(desk), {}
    all_series = {name: history[name] for name in history.names()}
    digests, sizes = {name: sha256() for name in all_series}, dict.fromkeys(all_series, 0)
    for day in days:
        end, data = history.clock.day_start(day + ONE_DAY), list[object]()
        for name, series in all_series.items():
            then = series.as_of(end)
            size = max(len(then.values), -((series.start - end) // series.step_s))
            added, sizes[name] = slice(sizes[name], size), size
            parts = (each[added] for each in (series.values, series.known_at, series.filled))
            digests[name].update(np.column_stack([*parts]).tobytes())
            data += [name, series.start, series.step_s, digests[name].digest()]
            data += [then.values, then.revisions] if len(series.revisions) else []
        keys[day] = content_key(settings, recipe, day, *data)
    return keys


def _plugins(bidder: Bidder) -> tuple[Any, ...]:
    return bidder.strategy, bidder.issuer.forecaster, bidder.issuer.fallback


def _recipe(desk: Desk, bidder: Bidder) -> object:
    """The plugins and their options, or None if those do not say all that the bids rest on."""
    plugins = _plugins(bidder)
    # A file that a plugin reads for itself is no part of the site's history.
    reads_files = any(isinstance(value, Path) for each in plugins for _, value in each.options)
    if reads_files or not all(map(_is_built_in, (desk.market, *plugins))):
        return None
    chosen = [(type(each), each.options.model_dump_json()) for each in plugins]
    return bidder.name, bidder.issuer.name, desk.site.path, chosen


def _is_built_in(plugin: object) -> bool:
    """Only then is it known what code, and which files, its results depend on."""
    return type(plugin).__module__.partition(".")[0] in _PACKAGES


def _key(desk: Desk, *parts: object) -> str:
    series = (part for name in desk.history.names() for part in (name, *desk.history[name]))
    return content_key(_settings_key(desk), *series, *parts)


def _settings_key(desk: Desk) -> str:
    """It leaves out the site's strategy and forecaster, which are what an analyst varies."""
    own = desk.site.model_dump(exclude={"strategy", "forecast"}), desk.site.storage_as_built
    return content_key(_SOURCE_KEY, own, desk.market.rules, desk.history.outages)
