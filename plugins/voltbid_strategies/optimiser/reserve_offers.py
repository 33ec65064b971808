"""From a plan to reserve offers: how much of each, and at what prices.

Each step of an offer has a cost: what the day loses, in later reserve auctions and in energy
trades, if that step wins. Where the clearing price is paid, the cost is the best price to ask.
Where an offer is paid as bid, the best price has the highest expected gain over the cost.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from voltbid import QUANTILE_LEVELS, Bid, Curve, Floats, SolveError
from voltbid_strategies.optimiser.day import NOISE, Lot

if TYPE_CHECKING:
    from voltbid_strategies.optimiser.plan import Plan

# Per MW: above any price, so that as much is offered as can be backed; and below any other use.
_OFFER_ALL, _OFFER_IDLE = 2e3, 1e-3


class Prospect(NamedTuple):
    """A lot, and what its auction may pay."""

    lot: Lot
    period: tuple[int, int]
    prices: Floats
    """Equally likely marginal prices, per MW and hour: as a rule, at ``QUANTILE_LEVELS``."""
    is_as_bid: bool
    is_due: bool
    """Whether it is sold at this gate, and not at a later one."""
    tick_mw: float
    cost: float
    """What the plan does not see, per MW and hour: wear, lost options or a buy-back."""
    is_priced: bool = True
    """Whether what the plan gives up for it is a cost too.

    Beside energy, the plan has already chosen between the two, and a lost offer wins nothing back.
    """

    @property
    def hours(self) -> float:
        return (self.period[1] - self.period[0]) / 3600

    def asking_price(self, cost: float) -> float:
        """The best price for a MW whose sale gives up ``cost`` an hour."""
        if not self.is_as_bid:
            return cost
        return max(self.prices.item(self._gains(cost).argmax()), cost)

    @property
    def expected_gain(self) -> float:
        """Per MW for the whole period, over its cost."""
        if self.is_as_bid:
            return max(float(self._gains(self.cost).max()), 0.0) * self.hours
        return float((self.prices - self.cost).clip(0).mean()) * self.hours

    def _gains(self, cost: float) -> Floats:
        gains: Floats = (self.prices - cost) * (1 - QUANTILE_LEVELS)
        return gains


class ReserveOffers:
    """Those of one gate. They can all be backed, whichever of them win."""

    def __init__(self, plan: "Plan", prospects: Sequence[Prospect], trades_energy: bool) -> None:
        """Leaves ``plan`` solved beside the offers."""
        self._plan, self._prospects = plan, prospects
        self._gains = np.array([each.expected_gain + _OFFER_IDLE for each in prospects])
        self._ticks_mw = np.array([each.tick_mw for each in prospects])
        self._is_due = np.array([each.is_due for each in prospects], dtype=bool)
        self._most_mw = np.array([each.lot.most_mw for each in prospects])
        self._mw = self._whole(plan.best(self._gains, 0 * self._most_mw, self._most_mw))
        self._expected_mw = self._mw * (self._gains > _OFFER_IDLE)
        self._values: dict[bytes, float] = {}
        if trades_energy and prospects:
            plan.best(self._gains, self._mw, np.where(self._is_due, self._mw, self._most_mw))
        # What the plan leaves unsold is offered too, since the price may surprise. Then each
        # product in turn takes the parts of a tick that rounding has left.
        names = np.array([f"{each.lot.storage} {each.lot.product.name}" for each in prospects])
        turns = [names == name for name in dict.fromkeys(names[self._is_due])]
        turns.sort(key=lambda turn: -self._gains[turn].sum())
        for turn in () if trades_energy or not turns else (self._is_due, *turns):
            most_mw = np.where(turn, self._most_mw, self._mw)
            with suppress(SolveError):
                self._mw = self._whole(plan.best(_OFFER_ALL + self._gains, self._mw, most_mw))

    def bids(self, steps: int) -> list[Bid]:
        """A staircase of up to ``steps`` for each prospect that is due."""
        return [
            Bid(each.lot.storage, each.lot.product.name, *each.period, self._curve(n, steps))
            for n, each in enumerate(self._prospects)
            if each.is_due
        ]

    def _curve(self, n: int, steps: int) -> Curve:
        prospect, mw = self._prospects[n], self._mw.item(n)
        if not (mw and prospect.is_priced):
            return Curve.from_blocks(sell=[(prospect.asking_price(prospect.cost), mw)] * bool(mw))
        ticks, values = round(mw / prospect.tick_mw), {}
        for level in sorted({math.ceil(ticks * step / steps) for step in range(steps + 1)}):
            due_mw = self._expected_mw.copy()
            due_mw[n] = level * prospect.tick_mw
            # Rounding down another lot may have taken away what offset this one's calls.
            with suppress(SolveError):
                values[due_mw.item(n)] = self._rest_of_day(due_mw)
        if len(values) < 2:
            return Curve.fixed(0.0)
        sizes_mw = np.diff(list(values))
        costs = -np.diff(list(values.values())) / sizes_mw / prospect.hours
        prices = (prospect.asking_price(prospect.cost + max(each, 0.0)) for each in costs.tolist())
        return Curve.from_blocks(sell=list(zip(prices, sizes_mw.tolist(), strict=True)))

    def _rest_of_day(self, due_mw: Floats) -> float:
        """What the output and later auctions are expected to earn, if this one awards so much."""
        if (key := due_mw.tobytes()) not in self._values:
            most_mw = np.where(self._is_due, due_mw, self._most_mw)
            self._values[key] = self._plan.value(self._gains * ~self._is_due, due_mw, most_mw)
        return self._values[key]

    def _whole(self, mw: Floats) -> Floats:
        """The lots that are due, in whole ticks."""
        whole_mw: Floats = np.floor(mw / self._ticks_mw + NOISE) * self._ticks_mw * self._is_due
        return whole_mw
