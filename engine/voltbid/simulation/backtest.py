"""Running the bid cycle through history."""

import gc
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date

import pandas as pd

from voltbid.bidding.context import Note, SolveReport
from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.bidding.position import Position
from voltbid.desk import Desk
from voltbid.errors import InputError
from voltbid.market.clock import check_order
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.ledger import ledger_frame
from voltbid.simulation.venue import Venue


@dataclass
class StrategyRun:
    """What one strategy did."""

    forecaster: str
    ledger: pd.DataFrame
    day_ahead_cycles: list[Cycle] = field(default_factory=list)
    notes: dict[Note, list[date]] = field(default_factory=dict)
    """The days on which each note was made."""
    solves: list[SolveReport] = field(default_factory=list)


@dataclass
class Backtest:
    desk: Desk
    first_day: date
    last_day: date
    perfect_foresight: dict[str, SolveReport]
    """For ``day_ahead`` and ``real_time``."""
    runs: dict[str, StrategyRun]


def backtest(
    desk: Desk,
    first_day: date,
    last_day: date,
    strategies: Sequence[str] = (),
    forecaster: str | None = None,
    on_day: Callable[[str], None] = lambda strategy: None,
) -> Backtest:
    """Backtest each strategy, by default the site's own, over these local market days."""
    check_period(desk, first_day, last_day)
    for name, count in Counter(strategies).items():
        if count > 1:
            raise InputError(f"Strategy {name} is named {count} times. Name it once.")
    bidders = [desk.bidder(name, forecaster) for name in strategies]
    bidders = bidders or [desk.bidder(None, forecaster)]
    foresight = {
        series: perfect_foresight(desk.site, desk.history, series, first_day, last_day)
        for series in ("day_ahead", "real_time")
    }
    # Those models are the largest thing in a backtest, so they come first and are freed at once.
    gc.collect()
    runs = {b.name: run_strategy(desk, b, first_day, last_day, on_day) for b in bidders}
    return Backtest(desk, first_day, last_day, foresight, runs)


def check_period(desk: Desk, first_day: date, last_day: date) -> None:
    """Refuse, before any work is done, a period that could not be settled."""
    check_order(first_day, last_day)
    history, days = desk.history, desk.market.clock.day_ahead_intervals(first_day, last_day)
    for name in ("day_ahead", "real_time", *history.names("output:")):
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
        run.solves += cycle.solves
        for note in cycle.notes:
            days = run.notes.setdefault(note, [])
            if gate.day not in days[-2:]:
                days.append(gate.day)
        if gate.stage == "day-ahead":
            run.day_ahead_cycles.append(cycle)
            on_day(bidder.name)
    run.ledger = ledger_frame(rows + venue.advance(period.end))
    return run
