"""The best trades in one auction.

The position that they lead to can be delivered as it stands, with every reserve backed, so it
never leans on a later auction.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from voltbid import Floats, SolveError, SolveReport, drawn_mwh
from voltbid.modelling import SolverModel, add_storage, net_mw, values_of
from voltbid_strategies.shared.scheduling.quantities import trading_profit
from voltbid_strategies.shared.scheduling.trades import BROKEN_RESERVE_COST, TradeProblem

_UNDELIVERED_COST = 1e6
_ATTEMPTS = 4
_NOISE = 1e-6


class TradePlan(NamedTuple):
    mw: Floats
    """For each period, on the market's ticks. Positive MW is sold."""
    output_mw: Floats
    """With all earlier awards and the expected deployment, in each interval."""
    soc_mwh: Floats
    report: SolveReport


def best_trades(problem: TradeProblem, time_limit_s: float) -> TradePlan:
    """Solve and round. If rounding passes the cycle limit, more of it is left spare."""
    spare_mwh = problem.margin_mwh
    for _ in range(_ATTEMPTS):
        strict = None
        # The strict model is half the size, and fails only where some limit is out of reach.
        with suppress(SolveError):
            strict = _TradeModel(problem, spare_mwh, is_strict=True).plan(time_limit_s)
        plan = strict or _TradeModel(problem, spare_mwh, is_strict=False).plan(time_limit_s)
        if (overdrawn_mwh := -problem.discharge_spare_mwh(plan.output_mw).min()) <= 0:
            break
        spare_mwh += overdrawn_mwh + problem.margin_mwh
    return plan


