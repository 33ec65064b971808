"""The best trades in one auction, beside what a storage has already sold.

The position that they lead to can be delivered as it stands, with every reserve backed, so it
never leans on a later auction.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from voltbid import Availability, Backing, Floats, Headroom, Market, SolveReport, Storage, drawn_mwh
from voltbid.modelling import add_storage, net_mw, simultaneous_pays, solve, values_of
from voltbid_strategies.shared.scheduling.holdings import Holdings, Opening
from voltbid_strategies.shared.scheduling.quantities import RELATIVE_GAP, trading_profit
from voltbid_strategies.shared.terms import Terms

BROKEN_RESERVE_COST = 1e4
"""Per MWh by which a plan leaves the range of charge that its reserves need."""
_UNDELIVERED_COST = 1e6
# Rounding keeps the charge within this share of what one tick moves in a period.
_ROUNDING_SHARE = 0.55
_ATTEMPTS = 4
_NOISE = 1e-6


class ClosingRange(NamedTuple):
    """Where the day's last charge should lie, and the cost of each MWh outside."""

    low_mwh: float = -math.inf
    high_mwh: float = math.inf
    cost: float = BROKEN_RESERVE_COST


class TradePlan(NamedTuple):
    mw: Floats
    """For each period, on the market's ticks. Positive MW is sold."""
    output_mw: Floats
    """With all earlier awards and the expected deployment, in each interval."""
    soc_mwh: Floats
    report: SolveReport


def rounding_margin_mwh(storage: Storage, mw_decimals: int, period_hours: float) -> float:
    """How far rounding the trades to the market's ticks can move the charge."""
    return float(_ROUNDING_SHARE * drawn_mwh(storage, 10.0**-mw_decimals, period_hours))


