"""Perfect foresight: the most a site could earn in one market, knowing every price."""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.core as pyo

from voltbid.arrays import Floats
from voltbid.data.fees import Fees, auxiliary_mw
from voltbid.data.history import History
from voltbid.intervals import Intervals
from voltbid.market.clock import days_between
from voltbid.modelling import (
    add_impact,
    add_plants,
    add_storage,
    metered_range_mw,
    simultaneous_pays,
    values_of,
)
from voltbid.modelling.fees import add_fees
from voltbid.modelling.solver import SolverModel
from voltbid.simulation.operator.foreseen_reserves import add_reserve_income
from voltbid.site.impact import Impact
from voltbid.site.model import Site
from voltbid.site.plant import Connection
from voltbid.solve_report import SolveReport

_TIME_LIMIT_S = 120
# A long run of equal negative prices has countless ways to burn energy, all nearly as good.
_STALLED_GAP = 0.025
_IMPACT_POINTS = 17
# Credit policy 1 and a merit order need binaries nearly everywhere. Past this size they are
# relaxed, which can only raise the result.
_MOST_EXACT_INTERVALS = 200


class Foresight(NamedTuple):
    report: SolveReport
    profit: "pd.Series[float]"
    """By UTC interval start."""

    @property
    def objective(self) -> float:
        return self.report.objective


class _Flow(NamedTuple):
    """A variable in MW for each interval, which earns ``share`` of the price, less ``cost``."""

    mw: Any
    share: float
    cost: Any = 0.0


def perfect_foresight(
    site: Site,
    history: History,
    series: str,
    first_day: date,
    last_day: date,
    reserves: bool = False,
) -> Foresight:
    """One optimisation over the days, at the prices of ``series``, from each ``initial_soc``.

    With ``reserves``, the storages also sell those at their real-time prices.
    """
    intervals, prices = _prices(history, series, first_day, last_day)
    day_starts = map(history.clock.day_start, days_between(first_day, last_day))
    days = list(map(intervals.position_of, day_starts))
    model = _Model(site, history, series, intervals, days, reserves)
    report = model.solve(prices)
    index = pd.to_datetime(intervals.starts, unit="s", utc=True)
    return Foresight(report, pd.Series(model.profit(prices), index))


def daily_foresight(
    site: Site, history: History, series: str, first_day: date, last_day: date
) -> Iterator[float]:
    """The best profit of each day on its own, from ``initial_soc``."""
    models: dict[object, _Model] = {}
    for day in days_between(first_day, last_day):
        intervals, prices = _prices(history, series, day, day)
        # Days that differ only in price share a model.
        is_plain = prices.min() > 0 and not (site.renewable or site.load or site.impact or site.fee)
        is_plain &= not any(
            s.auxiliary_series or history.availability(s, intervals).varies for s in site.storage
        )
        key = intervals.size if is_plain else "last"
        if not is_plain or key not in models:
            models[key] = _Model(site, history, series, intervals, [0])
        yield models[key].solve(prices).objective


def _prices(history: History, name: str, first: date, last: date) -> tuple[Intervals, Floats]:
    series = history[name]
    intervals = history.clock.day_ahead_intervals(first, last).with_step(series.step_s)
    return intervals, series.for_settlement(intervals)


class _Model:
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
        self._hours, prices = intervals.step_hours, history[series].for_settlement(intervals)
        fees = Fees.of(site, history, intervals)
        self._auxiliary_mw = sum(auxiliary_mw(each, history, intervals) for each in site.storage)
        self._import_fee = fees.on_import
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
        if (
            output_mw
            or impact
            or site.connection != Connection()
            or (site.fee and len(site.storage) > 1)
        ):
            flows = _through_meter(model, site, flows, output_mw, impact, prices, fees)
        elif site.fee:
            flows = [
                f._replace(cost=f.cost + fee) for f, fee in zip(flows, fees[::-1], strict=True)
            ]
        if reserves:
            flows.append(_Flow(add_reserve_income(model, site, history, intervals), 0, -1))
        self._flows = flows
        self._variables = [variable for flow in self._flows for variable in flow.mw.values()]
        model.profit = pyo.Objective(expr=pyo.quicksum(self._variables), sense=pyo.maximize)
        self._program = SolverModel(model)

    def solve(self, prices: Floats) -> SolveReport:
        self._program.reprice(self._variables, self._earnings(prices).ravel())
        report = self._program.solve(_TIME_LIMIT_S, stalled_gap=_STALLED_GAP)
        return report._replace(objective=report.objective - float(self._overhead(prices).sum()))

    def profit(self, prices: Floats) -> Floats:
        mw = np.array([values_of(flow.mw) for flow in self._flows])
        return np.asarray((mw * self._earnings(prices)).sum(axis=0) - self._overhead(prices))

    def _overhead(self, prices: Floats) -> Floats:
        return np.asarray(self._auxiliary_mw * (prices + self._import_fee) * self._hours)

    def _earnings(self, prices: Floats) -> Floats:
        return np.array([(flow.share * prices - flow.cost) * self._hours for flow in self._flows])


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
    income = [
        each - fee for each, fee in zip(income, add_fees(model, fees, metered_mw), strict=True)
    ]
    if impact:
        points_mw = np.linspace(*metered_range_mw(site, output_mw, len(prices)), _IMPACT_POINTS).T
        costs = add_impact(model.impact, impact, prices, metered_mw, points_mw, exact=exact)
        income = [income[t] - costs[t] for t in steps]
    model.metered_mw, model.income = pyo.Var(steps), pyo.Var(steps)
    model.meter = pyo.Constraint(steps, rule=lambda m, t: m.metered_mw[t] == metered_mw[t])
    model.books = pyo.Constraint(steps, rule=lambda m, t: m.income[t] == income[t])
    behind = [flow._replace(share=0) for flow in flows]
    return [*behind, _Flow(model.metered_mw, 1), _Flow(model.income, 0, -1)]
