"""The quantity-only LP (Krishnamurthy 2018, eqs. 11-16), which also serves in real time (37-42)."""

from typing import Any

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from voltbid import Context, Floats, Fraction, Settings, SolveReport, Storage
from voltbid.modelling import add_storage, net_mw, simultaneous_pays, solve
from voltbid_strategies.shared.terms import FREE, Terms

RELATIVE_GAP = 2e-3
"""On a day of deeply negative prices, the last hundredths of a percent take minutes to prove."""


class DayOptions(Settings):
    end_soc: Fraction | None = None
    """The charge to end each day with, as a fraction.

    Without it, the charge that is left is valued at what it would earn tomorrow.
    """
    end_soc_tolerance: Fraction = 0.0
    """How far from ``end_soc`` the day may end, as a fraction of capacity."""
    time_limit_s: float = Field(default=60, gt=0)
    """The most seconds that one solve may take."""

    def end_range_mwh(self, storage: Storage) -> tuple[float, float] | None:
        if self.end_soc is None:
            return None
        low, high = self.end_soc - self.end_soc_tolerance, self.end_soc + self.end_soc_tolerance
        return low * storage.energy_mwh, high * storage.energy_mwh

    def note_missed_end(self, context: Context, storage: Storage, closing_mwh: float) -> None:
        """Tell the user if a plan ends further from ``end_soc`` than rounding explains."""
        low_mwh, high_mwh = self.end_range_mwh(storage) or (closing_mwh, closing_mwh)
        if max(low_mwh - closing_mwh, closing_mwh - high_mwh) > 0.02 * storage.energy_mwh:
            context.note(
                f"{storage.name} cannot reach end_soc = {self.end_soc:g}. It trades towards it at "
                f"any price, and ends the day at {closing_mwh / storage.energy_mwh:.3f}",
                "warning",
            )


def trading_profit(block: Any, prices: Floats, hours: float, terms: Terms) -> Any:
    """What a storage block earns at these prices, net of wear and fees."""
    fees, saved = terms.fees, terms.spill_gains(prices) * hours
    sold, bought = ((prices + fee) * hours for fee in (-fees.on_export, fees.on_import))
    revenue = pyo.quicksum(
        sold.item(t) * block.discharge_mw[t] - bought.item(t) * block.charge_mw[t]
        for t in range(len(prices))
    )
    if spilling := np.flatnonzero(saved).tolist():
        block.spill_mw = pyo.Var(spilling, bounds=lambda _, t: (0, terms.spill_mw.item(t)))
        block.spill = pyo.Constraint(spilling, rule=lambda b, t: b.spill_mw[t] <= b.charge_mw[t])
        revenue += pyo.quicksum(saved.item(t) * block.spill_mw[t] for t in spilling)
    return revenue - block.wear_cost


def best_quantities(
    storage: Storage,
    prices: Floats,
    hours: float,
    soc_mwh: float,
    options: DayOptions,
    *,
    discharged_mwh: float = 0.0,
    awarded_mw: Floats | None = None,
    deviation_cost: float = 0.0,
    terms: Terms = FREE,
) -> tuple[Floats, SolveReport]:
    """The most profitable MW at ``prices``, which run to the day's end."""
    model = pyo.ConcreteModel("the day's schedule")
    add_storage(
        model,
        storage,
        len(prices),
        hours,
        soc_mwh,
        exclusive=simultaneous_pays(storage, prices - deviation_cost),
        discharged_mwh=discharged_mwh,
        end_soc_mwh=options.end_range_mwh(storage),
        available=terms.tradable(storage),
    )
    profit = trading_profit(model, prices, hours, terms) - model.recovery_cost
    profit += terms.closing_worth(model)
    if awarded_mw is not None and deviation_cost > 0:
        profit -= deviation_cost * hours * _deviation_mw(model, awarded_mw)
    model.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    report = solve(model, options.time_limit_s, RELATIVE_GAP)
    return net_mw(model), report


def _deviation_mw(model: Any, awarded_mw: Floats) -> Any:
    model.deviation_mw = pyo.Var(range(len(awarded_mw)), bounds=(0, None))
    model.deviation = pyo.ConstraintList()
    for t, awarded in enumerate(awarded_mw.tolist()):
        output = model.discharge_mw[t] - model.charge_mw[t]
        model.deviation.add(model.deviation_mw[t] >= output - awarded)
        model.deviation.add(model.deviation_mw[t] >= awarded - output)
    return pyo.quicksum(model.deviation_mw.values())
