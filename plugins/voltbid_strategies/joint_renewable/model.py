"""The two-stage model (Gu, Wu and Kirschen 2024, eqs. 4 to 10, 22 and 24)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid import Floats, Impact, SolveReport
from voltbid.modelling import add_cvar, add_impact, metered_range_mw, solve, values_of
from voltbid_strategies.joint_renewable.decomposition import best_expected_position
from voltbid_strategies.joint_renewable.problem import (
    DayAheadPosition,
    Outcome,
    Owner,
    Risk,
    Trades,
)
from voltbid_strategies.joint_renewable.scenarios import Scenarios
from voltbid_strategies.joint_renewable.stages import FirstStage, add_recourse
from voltbid_strategies.shared.colocated.rewards import Payoff, Periods
from voltbid_strategies.shared.colocated.values import DynamicProgram

_SOC_STEPS = 100
# With regulation, one program's time grows with the square of its scenarios.
_MOST_IN_ONE_PROGRAM = 10
_EVEN_POINTS = 13
# Further points of the impact's cost around an earlier answer, as shares of the whole range.
_NEAR_SHARES = np.r_[0, 3.0 ** -np.arange(3, 10), -(3.0 ** -np.arange(3, 10))]
# The mean's least weight, which keeps scenarios outside the tail from being run carelessly.
_MEAN_WEIGHT = 1e-5


def best_position(owner: Owner, scenarios: Scenarios) -> tuple[DayAheadPosition, SolveReport]:
    """The day-ahead bids that do best by the owner's measure of risk."""
    is_large = scenarios.regulation and len(scenarios.real_time) > _MOST_IN_ONE_PROGRAM
    if is_large and owner.risk.is_neutral and not any(_impacts(owner)):
        return best_expected_position(owner, scenarios)
    if not _stages_are_apart(owner, scenarios):
        outcome = optimise(owner, scenarios)
        return outcome.position, outcome.report
    # With one unmoved price, real-time operation is the same whatever was sold day-ahead.
    count = len(scenarios.real_time)
    unhedged = np.zeros(count) if owner.risk.is_neutral else _unhedged_profits(owner, scenarios)
    model = pyo.ConcreteModel("the day-ahead position")
    first = FirstStage(model, owner, scenarios, None)
    gains = (scenarios.day_ahead - scenarios.real_time) * scenarios.hours
    profits = [base + _dot(row, first.sold_mw) for base, row in zip(unhedged, gains, strict=True)]
    _maximise(model, owner.risk, profits, first.recovery_cost)
    report = solve(model, owner.time_limit_s, 1e-6)
    return first.position(), report


def optimise(
    owner: Owner,
    scenarios: Scenarios,
    position: DayAheadPosition | None = None,
    rivals: Trades | None = None,
    near: Trades | None = None,
) -> Outcome:
    """Both stages as one program, or the second alone after a given ``position`` (eqs. 26-28).

    A price maker faces the ``rivals``' trades, and its impact is modelled most finely ``near``
    some of its own. One scenario is solved exactly. With more, the second stage has no binaries.
    """
    (count, size), exact = scenarios.real_time.shape, len(scenarios.real_time) == 1
    model = pyo.ConcreteModel("the two-stage model")
    model.first, model.scenario = pyo.Block(), pyo.Block(range(count))
    first = FirstStage(model.first, owner, scenarios, position)
    stages = [
        add_recourse(block, owner, scenarios, s, first.sold_mw, first.reserves_mw, exact)
        for s, block in model.scenario.items()
    ]
    day_ahead = [_dot(row * scenarios.hours, first.sold_mw) for row in scenarios.day_ahead]
    model.earned = pyo.Var(range(count))
    model.books = pyo.Constraint(
        range(count),
        rule=lambda m, s: m.earned[s] == day_ahead[s] + first.reserve_revenue + stages[s].profit,
    )
    deviations_mw = [stage.deviation_mw for stage in stages]
    costs = _impact_costs(model, owner, scenarios, first, deviations_mw, rivals, near)
    recovery_cost = first.recovery_cost + sum(stage.recovery_cost for stage in stages) / count
    _maximise(model, owner.risk, [model.earned[s] - costs[s] for s in range(count)], recovery_cost)
    if not exact:
        first.relax()
    report = solve(model, owner.time_limit_s, 1e-7)
    if not exact and first.keep_net_directions():
        bound, report = report.objective, solve(model, owner.time_limit_s)
        report = report._replace(gap=abs(bound - report.objective) / max(abs(bound), 1))
    deviation_mw = np.array([[pyo.value(mw) for mw in row] for row in deviations_mw])
    trades = Trades(values_of(model.first.sold_mw), deviation_mw.reshape(count, size))
    return Outcome(first.position(), trades, values_of(model.earned), report)


