"""The operator's linear program: least cost at the offered prices, with prices from the duals."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from voltbid import Curve, SolveError

LAST_MW = 1e-5
"""Prices are taken this far below the balance, so on a step's edge the dual is the cheaper step."""
# Per place in the list of blocks: far below a price tick, and above the solver's tolerance.
_TIE_BREAK = 1e-6
_SLICES_OF_A_SLOPE = 10


class Block(NamedTuple):
    owner: Hashable
    price: float
    mw: float
    """Positive offers to supply, and negative bids to take."""


class Balance(NamedTuple):
    """Blocks that must sum to ``wanted_mw``. At one price, the earlier block clears first."""

    wanted_mw: float
    blocks: Sequence[Block]
    floor: float
    """The price of a surplus that nobody takes."""
    cap: float
    """The price of a shortage."""


class Cleared(NamedTuple):
    price: float
    mw: dict[Hashable, float]
    """By owner."""


def clear(balances: Sequence[Balance]) -> list[Cleared]:
    """Clear these balances in one program."""
    columns = [
        (row, place, block)
        for row, each in enumerate(balances)
        for place, block in enumerate(
            [*each.blocks, Block(None, each.cap, np.inf), Block(None, each.floor, -np.inf)], 1
        )
    ]
    rows, places, prices, mw = np.array([(r, p, b.price, b.mw) for r, p, b in columns]).T
    signs = np.where(mw < 0, -1.0, 1.0)
    matrix = csr_array((signs, (rows.astype(int), np.arange(len(columns)))))
    bounds = np.column_stack([np.zeros(len(mw)), np.abs(mw)])
    wanted_mw = np.array([each.wanted_mw for each in balances])
    dispatch, pricing = (
        linprog(costs, A_eq=matrix, b_eq=total_mw, bounds=bounds)
        for costs, total_mw in (
            (signs * prices + _TIE_BREAK * places, wanted_mw),
            (signs * prices, wanted_mw - LAST_MW),
        )
    )
    for result in (dispatch, pricing):
        if not result.success:
            raise SolveError(f"The simulated market did not clear: {result.message}")
    cleared = [Cleared(price + 0.0, {}) for price in pricing.eqlin.marginals.round(9).tolist()]
    for (row, _, block), each_mw in zip(columns, (signs * dispatch.x).tolist(), strict=True):
        cleared[row].mw[block.owner] = cleared[row].mw.get(block.owner, 0.0) + each_mw
    return cleared


def curve_blocks(
    owner: Hashable, curve: Curve, held_mw: float, floor: float, cap: float
) -> Iterator[Block]:
    """A curve as moves away from ``held_mw``. What it gives at any price is bid at a limit."""
    points = [
        (floor, min(held_mw, curve.mw[0])),
        (floor, curve.mw[0]),
        *zip(curve.prices, curve.mw, strict=True),
        (cap, curve.mw[-1]),
        (cap, max(held_mw, curve.mw[-1])),
    ]
    for (low_price, low_mw), (high_price, high_mw) in pairwise(points):
        if high_mw == low_mw:
            continue
        slices = 1 if high_price == low_price else _SLICES_OF_A_SLOPE
        edges_mw = np.linspace(low_mw, high_mw, slices + 1).tolist()
        for index, (below_mw, above_mw) in enumerate(pairwise(edges_mw)):
            price = low_price + (high_price - low_price) * (index + 0.5) / slices
            if above_mw > held_mw:
                yield Block(owner, price, above_mw - max(below_mw, held_mw))
            if below_mw < held_mw:
                yield Block(owner, price, below_mw - min(above_mw, held_mw))
