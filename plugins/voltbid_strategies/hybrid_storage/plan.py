"""A day's program, and its solution: what each storage does in each market, and what it earns."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import pyomo.core as pyo

from voltbid import Floats, ReserveProduct, Site, SolveReport, qualified_mw
from voltbid.modelling import solve, values_of
from voltbid_strategies.hybrid_storage.bank import Bank, add_bank

Choices: TypeAlias = Mapping[Hashable, int]
"""A plan's discrete decisions, in a form that also fits the same day at other capacities."""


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

    @classmethod
    def of(cls, block: Any) -> Self:
        """From a solved block of ``add_bank``."""
        reserve_mw = values_of(block.reserve_mw).reshape(-1, len(block.soc_mwh)).clip(min=0)
        products = dict.fromkeys(product for product, _ in block.reserve_mw)
        return cls(
            values_of(block.sold_mw) - values_of(block.bought_mw),
            values_of(block.raised_mw) - values_of(block.lowered_mw),
            values_of(block.sent_mw) - values_of(block.received_mw),
            dict(zip(products, reserve_mw, strict=True)),
            values_of(block.soc_mwh),
        )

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
            per_hour = (
                prices.day_ahead @ own.day_ahead_mw,
                sum(prices.reserves[product] @ mw for product, mw in own.reserve_mw.items()),
                prices.real_time @ own.real_time_mw,
                storage.running_cost(own.output_mw).sum(),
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


class DayModel:
    def __init__(self, bank: Bank, products: Sequence[ReserveProduct]) -> None:
        self.bank, self._products = bank, {product.name: product for product in products}
        self.model = pyo.ConcreteModel(f"the hybrid plan for {bank.day}")
        add_bank(self.model, bank, products)

    def solve(self, time_limit_s: float, gap: float, start: Choices | None = None) -> HybridPlan:
        if start:
            for binary, value in self._binaries(start):
                binary.set_value(value)
        report = solve(self.model, time_limit_s, gap, warm=bool(start))
        blocks = zip(self.bank.units, self.model.unit.values(), strict=True)
        units = {unit.storage.name: UnitPlan.of(block) for unit, block in blocks}
        return HybridPlan(self.bank, units, self._prices(), report)

    def cap_reserves(self, site: Site) -> None:
        """Keep each storage's offers within what it is qualified for."""
        bank, caps = self.bank, pyo.ConstraintList()
        self.model.reserve_caps = caps
        for unit, block in zip(bank.units, self.model.unit.values(), strict=True):
            for (name, t), mw in block.reserve_mw.items():
                there = unit.terms.available and unit.terms.available.at(t)
                product = self._products[name]
                caps.add(mw <= qualified_mw(site, unit.storage, product, bank.day, there))

    def fix(self, choices: Choices) -> None:
        """Leave a linear program: the subproblem of eq. 53."""
        for binary, value in self._binaries(choices):
            binary.fix(value)

    def choices(self) -> Choices:
        """Those of the last solve."""
        return {
            (n, t): round(binary.value)
            for n, block in self.model.unit.items()
            for t, binary in block.is_charging.items()
        }

    def _binaries(self, choices: Choices) -> Iterator[tuple[Any, int]]:
        for n, block in self.model.unit.items():
            for t, binary in block.is_charging.items():
                yield binary, choices[n, t]

    def _maximise(self, revenue_per_hour: Any) -> None:
        profit = self.bank.intervals.step_hours * revenue_per_hour - self.model.running_cost
        self.model.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

    def _prices(self) -> Prices:
        raise NotImplementedError
