"""Perfect foresight: the most a site could earn from energy in one market, knowing every price."""

from datetime import date
from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid.arrays import Floats
from voltbid.bidding.context import SolveReport
from voltbid.data.history import History
from voltbid.intervals import Intervals
from voltbid.market.clock import days_between
from voltbid.modelling import add_storage, simultaneous_pays, solve
from voltbid.site.model import Site

_TIME_LIMIT_S = 120


def perfect_foresight(
    site: Site, history: History, series: str, first_day: date, last_day: date
) -> SolveReport:
    """One optimisation over the days, at the prices of ``series``, from each ``initial_soc``."""
    clock = history.clock
    intervals = clock.day_ahead_intervals(first_day, last_day).with_step(history[series].step_s)
    prices = history[series].for_settlement(intervals)
    days = days_between(first_day, last_day)
    model = pyo.ConcreteModel("perfect foresight")
    model.storage = pyo.Block(range(len(site.storage)))
    for block, storage in zip(model.storage.values(), site.storage, strict=True):
        add_storage(
            block,
            storage,
            intervals.size,
            intervals.step_hours,
            storage.initial_soc_mwh,
            exclusive=simultaneous_pays(storage, prices),
            day_starts=[intervals.position_of(clock.day_start(day)) for day in days],
        )
    _limit_own_access(model, site, intervals)
    metered_mw = _meter(model, site, _site_output(model, site, history, intervals), prices)
    values = (prices * intervals.step_hours).tolist()
    revenue = pyo.quicksum(value * mw for value, mw in zip(values, metered_mw, strict=True))
    wear_cost = sum(block.wear_cost for block in model.storage.values())
    model.profit = pyo.Objective(expr=revenue - wear_cost, sense=pyo.maximize)
    return solve(model, _TIME_LIMIT_S)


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


def _site_output(model: Any, site: Site, history: History, intervals: Intervals) -> list[Any]:
    def total_mw(resources: Any) -> Floats:
        outputs = [history[f"output:{each.name}"].for_settlement(intervals) for each in resources]
        return sum(outputs, np.zeros(intervals.size))

    steps = range(intervals.size)
    output_mw: list[Any] = (-total_mw(site.load)).tolist()
    if site.renewable:
        available_mw = total_mw(site.renewable)
        model.plant_mw = pyo.Var(steps, bounds=lambda _, t: (0, available_mw.item(t)))
        output_mw = [output_mw[t] + model.plant_mw[t] for t in steps]
    for block in model.storage.values():
        output_mw = [output_mw[t] + block.discharge_mw[t] - block.charge_mw[t] for t in steps]
    return output_mw


def _meter(model: Any, site: Site, output_mw: list[Any], prices: Floats) -> list[Any]:
    connection = site.connection
    if connection.site_range_mw == (-np.inf, np.inf) and connection.line_efficiency == 1:
        return output_mw
    steps, efficiency = range(len(output_mw)), connection.line_efficiency
    reach_mw = sum(s.max_charge_mw + s.max_discharge_mw for s in site.storage) + 1e4
    model.export_mw = pyo.Var(steps, bounds=(0, min(connection.max_export_mw, reach_mw)))
    model.import_mw = pyo.Var(steps, bounds=(0, min(connection.max_import_mw, reach_mw)))
    model.line = pyo.Constraint(
        steps,
        rule=lambda m, t: m.export_mw[t] / efficiency - m.import_mw[t] * efficiency == output_mw[t],
    )
    # At a negative price a lossy line would be paid to carry power both ways at once.
    lossy = np.flatnonzero(prices < 0).tolist() if efficiency < 1 else []
    model.is_exporting = pyo.Var(lossy, within=pyo.Binary)
    model.one_way = pyo.ConstraintList()
    for t in lossy:
        model.one_way.add(model.export_mw[t] <= model.export_mw[t].ub * model.is_exporting[t])
        model.one_way.add(model.import_mw[t] <= model.import_mw[t].ub * (1 - model.is_exporting[t]))
    return [model.export_mw[t] - model.import_mw[t] for t in steps]
