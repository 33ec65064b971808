"""A day's program, and its solution: what each storage does in each market, and what it earns."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import pyomo.core as pyo

from voltbid import Floats, ReserveProduct, SolveReport
from voltbid.modelling import SolverModel, solve, values_of
from voltbid_strategies.hybrid_storage.bank import Bank, add_bank

Choices: TypeAlias = Mapping[str, int]
"""A plan's binaries by name, which also fit the same day at other capacities."""
# The first plan that HiGHS finds near the relaxation is about the best. These would spend as long
# again on looking for a better one, and on choosing where to branch.
_SEARCH = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 1,
}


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


class HybridPlan(NamedTuple):
    bank: Bank
    units: Mapping[str, UnitPlan]
    """By storage."""
    prices: Prices
    report: SolveReport
    choices: Choices

    @property
    def earnings(self) -> dict[str, dict[str, float]]:
        """Table III by storage: eq. 2, without its slip of multiplying reserves by the cost."""
        hours, prices, earnings = self.bank.intervals.step_hours, self.prices, {}
        for unit in self.bank.units:
            storage, own = unit.storage, self.units[unit.storage.name]
            per_hour = {
                "day_ahead_energy": prices.day_ahead @ own.day_ahead_mw,
                "reserves": sum(prices.reserves[name] @ mw for name, mw in own.reserve_mw.items()),
                "real_time": prices.real_time @ own.real_time_mw,
            }
            cost = storage.running_cost(own.output_mw).sum()
            per_hour |= {"running_cost": cost, "profit": sum(per_hour.values()) - cost}
            earnings[storage.name] = {key: float(each) * hours for key, each in per_hour.items()}
        return earnings

    @property
    def profit(self) -> float:
        return sum(each["profit"] for each in self.earnings.values())

    @property
    def transferred_mwh(self) -> float:
        sent_mw = sum(own.transfer_mw.clip(min=0).sum() for own in self.units.values())
        return float(sent_mw) * self.bank.intervals.step_hours


class DayModel:
    def __init__(
        self, bank: Bank, products: Sequence[ReserveProduct], prices: Floats | None = None
    ) -> None:
        self.bank, self.model = bank, pyo.ConcreteModel(f"the hybrid plan for {bank.day}")
        add_bank(self.model, bank, products, prices)
        self.blocks = list(zip(self.model.unit.values(), bank.units, strict=True))

    def solve(self, time_limit_s: float, gap: float, start: Choices | None = None) -> HybridPlan:
        start = start or {}
        for name in self._binaries.keys() & start:
            self._binaries[name].set_value(start[name])
        report = SolverModel(self.model, **_SEARCH).solve(time_limit_s, gap, warm=bool(start))
        units = {unit.storage.name: UnitPlan.of(block) for block, unit in self.blocks}
        choices = {name: round(binary.value or 0) for name, binary in self._binaries.items()}
        return HybridPlan(self.bank, units, self._prices(), report, choices)

    def best_within(self, choices: Choices, time_limit_s: float) -> float:
        """The linear subproblem of eq. 53, or with no choices a bound on every plan's profit."""
        for name, binary in self._binaries.items():
            binary.domain, binary.bounds = pyo.Reals, (choices.get(name, 0), choices.get(name, 1))
        return solve(self.model, time_limit_s).objective

    @cached_property
    def _binaries(self) -> dict[str, Any]:
        every = self.model.component_data_objects(pyo.Var)
        return {each.name: each for each in every if each.domain is pyo.Binary}

    def _maximise(self, revenue_per_hour: Any) -> None:
        profit = self.bank.intervals.step_hours * revenue_per_hour - self.model.running_cost
        self.model.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

    def _prices(self) -> Prices:
        raise NotImplementedError
