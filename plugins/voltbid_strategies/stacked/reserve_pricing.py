"""Reserve blocks, each priced at the real-time value that it gives up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltbid import Flags, Floats, Intervals, ReserveProduct, Storage
from voltbid_strategies.shared.charge_value.committed_value import CommittedValue
from voltbid_strategies.shared.charge_value.interface import PriceStates
from voltbid_strategies.shared.charge_value.obligations import (
    CALLED_MW,
    COLUMNS,
    DOWN_MW,
    HELD_MWH,
    ROOM_MWH,
    UP_MW,
)
from voltbid_strategies.shared.recursions.compiling import compiled, inlined

IDLE_SURPLUS = 1e-3
"""Per MW and hour. Power with no better use is offered, in case a price surprises."""
_BLOCKS, _LEAST_SHARE, _LEAST_MW = 2, 0.02, 1e-6
# The share of the store left as play, to make up for deployment. Between awards both ways, a
# correction can overshoot. With one way only, it may safely run to the end of the store.
_PLAY_BOTH_WAYS, _PLAY_ONE_WAY = 0.05, 0.01
# The second sweep sees what the first expects to sell earlier in the day.
_SWEEPS = 2
# How far back a block can change the charge, in times taken to fill the store.
_RUN_UP_SWINGS = 3


class ReserveBlock(NamedTuple):
    product: str
    mw: float
    price: float
    surplus: float
    """What it is expected to clear above its price, per MW and hour."""
    chance: float = 1.0
    """Of clearing."""


class Reserve(NamedTuple):
    product: ReserveProduct
    obligation: Floats
    """Of one MW."""
    prices: Floats
    """Equally likely rows, with a column for each day-ahead interval."""
    most_mw: float

    def block(self, t: int, mw: float, price: float) -> ReserveBlock:
        gains, count = np.maximum(self.prices[:, t] - price, 0.0), len(self.prices)
        surplus, chance = float(gains.sum()) / count, np.count_nonzero(gains) / count
        return ReserveBlock(self.product.name, mw, price, surplus, float(chance))


class ReservePricer:
    """Goes through a day backwards, giving each block of power to the product that gains most.

    A block costs the fall in the day's value when it joins those that are likely to clear. That
    counts the trades it displaces, the charge it needs beforehand, and its deployment.
    """

    def __init__(
        self,
        storage: Storage,
        day: Intervals,
        price_states: PriceStates,
        opening_mwh: float,
        standing: Floats | None = None,
        price_range: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        """``standing`` holds the obligations that are there before any block: outages and fees."""
        self._storage, self._price_states, self._hours = storage, price_states, day.step_hours
        self._parts = len(price_states.prices) // day.size
        self._fine = CommittedValue.of(
            storage, day.step_hours / self._parts, price_states, 0.0, price_range
        )
        self._coarse = CommittedValue.of(storage, day.step_hours, price_states, 0.0, price_range)
        self._opening_edge = (opening_mwh - storage.min_soc_mwh) / self._fine.segment_mwh
        chances = [price_states.opening]
        for transition in price_states.transitions:
            chances.append(chances[-1] @ transition)
        self._chances = np.array(chances)
        means = (self._chances[1:] * price_states.prices).sum(axis=1)
        self._mean_prices = means.reshape(day.size, -1).mean(axis=1, keepdims=True)
        slowest_mw = min(storage.max_charge_mw, storage.max_discharge_mw)
        self._run_up = math.ceil(_RUN_UP_SWINGS * storage.usable_mwh / slowest_mw / day.step_hours)
        self._certain = np.ones((day.size, 1, 1))
        self._standing = np.zeros((day.size, COLUMNS)) if standing is None else standing
        self._expected = self._standing.copy()

    def blocks(self, reserves: Sequence[Reserve]) -> list[list[ReserveBlock]]:
        """For each interval."""
        blocks: list[list[ReserveBlock]] = [[] for _ in self._expected]
        storage, is_up = self._storage, np.array([r.product.direction == "up" for r in reserves])
        ratings_mw = np.where(is_up, float(storage.max_discharge_mw), storage.max_charge_mw)
        self._room = (
            np.array([r.obligation for r in reserves]),
            is_up,
            ratings_mw,
            storage.usable_mwh,
        )
        for _ in range(_SWEEPS):
            later = self._fine.closing(self._price_states)
            for t in reversed(range(len(blocks))):
                blocks[t], self._expected[t] = self._fill(t, later, reserves)
                later = self._values_before(t, self._expected[t], later)
        return blocks

    def _fill(
        self, t: int, later: Floats, reserves: Sequence[Reserve]
    ) -> tuple[list[ReserveBlock], Floats]:
        """An interval's blocks, and the obligation of those that are likely to clear."""
        blocks: list[ReserveBlock] = []
        left_mw = np.array([each.most_mw for each in reserves], dtype=float)
        offered = likely = self._standing[t]
        value = self._day_value(t, offered, later)
        # Blocks cost more as they pile up, so a product's last surplus bounds its next. Only the
        # product that leads on those bounds is priced anew, until one keeps its lead.
        bounds = np.array([each.prices[:, t].sum() / len(each.prices) for each in reserves])
        priced: dict[int, tuple[ReserveBlock, float]] = {}
        while (leader := _leader(*self._room, left_mw, bounds, offered))[1]:
            index, mw = leader
            reserve = reserves[index]
            if index in priced:
                block, value = priced[index]
                blocks.append(block)
                left_mw[index] -= block.mw
                offered = offered + block.mw * reserve.obligation
                likely = likely + block.mw * reserve.obligation * (block.chance > 0.5)
                priced.clear()
                continue
            left = self._day_value(t, offered + mw * reserve.obligation, later)
            cycling = self._cycling_cost(
                t, offered.item(CALLED_MW), mw * reserve.obligation[CALLED_MW]
            )
            block = reserve.block(t, mw, max(((value - left) / self._hours + cycling) / mw, 0.0))
            priced[index], bounds[index] = (block, left), block.surplus
        return blocks, likely

    def _cycling_cost(self, t: int, net_mw: float, more_mw: float) -> float:
        """Per hour. Calls up and down cancel in the charge, but not in wear and losses."""
        storage = self._storage
        opposed_mw = (abs(net_mw) + abs(more_mw) - abs(net_mw + more_mw)) / 2
        lost = 1 / (storage.charge_efficiency * storage.discharge_efficiency) - 1
        losses = lost * max(self._mean_prices.item(t), 0.0)
        return opposed_mw * (storage.wear_cost + storage.charge_cost + losses)

    def _values_before(self, t: int, obligation: Floats, later: Floats) -> Floats:
        span, price_states = slice(t * self._parts, (t + 1) * self._parts), self._price_states
        obligations = obligation[None].repeat(self._parts, axis=0)
        values: Floats = self._fine.solve(
            price_states.prices[span], price_states.transitions[span], obligations, later
        )[0]
        return values

    def _day_value(self, t: int, obligation: Floats, later: Floats) -> float:
        """The earlier intervals only prepare the charge, so their mean prices will do."""
        values = self._values_before(t, obligation, later) @ self._chances[t * self._parts, :, None]
        run_up = slice(max(t - self._run_up, 0), t)
        earlier = self._mean_prices[run_up], self._certain[run_up], self._expected[run_up]
        opening = self._coarse.solve(*earlier, values)[0, :, 0]
        return float(np.interp(self._opening_edge, np.arange(len(opening)), opening))


