"""Terms of an objective, as Pyomo blocks: fees, price impact and conditional value at risk.

The last is eq. 9 of Rockafellar and Uryasev 2000.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid.arrays import Floats
from voltbid.data.fees import Fees
from voltbid.site.terms import Impact


def add_fees(block: Any, fees: Fees, metered_mw: Sequence[Any]) -> list[Any]:
    """For each interval, the money per hour that ``fees`` take from this flow to the grid.

    The objective must count the result as a cost. Where there are fees, ``block`` gains
    ``fee_cost[t]``.

    Args:
        block: The Pyomo block or model that gains the variables.
        fees: The fees per MWh, as ``context.fees()`` gives them.
        metered_mw: For each interval, an expression for the MW to the grid.
    """
    if not fees.apply:
        return [0.0] * len(metered_mw)
    block.fee_cost = pyo.Var(range(len(metered_mw)), bounds=(0, None))
    block.fees_due = pyo.ConstraintList()
    for t, mw in enumerate(metered_mw):
        on_import, on_export = map(float, fees.at(t))
        for rate in filter(None, (on_export, -on_import)):
            block.fees_due.add(block.fee_cost[t] >= rate * mw)
    return list(block.fee_cost.values())


def add_impact(
    block: Any,
    impact: Impact,
    prices: Floats,
    sold_mw: Sequence[Any],
    points_mw: Floats,
    *,
    others_mw: Floats | None = None,
    exact: bool = True,
) -> list[Any]:
    """For each interval, the money per hour that the site loses because its trade moves the price.

    Args:
        block: The Pyomo block or model that gains the variables.
        impact: How the price moves.
        prices: For each interval, the price per MWh without the site.
        sold_mw: For each interval, an expression for the MW that are sold.
        points_mw: For each interval, a row of MW that spans the possible trades. The cost is exact
            at these points, and linear between them.
        others_mw: For each interval, the MW that rivals sell.
        exact: A merit order can make the cost non-convex. That takes binaries if this is true, and
            is otherwise replaced by its convex hull.
    """
    from scipy.optimize import isotonic_regression

    others_mw = np.zeros(len(prices)) if others_mw is None else others_mw
    kinks_mw = impact.pieces(prices)[2] - others_mw[:, None]
    block.piece_mw = pyo.VarList()
    block.is_past_kink = pyo.VarList(within=pyo.Binary)
    block.pieces = pyo.ConstraintList()
    costs = []
    for t, row in enumerate(points_mw):
        points = np.unique(np.r_[row, np.r_[0, kinks_mw[t]].clip(row.min(), row.max())].round(6))
        cost = points * (prices[t] - impact.price(prices[t], points + others_mw[t]))
        widths = np.diff(points)
        slopes = np.diff(cost) / widths
        pieces = [block.piece_mw.add() for _ in widths]
        for piece, width in zip(pieces, widths.tolist(), strict=True):
            piece.bounds = (0, width)
        if pieces:
            block.pieces.add(pyo.quicksum(pieces) + points.item(0) == sold_mw[t])
        if falls := (np.flatnonzero(np.diff(slopes) < -1e-6) + 1).tolist():
            if exact:
                _fill_in_order(block, [pieces[a:b] for a, b in pairwise([0, *falls, len(pieces)])])
            else:
                slopes = isotonic_regression(slopes, weights=widths).x
        terms = (slope * piece for slope, piece in zip(slopes.tolist(), pieces, strict=True))
        costs.append(cost.item(0) + pyo.quicksum(terms))
    return costs


def _fill_in_order(block: Any, convex_runs: list[list[Any]]) -> None:
    for before, after in pairwise(convex_runs):
        is_past = block.is_past_kink.add()
        block.pieces.add(sum(before) >= sum(piece.ub for piece in before) * is_past)
        block.pieces.add(sum(after) <= sum(piece.ub for piece in after) * is_past)


def add_cvar(block: Any, profits: Sequence[Any], probabilities: Floats, level: float) -> Any:
    """An expression that, when it is maximised, is the mean profit of the worst scenarios.

    Args:
        block: The Pyomo block or model that gains the variables.
        profits: An expression for each scenario's profit.
        probabilities: The probability of each scenario.
        level: The worst ``1 - level`` of the probability counts. So 0 gives the expected profit,
            and 1 the worst case.
    """
    scenarios = range(len(profits))
    block.value_at_risk = pyo.Var()
    block.loss_beyond = pyo.Var(scenarios, bounds=(0, None if level < 1 else 0))
    block.tail = pyo.Constraint(
        scenarios, rule=lambda b, s: b.loss_beyond[s] >= b.value_at_risk - profits[s]
    )
    if level == 1:
        return block.value_at_risk
    tail_loss = sum(float(probabilities[s]) * block.loss_beyond[s] for s in scenarios)
    return block.value_at_risk - tail_loss / (1 - level)
