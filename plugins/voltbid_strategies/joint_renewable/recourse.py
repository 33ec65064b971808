"""The second stage: one scenario's real-time operation (Gu 2024, eqs. 5, 7, 9, 13 and 25)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from voltbid import Storage
from voltbid.modelling import add_fees, add_plants, add_storage, simultaneous_pays
from voltbid_strategies.joint_renewable.problem import Owner
from voltbid_strategies.joint_renewable.regulation import hold_regulation
from voltbid_strategies.joint_renewable.scenarios import Scenarios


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
    return base_mw, pyo.quicksum(values)
