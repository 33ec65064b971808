"""Fees on import and export, as a Pyomo block."""

from collections.abc import Sequence
from typing import Any

import pyomo.core as pyo

from voltbid.data.fees import Fees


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
