"""The operator's least-cost dispatch beside each owner's best response (Liu 2022, chapter 7)."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyomo.core as pyo
from pydantic import Field, model_validator

from voltbid import Floats, InputError, Settings, Site, SolveError
from voltbid.data import DataSource
from voltbid.modelling import add_plants, add_storage, simultaneous_pays, solve, values_of

_TIME_LIMIT_S = 300
_Amount = Annotated[float, Field(ge=0, strict=True)]


class Supplier(Settings):
    """It costs ``cost`` times its MW plus ``quadratic_cost`` times their square, per hour."""

    name: str
    min_mw: _Amount = 0.0
    max_mw: _Amount
    cost: Annotated[float, Field(strict=True)]
    quadratic_cost: _Amount = 0.0

    @model_validator(mode="after")
    def _leave_room(self) -> Self:
        if self.min_mw > self.max_mw:
            raise ValueError("min_mw is above max_mw. Lower it.")
        return self

    def cost_per_hour(self, mw: Any) -> Any:
        return self.cost * mw + (self.quadratic_cost * mw * mw if self.quadratic_cost else 0)

    def best_mw(self, prices: Floats) -> Floats:
        wanted_mw = (prices - self.cost) / max(2 * self.quadratic_cost, 1e-12)
        return wanted_mw.clip(self.min_mw, self.max_mw)


class System(Settings):
    """A system file."""

    demand: DataSource
    """MW, apart from the site's own load."""
    demand_scale: Annotated[float, Field(gt=0, strict=True)] = 1.0
    generator: tuple[Supplier, ...] = Field(min_length=1)


class Welfare(NamedTuple):
    intervals: pd.DataFrame
    """The price, and the site's MW as the operator and as the merchant would have them."""
    owners: pd.DataFrame
    """Each owner's profit under the operator's dispatch, and under its own best response."""
    system_cost: float
    """The generators' and the site's costs, less the credit."""
    is_convex: bool
    """False if the operator had to run something both ways at once, which no price supports."""


class _SiteModel(NamedTuple):
    metered_mw: list[Any]
    storage_mw: list[Any]
    net_cost: Any


def welfare(
    site: Site,
    generators: Sequence[Supplier],
    demand_mw: Floats,
    output_mw: Mapping[str, Floats],
    hours: float = 1.0,
) -> Welfare:
    """Eqs. 7.1, 7.16 and 7.25 for the operator, whose duals are the prices of 7.5, 7.9 and 7.19."""
    steps, operator = range(len(demand_mw)), pyo.ConcreteModel("the operator's dispatch")
    dispatched = _add_site(operator, site, output_mw, hours, np.zeros(len(steps)), exact=False)
    limits = [(each.min_mw, each.max_mw) for each in generators]
    operator.mw = pyo.Var(range(len(generators)), steps, bounds=lambda _, g, t: limits[g])
    operator.balance = pyo.Constraint(
        steps,
        rule=lambda m, t: sum(m.mw[:, t]) + dispatched.metered_mw[t] == demand_mw.item(t),
    )
    fuel = pyo.quicksum(generators[g].cost_per_hour(mw) for (g, _), mw in operator.mw.items())
    operator.cost = pyo.Objective(expr=hours * fuel + dispatched.net_cost)
    operator.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    system_cost = _least_cost(operator, generators, demand_mw)
    prices = np.array([operator.dual[row] for row in operator.balance.values()]) / hours

    merchant = pyo.ConcreteModel("the merchant's best response")
    chosen = _add_site(merchant, site, output_mw, hours, prices, exact=True)
    merchant.profit = pyo.Objective(expr=_profit(chosen, prices, hours), sense=pyo.maximize)
    solve(merchant, _TIME_LIMIT_S, 1e-7)

    rows = [(site.name, *(pyo.value(_profit(s, prices, hours)) for s in (dispatched, chosen)))]
    generated_mw = values_of(operator.mw).reshape(len(generators), -1)
    for each, told_mw in zip(generators, generated_mw, strict=True):
        earned = (prices * mw - each.cost_per_hour(mw) for mw in (told_mw, each.best_mw(prices)))
        rows.append((each.name, *(hours * per_hour.sum() for per_hour in earned)))
    owners = pd.DataFrame(rows, columns=["owner", "profit_as_dispatched", "best_response"])
    owners["lost_opportunity"] = owners["best_response"] - owners["profit_as_dispatched"]
    columns = {"demand_mw": demand_mw, "price": prices}
    for who, model in (("operator", dispatched), ("merchant", chosen)):
        columns[f"{who}_storage_mw"] = _values(model.storage_mw)
        columns[f"{who}_export_mw"] = _values(model.metered_mw)
    return Welfare(pd.DataFrame(columns), owners, system_cost, not _runs_both_ways(operator))


def _add_site(
    model: Any,
    site: Site,
    output_mw: Mapping[str, Floats],
    hours: float,
    prices: Floats,
    exact: bool,
) -> _SiteModel:
    model.storage, model.plants = pyo.Block(range(len(site.storage))), pyo.Block()
    units, steps = list(model.storage.values()), range(len(prices))
    for block, storage in zip(units, site.storage, strict=True):
        add_storage(
            block,
            storage,
            len(prices),
            hours,
            storage.initial_soc_mwh,
            exclusive=simultaneous_pays(storage, prices) if exact else (),
            day_starts=steps[:: round(24 / hours)],
        )
    storage_mw = [sum(u.discharge_mw[t] - u.charge_mw[t] for u in units) for t in steps]
    metered_mw, income = add_plants(model.plants, site, storage_mw, output_mw, prices, exact=exact)
    net_cost = sum(unit.wear_cost for unit in units) - hours * pyo.quicksum(income)
    return _SiteModel(metered_mw, storage_mw, net_cost)


def _least_cost(operator: Any, generators: Sequence[Supplier], demand_mw: Floats) -> float:
    try:
        return solve(operator, _TIME_LIMIT_S).objective
    except SolveError as error:
        if "infeasible" not in str(error):
            raise
        low_mw, high_mw = (sum(getattr(g, key) for g in generators) for key in ("min_mw", "max_mw"))
        raise InputError(
            f"The generators run from {low_mw:g} to {high_mw:g} MW, and even with the site they "
            f"cannot meet a demand of {demand_mw.min():g} to {demand_mw.max():g} MW. "
            "Change demand_scale, or the generators' min_mw and max_mw."
        ) from error


def _profit(site: _SiteModel, prices: Floats, hours: float) -> Any:
    pairs = zip(prices.tolist(), site.metered_mw, strict=True)
    return hours * pyo.quicksum(price * mw for price, mw in pairs) - site.net_cost


def _values(expressions: list[Any]) -> Floats:
    return np.array([pyo.value(each) for each in expressions], dtype=np.float64)


def _runs_both_ways(model: Any) -> bool:
    pairs = [(unit.charge_mw, unit.discharge_mw) for unit in model.storage.values()]
    if hasattr(model.plants, "export_mw"):
        pairs.append((model.plants.export_mw, model.plants.import_mw))
    return any(np.minimum(values_of(a), values_of(b)).max() > 1e-4 for a, b in pairs)
