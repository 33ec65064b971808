"""Runs and perfect foresight, each kept in the cache under all that it depends on."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BaseModel

from voltbid.bidding.context import Note
from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.bidding.position import Position
from voltbid.bidding.position_json import decode_position, encode_position, to_json
from voltbid.caching import DiskStore, content_key
from voltbid.desk import Desk
from voltbid.errors import SolveReport
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, days_between
from voltbid.plugins.blame import OWN_PACKAGES, is_built_in
from voltbid.simulation.foresight import Foresight, by_interval, perfect_foresight
from voltbid.simulation.ledger import ledger_table
from voltbid.simulation.loop import run_strategy
from voltbid.simulation.result import BASELINE, StrategyRun

_DAYS_BID_AHEAD = 2
_SOURCE_KEY = content_key(
    sys.version,
    pd.__version__,
    *(Path(spec.origin).parent for spec in map(find_spec, OWN_PACKAGES) if spec and spec.origin),
)


class _StoredCycle(BaseModel, ser_json_inf_nan="constants"):
    stage: str
    day: date
    bids: tuple[Bid, ...]
    notes: list[Note]
    solves: list[SolveReport]
    forecasts: list[tuple[str, date, int]]
    """The target, day and issue time of each."""


class _StoredWeek(BaseModel, ser_json_inf_nan="constants"):
    """All of a week but its ledger's rows."""

    columns: list[str]
    cycles: list[_StoredCycle]
    samples: list[Bid]
    notes: list[tuple[Note, list[date]]]
    solves: list[SolveReport]
    position: str
    """Where the week left the site."""


class _Week(NamedTuple):
    first_day: date
    last_day: date
    last_bid_day: date
    """Its auctions sell the days after it too, as far as the run goes."""


class StoredRun:
    """One bidder's run, which the cache keeps week by week.

    So a run to another last day, or on data that has grown, bids only the weeks that differ.
    Nothing is kept if anything could change without a trace.
    """

    def __init__(self, desk: Desk, bidder: Bidder, first_day: date, last_day: date) -> None:
        self._desk, self._bidder, self._days = desk, bidder, (first_day, last_day)
        self.is_built_in = all(map(is_built_in, (desk.market, *_plugins(bidder))))
        weeks = [
            _Week(day, *(min(day + n * ONE_DAY, last_day) for n in (6, 6 + _DAYS_BID_AHEAD)))
            for day in days_between(first_day, last_day)[::7]
        ]
        self._store = DiskStore.from_environment()
        days = [week.last_bid_day for week in weeks]
        known = daily_keys(desk, bidder, days) if self._store else {}
        self._keys = {w: content_key(known[w.last_bid_day], first_day, w) for w in weeks if known}
        self.is_kept = bool(known)

    @property
    def days_to_bid(self) -> list[date]:
        """Those that the cache lacks."""
        kept = (week for week, key in self._keys.items() if self._store and key in self._store)
        known = {day for week in kept for day in days_between(*week[:2])}
        return [day for day in days_between(*self._days) if day not in known]

    def run(self, on_day: Callable[[str], None] = lambda strategy: None) -> StrategyRun:
        if not self._keys:
            return run_strategy(self._desk, self._bidder, *self._days, on_day)
        whole, ledgers = StrategyRun(self._bidder.issuer.name, pd.DataFrame()), []
        for part in self._weeks(on_day):
            ledgers.append(part.ledger)
            whole.auction_cycles += part.auction_cycles
            whole.real_time_samples += part.real_time_samples
            whole.solves += part.solves
            for note, day in ((note, day) for note, days in part.notes.items() for day in days):
                whole.keep(note, day)
        whole.ledger = pd.concat(ledgers, ignore_index=True)
        return whole

    def _weeks(self, on_day: Callable[[str], None]) -> Iterator[StrategyRun]:
        desk, bidder, store, clock = self._desk, self._bidder, self._store, self._desk.market.clock
        met_at, position = 0, Position.opening(desk.site, clock.day_start(self._days[0]))
        for week, key in self._keys.items():
            end = clock.day_start(week.last_day + ONE_DAY)
            if store and (arrays := store.read_arrays(key)):
                run, position = self._decoded(arrays)
                for _ in days_between(*week[:2]):
                    on_day(bidder.name)
            else:
                days = week.first_day, week.last_bid_day
                run = run_strategy(desk, bidder, *days, on_day, (met_at, position), end)
                # From a solve that hit its time limit on, the run depends on the machine.
                if store := store if all(s.status == "optimal" for s in run.solves) else None:
                    store.write_arrays(key, _encoded(run, position))
            met_at = end - 1
            yield run

    def _decoded(self, arrays: Mapping[str, Any]) -> tuple[StrategyRun, Position]:
        week = _StoredWeek.model_validate_json(arrays["rest"].tobytes())
        ledger = ledger_table(arrays["starts"], arrays["names"], arrays["figures"], week.columns)
        rest = list(map(self._cycle, week.cycles)), week.samples, dict(week.notes), week.solves
        run = StrategyRun(self._bidder.issuer.name, ledger, *rest)
        return run, decode_position(json.loads(week.position))

    def _cycle(self, stored: _StoredCycle) -> Cycle:
        """Its forecasts are issued again, mostly from their own entries in the cache."""
        history, issuer = self._desk.history, self._bidder.issuer
        forecasts = [
            issuer.latest(history.as_of(issued_at), day, target)
            for target, day, issued_at in stored.forecasts
        ]
        gate = history.clock.auction_gate(stored.stage, stored.day)
        return Cycle(gate, stored.bids, stored.notes, stored.solves, forecasts)


