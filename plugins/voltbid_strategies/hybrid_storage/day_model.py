"""What the price taker's and the price maker's programs have in common."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import pyomo.core as pyo

from voltbid import ReserveProduct
from voltbid.modelling import solve
from voltbid_strategies.hybrid_storage.bank import Bank, add_bank
from voltbid_strategies.hybrid_storage.plan import HybridPlan, Prices, read_plan

Choices: TypeAlias = Mapping[Hashable, int]
"""A plan's discrete decisions, in a form that also fits the same day at other capacities."""


class DayModel:
    def __init__(self, bank: Bank, products: Sequence[ReserveProduct]) -> None:
        self.bank = bank
        self.model = pyo.ConcreteModel(f"the hybrid plan for {bank.day}")
        add_bank(self.model, bank, products)

    def solve(self, time_limit_s: float, gap: float, start: Choices | None = None) -> HybridPlan:
        if start:
            for binary, value in self._binaries(start):
                binary.set_value(value)
        report = solve(self.model, time_limit_s, gap, warm=bool(start))
        return read_plan(self.model, self.bank, self._prices(), report)

    def cap_reserves(self, max_mw: Mapping[str, float]) -> None:
        """Keep the storages' total of each product within ``max_mw``."""
        blocks, self.model.reserve_caps = list(self.model.unit.values()), pyo.ConstraintList()
        for key in (key for key in blocks[0].reserve_mw if key[0] in max_mw):
            self.model.reserve_caps.add(sum(b.reserve_mw[key] for b in blocks) <= max_mw[key[0]])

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
