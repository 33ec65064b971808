"""Offers in a reserve auction: how much, and at what prices.

Each step of an offer has a cost: what the day loses, in later reserve auctions and in energy
trades, if that step wins. Where the clearing price is paid, the cost is the best price to ask.
Where an offer is paid as bid, the best price has the highest expected gain over the cost.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from voltbid import QUANTILE_LEVELS, Curve, Floats, SolveError
from voltbid_strategies.stacked.auctions.day_value import DayValue, Lot

# Per MW: above any price, so that as much is offered as can be backed.
_OFFER_ALL = 2e3
_NOISE = 1e-6


class Prospect(NamedTuple):
    """A lot, and what its auction may pay."""

    lot: Lot
    prices: Floats
    """The marginal price at each of ``QUANTILE_LEVELS``, per MW and hour."""
    is_as_bid: bool
    is_due: bool
    """Whether it is sold at this gate, and not at a later one."""
    tick_mw: float
    running_cost: float
    """Of being called, per MW and hour."""

    def asking_price(self, cost: float) -> float:
        """The best price for a MW whose sale gives up ``cost`` an hour."""
        if not self.is_as_bid:
            return cost
        return max(self.prices.item(self._gains(cost).argmax()), cost)

    @property
    def expected_gain(self) -> float:
        """Per MW for the whole block, over the running cost."""
        if self.is_as_bid:
            return max(float(self._gains(self.running_cost).max()), 0.0) * self.lot.hours
        return float((self.prices - self.running_cost).clip(0).mean()) * self.lot.hours

    def _gains(self, cost: float) -> Floats:
        gains: Floats = (self.prices - cost) * (1 - QUANTILE_LEVELS)
        return gains


class OfferPlanner:
    """One storage's offers at one gate. They can all be backed, whichever of them win."""

    def __init__(self, value: DayValue, prospects: Sequence[Prospect]) -> None:
        self._value, self._prospects = value, prospects
        self._gains = np.array([each.expected_gain for each in prospects])
        self._ticks_mw = np.array([each.tick_mw for each in prospects])
        self._is_due = np.array([each.is_due for each in prospects])
        self._values: dict[bytes, float] = {}
        self._most_mw = np.array([each.lot.most_mw for each in prospects])

    def curves(self, steps: int) -> dict[int, Curve]:
        """A staircase of up to ``steps`` for each prospect that is due, by its position."""
        expected_mw = self._backable(self._gains, 0 * self._most_mw, self._most_mw)
        # What the plan leaves unsold is offered too, since the price may surprise.
        rewards = (_OFFER_ALL + self._gains) * self._is_due
        offered_mw = self._backable(rewards, expected_mw, self._most_mw * self._is_due)
        return {
            n: self._curve(n, expected_mw, offered_mw.item(n), steps)
            for n in np.flatnonzero(self._is_due).tolist()
        }

    def _backable(self, rewards: Floats, least_mw: Floats, most_mw: Floats) -> Floats:
        """The best MW of the lots that are due, in whole ticks."""
        _, mw = self._value.best(rewards, least_mw, most_mw)
        return np.where(self._is_due, self._floored(mw), 0.0)

    def _curve(self, n: int, expected_mw: Floats, offered_mw: float, steps: int) -> Curve:
        prospect = self._prospects[n]
        ticks = round(offered_mw / prospect.tick_mw)
        if not ticks:
            return Curve.fixed(0.0)
        losses = []
        for level in sorted({math.ceil(ticks * step / steps) for step in range(steps + 1)}):
            due_mw = expected_mw.copy()
            due_mw[n] = level * prospect.tick_mw
            try:
                if (key := due_mw.tobytes()) not in self._values:
                    self._values[key] = self._rest_of_day(due_mw)
                losses.append((due_mw.item(n), -self._values[key]))
            except SolveError:
                continue  # Rounding down another lot has taken away what offset this one's calls.
        blocks = []
        for (low_mw, low), (high_mw, high) in pairwise(_lower_hull(losses)):
            cost = (high - low) / (high_mw - low_mw) / prospect.lot.hours + prospect.running_cost
            blocks.append((prospect.asking_price(max(cost, 0.0)), high_mw - low_mw))
        return Curve.from_blocks(sell=blocks)

    def _rest_of_day(self, due_mw: Floats) -> float:
        """What later auctions are expected to earn, if this one awards ``due_mw``."""
        rewards = self._gains * ~self._is_due
        value, mw = self._value.best(rewards, due_mw, np.where(self._is_due, due_mw, self._most_mw))
        if (np.abs(self._floored(mw) - mw) > _NOISE).any():
            whole_mw = np.where(self._is_due, due_mw, self._floored(mw))
            value, _ = self._value.best(rewards, due_mw, whole_mw)
        return value

    def _floored(self, mw: Floats) -> Floats:
        whole_mw: Floats = np.floor(mw / self._ticks_mw + _NOISE) * self._ticks_mw
        return whole_mw


def _lower_hull(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """A step that costs less than the one before it is joined to it, since prices must rise."""
    hull: list[tuple[float, float]] = []
    for x, y in points:
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x1) < (y - y1) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    return hull
