"""Running the bid cycle through history, and writing what it found."""

import multiprocessing
import os
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
from joblib import Parallel, cpu_count, delayed

from voltbid.bidding.forecast import Forecaster
from voltbid.bidding.strategy import Strategy
from voltbid.data.history import DISPATCH, REAL_TIME_RESERVE, History
from voltbid.desk import Desk
from voltbid.errors import InputError, SolveError, VoltbidError
from voltbid.exchange.market import Market
from voltbid.market.clock import as_day, check_order, days_between
from voltbid.output import json_bytes, safe_file_name, write_output
from voltbid.simulation.foresight import Foresight
from voltbid.simulation.ledger import ledger_csv
from voltbid.simulation.result import BASELINE, Results, StrategyRun
from voltbid.simulation.stored_runs import StoredRun, stored_baseline, stored_foresight
from voltbid.simulation.summary import summarise

_Choice: TypeAlias = str | type[Strategy] | None
# A shorter run is over before another process has loaded its libraries.
_DAYS_WORTH_A_PROCESS = 56


class Backtest(Results):
    """What ``backtest`` found. All money is in the market's currency."""

    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        return summarise(self)

    def table(self) -> pd.DataFrame:
        """The summary's figures, a row for each strategy."""
        runs = self.summary()["strategies"]
        table = pd.json_normalize(list(runs.values()), sep="_").drop(columns="notes")
        return table.set_axis(pd.Index(runs, name="strategy"))

    def write(self, folder: Path | str) -> list[Path]:
        """Write ``summary.json``, ``report.html`` and each strategy's ``ledger.csv``."""
        return write_output(Path(folder), self.files())

    def files(self) -> dict[str, bytes]:
        """The content of each file that ``write`` writes, by name."""
        from voltbid.report.backtest import backtest_page  # Late: few callers need a page.

        ledgers = {
            f"{safe_file_name(name)}/ledger.csv": ledger_csv(run.ledger)
            for name, run in self.runs.items()
        }
        summary = self.summary()
        overview = {
            "summary.json": json_bytes(summary),
            "report.html": backtest_page(self, summary),
        }
        return overview | ledgers


def backtest(
    desk: Desk,
    first_day: date | str,
    last_day: date | str,
    strategies: Sequence[str | type[Strategy]] | str | type[Strategy] = (),
    forecaster: str | type[Forecaster] | None = None,
    on_day: Callable[[str], None] = lambda strategy: None,
) -> Backtest:
    """Run strategies through history, and settle what they would have earned.

    Args:
        desk: The site and its data.
        first_day: The first local market day, as a date or as text such as ``2024-06-30``.
        last_day: The last local market day, inclusive.
        strategies: One or several, each a name or a class. By default, the site's own.
        forecaster: A name or a class. By default, the site's, or else each strategy's choice.
        on_day: Called with a strategy's name for each day that it has bid, to show progress.
    """
    days = as_day(first_day), as_day(last_day)
    check_period(desk, *days)
    names: list[_Choice] = [strategies] if isinstance(strategies, str | type) else list(strategies)
    for name, count in Counter(getattr(each, "__name__", each) for each in names).items():
        if count > 1:
            raise InputError(f"Strategy {name} is named {count} times. Name it once.")
    bidders = {desk.bidder(name, forecaster): name for name in names or [None]}
    stored = {bidder: StoredRun(desk, bidder, *days) for bidder in bidders}
    slow = [each for each in bidders if len(stored[each].days_to_bid) >= _DAYS_WORTH_A_PROCESS]
    away, jobs = [], []
    if (cores := _cores()) > 1 and slow:
        # Any other plugin stays in this process, where its author can debug and inspect it.
        away = [bidder for bidder in slow[1:] if stored[bidder].is_built_in]
        # A copy, since the pool sends it off while this process uses the original.
        task = _Task(deepcopy(desk.market), desk.history, forecaster, days)
        jobs = [delayed(task.run)(bidders[bidder]) for bidder in away]
        ahead = [bidders[slow[0]]] * stored[slow[0]].is_kept
        needs_baseline = "day_ahead" in desk.history and all(b.name != BASELINE for b in bidders)
        if ahead or needs_baseline:
            jobs.append(delayed(task.assist)(ahead, needs_baseline))
    pooled = Parallel(cores if jobs else 1, return_as="generator", max_nbytes=None)(jobs)
    try:
        runs = {bidder: stored[bidder].run(on_day) for bidder in bidders if bidder not in away}
        foresight = _foresight(desk, *days)
    except BaseException as error:
        pooled.throw(error)  # This stops the pool, and raises the error again.
    runs |= zip(away, pooled, strict=False)
    for bidder, _ in product(away, days_between(*days)):
        on_day(bidder.name)
    [baseline] = list(pooled) or [None]
    return Backtest(desk, *days, foresight, {each.name: runs[each] for each in bidders}, baseline)


