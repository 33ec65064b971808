"""The real-time prices that ``soc-policy`` expects, as a Markov chain."""

from typing import Any, NamedTuple

from voltbid import Context, Floats
from voltbid_strategies.soc_policy.valuer import Valuer


class Outlook(NamedTuple):
    prices: Floats
    transitions: Floats
    opening: Floats
    end_values: Floats


def outlook_of(
    valuer: Valuer, context: Context, start: int, end: int, expected: Floats | None = None
) -> Outlook:
    model: Any = valuer._model
    plan = model._plan(context.history, end, expected)
    first, beyond = plan.intervals.position_of(start), plan.intervals.position_of(end)
    chain, rows = plan.fit.chain, slice(first - plan.solved_from, beyond - plan.solved_from)
    return Outlook(
        plan.solution.prices[rows],
        chain.transitions[plan.regimes[first:beyond]],
        chain.frequencies,
        plan.solution.values[rows][-1],
    )