@dataclass(frozen=True)
class TradeProblem:
    """One storage at one energy gate. Arrays have a value for each of ``held.intervals``."""

    market: Market
    storage: Storage
    held: Holdings
    opening: Opening
    closing: ClosingRange
    periods: Sequence[slice]
    """The intervals of each contract."""
    prices: Floats
    terms: Terms
    mw_decimals: int
    hurdle: float
    """The gain per MWh that a trade must promise."""

    def best(self, time_limit_s: float) -> TradePlan:
        """Solve and round. What rounding or the LP's shortcuts would break is put right."""
        exclusive, spare_mwh = set(simultaneous_pays(self.storage, self.prices)), self.margin_mwh
        for _ in range(_ATTEMPTS):
            model = self._model(exclusive, spare_mwh)
            trades = self._rounded(model, solve(model, time_limit_s, RELATIVE_GAP))
            both_ways = np.minimum(values_of(model.charge_mw), values_of(model.discharge_mw))
            overdrawn_mwh = -self.discharge_spare_mwh(trades.output_mw).min()
            if both_ways.max() > _NOISE:
                exclusive |= set(np.flatnonzero(self._may_burn(both_ways)).tolist())
            elif overdrawn_mwh > 0:
                spare_mwh += overdrawn_mwh + self.margin_mwh
            else:
                break
        return trades

    @cached_property
    def hours(self) -> float:
        return self.held.intervals.step_hours

    @cached_property
    def margin_mwh(self) -> float:
        longest = max(period.stop - period.start for period in self.periods)
        return rounding_margin_mwh(self.storage, self.mw_decimals, longest * self.hours)

    @cached_property
    def headroom(self) -> Headroom:
        available = self.terms.available or Availability.nameplate(self.storage)
        up_mw, down_mw, raised_mw, lowered_mw, *energy = self.held.backing(self.storage)
        # A reserve that an outage strands is not called.
        backing = Backing(
            up_mw,
            down_mw,
            raised_mw * np.minimum(available.discharge_mw / up_mw.clip(_NOISE), 1),
            lowered_mw * np.minimum(available.charge_mw / down_mw.clip(_NOISE), 1),
            *energy,
        )
        return Headroom(available, backing, self.held.energy_mw, self.held.energy_mw)

    @cached_property
    def soc_range_mwh(self) -> tuple[Floats, Floats]:
        """For the end of each interval, which is also the start of the next."""
        backing = self.headroom.backing
        low_mwh, high_mwh = self.headroom.soc_range_mwh
        # A trade must be possible even if the call that offsets it never comes.
        called_mwh = backing.called_mw * self._dispatch_hours / self.storage.discharge_efficiency
        leak_mwh = self.storage.usable_mwh * (1 - self.storage.retention(self._dispatch_hours))
        low_mwh = low_mwh + leak_mwh * (backing.held_mwh > 0) - called_mwh.clip(max=0)
        high_mwh = high_mwh - called_mwh.clip(0)
        return (
            np.maximum(low_mwh, np.append(low_mwh[1:], -np.inf)),
            np.minimum(high_mwh, np.append(high_mwh[1:], np.inf)),
        )

    @cached_property
    def trade_range_mw(self) -> list[tuple[float, float]]:
        """For each period, on the market's ticks."""
        size, ticks = len(self.prices), 10**self.mw_decimals
        low_mw, high_mw = self.headroom.tradable_range_mw
        low_mw = np.broadcast_to(low_mw * self.terms.may_buy, size)
        high_mw = np.broadcast_to(high_mw * self.terms.may_sell, size)
        return [
            (
                math.ceil(low_mw[period].max() * ticks - _NOISE) / ticks,
                math.floor(high_mw[period].min() * ticks + _NOISE) / ticks,
            )
            for period in self.periods
        ]

    def discharge_spare_mwh(self, output_mw: Floats) -> Floats:
        """What the cycle limit has left at the end of each interval, beyond the reserves' needs."""
        spare_mwh: Floats = self._discharge_allowed_mwh - output_mw.clip(0).cumsum() * self.hours
        return spare_mwh

    @property
    def _dispatch_hours(self) -> float:
        return self.market.rules.real_time_minutes / 60

    @cached_property
    def _discharge_allowed_mwh(self) -> Floats:
        backing, storage = self.headroom.backing, self.storage
        offset_mwh = (-backing.called_mw).clip(0) * self._dispatch_hours
        promised_mwh = backing.held_mwh * storage.discharge_efficiency + offset_mwh
        left_mwh = storage.daily_discharge_mwh - self.opening.discharged_mwh
        allowed_mwh: Floats = np.maximum(left_mwh - promised_mwh, 0.0)
        return allowed_mwh

    def _may_burn(self, both_ways: Floats) -> Any:
        """Forbidding it in one interval only moves it to the next, so those nearby go too."""
        reach = min(2 * round(2 / self.hours) + 1, len(both_ways))
        return np.convolve(both_ways > _NOISE, np.ones(reach), "same") > 0

    def _model(self, exclusive: set[int], spare_mwh: float) -> Any:
        model = pyo.ConcreteModel("the auction's trades")
        add_storage(
            model,
            self.storage,
            len(self.prices),
            self.hours,
            self.opening.soc_mwh,
            exclusive=sorted(exclusive),
            discharged_mwh=self.opening.discharged_mwh,
            available=self.terms.available,
        )
        model.rules = pyo.ConstraintList()
        model.misses = pyo.VarList(bounds=(0, None))
        profit = trading_profit(model, self.prices, self.hours, self.terms.fees)
        profit += self.terms.closing_worth(model) - model.recovery_cost
        profit -= self._add_trades(model) + self._keep_charge(model)
        profit -= self._keep_cycles(model, spare_mwh)
        model.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        return model

    def _add_trades(self, model: Any) -> Any:
        """Output is the position after the trades, and the deployment. Returns their cost."""
        ranges, hours, backing = self.trade_range_mw, self.hours, self.headroom.backing
        model.sold_mw = pyo.Var(range(len(ranges)), bounds=lambda _, k: (0, ranges[k][1]))
        model.bought_mw = pyo.Var(range(len(ranges)), bounds=lambda _, k: (0, -ranges[k][0]))
        called_mw, energy_mw = backing.called_mw.tolist(), self.held.energy_mw.tolist()
        costs, sold_mwh = [], []
        for k, period in enumerate(self.periods):
            sold, bought, length = model.sold_mw[k], model.bought_mw[k], period.stop - period.start
            costs.append(self.hurdle * hours * length * (sold + bought))
            sold_mwh.append(hours * length * sold)
            for t in range(period.start, period.stop):
                over, under = model.misses.add(), model.misses.add()
                output = model.discharge_mw[t] - model.charge_mw[t]
                model.rules.add(
                    output - sold + bought - over + under == energy_mw[t] + called_mw[t]
                )
                costs.append(_UNDELIVERED_COST * hours * (over + under))
                costs += self._keep_tapered_power(model, t, output - called_mw[t])
        if self.market.site.limits.max_daily_cycles is not None:
            # The owner's limit counts an auction's sales, whatever they offset.
            left_mwh = self.storage.daily_discharge_mwh - self.opening.discharged_mwh
            model.rules.add(pyo.quicksum(sold_mwh) <= max(left_mwh - 20 * self.margin_mwh, 0.0))
        return pyo.quicksum(costs)

    def _keep_tapered_power(self, model: Any, t: int, energy_mw: Any) -> list[Any]:
        """Leave the reserves their power, and rounding a tick, where a taper lowers the rating."""
        costs, backing = [], self.headroom.backing
        for sign, (empty_mw, mw_per_mwh) in self.storage.taper_lines.items():
            kept_mw = (backing.up_mw if sign > 0 else backing.down_mw).item(t)
            slowing = 1 + mw_per_mwh * float(drawn_mwh(self.storage, sign, self._dispatch_hours))
            spare_mw = 10.0**-self.mw_decimals * 1.5 + abs(mw_per_mwh) * self.margin_mwh
            miss = model.misses.add()
            edges = [model.soc_mwh[t], model.soc_mwh[t - 1] if t else self.opening.soc_mwh]
            for soc_mwh in edges if kept_mw else edges[:1]:
                most_mw = (empty_mw + mw_per_mwh * soc_mwh) / (slowing if kept_mw else 1)
                model.rules.add(sign * energy_mw + kept_mw + spare_mw - miss <= most_mw)
            costs.append(BROKEN_RESERVE_COST * miss)
        return costs

    def _keep_charge(self, model: Any) -> Any:
        low_mwh, high_mwh = self.soc_range_mwh
        ranges = [
            (t, low + self.margin_mwh, high - self.margin_mwh, BROKEN_RESERVE_COST)
            for t, (low, high) in enumerate(zip(low_mwh.tolist(), high_mwh.tolist(), strict=True))
        ]
        costs = []
        for t, low, high, cost in (*ranges, (len(ranges) - 1, *self.closing)):
            miss = model.misses.add()
            costs.append(cost * miss)
            if low > -math.inf:
                model.rules.add(model.soc_mwh[t] + miss >= low)
            if high < math.inf:
                model.rules.add(model.soc_mwh[t] - miss <= high)
        return pyo.quicksum(costs)

    def _keep_cycles(self, model: Any, spare_mwh: float) -> Any:
        if self.storage.max_daily_cycles is None:
            return 0.0
        allowed_mwh, miss = self._discharge_allowed_mwh, model.misses.add()
        # Discharge only adds up, so a limit matters only where the next one is looser.
        for t in np.flatnonzero(np.diff(allowed_mwh, append=np.inf) > 0).tolist():
            discharge_mw = pyo.quicksum(model.discharge_mw[u] for u in range(t + 1))
            model.rules.add(
                self.hours * discharge_mw - miss <= max(allowed_mwh[t] - spare_mwh, 0.0)
            )
        return BROKEN_RESERVE_COST * miss

    def _rounded(self, model: Any, report: SolveReport) -> TradePlan:
        """Each period takes the tick that keeps the charge nearest to the plan."""
        storage, hours, tick_mw = self.storage, self.hours, 10.0**-self.mw_decimals
        exact_mw, planned_mw = values_of(model.sold_mw) - values_of(model.bought_mw), net_mw(model)
        planned_mwh = drawn_mwh(storage, planned_mw, hours)
        output_mw, mw, error_mwh = planned_mw.copy(), [], 0.0
        for period, exact, limits in zip(self.periods, exact_mw, self.trade_range_mw, strict=True):
            choices = np.clip((round(exact / tick_mw) + np.array([0, -1, 1])) * tick_mw, *limits)
            outputs = planned_mw[period] + (choices - exact)[:, None]
            errors = error_mwh + (planned_mwh[period] - drawn_mwh(storage, outputs, hours)).sum(1)
            best = 0 if abs(errors[0]) <= self.margin_mwh else int(np.abs(errors).argmin())
            mw.append(round(choices[best], self.mw_decimals) + 0.0)
            output_mw[period], error_mwh = outputs[best], errors[best]
        drift_mwh = (planned_mwh - drawn_mwh(storage, output_mw, hours)).cumsum()
        return TradePlan(np.array(mw), output_mw, values_of(model.soc_mwh) + drift_mwh, report)
