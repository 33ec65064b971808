"""Conditional value at risk (Rockafellar and Uryasev 2000, eq. 9)."""

from collections.abc import Sequence
from typing import Any

import pyomo.core as pyo

from voltbid.arrays import Floats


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
