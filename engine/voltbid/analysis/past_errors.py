"""How far expectations were off on the last days, from which an outlook takes its range.

Each of those days is expected as of its own gate, and then traded to its end by the strategy. The
difference holds all that a plan leaves out: errors of the forecasts, and what real time adds.
"""

from collections.abc import Callable
from datetime import date
from functools import partial

import numpy as np
import pandas as pd

from voltbid.analysis.expectation import Expectation, expect
from voltbid.arrays import Floats
from voltbid.backtesting import check_period
from voltbid.bidding.cycle import Bidder
from voltbid.bidding.forecast import FALLBACK_FORECASTER
from voltbid.bidding.strategy import Strategy
from voltbid.caching import DiskStore, Memo
from voltbid.desk import Desk
from voltbid.errors import InputError, SolveError
from voltbid.exchange.market import Market
from voltbid.market.clock import ONE_DAY, days_between
from voltbid.simulation.loop import run_strategy
from voltbid.simulation.stored_runs import daily_keys

PARTS = ("day_ahead", "real_time", "reserves")
"""They add up to the profit. The first is every auction's energy, and the second has the costs."""
PAST_DAYS = 56
FEWEST_DAYS = 5
# After so many days in a row that cannot be run, the data or the forecasts have ended.
_MOST_MISSING = 7
# It keeps a flat forecast, or a plan with no reserves, from having no scale at all.
_LEAST_SHARE = 0.1
_KNOWN: Memo[list[Floats]] = Memo(maxsize=4096)


def parts_of(ledger: pd.DataFrame) -> Floats:
    energy, reserves, profit = ledger[["day_ahead_revenue", "reserve_revenue", "profit"]].sum()
    return np.array([energy, profit - energy - reserves, reserves])


def scales_of(market: Market, expectation: Expectation) -> Floats:
    """What each part's errors grow with.

    For energy, it is the MW that can trade, times how much the day's prices vary. For reserves it
    is their planned revenue, since no more than that can fail to come.
    """
    plan = expectation.plan
    mw = sum(np.mean(each) for each in plan.output_mw.values())
    for storage in market.site.storage:
        there = plan.available[storage.name]
        mw += (
            np.mean(there.discharge_mw * (there.ceiling_mwh - there.floor_mwh)) / storage.usable_mwh
        )
    energy = mw * (plan.prices.std() + _LEAST_SHARE * np.abs(plan.prices).mean())
    reserves = abs(expectation.ledger["reserve_revenue"].sum()) + _LEAST_SHARE * energy
    return np.array([energy, energy, reserves])


def past_errors(
    desk: Desk,
    now: int,
    strategy: str | type[Strategy] | None,
    bidder: Bidder,
    on_day: Callable[[str], None] = lambda label: None,
) -> pd.DataFrame:
    """For each of the last days that are whole by ``now``: each part's ``scale`` and ``error``.

    The days are run without outages. Where the forecaster of ``bidder`` has too few of them, such
    as a file of tomorrow alone, the strategy's own stands in, and then the fallback.
    """
    desk = desk.varied(desk.history.as_of(now)).without_outages()
    names = bidder.issuer.name, bidder.strategy.default_forecaster, FALLBACK_FORECASTER
    rows: dict[date, Floats] = {}
    for name in dict.fromkeys(names):
        rows = max(rows, _errors(desk, desk.bidder(strategy, name), on_day), key=len)
        if len(rows) >= FEWEST_DAYS:
            break
    columns = pd.MultiIndex.from_product([("scale", "error"), PARTS])
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="day"), columns, float)
    return table[table["scale", PARTS[0]] > 0].sort_index()


def _errors(desk: Desk, bidder: Bidder, on_day: Callable[[str], None]) -> dict[date, Floats]:
    history, store = desk.history, DiskStore.from_environment()
    last_day = history.clock.day_of(min(history.at, history["real_time"].end)) - ONE_DAY
    days = days_between(last_day - (PAST_DAYS - 1) * ONE_DAY, last_day)
    keys, rows, missing = daily_keys(desk, bidder, days), {}, 0
    for day in reversed(days):
        work = partial(_error, desk, bidder, day)
        if key := keys.get(day):
            work = partial(_KNOWN.obtain, key, partial(store.obtain, key, work) if store else work)
        if found := work():
            rows[day], missing = found[0], 0
        elif (missing := missing + 1) == _MOST_MISSING:
            break
        on_day("past days")
    return rows


def _error(desk: Desk, bidder: Bidder, day: date) -> list[Floats]:
    """One row, or none if the day lacks data or the forecaster's own forecast."""
    try:
        check_period(desk, day, day)
        seen = expect(desk, bidder, day)
        issued = (each for cycle in seen.cycles for each in cycle.forecasts)
        if any(each.fallback and each.target == desk.history.first_prices for each in issued):
            return []
        run = run_strategy(desk, bidder, day, day, resumed=(seen.gate.at, seen.position))
    except (InputError, SolveError):
        return []
    return [np.append(scales_of(desk.market, seen), parts_of(run.ledger) - parts_of(seen.ledger))]
