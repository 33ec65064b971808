"""The upper level alone, at prices that the site does not move."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyomo.core as pyo

from voltbid import Floats, ReserveProduct
from voltbid_strategies.hybrid_storage.bank import Bank, offer_reserves
from voltbid_strategies.hybrid_storage.plan import DayModel, Prices
from voltbid_strategies.shared.regulated import keep_schedule_deliverable

# Per MW and hour: above any price, so an award is held whenever it can be.
_UNHELD_COST = 5e4


class PriceTakerModel(DayModel):
    """Each product's ``deployment`` is the share expected. One priced NaN is not offered.

    Unlike in the paper, a storage may trade against the calls, as by buying back what they take.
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
        is_offering = bool(products) and awarded_mw is None
        is_free = not bank.is_limited and all(np.all(unit.terms.may_sell) for unit in bank.units)
        sells_at = prices.day_ahead - bank.fees.on_export if is_free and not is_offering else None
        super().__init__(bank, products, sells_at)
        self._given = prices._replace(
            reserves={name: np.nan_to_num(each) for name, each in prices.reserves.items()}
        )
        terms = []
        for block, unit in self.blocks:
            if is_offering:
                offer_reserves(block, unit, bank, products)
            if products:
                hours = bank.intervals.step_hours
                keep_schedule_deliverable(block, unit.storage, block.base_mw, hours)
            for t in range(bank.intervals.size):
                terms += [
                    prices.day_ahead.item(t) * (block.sold_mw[t] - block.bought_mw[t]),
                    prices.real_time.item(t) * (block.raised_mw[t] - block.lowered_mw[t]),
                ]
                for way, moved_mw in (("up", block.raised_mw), ("down", block.lowered_mw)):
                    called = (p for p in products if p.direction == way)
                    block.flows.add(
                        moved_mw[t]
                        == sum(p.deployment * block.reserve_mw[p.name, t] for p in called)
                    )
            for (name, t), mw in block.reserve_mw.items():
                if awarded_mw is not None:
                    mw.setub(awarded_mw[unit.storage.name, name].item(t))
                    terms.append(_UNHELD_COST * (mw - mw.ub))
                elif (price := prices.reserves[name].item(t)) > 0:
                    terms.append(price * mw)
                else:
                    mw.setub(0.0)
        self._maximise(pyo.quicksum(terms))

    def _prices(self) -> Prices:
        return self._given