class _TradeModel:
    """Unless it ``is_strict``, it may miss a delivery or a reserve's charge, at a high cost."""

    def __init__(self, problem: TradeProblem, spare_mwh: float, is_strict: bool) -> None:
        self._problem, self._is_strict = problem, is_strict
        model = self._model = pyo.ConcreteModel("the auction's trades")
        add_storage(
            model,
            problem.storage,
            len(problem.prices),
            problem.hours,
            problem.opening.soc_mwh,
            discharged_mwh=problem.opening.discharged_mwh,
            available=problem.terms.available,
        )
        model.rules, model.misses = pyo.ConstraintList(), pyo.VarList(bounds=(0, None))
        self._costs = [model.recovery_cost]
        self._add_trades()
        self._keep_charge()
        self._keep_cycles(spare_mwh)
        profit = trading_profit(model, problem.prices, problem.hours, problem.terms.fees)
        profit += problem.terms.closing_worth(model) - pyo.quicksum(self._costs)
        model.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

    def plan(self, time_limit_s: float) -> TradePlan:
        """Where the LP would charge and discharge at once, it keeps only its net direction.

        Binaries would gain a little on days of deeply negative prices, and take seconds each time.
        """
        model = self._model
        solver = SolverModel(model)
        while True:
            report = solver.solve(time_limit_s)
            charge_mw, discharge_mw = values_of(model.charge_mw), values_of(model.discharge_mw)
            barred = [
                (model.discharge_mw if charge_mw[t] > discharge_mw[t] else model.charge_mw)[t]
                for t in np.flatnonzero(np.minimum(charge_mw, discharge_mw) > _NOISE).tolist()
            ]
            if not barred:
                return self._rounded(report)
            solver.rebound(barred, np.zeros(len(barred)), np.zeros(len(barred)))

    def _miss(self, cost: float) -> Any:
        """A new variable for how far a limit is missed, at this cost."""
        miss = self._model.misses.add()
        self._costs.append(cost * miss)
        return miss

    def _add_trades(self) -> None:
        """Output is the position after the trades, and the deployment."""
        problem, model = self._problem, self._model
        ranges, hours = problem.trade_range_mw, problem.hours
        model.sold_mw = pyo.Var(range(len(ranges)), bounds=lambda _, k: (0, ranges[k][1]))
        model.bought_mw = pyo.Var(range(len(ranges)), bounds=lambda _, k: (0, -ranges[k][0]))
        called_mw = problem.headroom.backing.called_mw.tolist()
        energy_mw, sold_mwh = problem.held.energy_mw.tolist(), []
        for k, period in enumerate(problem.periods):
            sold, bought = model.sold_mw[k], model.bought_mw[k]
            period_hours = hours * (period.stop - period.start)
            self._costs += [problem.hurdle * period_hours * mw for mw in (sold, bought)]
            sold_mwh.append(period_hours * sold)
            for t in range(period.start, period.stop):
                untraded = model.discharge_mw[t] - model.charge_mw[t] - sold + bought
                if not self._is_strict:
                    cost = _UNDELIVERED_COST * hours
                    untraded += self._miss(cost) - self._miss(cost)
                model.rules.add(untraded == energy_mw[t] + called_mw[t])
                self._keep_tapered_power(t, called_mw[t])
        if problem.market.site.limits.max_daily_cycles is not None:
            # The owner's limit counts an auction's sales, whatever they offset.
            left_mwh = problem.storage.daily_discharge_mwh - problem.opening.discharged_mwh
            model.rules.add(pyo.quicksum(sold_mwh) <= max(left_mwh - 20 * problem.margin_mwh, 0.0))

    def _keep_tapered_power(self, t: int, called_mw: float) -> None:
        """Leave the reserves their power, and rounding a tick, where a taper lowers the rating."""
        problem, model = self._problem, self._model
        storage, backing = problem.storage, problem.headroom.backing
        for sign, (empty_mw, mw_per_mwh) in storage.taper_lines.items():
            energy_mw = model.discharge_mw[t] - model.charge_mw[t] - called_mw
            kept_mw = (backing.up_mw if sign > 0 else backing.down_mw).item(t)
            slowing = 1 + mw_per_mwh * float(drawn_mwh(storage, sign, problem.dispatch_hours))
            spare_mw = 10.0**-problem.mw_decimals * 1.5 + abs(mw_per_mwh) * problem.margin_mwh
            # The trade must be possible even if the call that offsets it never comes.
            spare_mw += max(-sign * called_mw, 0.0) * (slowing - 1)
            miss = self._miss(BROKEN_RESERVE_COST)
            edges = [model.soc_mwh[t], model.soc_mwh[t - 1] if t else problem.opening.soc_mwh]
            for soc_mwh in edges if kept_mw else edges[:1]:
                most_mw = (empty_mw + mw_per_mwh * soc_mwh) / (slowing if kept_mw else 1)
                model.rules.add(sign * energy_mw + kept_mw + spare_mw - miss <= most_mw)

    def _keep_charge(self) -> None:
        problem, model = self._problem, self._model
        low_mwh, high_mwh = problem.soc_range_mwh
        ranges = np.column_stack([low_mwh + problem.margin_mwh, high_mwh - problem.margin_mwh])
        for soc_mwh, (low, high) in zip(model.soc_mwh.values(), ranges.tolist(), strict=True):
            if self._is_strict:
                soc_mwh.bounds = low, high
            else:
                self._keep_between(soc_mwh, low, high, BROKEN_RESERVE_COST)
        self._keep_between(model.soc_mwh[len(ranges) - 1], *problem.closing)

    def _keep_between(self, soc_mwh: Any, low_mwh: float, high_mwh: float, cost: float) -> None:
        miss = self._miss(cost)
        if low_mwh > -math.inf:
            self._model.rules.add(soc_mwh + miss >= low_mwh)
        if high_mwh < math.inf:
            self._model.rules.add(soc_mwh - miss <= high_mwh)

    def _keep_cycles(self, spare_mwh: float) -> None:
        problem, model = self._problem, self._model
        if problem.storage.max_daily_cycles is None:
            return
        allowed_mwh, miss = problem.discharge_allowed_mwh, self._miss(BROKEN_RESERVE_COST)
        # Discharge only adds up, so a limit matters only where the next one is looser.
        for t in np.flatnonzero(np.diff(allowed_mwh, append=np.inf) > 0).tolist():
            discharge_mw = pyo.quicksum(model.discharge_mw[u] for u in range(t + 1))
            most_mwh = max(allowed_mwh[t] - spare_mwh, 0.0)
            model.rules.add(problem.hours * discharge_mw - miss <= most_mwh)

    def _rounded(self, report: SolveReport) -> TradePlan:
        """Each period takes the tick that keeps the charge nearest to the plan."""
        problem, model = self._problem, self._model
        storage, hours, tick_mw = problem.storage, problem.hours, 10.0**-problem.mw_decimals
        exact_mw, planned_mw = values_of(model.sold_mw) - values_of(model.bought_mw), net_mw(model)
        planned_mwh = drawn_mwh(storage, planned_mw, hours)
        output_mw, mw, error_mwh = planned_mw.copy(), [], 0.0
        periods = zip(problem.periods, exact_mw.tolist(), problem.trade_range_mw, strict=True)
        for period, exact, (low_mw, high_mw) in periods:
            nearest = round(exact / tick_mw)
            if abs(nearest * tick_mw - exact) < 1e-9:
                mw.append(round(exact, problem.mw_decimals) + 0.0)
                continue
            choices = ((nearest + np.array([0, -1, 1])) * tick_mw).clip(low_mw, high_mw)
            outputs = planned_mw[period] + (choices - exact)[:, None]
            errors = error_mwh + (planned_mwh[period] - drawn_mwh(storage, outputs, hours)).sum(1)
            best = 0 if abs(errors[0]) <= problem.margin_mwh else int(np.abs(errors).argmin())
            mw.append(round(choices[best], problem.mw_decimals) + 0.0)
            output_mw[period], error_mwh = outputs[best], errors[best]
        drift_mwh = (planned_mwh - drawn_mwh(storage, output_mw, hours)).cumsum()
        return TradePlan(np.array(mw), output_mw, values_of(model.soc_mwh) + drift_mwh, report)