def _encoded(run: StrategyRun, position: Position) -> dict[str, Any]:
    cycles = [
        _StoredCycle.model_construct(
            stage=cycle.gate.stage,
            day=cycle.gate.day,
            bids=cycle.bids,
            notes=cycle.notes,
            solves=cycle.solves,
            forecasts=[issued[:3] for issued in cycle.forecasts],
        )
        for cycle in run.auction_cycles
    ]
    figures = run.ledger.iloc[:, 2:]
    week = _StoredWeek.model_construct(
        columns=list(figures.columns),
        cycles=cycles,
        samples=run.real_time_samples,
        notes=list(run.notes.items()),
        solves=run.solves,
        position=to_json(encode_position(position)),
    )
    return {
        "starts": run.ledger["interval_start_utc"].to_numpy("datetime64[s]").astype(np.int64),
        "names": run.ledger["resource"].to_numpy(str),
        "figures": figures.to_numpy(float),
        "rest": np.frombuffer(week.model_dump_json().encode(), np.uint8),
    }


def stored_baseline(desk: Desk, first_day: date, last_day: date) -> StrategyRun:
    """What every report compares with. Its ledger holds only each interval's profit."""
    ledger = StoredRun(desk, desk.bidder(BASELINE), first_day, last_day).run().ledger
    return StrategyRun("", ledger.groupby("interval_start_utc")["profit"].sum().reset_index())


def stored_foresight(
    desk: Desk, series: str, first_day: date, last_day: date, reserves: bool = False
) -> Foresight:
    """``perfect_foresight``. A solve that hit its time limit is not kept."""
    history, store = desk.history, DiskStore.from_environment()
    data = (part for name in history.names() for part in (name, *history[name]))
    key = (
        content_key(_settings_key(desk), *data, first_day, last_day, series, reserves)
        if store
        else ""
    )
    if store and (kept := store.read_arrays(key)):
        period = history.clock.day_ahead_intervals(first_day, last_day)
        profit = by_interval(kept["profit"], period.with_step(history[series].step_s))
        return Foresight(SolveReport("optimal", *kept["figures"].tolist()), profit)
    best = perfect_foresight(desk.site, history, series, first_day, last_day, reserves)
    if store and best.report.status == "optimal":
        store.write_arrays(key, {"figures": best.report[1:], "profit": best.profit.to_numpy()})
    return best


def daily_keys(desk: Desk, bidder: Bidder, days: Sequence[date]) -> dict[date, str]:
    """For running up to the end of each of ``days``, a key that later data does not change.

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
            data += [name, series.origin, series.start, series.step_s, digests[name].digest()]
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
    if reads_files or not all(map(is_built_in, (desk.market, *plugins))):
        return None
    chosen = [(type(each), each.options.model_dump_json()) for each in plugins]
    return bidder.name, bidder.issuer.name, desk.site.path, chosen


def _settings_key(desk: Desk) -> str:
    """It leaves out the site's strategy and forecaster, which are what an analyst varies."""
    own = desk.site.model_dump(exclude={"strategy", "forecast"}), desk.site.storage_as_built
    return content_key(_SOURCE_KEY, own, desk.market.rules, desk.history.outages)
