"""Running the bid cycle through history."""

import gc
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date

import pandas as pd

from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.bidding.position import Position
from voltbid.bidding.strategy import Strategy
from voltbid.data.history import DISPATCH, REAL_TIME_RESERVE
from voltbid.desk import Desk
from voltbid.errors import InputError, SolveError
from voltbid.market.auctions import DAY_AHEAD
from voltbid.market.clock import as_day, check_order
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.ledger import ledger_frame
from voltbid.simulation.result import BASELINE, Backtest, StrategyRun
from voltbid.simulation.venue import Venue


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
    foresight = {
        series: perfect_foresight(desk.site, desk.history, series, *days)
        for series in ("day_ahead", "real_time")
    }
    if desk.site.storage and desk.market.reserves_are_financial(days[0]):
        try:
            foresight["real_time_with_reserves"] = perfect_foresight(
                desk.site, desk.history, "real_time", *days, reserves=True
            )
        except SolveError as error:
            desk.warnings.append(f"There is no figure for foresight with reserves. {error}")
    # Those models are the largest thing in a backtest, so they come first and are freed at once.
    gc.collect()
    runs = {bidder.name: run_strategy(desk, bidder, *days, on_day) for bidder in bidders}
    return Backtest(desk, *days, foresight, runs)


def run_baseline(result: Backtest) -> Backtest:
    """The baseline over the same days."""
    desk = result.desk
    run = run_strategy(desk, desk.bidder(BASELINE), result.first_day, result.last_day)
    return replace(result, runs={BASELINE: run})


def check_period(desk: Desk, first_day: date, last_day: date) -> None:
    """Refuse, before any work is done, a period that could not be settled."""
    check_order(first_day, last_day)
    history, days = desk.history, desk.market.clock.day_ahead_intervals(first_day, last_day)
    measured = (name for kind in ("output:", "auxiliary:", "fee:") for name in history.names(kind))
    for name in ("day_ahead", "real_time", *measured):
        history[name].for_settlement(days.with_step(history[name].step_s))
    if (changed := desk.market.rules.co_optimised_from) and changed <= last_day:
        days = desk.market.clock.day_ahead_intervals(max(changed, first_day), last_day)
        for name in (*history.names(DISPATCH), *history.names(REAL_TIME_RESERVE)):
            history[name].for_settlement(days.with_step(history[name].step_s))


def run_strategy(
    desk: Desk,
    bidder: Bidder,
    first_day: date,
    last_day: date,
    on_day: Callable[[str], None] = lambda strategy: None,
) -> StrategyRun:
    clock = desk.market.clock
    period = clock.day_ahead_intervals(first_day, last_day)
    venue = Venue(desk.market, desk.history, Position.opening(desk.site, period.start))
    run, rows = StrategyRun(bidder.issuer.name, pd.DataFrame()), []
    for gate in clock.gates(first_day, last_day):
        rows += venue.advance(gate.at)
        cycle = bidder.cycle(gate, desk.history, venue.position)
        venue.submit(cycle)
        _keep_notes(run, cycle)
        if not gate.is_real_time:
            run.auction_cycles.append(cycle)
            if gate.stage == DAY_AHEAD:
                on_day(bidder.name)
        elif (gate.intervals.start - period.start) % period.step_s == 0:
            run.real_time_samples += cycle.bids
    run.ledger = ledger_frame(rows + venue.advance(period.end))
    return run


def _keep_notes(run: StrategyRun, cycle: Cycle) -> None:
    run.solves += cycle.solves
    for note in cycle.notes:
        days = run.notes.setdefault(note, [])
        if cycle.gate.day not in days[-2:]:
            days.append(cycle.gate.day)
