"""One day as its gate sees it: the bids, the plan, and their ledger at the expected prices."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from datetime import date
from itertools import takewhile

import numpy as np
import pandas as pd

from voltbid.arrays import Floats
from voltbid.bidding.context import Context
from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.bidding.forecast import QUANTILE_LEVELS, Forecast
from voltbid.bidding.plan.intent import INTENTS, recent_rows, record_intent
from voltbid.bidding.planning import operating_plans
from voltbid.bidding.position import Position
from voltbid.data.history import DISPATCH, REAL_TIME_RESERVE, History
from voltbid.data.outages import ENERGY_SERIES, POWER_SERIES
from voltbid.data.series import Series
from voltbid.desk import Desk
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.exchange.operating_plan import OperatingPlan
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate, MarketClock
from voltbid.market.curve import Curve
from voltbid.market.stages import DAY_AHEAD, ENERGY, REAL_TIME
from voltbid.simulation.ledger import ledger_frame
from voltbid.simulation.simulator import Simulator
from voltbid.simulation.takings import priced

_UNSETTLED = ("spread", "feature:", "output_forecast:")


@dataclass(frozen=True)
class Expectation:
    bidder: Bidder
    gate: Gate
    cycles: list[Cycle]
    """Those of the gates that have closed by then."""
    position: Position
    """As those bids leave the site."""
    forecasts: Mapping[str, Forecast]
    """By series, those that the bids asked for, and any of the user's own."""
    plan: OperatingPlan
    history: History
    """The day alone, with the expected value wherever none had been published."""
    ledger: pd.DataFrame


def outlook_gate(clock: MarketClock, day: date) -> Gate:
    """The day-ahead gate or else the first, or else the time at which the day is forecast."""
    first = clock.stages[0]
    return clock.auction_gate(
        DAY_AHEAD if DAY_AHEAD in clock.stages or first == REAL_TIME else first, day
    )


def expect(
    desk: Desk,
    bidder: Bidder,
    day: date,
    soc_mwh: Mapping[str, float] | None = None,
    made: tuple[Cycle, Position] | None = None,
) -> Expectation:
    """Bid at each of the day's gates up to its ``outlook_gate``, and see where that leads.

    ``made`` is a cycle to go on from, with the position that its bids leave at the day's start.
    """
    market, clock = desk.market, desk.market.clock
    cycles, position = (
        ([made[0]], made[1])
        if made
        else ([], Position.opening(desk.site, clock.day_start(day), soc_mwh))
    )
    gate = max((outlook_gate(clock, day), *(c.gate for c in cycles)), key=lambda each: each.at)
    known = desk.history.as_of(gate.at)
    if not len(recent_rows(known, known.first_prices, day)):
        raise InputError(
            f"{known[known.first_prices].origin}: no whole day had been published by the gate of "
            f"{day}. Add earlier prices, or choose a later day."
        )
    for each in takewhile(lambda each: each.at <= gate.at, clock.gates(day, day)):
        if not (made and (each.is_real_time or each.at <= made[0].gate.at)):
            for auction, _ in position.results_due(each.at, clock):
                position.clear(auction, day, market.exchange(_expected_history(known, day, {})))
            cycles.append(bidder.cycle(each, known, position))
            position.submit(each, cycles[-1].bids, clock.real_time_step_s)
    if str(day) not in position.memory.get(INTENTS, {}):
        bidder.intend(
            Context(market.site, clock.day_ahead_gate(day), known, position, bidder.issuer)
        )
    issued = (each for cycle in cycles for each in cycle.forecasts if each.day == day)
    forecasts = {each.target: each.forecast for each in issued}
    forecasts |= _views(bidder, known, day, forecasts)
    plan, history, ledger = _at_expected_prices(market, known, day, deepcopy(position), forecasts)
    return Expectation(
        bidder, gate._replace(at=known.at), cycles, position, forecasts, plan, history, ledger
    )


