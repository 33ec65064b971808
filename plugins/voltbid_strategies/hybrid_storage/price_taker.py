"""The upper level alone, at prices that the site does not move."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid import Floats, ReserveProduct
from voltbid_strategies.hybrid_storage.bank import Bank
from voltbid_strategies.hybrid_storage.plan import DayModel, Prices

# Per MW and hour: above any price, so an award is held whenever it can be.
_UNHELD_COST = 5e4


class PriceTakerModel(DayModel):
    """Each product's ``deployment`` is the share expected. One priced NaN is not offered.

    With ``awarded_mw``, by storage and product, the reserves are already sold and the plan is for
    real time.
    """

    def __init__(
        self,
        bank: Bank,
        prices: Prices,
        products: Sequence[ReserveProduct],
        awarded_mw: Mapping[tuple[str, str], Floats] | None = None,
    ) -> None:
        super().__init__(bank, products)
        self._given = prices._replace(
            reserves={name: np.nan_to_num(each) for name, each in prices.reserves.items()}
        )
        terms = []
        for unit, block in zip(bank.units, self.model.unit.values(), strict=True):
            _deploy(block, products)
            for t in range(bank.intervals.size):
                terms += [
                    prices.day_ahead.item(t) * (block.sold_mw[t] - block.bought_mw[t]),
                    prices.real_time.item(t) * (block.raised_mw[t] - block.lowered_mw[t]),
                ]
            if awarded_mw is None:
                terms += _sell_reserves(block, prices)
            else:
                own_mw = {p.name: awarded_mw[unit.storage.name, p.name] for p in products}
                terms += _hold_awards(block, products, own_mw)
        self._maximise(pyo.quicksum(terms))

    def _prices(self) -> Prices:
        return self._given


def _deploy(block: Any, products: Sequence[ReserveProduct]) -> None:
    block.deployment = pyo.ConstraintList()
    for direction, moved_mw in (("up", block.raised_mw), ("down", block.lowered_mw)):
        shares = {p.name: p.deployment for p in products if p.direction == direction}
        for t, mw in moved_mw.items():
            called_mw = sum(share * block.reserve_mw[name, t] for name, share in shares.items())
            block.deployment.add(mw == called_mw)


def _sell_reserves(block: Any, prices: Prices) -> list[Any]:
    terms = []
    for (name, t), mw in block.reserve_mw.items():
        if (price := prices.reserves[name].item(t)) > 0:
            terms.append(price * mw)
        else:
            mw.fix(0.0)
    return terms


def _hold_awards(
    block: Any, products: Sequence[ReserveProduct], awarded_mw: Mapping[str, Floats]
) -> list[Any]:
    terms = []
    for product in products:
        for t, mw in enumerate(awarded_mw[product.name].tolist()):
            held_mw = block.reserve_mw[product.name, t]
            if mw > 0:
                held_mw.setub(mw)
                terms.append(_UNHELD_COST * (held_mw - mw))
            else:
                held_mw.fix(0.0)
    return terms