def check_period(desk: Desk, first_day: date, last_day: date) -> None:
    """Refuse, before any work is done, a period that could not be settled."""
    check_order(first_day, last_day)
    history, days = desk.history, desk.market.clock.day_ahead_intervals(first_day, last_day)
    measured = (name for kind in ("output:", "auxiliary:", "fee:") for name in history.names(kind))
    interim = (stage.price_series for stage in desk.market.rules.interims)
    for name in (*history.names("day_ahead"), "real_time", *interim, *measured):
        history[name].for_settlement(days.with_step(history[name].step_s))
    stages = {day: desk.market.rules.real_time_on(day) for day in days_between(first_day, last_day)}
    for kind, used_on in (
        (DISPATCH, [day for day, stage in stages.items() if stage.dispatch_minutes]),
        (REAL_TIME_RESERVE, [day for day, stage in stages.items() if stage.reserves]),
    ):
        for name in history.names(kind) if used_on else ():
            days = desk.market.clock.day_ahead_intervals(used_on[0], used_on[-1])
            history[name].for_settlement(days.with_step(history[name].step_s))


def _foresight(desk: Desk, first_day: date, last_day: date) -> dict[str, Foresight]:
    """Each figure that applies, by name. One that cannot be found becomes a warning."""
    markets = [series for series in ("day_ahead", "real_time") if series in desk.history]
    found = {series: stored_foresight(desk, series, first_day, last_day) for series in markets}
    if desk.site.storage and desk.market.reserves_are_financial(first_day):
        try:
            found["real_time_with_reserves"] = stored_foresight(
                desk, "real_time", first_day, last_day, reserves=True
            )
        except SolveError as error:
            desk.warnings.append(f"There is no figure for foresight with reserves. {error}")
    return found


def _cores() -> int:
    """How many processes may bid. A worker of a sweep or of the daemon already has its share."""
    wanted = os.environ.get("VOLTBID_CORES", "").strip()
    if wanted and not (wanted.isdecimal() and int(wanted)):
        raise InputError(f"VOLTBID_CORES is {wanted!r}. Give a whole number of cores, such as 1.")
    is_main_thread = threading.current_thread() is threading.main_thread()
    is_alone = is_main_thread and multiprocessing.parent_process() is None
    return int(wanted or cpu_count()) if is_alone else 1


class _Task(NamedTuple):
    """A backtest, as another process takes part in it."""

    market: Market
    history: History
    forecaster: str | type[Forecaster] | None
    days: tuple[date, date]

    def run(self, strategy: _Choice) -> StrategyRun:
        desk = Desk(self.market.site, self.market, self.history)
        return StoredRun(desk, desk.bidder(strategy, self.forecaster), *self.days).run()

    def assist(self, strategies: list[_Choice], needs_baseline: bool) -> StrategyRun | None:
        """Fill the cache ahead of these strategies' gates, and then run the report's baseline.

        An error is left for the process that needs the result to raise.
        """
        desk, history = Desk(self.market.site, self.market, self.history), self.history
        for bidder in (desk.bidder(each, self.forecaster) for each in strategies):
            days = StoredRun(desk, bidder, *self.days).days_to_bid
            views = {day: history.as_of(history.clock.day_ahead_gate(day).at) for day in days}
            bids_ahead = type(bidder.strategy).day_ahead is not Strategy.day_ahead
            with suppress(VoltbidError):
                for day in days if bids_ahead and "day_ahead" in history else ():
                    bidder.issuer.latest(views[day], day, "day_ahead")
                # From the end, since the process that bids is already making the first fit.
                for day in reversed(days):
                    bidder.strategy.fit_ahead(views[day])
                _foresight(desk, *self.days)
        with suppress(VoltbidError):
            return stored_baseline(desk, *self.days) if needs_baseline else None
        return None
