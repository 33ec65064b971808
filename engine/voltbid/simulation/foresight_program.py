"""Perfect foresight of any site, as one linear or integer program."""

import math
from collections.abc import Mapping
from functools import partial
from operator import sub
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from voltbid.arrays import Floats
from voltbid.data.fees import Fees, prices_paid
from voltbid.data.history import REAL_TIME_RESERVE, History
from voltbid.errors import SolveReport
from voltbid.intervals import Intervals
from voltbid.modelling import (
    add_impact,
    add_plants,
    add_storage,
    metered_range_mw,
    simultaneous_pays,
    values_of,
)
from voltbid.modelling.costs import add_fees
from voltbid.modelling.solver import SolverModel
from voltbid.modelling.storage import starting_mwh
from voltbid.physics.headroom import Backing, qualified_mw
from voltbid.site.model import Site
from voltbid.site.plant import Connection
from voltbid.site.storage import Storage
from voltbid.site.terms import Impact

_TIME_LIMIT_S = 120
# A long run of equal negative prices has countless ways to burn energy, all nearly as good.
_STALLED_GAP = 0.025
_IMPACT_POINTS = 17
# Credit policy 1 and a merit order need binaries nearly everywhere. Past this size they are
# relaxed, which can only raise the result.
_MOST_EXACT_INTERVALS = 200


class _Flow(NamedTuple):
    """A variable in MW for each interval, which earns ``share`` of the price, less ``cost``."""

    mw: Any
    share: float
    cost: Any = 0.0


class SiteProgram:
    """The site over ``intervals``. The prices of ``series`` place the binaries and the impact."""

    def __init__(
        self,
        site: Site,
        history: History,
        series: str,
        intervals: Intervals,
        days: list[int],
        reserves: bool = False,
    ) -> None:
        self._hours = intervals.step_hours
        prices, fees = prices_paid(site, history, series, intervals)
        model = pyo.ConcreteModel("perfect foresight")
        model.storage = pyo.Block(range(len(site.storage)))
        flows = []
        for block, storage in zip(model.storage.values(), site.storage, strict=True):
            add_storage(
                block,
                storage,
                intervals.size,
                intervals.step_hours,
                storage.initial_soc_mwh,
                exclusive=simultaneous_pays(storage, prices - fees.on_export),
                day_starts=days,
                available=history.availability(storage, intervals),
            )
            flows.append(_Flow(block.discharge_mw, 1, storage.wear_cost))
            flows.append(_Flow(block.charge_mw, -1, storage.charge_cost))
        _limit_own_access(model, site, intervals)
        output_mw = {
            each.name: history[f"output:{each.name}"].for_settlement(intervals)
            for each in (*site.renewable, *site.load)
        }
        for plant in site.renewable:
            most_mw = history.availability(plant, intervals).discharge_mw
            output_mw[plant.name] = np.minimum(output_mw[plant.name], most_mw)
        impact = site.impact and site.impact.within(series.replace("_", "-"))
        shares_fees = fees.apply and len(site.storage) > 1
        if output_mw or impact or shares_fees or site.connection != Connection():
            # One meter's cost must be convex, so an import's lower loss factor is left out.
            fees = fees._replace(on_import=np.maximum(fees.on_import, 0.0))
            flows = _through_meter(model, site, flows, output_mw, impact, prices, fees)
        elif fees.apply:
            flows = [
                f._replace(cost=f.cost + fee) for f, fee in zip(flows, fees[::-1], strict=True)
            ]
        if reserves:
            flows.append(_Flow(add_reserve_income(model, site, history, intervals), 0, -1))
        self._flows = flows
        self._variables = [variable for flow in self._flows for variable in flow.mw.values()]
        model.profit = pyo.Objective(expr=pyo.quicksum(self._variables), sense=pyo.maximize)
        self._program = SolverModel(model)

    def solve(self, prices: Floats) -> tuple[SolveReport, Floats]:
        """With the profit of each interval. Other prices must need no other binaries."""
        earnings = np.array([(f.share * prices - f.cost) * self._hours for f in self._flows])
        self._program.reprice(self._variables, earnings.ravel())
        report = self._program.solve(_TIME_LIMIT_S, stalled_gap=_STALLED_GAP)
        return report, (earnings * [values_of(flow.mw) for flow in self._flows]).sum(axis=0)


def _limit_own_access(model: Any, site: Site, intervals: Intervals) -> None:
    """A storage exceeds its own grid limit only by what the others take or give."""
    model.own_access = pyo.ConstraintList()
    units = list(zip(model.storage.values(), site.storage, strict=True))
    for block, storage in units:
        low_mw, high_mw = storage.grid_range_mw
        others = [other for other, _ in units if other is not block]
        for t in range(intervals.size if storage.has_grid_limit else 0):
            taken_mw = sum(other.charge_mw[t] for other in others)
            given_mw = sum(other.discharge_mw[t] for other in others)
            model.own_access.add(block.discharge_mw[t] - taken_mw <= high_mw)
            model.own_access.add(block.charge_mw[t] - given_mw <= -low_mw)


