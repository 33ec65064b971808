"""Running the bid cycle through history."""

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from itertools import product
from typing import Any

from voltbid.bidding.strategy import Strategy
from voltbid.data.history import DISPATCH, REAL_TIME_RESERVE
from voltbid.desk import Desk
from voltbid.errors import InputError
from voltbid.market.clock import as_day, check_order, days_between
from voltbid.parallel import side_by_side, spare_cores
from voltbid.simulation.result import BASELINE, Backtest, StrategyRun
from voltbid.simulation.runs.loop import run_strategy
from voltbid.simulation.runs.preparing import run_prepared
from voltbid.simulation.runs.stored_runs import StoredRun
from voltbid.simulation.runs.yardsticks import Yardsticks

_DAYS_WORTH_A_HELPER = 27


def backtest(
    desk: Desk,
    first_day: date | str,
    last_day: date | str,
    strategies: Sequence[str | type[Strategy]] | str | type[Strategy] = (),
    forecaster: str | None = None,
    on_day: Callable[[str], None] = lambda strategy: None,
) -> Backtest:
    """Run strategies through history, and settle what they would have earned.

    Args:
        desk: The site and its data.
        first_day: The first local market day, as a date or as text such as ``2024-06-30``.
        last_day: The last local market day, inclusive.
        strategies: One or several, each a name or a class. By default, the site's own.
        forecaster: A name. By default, the site's, or else each strategy's choice.
        on_day: Called with a strategy's name for each day that it has bid, to show progress.
    """
    days = as_day(first_day), as_day(last_day)
    check_period(desk, *days)
    names = [strategies] if isinstance(strategies, str | type) else list(strategies)
    for name, count in Counter(getattr(each, "__name__", each) for each in names).items():
        if count > 1:
            raise InputError(f"Strategy {name} is named {count} times. Name it once.")
    bidders = [desk.bidder(name, forecaster) for name in names] or [desk.bidder(None, forecaster)]
    days_to_bid = len(bidders) * len(days_between(*days))
    helpers = spare_cores() if days_to_bid > _DAYS_WORTH_A_HELPER else 0
    stored = {bidder: StoredRun(desk, bidder, *days) for bidder in bidders}
    known = {bidder: run for bidder in bidders if (run := stored[bidder].read())}
    to_run = [bidder for bidder in bidders if bidder not in known]
    away = [bidder for bidder in to_run[1:] if helpers and _is_installed(bidder.strategy)]
    jobs: dict[object, Callable[[], Any]] = {b: partial(run_strategy, desk, b, *days) for b in away}
    yardsticks = Yardsticks(desk, *days)
    if helpers and BASELINE not in (bidder.name for bidder in bidders):
        jobs[BASELINE] = yardsticks.baseline_if_it_runs
    jobs["foresight"] = yardsticks.foresight
    run_here = run_prepared if helpers else run_strategy
    with side_by_side(jobs, helpers) as finish:
        here = {b: run_here(desk, b, *days, on_day) for b in to_run if b not in away}
        done = finish()
    done.update({**here, **known})
    for bidder in to_run:
        stored[bidder].write(done[bidder])
    for bidder, _ in product([*away, *known], days_between(*days)):
        on_day(bidder.name)
    foresight, warnings = done["foresight"]
    desk.warnings += warnings
    runs = {bidder.name: done[bidder] for bidder in bidders}
    return Backtest(desk, *days, foresight, runs, done.get(BASELINE))


def run_baseline(result: Backtest) -> Backtest:
    """The baseline over the same days. Its ledger holds only each interval's profit."""
    if (profit := result._baseline_profit) is None:
        profit = Yardsticks(result.desk, result.first_day, result.last_day).baseline()
    ledger = profit.rename_axis("interval_start_utc").reset_index(name="profit")
    return replace(result, runs={BASELINE: StrategyRun("", ledger)})


def check_period(desk: Desk, first_day: date, last_day: date) -> None:
    """Refuse, before any work is done, a period that could not be settled."""
    check_order(first_day, last_day)
    history, days = desk.history, desk.market.clock.day_ahead_intervals(first_day, last_day)
    measured = (name for kind in ("output:", "auxiliary:", "fee:") for name in history.names(kind))
    for name in (*history.names("day_ahead"), "real_time", *measured):
        history[name].for_settlement(days.with_step(history[name].step_s))
    if (changed := desk.market.rules.co_optimised_from) and changed <= last_day:
        days = desk.market.clock.day_ahead_intervals(max(changed, first_day), last_day)
        for name in (*history.names(DISPATCH), *history.names(REAL_TIME_RESERVE)):
            history[name].for_settlement(days.with_step(history[name].step_s))


def _is_installed(strategy: Strategy) -> bool:
    """A class from a script or a notebook stays here, where its author can debug and inspect it."""
    kind = type(strategy)
    is_importable = kind.__module__ in sys.modules and kind.__module__ != "__main__"
    return is_importable and "<locals>" not in kind.__qualname__
