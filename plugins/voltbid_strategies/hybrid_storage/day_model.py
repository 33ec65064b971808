"""What the price taker's and the price maker's programs have in common."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import pyomo.core as pyo

from voltbid import ReserveProduct, Site, qualified_mw
from voltbid.modelling import solve
from voltbid_strategies.hybrid_storage.bank import Bank, add_bank
from voltbid_strategies.hybrid_storage.plan import HybridPlan, Prices, read_plan

Choices: TypeAlias = Mapping[Hashable, int]
"""A plan's discrete decisions, in a form that also fits the same day at other capacities."""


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
        return read_plan(self.model, self.bank, self._prices(), report)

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
