"""What moving the price costs a trader, as a piecewise-linear Pyomo block."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid.arrays import Floats
from voltbid.site.terms import Impact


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
