"""What a co-optimising operator adds to a real day's settlement, given what it dispatched."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.errors import InputError
from voltbid.exchange.clearing import Exchange
from voltbid.exchange.co_optimising import RunPrices
from voltbid.exchange.dispatch_files import SET_POINT, read_dispatch
from voltbid.exchange.market import Market
from voltbid.intervals import MINUTE_S
from voltbid.market.rules import SetPointCharge
from voltbid.simulation.ledger import LedgerRow
from voltbid.simulation.settlement import RunAwards

_FLOW = "set point deviation"


class Statement:
    """One co-optimised day's dispatch, from a file that ``is_required`` to hold some of it."""

    def __init__(
        self, market: Market, exchange: Exchange, day: date, path: Path, is_required: bool
    ) -> None:
        self._market, self._exchange, history = market, exchange, exchange.history
        self._intervals = intervals = market.clock.real_time_intervals(day)
        steps_s = (history[name].step_s for name in history.names(REAL_TIME_RESERVE))
        self._runs = intervals.with_step(math.gcd(intervals.step_s, *steps_s))
        self._mw = read_dispatch(path, market.site, list(market.products), self._runs)
        if is_required and not self._mw:
            raise InputError(
                f"{path} has no rows for {day} in a column {SET_POINT}, or in one named like a "
                f"reserve ({', '.join(market.products)}). Add them."
            )
        columns = {column for _, column in self._mw}
        self._has_set_points, self.has_reserves = SET_POINT in columns, bool(columns - {SET_POINT})
        for (_, product), mw in self._mw.items():
            if product != SET_POINT and mw.any() and REAL_TIME_RESERVE + product not in history:
                raise InputError(
                    f"{path} awards {product}, which has no real-time price. "
                    f"Add it to data.real_time_reserve_prices in {market.site.path}."
                )

    @property
    def left_out(self) -> list[str]:
        """The charges that could not be settled, for want of their data."""
        lacks_set_points = self._market.rules.set_point_charge and not self._has_set_points
        return ["reserve imbalance"] * (not self.has_reserves) + [_FLOW] * bool(lacks_set_points)

    def runs(self, start: int) -> Iterator[RunAwards]:
        """Those of the real-time interval from ``start``."""
        exchange, step_s = self._exchange, self._runs.step_s
        price = exchange.history["real_time"].settled_at(start)
        if not self.has_reserves:
            yield RunAwards(RunPrices(price, {}), {})
            return
        for at in range(start, start + self._intervals.step_s, step_s):
            t = self._runs.position_of(at)
            awarded = {
                storage.name: {
                    p: mw.item(t) for (n, p), mw in self._mw.items() if n == storage.name
                }
                for storage in self._market.site.storage
            }
            yield RunAwards(
                RunPrices(price, exchange.real_time_reserve_prices(at, step_s)), awarded
            )

    def with_deviation(self, rows: Sequence[LedgerRow]) -> list[LedgerRow]:
        """The day's rows, with each settlement interval's charge spread over its own."""
        rules, intervals = self._market.rules, self._intervals
        if not (rules.set_point_charge and self._has_set_points):
            return list(rows)
        step_s = max((rules.settlement_minutes or 0) * MINUTE_S, intervals.step_s)
        periods, costs = intervals.with_step(step_s), {}
        for storage in self._market.site.storage:
            own = np.array(
                [(r.dispatch_mw, r.real_time_price) for r in rows if r[1] == storage.name]
            )
            series = (*own.T, self._mw[storage.name, SET_POINT])
            means = (each.reshape(periods.size, -1).mean(axis=1) for each in series)
            costs[storage.name] = (
                _cost_per_hour(rules.set_point_charge, *means) * intervals.step_hours
            )
        return [_charged(row, costs, periods.position_of(row.interval_start_utc)) for row in rows]


def _cost_per_hour(charge: SetPointCharge, mw: Floats, price: Floats, set_mw: Floats) -> Floats:
    band_mw = np.maximum(charge.band_share * np.abs(set_mw), charge.band_mw)
    above_mw, below_mw = (mw - set_mw - band_mw).clip(0), (set_mw - band_mw - mw).clip(0)
    least = charge.least_price
    return np.asarray(above_mw * np.maximum(price, least) + below_mw * np.maximum(-price, least))


def _charged(row: LedgerRow, costs: Mapping[str, Floats], period: int) -> LedgerRow:
    cost = costs[row.resource].item(period) if row.resource in costs else 0.0
    return row._replace(
        imbalance_cost=row.imbalance_cost + cost,
        profit=row.profit - cost,
        cash={**row.cash, _FLOW: 0.0 - cost},
    )