@compiled
def _leader(
    obligations: Floats,
    is_up: Flags,
    ratings_mw: Floats,
    usable_mwh: float,
    most_mw: Floats,
    surpluses: Floats,
    offered: Floats,
) -> tuple[int, float]:
    """The product to price next and its block's MW, which is zero when none has room.

    It gains most from all it could take, counting what the other way is left. The highest surplus
    per MW would often use up the store on a few MW of a long product.
    """
    leader, block_mw, best_gain = 0, 0.0, -np.inf
    for n in range(len(obligations)):
        mw = min(_free_mw(obligations[n], is_up[n], ratings_mw[n], usable_mwh, offered), most_mw[n])
        after, opposite = offered + mw * obligations[n], 0.0
        for k in range(len(obligations)):
            if is_up[k] != is_up[n]:
                left_mw = _free_mw(obligations[k], is_up[k], ratings_mw[k], usable_mwh, after)
                opposite = max(opposite, surpluses[k] * min(left_mw, most_mw[k]))
        gain = (surpluses[n] + IDLE_SURPLUS) * mw + opposite
        if mw > _LEAST_MW and gain > best_gain:
            leader, block_mw, best_gain = n, min(mw, ratings_mw[n] / _BLOCKS), gain
    return leader, block_mw


@inlined
def _free_mw(
    obligation: Floats, is_up: bool, rating_mw: float, usable_mwh: float, taken: Floats
) -> float:
    """Zero when next to no power or energy is left for a reserve with this ``obligation``."""
    mw: float = rating_mw - taken[UP_MW if is_up else DOWN_MW]
    mwh_per_mw = obligation[HELD_MWH] + obligation[ROOM_MWH]
    if mwh_per_mw > 0:
        play = _PLAY_BOTH_WAYS if taken[ROOM_MWH if is_up else HELD_MWH] > 0 else _PLAY_ONE_WAY
        mw = min(mw, ((1 - play) * usable_mwh - taken[HELD_MWH] - taken[ROOM_MWH]) / mwh_per_mw)
    return mw if mw > _LEAST_SHARE * rating_mw else 0.0
