"""The two stages: what may be bid day-ahead, and one scenario's real-time operation.

The first is eqs. 4b, 6b-6e and 12 of Gu 2024, and the second eqs. 5, 7, 9, 13 and 25.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from voltbid import ENERGY, Storage
from voltbid.modelling import add_fees, add_plants, add_storage, simultaneous_pays, values_of
from voltbid_strategies.joint_renewable.problem import DayAheadPosition, Owner
from voltbid_strategies.joint_renewable.regulation import hold_regulation
from voltbid_strategies.joint_renewable.scenarios import Scenarios
from voltbid_strategies.shared.colocated.expected_output import names_of
from voltbid_strategies.shared.regulated import keep_schedule_deliverable


class Recourse(NamedTuple):
    profit: Any
    """At prices that the site does not move."""
    deviation_mw: list[Any]
    recovery_cost: Any
    """Less the worth of the closing charge: all that steers the plan without being money."""


def add_recourse(
    block: Any,
    owner: Owner,
    scenarios: Scenarios,
    s: int,
    sold_mw: Sequence[Any],
    reserves_mw: Mapping[tuple[str, str], Any],
    exact: bool,
) -> Recourse:
    """Scenario ``s``, after ``sold_mw`` and ``reserves_mw`` were sold day-ahead."""
    site, prices, hours = owner.site, scenarios.real_time[s], scenarios.hours
    steps = range(len(prices))
    block.storage, block.plants = pyo.Block(range(len(site.storage))), pyo.Block()
    bases_mw, called_value = [], 0.0
    for unit, storage in zip(block.storage.values(), site.storage, strict=True):
        base_mw, value = _add_storage(unit, owner, storage, scenarios, s, reserves_mw, exact)
        bases_mw.append(base_mw)
        called_value += value
    metered_mw, income = add_plants(
        block.plants,
        site,
        [sum(base_mw[t] for base_mw in bases_mw) for t in steps],
        {name: mw[s] for name, mw in scenarios.output_mw.items()},
        prices - scenarios.fees.on_export,
        exact=exact,
        held_mw=held_mw(scenarios, reserves_mw),
    )
    deviation_mw = [metered_mw[t] - sold_mw[t] for t in steps]
    fees = add_fees(block, scenarios.fees, metered_mw)
    per_hour = [prices.item(t) * deviation_mw[t] + income[t] - fees[t] for t in steps]
    if scenarios.two_prices:
        surplus_cost, deficit_cost = (each[s].tolist() for each in scenarios.two_prices)
        block.imbalance_cost = pyo.Var(steps, bounds=(0, None))
        block.imbalance = pyo.ConstraintList()
        for t in steps:
            for cost in filter(None, (surplus_cost[t], -deficit_cost[t])):
                block.imbalance.add(block.imbalance_cost[t] >= cost * deviation_mw[t])
            per_hour[t] -= block.imbalance_cost[t]
    units = list(block.storage.values())
    profit = hours * pyo.quicksum(per_hour) + called_value - sum(u.wear_cost for u in units)
    closing = sum(
        owner.terms_of(each).closing_worth(unit)
        for each, unit in zip(site.storage, units, strict=True)
    )
    return Recourse(profit, deviation_mw, sum(unit.recovery_cost for unit in units) - closing)


def held_mw(
    scenarios: Scenarios, reserves_mw: Mapping[tuple[str, str], Any]
) -> list[tuple[Any, Any]]:
    """For each interval, all the regulation down and all the regulation up."""
    is_up = {product.name: product.is_up for product in scenarios.regulation}
    down, up = (
        [mw for (_, name), mw in reserves_mw.items() if is_up[name] == way] for way in (False, True)
    )
    steps = range(scenarios.real_time.shape[1] if reserves_mw else 0)
    return [(sum(mw[t] for mw in down), sum(mw[t] for mw in up)) for t in steps]


def _add_storage(
    block: Any,
    owner: Owner,
    storage: Storage,
    scenarios: Scenarios,
    s: int,
    reserves_mw: Mapping[tuple[str, str], Any],
    exact: bool,
) -> tuple[list[Any], Any]:
    """Its output before regulation is called, and what the calls earn at the real-time price."""
    prices, opening_mwh = scenarios.real_time[s], owner.opening_mwh(storage)
    offered = [(each, reserves_mw[storage.name, each.name]) for each in scenarios.regulation]
    parts = offered[0][0].deployment.shape[2] if offered else 1
    terms = owner.terms_of(storage).at_prices(owner.site, prices)
    add_storage(
        block,
        storage,
        len(prices) * parts,
        scenarios.hours / parts,
        opening_mwh,
        exclusive=simultaneous_pays(storage, np.repeat(prices - scenarios.fees.on_export, parts))
        if exact
        else (),
        end_soc_mwh=owner.end_range_mwh(storage),
        available=terms.available and terms.available.at(np.arange(len(prices)).repeat(parts)),
    )
    output_mw = [block.discharge_mw[k] - block.charge_mw[k] for k in block.charge_mw]
    if not offered:
        terms.restrict(block, output_mw)
        return output_mw, 0.0
    block.base_mw, block.calls = pyo.Var(range(len(prices))), pyo.ConstraintList()
    values = []
    for t, k in np.ndindex(len(prices), parts):
        called_mw = sum(
            (1 if each.is_up else -1) * each.deployment.item(s, t, k) * mw[t]
            for each, mw in offered
        )
        block.calls.add(output_mw[t * parts + k] == block.base_mw[t] + called_mw)
        values.append(prices.item(t) * scenarios.hours / parts * called_mw)
    base_mw = list(block.base_mw.values())
    terms.restrict(block, base_mw)
    hold_regulation(block, storage, offered, base_mw, scenarios.hours)
    keep_schedule_deliverable(block, storage, base_mw, scenarios.hours)
    return base_mw, pyo.quicksum(values)


class FirstStage:
    """The position as variables of ``block``, free or fixed at ``given``."""

    def __init__(
        self, block: Any, owner: Owner, scenarios: Scenarios, given: DayAheadPosition | None
    ) -> None:
        site, size = owner.site, scenarios.real_time.shape[1]
        self._block, self._steps = block, range(size)
        keys = [(name, ENERGY) for name in names_of(site)]
        keys += [(each.name, p.name) for each in site.storage for p in scenarios.regulation]
        block.mw = pyo.Var(range(len(keys)), self._steps, initialize=0.0)
        self._mw = {key: [block.mw[n, t] for t in self._steps] for n, key in enumerate(keys)}
        self.reserves_mw = {key: mw for key, mw in self._mw.items() if key[1] != ENERGY}
        energy_mw = [mw for key, mw in self._mw.items() if key[1] == ENERGY]
        block.sold_mw = pyo.Var(self._steps)
        block.total = pyo.Constraint(
            self._steps, rule=lambda b, t: b.sold_mw[t] == sum(mw[t] for mw in energy_mw)
        )
        self.sold_mw = list(block.sold_mw.values())
        block.storage = pyo.Block(range(len(site.storage)) if given is None else ())
        if given is None:
            self._limit(owner, scenarios)
        else:
            for key, variables in self._mw.items():
                self._bound(key, *[given.get(key, np.zeros(len(variables)))] * 2)
        self.recovery_cost = sum(unit.recovery_cost for unit in block.storage.values())
        prices = {product.name: product.prices.tolist() for product in scenarios.regulation}
        self.reserve_revenue = scenarios.hours * pyo.quicksum(
            prices[name][t] * mw[t]
            for (_, name), mw in self.reserves_mw.items()
            for t in self._steps
        )

    def position(self) -> DayAheadPosition:
        return {key: np.array([each.value for each in mw]) for key, mw in self._mw.items()}

    def reach_mw(self) -> tuple[Any, Any]:
        """Bounds on the net MW sold in each interval."""
        energy = [mw for key, mw in self._mw.items() if key[1] == ENERGY]
        low_mw, high_mw = np.sum([[each.bounds for each in mw] for mw in energy], axis=0).T
        return low_mw, high_mw

    def relax(self) -> None:
        """Let the schedules charge and discharge at once, which leaves no binary here."""
        for unit in self._modal():
            unit.is_charging.domain = pyo.UnitInterval

    def keep_net_directions(self) -> bool:
        """If a solved schedule does both at once, hold each interval to its net direction."""
        flows = [(u, values_of(u.charge_mw), values_of(u.discharge_mw)) for u in self._modal()]
        if not any(np.minimum(charge, discharge).max() > 1e-6 for _, charge, discharge in flows):
            return False
        for unit, charge_mw, discharge_mw in flows:
            for t, is_charging in enumerate((charge_mw > discharge_mw).tolist()):
                unit.is_charging[t].bounds = (int(is_charging), int(is_charging))
        return True

    def modes(self) -> list[Any]:
        """The variables that say whether a schedule charges."""
        return [each for unit in self._modal() for each in unit.is_charging.values()]

    def _modal(self) -> list[Any]:
        return [unit for unit in self._block.storage.values() if hasattr(unit, "is_charging")]

    def _bound(self, key: tuple[str, str], low_mw: Any, high_mw: Any) -> None:
        bounds = np.broadcast_arrays(low_mw, high_mw, self._steps)[:2]
        for variable, low, high in zip(self._mw[key], *bounds, strict=True):
            variable.bounds = (float(low), float(high))

    def _limit(self, owner: Owner, scenarios: Scenarios) -> None:
        site, block = owner.site, self._block
        # Gu leaves a plant's offer unbounded. Here it is no more than the plant might make.
        for plant in site.renewable:
            self._bound((plant.name, ENERGY), 0, scenarios.output_mw[plant.name].max(axis=0))
        for load in site.load:
            self._bound((load.name, ENERGY), -scenarios.output_mw[load.name].max(axis=0), 0)
        block.limits = pyo.ConstraintList()
        for unit, storage in zip(block.storage.values(), site.storage, strict=True):
            opening_mwh, mw = owner.opening_mwh(storage), self._mw[storage.name, ENERGY]
            is_lossy = storage.charge_efficiency * storage.discharge_efficiency < 1
            add_storage(
                unit,
                storage,
                len(mw),
                scenarios.hours,
                opening_mwh,
                exclusive=self._steps if is_lossy else (),
                end_soc_mwh=owner.end_range_mwh(storage),
                available=owner.terms_of(storage).available,
            )
            owner.terms_of(storage).restrict(unit, mw)
            self._bound((storage.name, ENERGY), -storage.max_charge_mw, storage.max_discharge_mw)
            offered = [(each, self._mw[storage.name, each.name]) for each in scenarios.regulation]
            for t in self._steps:
                # Gu's schedule leaves the calls out, and so cannot buy back what they will take.
                called_mw = sum(each.mean_call * own[t] for each, own in offered)
                block.limits.add(mw[t] + called_mw == unit.discharge_mw[t] - unit.charge_mw[t])
            for each, _ in offered:
                rating_mw = storage.max_discharge_mw if each.is_up else storage.max_charge_mw
                most_mw = np.minimum(rating_mw, each.qualified_mw.get(storage.name, np.inf))
                self._bound((storage.name, each.name), 0, most_mw)
            hold_regulation(unit, storage, offered, mw, scenarios.hours)
        held = held_mw(scenarios, self.reserves_mw) or [(0, 0)] * len(self._steps)
        for sold_mw, (down_mw, up_mw) in zip(self.sold_mw, held, strict=True):
            if np.isfinite(limit_mw := site.connection.max_export_mw):
                block.limits.add(sold_mw + up_mw <= limit_mw)
            if np.isfinite(limit_mw := site.connection.max_import_mw):
                block.limits.add(sold_mw - down_mw >= -limit_mw)