def profits(
    owner: Owner, scenarios: Scenarios, outcome: Outcome, rivals: Trades | None = None
) -> Floats:
    """By scenario, at exactly the prices that the owner and its rivals bring about."""
    earned = outcome.price_taker_profits.copy()
    for n, prices in enumerate((scenarios.day_ahead, scenarios.real_time)):
        if impact := _impacts(owner)[n]:
            mw = outcome.trades[n]
            moved = impact.price(prices, mw + (rivals[n] if rivals else 0))
            earned -= scenarios.hours * ((prices - moved) * mw).sum(axis=1)
    return earned


def _impacts(owner: Owner) -> list[Impact | None]:
    impact = owner.site.impact
    return [impact and impact.within(market) for market in ("day-ahead", "real-time")]


def _stages_are_apart(owner: Owner, scenarios: Scenarios) -> bool:
    return not (scenarios.two_prices or scenarios.regulation or any(_impacts(owner)))


def _unhedged_profits(owner: Owner, scenarios: Scenarios) -> Floats:
    """By scenario, from real time alone. Where it fits, the dynamic program is far faster."""
    site = owner.site
    if len(site.storage) != 1 or site.storage[0].max_daily_cycles or owner.end_soc is not None:
        return optimise(replace(owner, risk=Risk()), scenarios, {}).price_taker_profits
    program = DynamicProgram(Payoff(site), site.storage[0], _SOC_STEPS)
    periods = Periods(scenarios.real_time).with_output(site, scenarios.output_mw)
    periods = periods.with_fees(scenarios.fees).with_availability(
        owner.terms_of(program.storage).available
    )
    opening = program.scenario_values(periods, scenarios.hours, 0 * program.grid_mwh)[0]
    soc_mwh = owner.opening_mwh(program.storage)
    return np.array([np.interp(soc_mwh, program.grid_mwh, values) for values in opening])


def _impact_costs(
    model: Any,
    owner: Owner,
    scenarios: Scenarios,
    first: FirstStage,
    deviations_mw: list[list[Any]],
    rivals: Trades | None,
    near: Trades | None,
) -> list[Any]:
    """By scenario: what the owner's trades lose by moving the two prices."""
    (count, size), (day_ahead, real_time) = scenarios.real_time.shape, _impacts(owner)
    low_mw, high_mw = first.reach_mw()
    costs: list[Any] = [0.0] * count
    if day_ahead:
        # One cost serves every scenario, so it is taken at the mean price.
        model.impact = pyo.Block()
        per_hour = add_impact(
            model.impact,
            day_ahead,
            scenarios.day_ahead.mean(axis=0),
            first.sold_mw,
            _points_mw(low_mw, high_mw, near.day_ahead_mw if near else None),
            others_mw=rivals.day_ahead_mw if rivals else None,
            exact=count == 1,
        )
        model.impact.cost = pyo.Var()
        model.impact.total = pyo.Constraint(expr=model.impact.cost == pyo.quicksum(per_hour))
        costs = [scenarios.hours * model.impact.cost] * count
    if not real_time:
        return costs
    for s, block in model.scenario.items():
        output_mw = {name: mw[s] for name, mw in scenarios.output_mw.items()}
        least_mw, most_mw = metered_range_mw(owner.site, output_mw, size)
        block.impact = pyo.Block()
        per_hour = add_impact(
            block.impact,
            real_time,
            scenarios.real_time[s],
            deviations_mw[s],
            _points_mw(
                least_mw - high_mw, most_mw - low_mw, near.real_time_mw[s] if near else None
            ),
            others_mw=rivals.real_time_mw[s] if rivals else None,
            exact=count == 1,
        )
        costs[s] = costs[s] + scenarios.hours * pyo.quicksum(per_hour)
    return costs


def _points_mw(low_mw: Floats, high_mw: Floats, near_mw: Floats | None) -> Floats:
    points_mw = np.linspace(low_mw, high_mw, _EVEN_POINTS).T
    if near_mw is None:
        return points_mw
    around_mw = near_mw[:, None] + np.outer(high_mw - low_mw, _NEAR_SHARES)
    return np.hstack([points_mw, around_mw.clip(low_mw[:, None], high_mw[:, None])])


def _maximise(model: Any, risk: Risk, profits: list[Any], cost: Any) -> None:
    measure = mean = pyo.quicksum(profits) / len(profits)
    if not risk.is_neutral:
        model.risk, weight = pyo.Block(), min(risk.weight, 1 - _MEAN_WEIGHT)
        cvar = add_cvar(model.risk, profits, np.full(len(profits), 1 / len(profits)), risk.level)
        measure = weight * cvar + (1 - weight) * mean
    model.objective = pyo.Objective(expr=measure - cost, sense=pyo.maximize)


def _dot(coefficients: Floats, variables: list[Any]) -> Any:
    return pyo.quicksum(c * each for c, each in zip(coefficients.tolist(), variables, strict=True))
