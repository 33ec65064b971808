"""What a day is worth to a storage, for any reserves that it might sell before energy is traded."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from voltbid import Backing, Floats, ReserveProduct, SolveReport, Storage
from voltbid.modelling import SolverModel, add_reserves, add_storage, values_of
from voltbid_strategies.shared.scheduling.quantities import trading_profit
from voltbid_strategies.shared.scheduling.trades import (
    BROKEN_RESERVE_COST,
    ClosingRange,
    Holdings,
    Opening,
)
from voltbid_strategies.shared.terms import Terms


class Lot(NamedTuple):
    """One reserve product in one block."""

    product: ReserveProduct
    span: slice
    most_mw: float
    hours: float


class Leeway(NamedTuple):
    """What offers must leave free, so that the charge can be kept where they need it."""

    restoring_shares: Mapping[str, float]
    """By product, the MW the other way with which the charge is restored, for each MW sold."""
    margin_mwh: float


class DayValue:
    """One LP of the day's energy trades and reserves, solved for many bounds and rewards."""

    def __init__(
        self,
        storage: Storage,
        held: Holdings,
        opening: Opening,
        closing: ClosingRange,
        prices: Floats,
        terms: Terms,
        lots: Sequence[Lot],
        leeway: Leeway,
        time_limit_s: float,
    ) -> None:
        self._storage, self._held, self._lots = storage, held, lots
        self._time_limit_s = time_limit_s
        size, hours = held.intervals.size, held.intervals.step_hours
        model = self._model = pyo.ConcreteModel("the day's reserves and trades")
        add_storage(model, storage, size, hours, opening.soc_mwh, available=terms.available)
        model.lot_mw = pyo.Var(range(len(lots)), bounds=(0, None))
        model.rules, model.misses = pyo.ConstraintList(), pyo.VarList(bounds=(0, None))
        reserves, kept = self._reserves()
        totals = [Backing.of(storage, held.day, each) for each in reserves]
        energy_mw = [
            model.discharge_mw[t] - model.charge_mw[t] - each.called_mw
            for t, each in enumerate(totals)
        ]
        products = [product for product, _ in held.reserves]
        by_product = {p.name: [each[n][1] for each in reserves] for n, p in enumerate(products)}
        add_reserves(model, storage, products, held.day, hours, energy_mw, by_product)
        terms.restrict(model, energy_mw)
        profit = trading_profit(model, prices, hours, terms.fees) - model.recovery_cost
        profit += terms.closing_worth(model) + kept - self._leave(leeway, reserves, closing)
        model.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        self._solver = SolverModel(model)
        self.report: SolveReport
        """Of the last solve."""

    def best(self, rewards: Floats, least_mw: Floats, most_mw: Floats) -> tuple[float, Floats]:
        """The day's value and each lot's MW. ``rewards`` are per MW for a whole lot.

        Raise ``SolveError`` if the storage cannot back ``least_mw``.
        """
        lot_mw = list(self._model.lot_mw.values())
        self._solver.reprice(lot_mw, rewards)
        self._solver.rebound(lot_mw, least_mw, most_mw)
        self.report = self._solver.solve(self._time_limit_s)
        return self.report.objective, values_of(self._model.lot_mw)

    def _reserves(self) -> tuple[list[list[tuple[ReserveProduct, Any, float]]], Any]:
        """For each interval, the reserves held and offered; and the reward for keeping those held.

        An outage may leave too little for them, which must not make the LP infeasible.
        """
        model, held = self._model, self._held
        model.kept_mw = pyo.VarList(bounds=(0, None))
        reserves = []
        for t in range(held.intervals.size):
            here = []
            for product, held_mw in held.reserves:
                mw = sum(
                    model.lot_mw[n]
                    for n, lot in enumerate(self._lots)
                    if lot.product.name == product.name and lot.span.start <= t < lot.span.stop
                )
                if held_mw[t]:
                    kept = model.kept_mw.add()
                    kept.setub(held_mw.item(t))
                    mw = mw + kept
                here.append((product, mw, product.deployment))
            reserves.append(here)
        return reserves, BROKEN_RESERVE_COST * pyo.quicksum(model.kept_mw.values())

    def _leave(
        self,
        leeway: Leeway,
        reserves: list[list[tuple[ReserveProduct, Any, float]]],
        closing: ClosingRange,
    ) -> Any:
        """Keep the leeway, and end near ``closing``. Returns the cost of any miss."""
        model, last = self._model, len(reserves) - 1
        add, costs = model.rules.add, []
        for t, here in enumerate(reserves):
            available = model.available[t]
            for direction, rating_mw in (
                ("up", available.discharge_mw),
                ("down", available.charge_mw),
            ):
                taken_mw = sum(
                    mw * power_taken(product, direction, leeway.restoring_shares)
                    for product, mw, _ in here
                )
                if not np.isscalar(taken_mw):
                    add(taken_mw <= rating_mw)
            for soc_mwh in (model.soc_mwh[t - 1] if t else model.opening_soc_mwh, model.soc_mwh[t]):
                miss = model.misses.add()
                add(soc_mwh - model.held_mwh[t] + miss >= available.floor_mwh + leeway.margin_mwh)
                add(soc_mwh + model.room_mwh[t] - miss <= available.ceiling_mwh - leeway.margin_mwh)
                costs.append(BROKEN_RESERVE_COST * miss)
        if np.isfinite(closing[:2]).all():
            miss = model.misses.add()
            add(model.soc_mwh[last] + miss >= closing.low_mwh)
            add(model.soc_mwh[last] - miss <= closing.high_mwh)
            costs.append(closing.cost * miss)
        return pyo.quicksum(costs)


def power_taken(product: ReserveProduct, side: str, restoring_shares: Mapping[str, float]) -> float:
    """Of the rating ``up`` or ``down``, per MW sold. A call one way is restored the other way."""
    return product.power_per_mw if side in product.directions else restoring_shares[product.name]
