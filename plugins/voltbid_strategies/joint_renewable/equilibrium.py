"""Owners who share a market (Gu 2024, II-D and V-D)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltbid import Floats
from voltbid_strategies.joint_renewable.model import optimise, profits
from voltbid_strategies.joint_renewable.problem import DayAheadPosition, Outcome, Owner, Trades
from voltbid_strategies.joint_renewable.scenarios import Scenarios

_MOST_ROUNDS = 15


class Equilibrium(NamedTuple):
    """Each sequence is in the order of the owners."""

    outcomes: list[Outcome]
    profits: list[Floats]
    """By scenario."""
    is_settled: bool
    """False if some owner still gained in the last round. A merit order may have no equilibrium."""


def equilibrium(
    owners: Sequence[Owner],
    scenarios: Scenarios,
    positions: Sequence[DayAheadPosition | None] | None = None,
    tolerance: float = 1e-8,
) -> Equilibrium:
    """The Nash equilibrium, by best responses in turn. For one owner, its optimum.

    ``positions`` fixes what each sold day-ahead. It ends when no response gains more than
    ``tolerance`` of the total profit.
    """
    positions = positions or [None] * len(owners)
    outcomes: list[Outcome] = []
    for owner, position in zip(owners, positions, strict=True):
        outcomes.append(optimise(owner, scenarios, position, _rivals(outcomes, len(outcomes))))

    def earned(n: int, outcome: Outcome) -> Floats:
        return profits(owners[n], scenarios, outcome, _rivals(outcomes, n))

    is_settled = not any(owner.site.impact for owner in owners)
    for _ in range(_MOST_ROUNDS):
        if is_settled:
            break
        gains, total = [], sum(abs(earned(n, each).mean()) for n, each in enumerate(outcomes))
        for n, (owner, old) in enumerate(zip(owners, outcomes, strict=True)):
            new = optimise(owner, scenarios, positions[n], _rivals(outcomes, n), old.trades)
            gains.append(owner.risk.of(earned(n, new)) - owner.risk.of(earned(n, old)))
            outcomes[n] = new if gains[-1] > 0 else old
        is_settled = max(gains) <= tolerance * total
    return Equilibrium(outcomes, [earned(n, each) for n, each in enumerate(outcomes)], is_settled)


def _rivals(outcomes: Sequence[Outcome], own: int) -> Trades | None:
    others = [outcome.trades for n, outcome in enumerate(outcomes) if n != own]
    return Trades(*(np.sum(mw, axis=0) for mw in zip(*others, strict=True))) if others else None