def _views(
    bidder: Bidder, known: History, day: date, forecasts: Mapping[str, Forecast]
) -> Iterator[tuple[str, Forecast]]:
    """The user's own forecasts of later prices, by day-ahead interval, and filled where silent."""
    intervals = known.clock.day_ahead_intervals(day)
    means = {name: forecast.mean for name, forecast in forecasts.items()}
    for name in ("real_time", "spread", *known.names("reserve:")):
        is_open = name in known and name not in forecasts
        if view := is_open and bidder.issuer.view(known, day, name):
            usual = (
                0.0
                if name == "spread"
                else _expected_history(known, day, means)[name].on(view.intervals)
            )
            stated = (
                np.tile(view.mean, (len(QUANTILE_LEVELS), 1))
                if view.quantiles is None
                else view.quantiles
            )
            rows = np.vstack([view.mean, stated])
            rows = np.where(np.isnan(rows), np.where(np.isnan(view.mean), usual, view.mean), rows)
            rows = rows.reshape(len(rows), intervals.size, -1).mean(axis=2)
            yield name, Forecast(intervals, rows[0], rows[1:], rows[:1], np.ones(1))


def _at_expected_prices(
    market: Market, known: History, day: date, position: Position, forecasts: Mapping[str, Forecast]
) -> tuple[OperatingPlan, History, pd.DataFrame]:
    means = {name: forecast.mean for name, forecast in forecasts.items()}
    history, intervals = _expected_history(known, day, means), market.clock.day_ahead_intervals(day)
    _clear(position, market, history, day)
    if market.trades_in_real_time and means.keys() & {"real_time", "spread"}:
        # The plan's own trades are made in real time, so they go by what is expected there.
        prices, stated = (
            history["real_time"].on(intervals).tolist(),
            position.memory[INTENTS][str(day)],
        )
        record_intent(position, day, stated | {"prices": prices, "dear_prices": prices})
    [plan] = operating_plans(market, position, known, day, 1)
    means |= {f"output:{name}": mw for name, mw in plan.output_mw.items()}
    history = _expected_history(known, day, means)
    real_time = Gate(REAL_TIME, known.at, day, intervals)
    position.submit(real_time, _following(market, plan), market.clock.real_time_step_s)
    return plan, history, ledger_frame(Simulator(market, history, position).advance(intervals.end))


def _clear(position: Position, market: Market, history: History, day: date) -> None:
    """Each award gets its price, since the plan is made without seeing ``history``."""
    exchange = market.exchange(history)
    for auction in [name for name, bid_day in position.open_bids if bid_day == day]:
        position.clear(auction, day, exchange)
    awards = position.awards_on(day, market.clock)
    position.awards[day] = Awards.of(day, awards.intervals, priced(exchange, awards.entries))


def _following(market: Market, plan: OperatingPlan) -> tuple[Bid, ...]:
    """The storages keep to the plan, and win again any reserve that real time awards anew."""
    intervals, resold = plan.awards.intervals, market.rules.real_time_on(plan.awards.day).reserves
    mw = {(storage.name, ENERGY): plan.mw[storage.name] for storage in market.site.storage}
    mw |= {key: each for key, each in plan.awards.mw.items() if key[1] in resold}
    return tuple(
        Bid(*key, start, start + intervals.step_s, Curve.fixed(each))
        for key, values in mw.items()
        for start, each in zip(intervals.starts.tolist(), values.tolist(), strict=True)
    )


def _expected_history(known: History, day: date, means: Mapping[str, Floats]) -> History:
    """What is published stands. Then comes a forecast, and then last week's mean."""
    clock, intervals = known.clock, known.clock.day_ahead_intervals(day)

    def expected(name: str) -> Floats:
        if name in means:
            return means[name]
        if name == "real_time" and "day_ahead" in known:
            return np.asarray(expected("day_ahead") + means.get("spread", 0.0))
        if name == DISPATCH or name.startswith("intraday:"):
            return expected("real_time" if name == DISPATCH else known.first_prices)
        if (ahead := name.replace(REAL_TIME_RESERVE, "reserve:")) != name and ahead in known:
            return expected(ahead)
        rows = recent_rows(known, name, day)
        return np.asarray(rows.sum(axis=0)[clock.slots(day)] / max(len(rows), 1))

    series = {}
    for name in (each for each in known.names() if not each.startswith(_UNSETTLED)):
        own = series[name] = known[name]
        if not name.startswith((POWER_SERIES, ENERGY_SERIES)):
            grid = intervals.with_step(min(own.step_s, intervals.step_s))
            values, never = own.published_on(grid), np.zeros(grid.size, np.int64)
            filling = expected(name).repeat(grid.size // intervals.size)
            series[name] = Series.build(
                own.origin, grid, np.where(np.isnan(values), filling, values), never
            )
    return History(clock, series, known.at, known.outages)
