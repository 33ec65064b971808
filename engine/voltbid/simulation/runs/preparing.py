"""Making a strategy's fits, forecasts and plans on a spare core, before its gates ask for them."""

import mmap
from collections.abc import Callable, Iterator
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
from voltbid.simulation.runs.keys import is_built_in
from voltbid.simulation.runs.loop import run_strategy

# By then the strategy has shown which forecasts it wants, and has loaded its libraries.
_DAYS_TO_WATCH = 3
_HEAD_START_DAYS = 7
# With this lead, the helper can afford a slow fit and still stay ahead.
_SAFE_LEAD_DAYS = 25
_COUNT_BYTES = 4


def run_prepared(
    desk: Desk, bidder: Bidder, first_day: date, last_day: date, on_day: Callable[[str], None]
) -> StrategyRun:
    """``run_strategy``, with a helper whose work reaches the strategy through the cache on disk."""
    history, days = desk.history, list(days_between(first_day, last_day))
    with ExitStack() as stack:
        shared = stack.enter_context(mmap.mmap(-1, _COUNT_BYTES))

        def days_bid() -> int:
            return int.from_bytes(shared[:], "little")

        def fit_first_days() -> None:
            for day in days[:_DAYS_TO_WATCH]:
                _fit_for(bidder, history, day)

        def help_out() -> None:
            wanted = _forecasts_like(bidder, history, days[1])
            rehearses = bidder.strategy.stores_plans and is_built_in(bidder.issuer.forecaster)
            for number, fit_number, has_time in agenda(len(days), days_bid):
                with suppress(VoltbidError):
                    _forecast(bidder, history, days[number], wanted)
                    _fit_for(bidder, history, days[fit_number])
                    if has_time and rehearses:
                        rehearse(bidder, history, days[number])

        def after_day(name: str) -> None:
            shared[:] = (days_bid() + 1).to_bytes(_COUNT_BYTES, "little")
            if days_bid() == _DAYS_TO_WATCH and DiskStore.from_environment():
                stack.enter_context(in_background(help_out))
            on_day(name)

        if DiskStore.from_environment():
            stack.enter_context(in_background(fit_first_days))
        return run_strategy(desk, bidder, first_day, last_day, after_day)


def agenda(count: int, days_bid: Callable[[], int]) -> Iterator[tuple[int, int, bool]]:
    """The day to forecast next, the day to fit for, and whether there is time to rehearse.

    The helper runs ahead of the bidding for as long as it can. If it is caught, it works backwards
    from the last day until they meet, so that they share the work.
    """
    for number in range(days_bid() + _HEAD_START_DAYS, count):
        if (lead := number - days_bid()) < 0:
            break
        yield number, min(number + _SAFE_LEAD_DAYS, count - 1), lead >= _SAFE_LEAD_DAYS
    else:
        return
    for number in reversed(range(count)):
        if number <= days_bid():
            return
        yield number, number, True


def rehearse(bidder: Bidder, history: History, day: date) -> None:
    """Run a day-ahead gate from a fresh position, only for what it leaves in the cache."""
    gate = history.clock.day_ahead_gate(day)
    read_at = gate.at - gate.at % history.clock.real_time_step_s
    bidder.cycle(gate, history, Position.opening(bidder.market.site, read_at))


def _forecasts_like(bidder: Bidder, history: History, day: date) -> list[tuple[str, int]]:
    """Each target that was forecast for ``day``, and at which of its issue times."""
    issuer = bidder.issuer
    times = issuer.issue_times(history.clock, day)
    issued = issuer.issued_for(day) if is_built_in(issuer.forecaster) else []
    return [
        (each.target, times.index(each.issued_at)) for each in issued if each.issued_at in times
    ]


def _fit_for(bidder: Bidder, history: History, day: date) -> None:
    bidder.strategy.fit_ahead(history.as_of(history.clock.day_ahead_gate(day).at))


def _forecast(bidder: Bidder, history: History, day: date, wanted: list[tuple[str, int]]) -> None:
    times = bidder.issuer.issue_times(history.clock, day)
    for target, number in wanted:
        bidder.issuer.latest(history.as_of(times[number]), day, target)
