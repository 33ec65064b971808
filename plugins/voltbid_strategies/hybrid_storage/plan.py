"""A solved day: what each storage does in each market, and what that earns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from voltbid import Floats, SolveReport
from voltbid.modelling import values_of
from voltbid_strategies.hybrid_storage.bank import Bank


class Prices(NamedTuple):
    day_ahead: Floats
    real_time: Floats
    reserves: Mapping[str, Floats]
    """By product."""


class UnitPlan(NamedTuple):
    """A value for each interval. Positive MW leaves the storage."""

    day_ahead_mw: Floats
    real_time_mw: Floats
    """Deployed reserve and real-time trades."""
    transfer_mw: Floats
    reserve_mw: Mapping[str, Floats]
    soc_mwh: Floats
    """At each interval's end."""

    @property
    def output_mw(self) -> Floats:
        return self.day_ahead_mw + self.real_time_mw + self.transfer_mw


class Earnings(NamedTuple):
    """One storage's row of the paper's Table III. Transfers are not priced."""

    day_ahead_energy: float
    reserves: float
    real_time: float
    running_cost: float

    @property
    def profit(self) -> float:
        return self.day_ahead_energy + self.reserves + self.real_time - self.running_cost


@dataclass(frozen=True)
class HybridPlan:
    bank: Bank
    units: Mapping[str, UnitPlan]
    """By storage."""
    prices: Prices
    report: SolveReport

    @property
    def earnings(self) -> dict[str, Earnings]:
        """Eq. 2 by storage, without its slip of multiplying reserve revenue by the cost."""
        hours, prices, earnings = self.bank.intervals.step_hours, self.prices, {}
        for unit in self.bank.units:
            storage, own = unit.storage, self.units[unit.storage.name]
            cost = np.maximum(
                storage.wear_cost * own.output_mw, -storage.charge_cost * own.output_mw
            )
            per_hour = (
                prices.day_ahead @ own.day_ahead_mw,
                sum(prices.reserves[product] @ mw for product, mw in own.reserve_mw.items()),
                prices.real_time @ own.real_time_mw,
                cost.sum(),
            )
            earnings[storage.name] = Earnings(*(float(each) * hours for each in per_hour))
        return earnings

    @property
    def profit(self) -> float:
        return sum(each.profit for each in self.earnings.values())

    @property
    def transferred_mwh(self) -> float:
        sent_mw = sum(own.transfer_mw.clip(min=0).sum() for own in self.units.values())
        return float(sent_mw) * self.bank.intervals.step_hours


def read_plan(model: Any, bank: Bank, prices: Prices, report: SolveReport) -> HybridPlan:
    """The solution of a model made with ``add_bank``."""
    units = {}
    for unit, block in zip(bank.units, model.unit.values(), strict=True):
        reserve_mw = values_of(block.reserve_mw).reshape(-1, bank.intervals.size).clip(min=0)
        products = dict.fromkeys(product for product, _ in block.reserve_mw)
        units[unit.storage.name] = UnitPlan(
            values_of(block.sold_mw) - values_of(block.bought_mw),
            values_of(block.raised_mw) - values_of(block.lowered_mw),
            values_of(block.sent_mw) - values_of(block.received_mw),
            dict(zip(products, reserve_mw, strict=True)),
            values_of(block.soc_mwh),
        )
    return HybridPlan(bank, units, prices, report)
