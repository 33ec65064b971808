"""Making a strategy's fits, forecasts and plans on a spare core, before its gates ask for them."""

import mmap
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import date

from voltbid.bidding.cycle import Bidder
from voltbid.bidding.position import Position
from voltbid.caching import DiskStore
from voltbid.data.history import History
from voltbid.desk import Desk
from voltbid.errors import VoltbidError
from voltbid.market.clock import days_between
from voltbid.parallel import in_background
from voltbid.simulation.result import StrategyRun
from voltbid.simulation.runs.loop import run_strategy
from voltbid.simulation.runs.yardsticks import is_built_in

# By then the strategy has shown which forecasts it wants, and has loaded its libraries.
_DAYS_TO_WATCH = 3
_COUNT_BYTES = 4


def run_prepared(
    desk: Desk, bidder: Bidder, first_day: date, last_day: date, on_day: Callable[[str], None]
) -> StrategyRun:
    """``run_strategy``, with a helper that makes its fits, forecasts and plans.

    The helper works backwards from the last day until it meets the bidding, so that they share the
    work whichever is faster. What it makes reaches the strategy through the cache on disk.
    """
    history, days = desk.history, list(days_between(first_day, last_day))
    with ExitStack() as stack:
        shared = stack.enter_context(mmap.mmap(-1, _COUNT_BYTES))

        def days_bid() -> int:
            return int.from_bytes(shared[:], "little")

        def work_backwards() -> None:
            wanted = _forecasts_like(bidder, history, days[1])
            for number in reversed(range(len(days))):
                if number <= days_bid():
                    return
                with suppress(VoltbidError):
                    _prepare(bidder, history, days[number], wanted)

        def after_day(name: str) -> None:
            shared[:] = (days_bid() + 1).to_bytes(_COUNT_BYTES, "little")
            if days_bid() == _DAYS_TO_WATCH and DiskStore.from_environment():
                stack.enter_context(in_background(work_backwards))
            on_day(name)

        return run_strategy(desk, bidder, first_day, last_day, after_day)


def _forecasts_like(bidder: Bidder, history: History, day: date) -> list[tuple[str, int]]:
    """Each target that was forecast for ``day``, and at which of its issue times."""
    issuer = bidder.issuer
    times = issuer.issue_times(history.clock, day)
    issued = issuer.issued_for(day) if is_built_in(issuer.forecaster) else []
    return [
        (each.target, times.index(each.issued_at)) for each in issued if each.issued_at in times
    ]


def _prepare(bidder: Bidder, history: History, day: date, wanted: list[tuple[str, int]]) -> None:
    times = bidder.issuer.issue_times(history.clock, day)
    for target, number in wanted:
        bidder.issuer.latest(history.as_of(times[number]), day, target)
    bidder.strategy.fit_ahead(history.as_of(times[0]))
    if bidder.strategy.stores_plans:
        gate = history.clock.day_ahead_gate(day)
        reading_at = gate.at - gate.at % history.clock.real_time_step_s
        bidder.cycle(gate, history, Position.opening(bidder.market.site, reading_at))
