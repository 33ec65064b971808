"""Perfect foresight and the baseline, each kept in the cache under all that it depends on."""

import gc
from contextlib import suppress
from datetime import date
from functools import cached_property

import pandas as pd

from voltbid.caching import DiskStore, content_key
from voltbid.desk import Desk
from voltbid.errors import SolveError, SolveReport, VoltbidError
from voltbid.simulation.foresight import Foresight, by_interval, perfect_foresight
from voltbid.simulation.result import BASELINE
from voltbid.simulation.runs.keys import is_built_in, period_key
from voltbid.simulation.runs.loop import run_strategy

# A long period's programs are the largest thing in a backtest. For a short one, freeing them
# early would take longer than solving them.
_INTERVALS_WORTH_COLLECTING = 28 * 24


class Yardsticks:
    """What a site's strategies are measured against, over one period."""

    def __init__(self, desk: Desk, first_day: date, last_day: date) -> None:
        self._desk, self._days = desk, (first_day, last_day)
        self._period = desk.market.clock.day_ahead_intervals(first_day, last_day)
        self._store = DiskStore.from_environment()

    def foresight(self) -> tuple[dict[str, Foresight], list[str]]:
        """Each figure that applies, by name, and a warning for any that could not be found."""
        desk, warnings = self._desk, []
        markets = [series for series in ("day_ahead", "real_time") if series in desk.history]
        found = {series: self._foresight(series) for series in markets}
        if desk.site.storage and desk.market.reserves_are_financial(self._days[0]):
            try:
                found["real_time_with_reserves"] = self._foresight("real_time", reserves=True)
            except SolveError as error:
                warnings.append(f"There is no figure for foresight with reserves. {error}")
        if self._period.size >= _INTERVALS_WORTH_COLLECTING:
            gc.collect()
        return found, warnings

    def baseline(self) -> "pd.Series[float]":
        """The baseline's profit by interval."""
        desk, bidder = self._desk, self._desk.bidder(BASELINE)
        store = self._store if is_built_in(desk.market) and is_built_in(bidder.strategy) else None
        key = content_key(self._key, BASELINE, bidder.strategy.options) if store else ""
        if not (kept := store.read_arrays(key) if store else None):
            ledger = run_strategy(desk, bidder, *self._days).ledger
            kept = {"profit": ledger.groupby("interval_start_utc")["profit"].sum().to_numpy()}
            if store:
                store.write_arrays(key, kept)
        intervals = self._period.with_step(desk.market.clock.real_time_step_s)
        return by_interval(kept["profit"], intervals)

    def baseline_if_it_runs(self) -> "pd.Series[float] | None":
        """A backtest can do without, and its report says why."""
        with suppress(VoltbidError):
            return self.baseline()
        return None

    def _foresight(self, series: str, reserves: bool = False) -> Foresight:
        """A solve that hit its time limit is not kept."""
        site, history, store = self._desk.site, self._desk.history, self._store
        key = content_key(self._key, "foresight", series, reserves) if store else ""
        if store and (kept := store.read_arrays(key)):
            intervals = self._period.with_step(history[series].step_s)
            report = SolveReport("optimal", *kept["figures"].tolist())
            return Foresight(report, by_interval(kept["profit"], intervals))
        best = perfect_foresight(site, history, series, *self._days, reserves)
        if store and best.report.status == "optimal":
            store.write_arrays(key, {"figures": best.report[1:], "profit": best.profit.to_numpy()})
        return best

    @cached_property
    def _key(self) -> str:
        return period_key(self._desk, *self._days)
