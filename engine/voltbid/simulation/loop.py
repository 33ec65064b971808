"""One strategy's bid cycle, gate after gate through a period."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date

import pandas as pd

from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.bidding.position import Position
from voltbid.desk import Desk
from voltbid.market.stages import BANDS
from voltbid.simulation.ledger import GrowingLedger
from voltbid.simulation.result import StrategyRun
from voltbid.simulation.simulator import Simulator


def run_strategy(
    desk: Desk,
    bidder: Bidder,
    first_day: date,
    last_day: date,
    on_day: Callable[[str], None] = lambda strategy: None,
    resumed: tuple[int, Position] | None = None,
    until: int | None = None,
) -> StrategyRun:
    """``resumed`` is an instant by which the gates have been met, and the position they left.

    The run moves that position on. It stops at the instant ``until``, or else at the period's end.
    """
    clock = desk.market.clock
    period = clock.day_ahead_intervals(first_day, last_day)
    met_at, position = resumed or (0, Position.opening(desk.site, period.start))
    simulator, until = Simulator(desk.market, desk.history, position), until or period.end
    run, ledger = StrategyRun(bidder.issuer.name, pd.DataFrame()), GrowingLedger()
    with _sparing_the_collector():
        for gate in (g for g in clock.gates(first_day, last_day) if met_at < g.at < until):
            ledger.add(simulator.advance(gate.at))
            if gate.stage == BANDS:
                _keep_notes(run, bidder.fix_bands(gate, desk.history, simulator.position))
                continue
            cycle = bidder.cycle(gate, desk.history, simulator.position)
            simulator.submit(cycle)
            _keep_notes(run, cycle)
            if not gate.is_real_time:
                run.auction_cycles.append(cycle)
            elif (gate.intervals.start - period.start) % period.step_s == 0:
                run.real_time_samples += cycle.bids
                if gate.intervals.start == clock.day_start(gate.day):
                    on_day(bidder.name)
    ledger.add(simulator.advance(until))
    run.ledger = ledger.frame()
    return run


@contextmanager
def _sparing_the_collector() -> Iterator[None]:
    """The libraries' own objects never die, and walking them would take a tenth of a run."""
    was_frozen = gc.get_freeze_count()
    gc.freeze()
    try:
        yield
    finally:
        if not was_frozen:
            gc.unfreeze()


def _keep_notes(run: StrategyRun, cycle: Cycle) -> None:
    run.solves += cycle.solves
    for note in cycle.notes:
        run.keep(note, cycle.gate.day)