def _through_meter(
    model: Any,
    site: Site,
    flows: list[_Flow],
    output_mw: Mapping[str, Floats],
    impact: Impact | None,
    prices: Floats,
    fees: Fees,
) -> list[_Flow]:
    """Beside plants and loads, or behind a line, only what crosses the meter earns the price."""
    steps, policy = range(len(prices)), site.tax_credit and site.tax_credit.policy
    is_non_convex = policy == 1 or bool(impact and impact.merit_order)
    exact = len(prices) <= _MOST_EXACT_INTERVALS or not is_non_convex
    storage_mw = [sum(flow.share * flow.mw[t] for flow in flows) for t in steps]
    model.plants, model.impact = pyo.Block(), pyo.Block()
    metered_mw, income = add_plants(
        model.plants, site, storage_mw, output_mw, prices - fees.on_export, exact=exact
    )
    income = list(map(sub, income, add_fees(model, fees, metered_mw)))
    if impact:
        points_mw = np.linspace(*metered_range_mw(site, output_mw, len(prices)), _IMPACT_POINTS).T
        costs = add_impact(model.impact, impact, prices, metered_mw, points_mw, exact=exact)
        income = [income[t] - costs[t] for t in steps]
    model.metered_mw, model.income = pyo.Var(steps), pyo.Var(steps)
    model.meter = pyo.Constraint(steps, rule=lambda m, t: m.metered_mw[t] == metered_mw[t])
    model.books = pyo.Constraint(steps, rule=lambda m, t: m.income[t] == income[t])
    behind = [flow._replace(share=0) for flow in flows]
    return [*behind, _Flow(model.metered_mw, 1), _Flow(model.income, 0, -1)]


def add_reserve_income(model: Any, site: Site, history: History, intervals: Intervals) -> Any:
    """Sell reserves from the blocks ``model.storage``, and return a variable for their income.

    It is per hour, in each interval. No reserve is called.
    """
    day, steps = history.clock.day_of(intervals.start), range(intervals.size)
    products = [
        p for p in history.clock.rules.reserve_products if REAL_TIME_RESERVE + p.name in history
    ]
    prices = {
        p.name: history[REAL_TIME_RESERVE + p.name].for_settlement(intervals) for p in products
    }
    most_mw = {
        (s.name, p.name): qualified_mw(site, s, p, day) for s in site.storage for p in products
    }
    model.reserve_mw, model.reserve_income = pyo.VarList(bounds=(0, None)), pyo.Var(steps)
    model.reserve_limits = pyo.ConstraintList()
    add, connection = model.reserve_limits.add, site.connection
    for t in steps:
        income, net_mw, up_mw, down_mw = 0, 0, 0, 0
        for block, storage in zip(model.storage.values(), site.storage, strict=True):
            own = [(p, model.reserve_mw.add(), 0.0) for p in products if prices[p.name][t] > 0]
            for product, mw, _ in own:
                mw.setub(most_mw[storage.name, product.name])
                income += prices[product.name].item(t) * mw
            due = Backing.of(storage, day, own, larger=partial(_larger, model))
            _back(add, block, storage, t, due)
            net_mw += block.discharge_mw[t] - block.charge_mw[t]
            up_mw, down_mw = up_mw + due.up_mw, down_mw + due.down_mw
        flow_mw = model.metered_mw[t] if model.component("metered_mw") is not None else net_mw
        if connection.max_export_mw < math.inf:
            add(flow_mw + up_mw <= connection.max_export_mw)
        if connection.max_import_mw < math.inf:
            add(down_mw - flow_mw <= connection.max_import_mw)
        add(model.reserve_income[t] == income)
    return model.reserve_income


def _larger(model: Any, *terms: Any) -> Any:
    """A variable that is no less than any of them, which a limit on it presses down."""
    most = model.reserve_mw.add()
    for term in terms:
        model.reserve_limits.add(term <= most)
    return most


def _back(add: Any, block: Any, storage: Storage, t: int, due: Backing) -> None:
    there, (low_mw, high_mw) = block.available[t], storage.grid_range_mw
    mw, (floor_mwh, top_mwh) = block.discharge_mw[t] - block.charge_mw[t], block.soc_mwh[t].bounds
    if not pyo.is_constant(due.up_mw):
        add(mw + due.up_mw <= min(there.discharge_mw, high_mw))
    if not pyo.is_constant(due.down_mw):
        add(due.down_mw - mw <= min(there.charge_mw, -low_mw))
    for soc_mwh in (starting_mwh(block, t), block.soc_mwh[t]):
        if not pyo.is_constant(due.held_mwh):
            add(due.held_mwh <= soc_mwh - floor_mwh)
        if not pyo.is_constant(due.room_mwh):
            add(due.room_mwh <= top_mwh - soc_mwh)
