"""The bi-level problem of Zhang 2026 (eqs. 2-47) as one exact mixed-integer program.

In each interval the site picks an outcome of the energy market, and one of the reserve and
real-time markets, as weights on the corners of the stack's steps and regimes. Binaries keep the
weights to one step of each market. The corners are listed apart for the two states of the
largest storage, the lead, which brings the relaxation close to each interval's convex hull.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from voltbid import ENERGY, ReserveProduct
from voltbid_strategies.hybrid_storage.bank import Bank, Unit, offer_reserves
from voltbid_strategies.hybrid_storage.plan import DayModel, Prices
from voltbid_strategies.hybrid_storage.stack import DOWN, UP, Stack, Step

_REAL_TIME = "real_time"
_MARKETS = (ENERGY, UP, DOWN, _REAL_TIME)


class _Corner(NamedTuple):
    """A corner as one market sees it."""

    weight: Any
    mw: float
    step: Step


class _Reach(NamedTuple):
    """The most MW that can be bought and sold, and reserved each way."""

    bought_mw: float
    sold_mw: float
    down_mw: float
    up_mw: float

    def range_mw(self, market: str) -> tuple[float, float]:
        if market in (UP, DOWN):
            return 0.0, self.up_mw if market == UP else self.down_mw
        return -self.bought_mw, self.sold_mw


class PriceMakerModel(DayModel):
    def __init__(
        self,
        bank: Bank,
        stack: Stack,
        products: Sequence[ReserveProduct],
        price_range: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        """``price_range`` is the owner's: sell above its first price, and buy below its last."""
        super().__init__(bank, products)
        self._sell_from, self._buy_until = price_range
        self._stack = stack
        self._reach = [_reach_of(unit, bank.intervals.step_hours) for unit in bank.units]
        self._lead = int(np.argmax([each.bought_mw + each.sold_mw for each in self._reach]))
        self._corners: dict[tuple[int, str], list[_Corner]] = defaultdict(list)
        model = self.model
        for block, unit in self.blocks:
            offer_reserves(block, unit, bank, products)
            for t, mw in block.discharge_mw.items():
                block.flows.add(mw == block.sold_mw[t] + block.raised_mw[t] + block.sent_mw[t])
        model.weight = pyo.VarList(bounds=(0, None))
        model.others_mw = pyo.Var(pyo.Any, dense=False)
        model.at_least = pyo.Var(pyo.Any, within=pyo.Binary, dense=False)
        model.is_dearer = pyo.Var(pyo.Any, bounds=(0, 1), dense=False)
        model.is_called = pyo.Var(pyo.Any, within=pyo.Binary, dense=False)
        model.clearing = pyo.ConstraintList()
        for t in range(bank.intervals.size):
            self._clear(t)
            self._call_reserve_in_merit_order(t, UP)
            self._call_reserve_in_merit_order(t, DOWN)
        self._maximise(
            pyo.quicksum(
                corner.step.price * corner.mw * corner.weight
                for corners in self._corners.values()
                for corner in corners
            )
        )

    def _prices(self) -> Prices:
        energy, up, down, real_time = (
            np.array([self._chosen(t, market).price for t in range(self.bank.intervals.size)])
            for market in _MARKETS
        )
        return Prices(energy, real_time, {UP: up, DOWN: down})

    def _chosen(self, t: int, market: str) -> Step:
        return max(self._corners[t, market], key=lambda corner: corner.weight.value).step

    def _clear(self, t: int) -> None:
        """The site's quantity in each market is the weighted sum of its corners."""
        model, add = self.model, self.model.clearing.add
        lead_block, lead = model.unit[self._lead], self._reach[self._lead]
        others = _Reach(*(np.sum(self._reach, axis=0) - lead).tolist())
        states = (
            (1 - lead_block.is_charging[t], lead._replace(bought_mw=0.0, down_mw=0.0)),
            (lead_block.is_charging[t], lead._replace(sold_mw=0.0, up_mw=0.0)),
        )
        for state, (share, lead_reach) in enumerate(states):
            corners = self._add_corners(t, _Reach(*np.add(others, lead_reach).tolist()))
            for market in (ENERGY, _REAL_TIME):
                add(pyo.quicksum(corner.weight for corner in corners[market]) == share)
            for market in _MARKETS:
                others_mw = model.others_mw[t, market, state]
                total_mw = pyo.quicksum(corner.mw * corner.weight for corner in corners[market])
                add(total_mw == _quantities_mw(lead_block, t, market)[state] + others_mw)
                low_mw, high_mw = others.range_mw(market)
                add(others_mw >= low_mw * share)
                add(others_mw <= high_mw * share)
                self._corners[t, market] += corners[market]
        blocks = [block for block in model.unit.values() if block is not lead_block]
        for market in _MARKETS:
            total_mw = sum(sum(_quantities_mw(block, t, market)) for block in blocks)
            add(model.others_mw[t, market, 0] + model.others_mw[t, market, 1] == total_mw)
            self._keep_to_one_step(t, market)

    def _add_corners(self, t: int, reach: _Reach) -> dict[str, list[_Corner]]:
        least_mw, most_mw = self.bank.range_mw
        reach = _Reach(*np.minimum(reach, [-least_mw, most_mw] * 2).tolist())
        range_mw = reach.range_mw(ENERGY)
        corners: dict[str, list[_Corner]] = {market: [] for market in _MARKETS}
        for step in self._stack.energy_steps(t, *range_mw):
            low_mw = step.low_mw if step.price < self._buy_until else max(step.low_mw, 0.0)
            high_mw = step.high_mw if step.price > self._sell_from else min(step.high_mw, 0.0)
            for mw in (low_mw, high_mw) if low_mw <= high_mw else ():
                corners[ENERGY].append(_Corner(self.model.weight.add(), mw, step))
        for regime in self._stack.regimes(t, reach.up_mw, reach.down_mw, *range_mw):
            for point_mw in regime.corners_mw:
                weight = self.model.weight.add()
                for market, mw, step in zip(_MARKETS[1:], point_mw, regime.steps, strict=True):
                    corners[market].append(_Corner(weight, mw, step))
        return corners

    def _keep_to_one_step(self, t: int, market: str) -> None:
        """A binary for "this step or a dearer one" splits the choices evenly when branched on."""
        weights = defaultdict(list)
        for corner in self._corners[t, market]:
            weights[corner.step.rank].append(corner.weight)
        dearer = 0.0
        for rank in sorted(weights, reverse=True)[:-1]:
            at_least = self.model.at_least[t, market, rank]
            self.model.clearing.add(at_least - dearer == pyo.quicksum(weights[rank]))
            dearer = at_least

    def _call_reserve_in_merit_order(self, t: int, product: str) -> None:
        """Eq. 39 calls a storage's reserve at its day-ahead energy price.

        So one that sold energy has all its up reserve called if real time is dearer than
        day-ahead, and one that bought has all its down reserve called if real time is cheaper.
        """
        model, add, is_up = self.model, self.model.clearing.add, product == UP
        dear, cheap = (_REAL_TIME, ENERGY) if is_up else (ENERGY, _REAL_TIME)
        cheapest = min(corner.step.price for corner in self._corners[t, cheap])
        prices = {each.step.price for each in self._corners[t, dear] if each.step.price > cheapest}
        if not prices:
            return
        is_dearer = model.is_dearer[t, product]
        for price in sorted(prices):
            add(is_dearer >= self._reaches(t, dear, price) - self._reaches(t, cheap, price))
        most_mw = max(corner.mw for corner in self._corners[t, product])
        for (n, block), reach in zip(model.unit.items(), self._reach, strict=True):
            is_called = model.is_called[n, t]
            if is_up:
                add(block.sold_mw[t] <= reach.sold_mw * (1 - is_dearer + is_called))
                uncalled_mw = block.up_mw[t] - block.raised_mw[t]
            else:
                add(block.bought_mw[t] <= reach.bought_mw * (1 - is_dearer + is_called))
                uncalled_mw = block.down_mw[t] - block.lowered_mw[t]
            reserve_mw = min(most_mw, reach.range_mw(product)[1])
            add(uncalled_mw <= reserve_mw * (2 - is_dearer - is_called))

    def _reaches(self, t: int, market: str, price: float) -> Any:
        """1 if the market's price is at least this, and else 0."""
        ranks = [each.step.rank for each in self._corners[t, market] if each.step.price >= price]
        if len(ranks) in (0, len(self._corners[t, market])):
            return float(bool(ranks))
        return self.model.at_least[t, market, min(ranks)]


def _reach_of(unit: Unit, hours: float) -> _Reach:
    """In one interval, it can at most fill or empty itself."""
    storage, opening_mwh = unit.storage, unit.opening_soc_mwh
    low_mw, high_mw = storage.grid_range_mw
    span_mwh = max(storage.max_soc_mwh, opening_mwh) - min(storage.min_soc_mwh, opening_mwh)
    bought_mw = min(-low_mw, span_mwh / storage.charge_efficiency / hours)
    sold_mw = min(high_mw, span_mwh * storage.discharge_efficiency / hours)
    return _Reach(bought_mw, sold_mw, -low_mw, high_mw)


def _quantities_mw(block: Any, t: int, market: str) -> tuple[Any, Any]:
    """A storage's quantity in a market when it is discharging, and when it is charging."""
    if market == ENERGY:
        return block.sold_mw[t], -block.bought_mw[t]
    if market == _REAL_TIME:
        return block.raised_mw[t], -block.lowered_mw[t]
    return (block.up_mw[t], 0.0) if market == UP else (0.0, block.down_mw[t])
