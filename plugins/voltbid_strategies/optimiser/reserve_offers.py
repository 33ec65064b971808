"""From a plan to reserve offers: how much of each, and at what prices.

Each step of an offer has a cost: what the day loses, in later reserve auctions and in energy
trades, if that step wins. Where the clearing price is paid, the cost is the best price to ask.
Where an offer is paid as bid, the best price has the highest expected gain over the cost.
"""

from collections import defaultdict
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
        due, alike = np.flatnonzero(self._is_due).tolist(), defaultdict(list)
        blocks = {n: [(0.0, self._mw.item(n))] for n in due}
        for n in (n for n in due if self._mw[n] and self._prospects[n].is_priced):
            alike[self._prospects[n].lot.product.name, self._prospects[n].period].append(n)
        for numbers in alike.values():
            blocks |= self._costed(numbers, steps)
        bids = []
        for n in due:
            own = self._prospects[n]
            sell = [(own.asking_price(own.cost + cost), mw) for cost, mw in blocks[n] if mw]
            curve = Curve.from_blocks(sell=sell)
            bids.append(Bid(own.lot.storage, own.lot.product.name, *own.period, curve))
        return bids

    def _costed(self, numbers: list[int], steps: int) -> dict[int, list[tuple[float, float]]]:
        """The cost and the MW of each step, for the storages' lots of one reserve in one period.

        They would win together. A step costs what one more MW does halfway through it.
        """
        blocks: dict[int, list[tuple[float, float]]] = {n: [] for n in numbers}
        ticks_mw, hours = self._ticks_mw[numbers], self._prospects[numbers[0]].hours
        low_mw, due_mw = np.zeros(len(numbers)), self._expected_mw.copy()
        for step in range(1, steps + 1):
            high_mw = np.ceil((self._mw[numbers] / ticks_mw).round() * step / steps) * ticks_mw
            due_mw[numbers] = (low_mw + high_mw) / 2
            most_mw = np.where(self._is_due, due_mw, self._most_mw)
            # Rounding down another lot may have taken away what offset this one's calls.
            with suppress(SolveError):
                gains = self._plan.margins(self._gains * ~self._is_due, due_mw, most_mw)[numbers]
                for n, gain, mw in zip(numbers, gains.tolist(), high_mw - low_mw, strict=True):
                    blocks[n].append((max(-gain / hours, 0.0), float(mw)))
                low_mw = high_mw
        return blocks

    def _whole(self, mw: Floats) -> Floats:
        """The lots that are due, in whole ticks."""
        whole_mw: Floats = np.floor(mw / self._ticks_mw + NOISE) * self._ticks_mw * self._is_due
        return whole_mw
