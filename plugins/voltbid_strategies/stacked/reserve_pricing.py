"""Reserve blocks, each priced at the real-time value that it gives up."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from voltbid import Floats, Intervals, ReserveProduct, Storage
from voltbid_strategies.stacked.duties import COLUMNS, DOWN_MW, HELD_MWH, ROOM_MWH, UP_MW
from voltbid_strategies.stacked.outlook import Outlook
from voltbid_strategies.stacked.programme import Programme

_BLOCKS = 4
# A store with no play left could not make up for deployment.
_MOST_RESERVED = 0.95
# The second sweep sees what the first expects to sell earlier in the day.
_SWEEPS = 2


class Reserve(NamedTuple):
    product: ReserveProduct
    duty: Floats
    """Of one MW."""
    prices: Floats
    """Equally likely rows, with a column for each day-ahead interval."""


class Block(NamedTuple):
    product: str
    mw: float
    price: float
    surplus: float
    """What it is expected to clear above its price, per MW and hour."""


class ReservePricer:
    """Goes through a day backwards, giving each block of power to the product that gains most.

    A block costs the fall in the day's value when it joins those that are likely to clear. That
    counts the trades it displaces, the charge it needs beforehand, and its deployment.
    """

    def __init__(
        self, storage: Storage, day: Intervals, outlook: Outlook, opening_mwh: float
    ) -> None:
        self._storage, self._outlook, self._hours = storage, outlook, day.step_hours
        self._parts = len(outlook.prices) // day.size
        self._fine = Programme.of(storage, day.step_hours / self._parts, outlook)
        self._coarse = Programme.of(storage, day.step_hours, outlook)
        self._opening_edge = (opening_mwh - storage.min_soc_mwh) / self._fine.segment_mwh
        chances = [outlook.opening]
        for transition in outlook.transitions:
            chances.append(chances[-1] @ transition)
        self._chances = np.array(chances)
        means = (self._chances[1:] * outlook.prices).sum(axis=1)
        self._mean_prices = means.reshape(day.size, -1).mean(axis=1, keepdims=True)
        self._certain = np.ones((day.size, 1, 1))
        self._expected = np.zeros((day.size, COLUMNS))

    def blocks(self, reserves: Sequence[Reserve]) -> list[list[Block]]:
        """For each interval."""
        blocks: list[list[Block]] = [[] for _ in self._expected]
        for _ in range(_SWEEPS):
            later = self._fine.closing(self._outlook)
            for t in reversed(range(len(blocks))):
                blocks[t], self._expected[t] = self._fill(t, later, reserves)
                later = self._values_before(t, self._expected[t], later)
        return blocks

    def _fill(
        self, t: int, later: Floats, reserves: Sequence[Reserve]
    ) -> tuple[list[Block], Floats]:
        """An interval's blocks, and the duty of those that are likely to clear."""
        blocks: list[Block] = []
        offered, likely = np.zeros(COLUMNS), np.zeros(COLUMNS)
        value = self._day_value(t, offered, later)
        tried: Mapping[str, tuple[Block, float]]
        while tried := {
            reserve.product.name: self._try(t, later, reserve, mw, offered, value)
            for reserve in reserves
            if (mw := self._block_mw(reserve, offered))
        }:
            block, value = max(tried.values(), key=lambda each: (each[0].surplus, -each[0].price))
            reserve = next(each for each in reserves if each.product.name == block.product)
            blocks.append(block)
            offered = offered + block.mw * reserve.duty
            if (reserve.prices[:, t] > block.price).mean() > 0.5:
                likely = likely + block.mw * reserve.duty
        return blocks, likely

    def _try(
        self, t: int, later: Floats, reserve: Reserve, mw: float, offered: Floats, value: float
    ) -> tuple[Block, float]:
        """One more block on top of those ``offered``, and the day's value with it."""
        left = self._day_value(t, offered + mw * reserve.duty, later)
        price = max((value - left) / mw / self._hours, 0.0)
        surplus = np.maximum(reserve.prices[:, t] - price, 0.0).sum() / len(reserve.prices)
        return Block(reserve.product.name, mw, price, float(surplus)), left

    def _block_mw(self, reserve: Reserve, offered: Floats) -> float:
        """Zero when next to no power or energy is left for it."""
        storage, is_up = self._storage, reserve.product.direction == "up"
        rating_mw = storage.max_discharge_mw if is_up else storage.max_charge_mw
        mw = min(rating_mw / _BLOCKS, rating_mw - offered.item(UP_MW if is_up else DOWN_MW))
        if mwh_per_mw := reserve.duty.item(HELD_MWH) + reserve.duty.item(ROOM_MWH):
            taken_mwh = offered.item(HELD_MWH) + offered.item(ROOM_MWH)
            mw = min(mw, (_MOST_RESERVED * storage.usable_mwh - taken_mwh) / mwh_per_mw)
        return mw if mw > rating_mw / _BLOCKS / 10 else 0.0

    def _values_before(self, t: int, duty: Floats, later: Floats) -> Floats:
        span, outlook = slice(t * self._parts, (t + 1) * self._parts), self._outlook
        duties = duty[None].repeat(self._parts, axis=0)
        values: Floats = self._fine.solve(
            outlook.prices[span], outlook.transitions[span], duties, later
        )[0]
        return values

    def _day_value(self, t: int, duty: Floats, later: Floats) -> float:
        """The earlier intervals only prepare the charge, so their mean prices will do."""
        values = self._values_before(t, duty, later) @ self._chances[t * self._parts, :, None]
        earlier = self._mean_prices[:t], self._certain[:t], self._expected[:t]
        opening = self._coarse.solve(*earlier, values)[0, :, 0]
        return float(np.interp(self._opening_edge, np.arange(len(opening)), opening))
