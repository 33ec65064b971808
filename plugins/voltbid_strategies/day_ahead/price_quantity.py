"""Bids with a price as well as a quantity (Krishnamurthy 2018, II-C 1b, eqs. 17-36).

The paper finds each bid price with big-M constraints. Only the set of scenarios that a price
accepts matters, so here each hour's scenarios are sorted by price and a binary marks the one at
which a block starts to clear. The optimum is the same, and far quicker to find.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from voltbid import Bid, Context, Curve, Floats, Fraction, SolveReport, Storage
from voltbid.modelling import add_cvar, add_storage, simultaneous_pays, solve
from voltbid_strategies.day_ahead.quantities import trading_profit
from voltbid_strategies.day_ahead.schedule import Schedule, ScheduleOptions
from voltbid_strategies.shared.terms import FREE, Terms

_SMALLEST_BLOCK_MW = 1e-6


class PriceQuantityOptions(ScheduleOptions):
    real_time: Literal["deliver", "trade"] = "trade"
    """Whether to ``trade`` in real time with a linear program, or only ``deliver`` the awards."""
    steps: int = Field(default=1, ge=1)
    """The most buy blocks, and the most sell blocks, in one interval."""
    risk_weight: Fraction = 0.0
    """0 maximises the expected day-ahead profit, and 1 its CVaR."""
    cvar_level: Fraction = 0.9
    """CVaR is the mean of the worst ``1 - cvar_level`` of outcomes."""
    relative_gap: float = Field(default=0.002, ge=0, lt=1)
    """A solve stops when it is within this fraction of its bound."""


class PriceQuantity(Schedule):
    """Priced blocks that are feasible in every scenario, then trading on real-time forecasts."""

    Options = PriceQuantityOptions
    options: PriceQuantityOptions

    def day_ahead(self, context: Context) -> Iterator[Bid]:
        forecast = context.forecast()
        for storage, terms in self.terms(context, forecast):
            curves, report = best_curves(
                storage,
                forecast.scenarios,
                forecast.probabilities,
                context.intervals.step_hours,
                context.soc_mwh(storage),
                self.options,
                most_blocks=self.market.limits(context.gate).points // 2,
                terms=[terms.at_prices(self.site, prices) for prices in forecast.scenarios],
            )
            context.solves.append(report)
            yield from context.bids(storage.name, curves)


def best_curves(
    storage: Storage,
    scenarios: Floats,
    probabilities: Floats,
    hours: float,
    soc_mwh: float,
    options: PriceQuantityOptions,
    most_blocks: int,
    terms: Sequence[Terms] = (),
) -> tuple[list[Curve], SolveReport]:
    """A curve for each column of ``scenarios``, with at most ``most_blocks`` blocks.

    ``terms`` are those of each scenario, where there are any.
    """
    size = scenarios.shape[1]
    model = pyo.ConcreteModel("the price-quantity bid")
    model.scenario = pyo.Block(range(len(scenarios)))
    profits, closing = [], []
    for s, (block, prices) in enumerate(zip(model.scenario.values(), scenarios, strict=True)):
        own = terms[s] if terms else FREE
        add_storage(
            block,
            storage,
            size,
            hours,
            soc_mwh,
            exclusive=simultaneous_pays(storage, prices),
            end_soc_mwh=options.end_range_mwh(storage),
            available=own.tradable(storage),
        )
        profits.append(trading_profit(block, prices, hours, own))
        closing.append(probabilities.item(s) * own.closing_worth(block))
    model.interval = pyo.Block(range(size))
    for t, block in model.interval.items():
        _clear_blocks(block, model, t, scenarios[:, t], storage)
        _limit_blocks(block, options.steps, most_blocks)
    _maximise(model, profits, sum(closing), probabilities, options)
    report = solve(model, options.time_limit_s, options.relative_gap)
    return [_curve(block, scenarios[:, t]) for t, block in model.interval.items()], report


def _clear_blocks(block: Any, model: Any, t: int, prices: Floats, storage: Storage) -> None:
    """A sell block clears from its price level upwards, and a buy block from its level down."""
    levels, level_of = np.unique(prices, return_inverse=True)
    indices = range(len(levels))
    block.sell_mw, block.buy_mw = (pyo.Var(indices, bounds=(0, None)) for _ in range(2))
    block.sells, block.buys = (pyo.Var(indices, within=pyo.Binary) for _ in range(2))
    block.clearing = pyo.ConstraintList()
    for k in indices:
        block.clearing.add(block.sell_mw[k] <= storage.max_discharge_mw * block.sells[k])
        block.clearing.add(block.buy_mw[k] <= storage.max_charge_mw * block.buys[k])
    for scenario, k in zip(model.scenario.values(), level_of.tolist(), strict=True):
        sold_mw = pyo.quicksum(block.sell_mw[j] for j in indices[: k + 1])
        bought_mw = pyo.quicksum(block.buy_mw[j] for j in indices[k:])
        block.clearing.add(scenario.discharge_mw[t] == sold_mw)
        block.clearing.add(scenario.charge_mw[t] == bought_mw)


def _limit_blocks(block: Any, steps: int, most_blocks: int) -> None:
    sells, buys = pyo.quicksum(block.sells.values()), pyo.quicksum(block.buys.values())
    block.sell_steps = pyo.Constraint(expr=sells <= steps)
    block.buy_steps = pyo.Constraint(expr=buys <= steps)
    block.market_steps = pyo.Constraint(expr=sells + buys <= most_blocks)


def _maximise(
    model: Any,
    profits: list[Any],
    closing: Any,
    probabilities: Floats,
    options: PriceQuantityOptions,
) -> None:
    weights = probabilities.tolist()
    objective = pyo.quicksum(p * profit for p, profit in zip(weights, profits, strict=True))
    if options.risk_weight:
        cvar = add_cvar(model, profits, probabilities, options.cvar_level)
        objective = (1 - options.risk_weight) * objective + options.risk_weight * cvar
    recovery = pyo.quicksum(block.recovery_cost for block in model.scenario.values())
    model.profit = pyo.Objective(expr=objective + closing - recovery, sense=pyo.maximize)


def _curve(block: Any, prices: Floats) -> Curve:
    """Each block is priced midway between the scenarios that it separates."""
    levels = np.unique(prices)
    edges = [-math.inf, *((levels[:-1] + levels[1:]) / 2).tolist(), math.inf]
    return Curve.from_blocks(
        buy=[(edges[k + 1], v.value) for k, v in block.buy_mw.items() if _is_used(v)],
        sell=[(edges[k], v.value) for k, v in block.sell_mw.items() if _is_used(v)],
    )


def _is_used(block_mw: Any) -> bool:
    return bool(block_mw.value > _SMALLEST_BLOCK_MW)
