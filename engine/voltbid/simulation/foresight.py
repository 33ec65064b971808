"""Perfect foresight: the most a site could earn from energy in one market, knowing every price."""

from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.core as pyo

from voltbid.arrays import Floats
from voltbid.bidding.context import SolveReport
from voltbid.data.history import History
from voltbid.intervals import Intervals
from voltbid.market.clock import days_between
from voltbid.modelling import add_storage, simultaneous_pays, values_of
from voltbid.modelling.solver import Program
from voltbid.site.model import Site

_TIME_LIMIT_S = 120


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
    cost: float = 0.0


def perfect_foresight(
    site: Site, history: History, series: str, first_day: date, last_day: date
) -> Foresight:
    """One optimisation over the days, at the prices of ``series``, from each ``initial_soc``."""
    intervals, prices = _prices(history, series, first_day, last_day)
    day_starts = map(history.clock.day_start, days_between(first_day, last_day))
    model = _Model(site, history, intervals, prices, list(map(intervals.position_of, day_starts)))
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
        is_plain = prices.min() > 0 and not (site.renewable or site.load)
        key = intervals.size if is_plain else "last"
        if not is_plain or key not in models:
            models[key] = _Model(site, history, intervals, prices, [0])
        yield models[key].solve(prices).objective


def _prices(history: History, name: str, first: date, last: date) -> tuple[Intervals, Floats]:
    series = history[name]
    intervals = history.clock.day_ahead_intervals(first, last).with_step(series.step_s)
    return intervals, series.for_settlement(intervals)


class _Model:
    """The site over ``intervals``. ``prices`` only decide where binaries are needed."""

    def __init__(
        self, site: Site, history: History, intervals: Intervals, prices: Floats, days: list[int]
    ) -> None:
        self._hours = intervals.step_hours
        model = pyo.ConcreteModel("perfect foresight")
        model.storage = pyo.Block(range(len(site.storage)))
        flows = _add_plants_and_loads(model, site, history, intervals)
        for block, storage in zip(model.storage.values(), site.storage, strict=True):
            add_storage(
                block,
                storage,
                intervals.size,
                intervals.step_hours,
                storage.initial_soc_mwh,
                exclusive=simultaneous_pays(storage, prices),
                day_starts=days,
            )
            flows.append(_Flow(block.discharge_mw, 1, storage.wear_cost))
            flows.append(_Flow(block.charge_mw, -1, storage.charge_cost))
        _limit_own_access(model, site, intervals)
        self._flows = _through_meter(model, site, flows, prices)
        self._variables = [variable for flow in self._flows for variable in flow.mw.values()]
        model.profit = pyo.Objective(expr=pyo.quicksum(self._variables), sense=pyo.maximize)
        self._program = Program(model)

    def solve(self, prices: Floats) -> SolveReport:
        self._program.reprice(self._variables, self._earnings(prices).ravel())
        return self._program.solve(_TIME_LIMIT_S)

    def profit(self, prices: Floats) -> Floats:
        mw = np.array([values_of(flow.mw) for flow in self._flows])
        return np.asarray((mw * self._earnings(prices)).sum(axis=0))

    def _earnings(self, prices: Floats) -> Floats:
        return np.array([(flow.share * prices - flow.cost) * self._hours for flow in self._flows])


def _add_plants_and_loads(
    model: Any, site: Site, history: History, intervals: Intervals
) -> list[_Flow]:
    flows = []
    for index, metered in enumerate((*site.renewable, *site.load)):
        is_plant = index < len(site.renewable)
        measured_mw = history[f"output:{metered.name}"].for_settlement(intervals).tolist()
        bounds = {t: (0 if is_plant else mw, mw) for t, mw in enumerate(measured_mw)}
        variable = pyo.Var(range(intervals.size), bounds=bounds)
        model.add_component(f"metered_mw_{index}", variable)
        flows.append(_Flow(variable, 1 if is_plant else -1))
    return flows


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


def _through_meter(model: Any, site: Site, flows: list[_Flow], prices: Floats) -> list[_Flow]:
    """Behind a limited or lossy line, only what crosses the meter earns the price."""
    connection = site.connection
    if connection.site_range_mw == (-np.inf, np.inf) and connection.line_efficiency == 1:
        return flows
    steps, efficiency = range(len(prices)), connection.line_efficiency
    reach_mw = sum(max(each.ub for each in flow.mw.values()) for flow in flows) / efficiency
    model.export_mw = pyo.Var(steps, bounds=(0, min(connection.max_export_mw, reach_mw)))
    model.import_mw = pyo.Var(steps, bounds=(0, min(connection.max_import_mw, reach_mw)))
    model.line = pyo.ConstraintList()
    for t in steps:
        net_mw = sum(flow.share * flow.mw[t] for flow in flows)
        model.line.add(model.export_mw[t] / efficiency - model.import_mw[t] * efficiency == net_mw)
    # At a negative price a lossy line would be paid to carry power both ways at once.
    lossy = np.flatnonzero(prices < 0).tolist() if efficiency < 1 else []
    model.is_exporting = pyo.Var(lossy, within=pyo.Binary)
    for t in lossy:
        model.line.add(model.export_mw[t] <= model.export_mw[t].ub * model.is_exporting[t])
        model.line.add(model.import_mw[t] <= model.import_mw[t].ub * (1 - model.is_exporting[t]))
    behind = [flow._replace(share=0) for flow in flows]
    return [*behind, _Flow(model.export_mw, 1), _Flow(model.import_mw, -1)]
