"""The two-stage model for expected profit, by the L-shaped method (Birge and Louveaux 1988).

Each scenario is a small program of its own. Solved at a trial position, it bounds its own profit at
every other position by a plane, and the first stage chooses the next trial under all the planes.
"""

import math
import time
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from voltbid import Floats, SolveReport
from voltbid.modelling import SolverModel
from voltbid_strategies.joint_renewable.problem import DayAheadPosition, Owner
from voltbid_strategies.joint_renewable.scenarios import Scenarios
from voltbid_strategies.joint_renewable.stages import FirstStage, add_recourse

_ROUGH_GAP, _GAP = 3e-3, 1e-3
# A scenario that cannot back a trial's regulation gives some up, at a fine for each MW. The fine
# starts low, which gives better planes, and rises until no scenario gives up more than this.
_FIRST_FINE, _FINE_GROWTH, _MOST_UNBACKED_MW = 2000.0, 10.0, 0.05
_MOST_ROUNDS = 300


def best_expected_position(
    owner: Owner, scenarios: Scenarios
) -> tuple[DayAheadPosition, SolveReport]:
    """As ``optimise`` finds it for a price taker that is neutral to risk, to within a small gap."""
    search = _Search(owner, scenarios)
    # A rough answer is enough to say in which intervals the schedules charge.
    rough = search.run(_ROUGH_GAP)
    bound = rough.objective + rough.gap * max(abs(rough.objective), 1)
    is_narrowed = search.keep_net_directions()
    report = search.run(_GAP)
    if search.keep_net_directions():
        is_narrowed, report = True, search.run(_GAP)
    if is_narrowed:
        report = report._replace(gap=(bound - report.objective) / max(abs(report.objective), 1))
    return search.first.position(), report


class _Scenario:
    """A position is the MW sold in each interval, and then each offer's MW in each interval."""

    def __init__(self, owner: Owner, scenarios: Scenarios, s: int, offers: list[Any]) -> None:
        model, size = pyo.ConcreteModel(f"scenario {s + 1}"), scenarios.real_time.shape[1]
        model.mw = pyo.Var(range(size * (1 + len(offers))))
        self._mw, self._size = list(model.mw.values()), size
        sold_mw, *offered_mw = (self._mw[n : n + size] for n in range(0, len(self._mw), size))
        reserves_mw = dict(zip(offers, offered_mw, strict=True))
        stage = add_recourse(model, owner, scenarios, s, sold_mw, reserves_mw, exact=False)
        model.backed_mw = pyo.Var()
        model.total = pyo.Constraint(expr=model.backed_mw == pyo.quicksum(self._mw[size:]))
        model.profit = pyo.Objective(expr=stage.profit - stage.recovery_cost, sense=pyo.maximize)
        self._program, self._backed_mw, self._fine = SolverModel(model), model.backed_mw, 0.0

    def at(self, position_mw: Floats, fine: float, limit_s: float) -> tuple[float, Floats, float]:
        """The profit, its slope in each of the position's MW, and the most MW that is unbacked."""
        size, lows_mw = self._size, position_mw.copy()
        lows_mw[size:] = 0.0
        if fine != self._fine:
            self._program.reprice([self._backed_mw], np.array([fine]))
            self._fine = fine
        self._program.rebound(self._mw, lows_mw, np.maximum(position_mw, lows_mw))
        objective, mw, slopes = self._program.solve_again(self._mw, limit_s)
        slopes[size:] = slopes[size:].clip(0) - fine
        return objective - fine * position_mw[size:].sum(), slopes, (position_mw - mw).max()


class _Search:
    def __init__(self, owner: Owner, scenarios: Scenarios) -> None:
        model, count = pyo.ConcreteModel("the first stage"), len(scenarios.real_time)
        self._limit_s, self._deadline = owner.time_limit_s, time.monotonic() + owner.time_limit_s
        first = self.first = FirstStage(model, owner, scenarios, None)
        first.relax()
        model.later_profit = pyo.Var(range(count))
        prices = (scenarios.day_ahead.mean(axis=0) * scenarios.hours).tolist()
        revenue = sum(price * mw for price, mw in zip(prices, first.sold_mw, strict=True))
        later = pyo.quicksum(model.later_profit.values()) / count
        model.profit = pyo.Objective(
            expr=revenue + first.reserve_revenue - first.recovery_cost + later, sense=pyo.maximize
        )
        self._mw = [*first.sold_mw, *(each for mw in first.reserves_mw.values() for each in mw)]
        self._variables = [*self._mw, *model.later_profit.values()]
        self._program, self._fine = SolverModel(model), _FIRST_FINE
        with PauseGC():
            offers = list(first.reserves_mw)
            self._scenarios = [_Scenario(owner, scenarios, s, offers) for s in range(count)]
        # Planes at an ordinary position say more than those at an extreme one.
        opening_mw = np.array([(each.ub or 0.0) / 3 for each in self._mw])
        self._try(opening_mw, np.full(count, np.inf))

    def run(self, wanted_gap: float) -> SolveReport:
        """Leave the best position in the first stage's variables."""
        size = len(self._mw)
        for rounds in range(1, _MOST_ROUNDS + 1):
            bound, values, _ = self._program.solve_again(self._variables, self._limit_s)
            position_mw, promised = values[:size], values[size:]
            profits, unbacked_mw = self._try(position_mw, promised)
            objective = bound - float((promised - profits).mean())
            gap = max(bound - objective, 0.0) / max(abs(objective), 1)
            is_done = gap <= wanted_gap and unbacked_mw <= _MOST_UNBACKED_MW
            if is_done or rounds == _MOST_ROUNDS or time.monotonic() > self._deadline:
                break
            if gap <= wanted_gap:
                self._fine *= _FINE_GROWTH
        self._program.rebound(self._mw, position_mw, position_mw)
        self._program.solve(self._limit_s)
        self._release(self._mw)
        return SolveReport("optimal" if is_done else "time limit", objective, gap)

    def keep_net_directions(self) -> bool:
        """As the first stage's own, after which the search must run again."""
        if must := self.first.keep_net_directions():
            self._release(self.first.modes())
        return must

    def _release(self, variables: list[Any]) -> None:
        """Give the solver the bounds that the model has."""
        lows = [-math.inf if each.lb is None else each.lb for each in variables]
        highs = [math.inf if each.ub is None else each.ub for each in variables]
        self._program.rebound(variables, np.array(lows), np.array(highs))

    def _try(self, position_mw: Floats, promised: Floats) -> tuple[Floats, float]:
        """Add a plane for each scenario that earns less than the planes so far ``promised``."""
        outcomes = [each.at(position_mw, self._fine, self._limit_s) for each in self._scenarios]
        profits, slopes, unbacked_mw = map(np.array, zip(*outcomes, strict=True))
        short = promised > profits + 1e-6
        planes = np.hstack([-slopes, np.eye(len(profits))])[short]
        self._program.constrain(self._variables, planes, (profits - slopes @ position_mw)[short])
        return profits, float(unbacked_mw.max())
