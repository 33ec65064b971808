"""Equation (8) of Xu 2020, term by term in plain NumPy: the oracle for the compiled kernel."""

import numpy as np

from voltbid import Floats, Storage
from voltbid_strategies.shared.marginal import StepLimits
from voltbid_strategies.soc_policy.analytic import Distributions

# Stands for the infinite value of charge below empty, and its negative above full.
_BEYOND = 1e12


def reference_values(
    storage: Storage, prices: Distributions, hours: float, end_value: Floats
) -> Floats:
    """The same as ``marginal_values``, with a segment for each of ``end_value``."""
    limits = StepLimits.of(storage, hours, len(end_value))
    rows = [end_value]
    for table in reversed(list(zip(*prices, strict=True))):
        rows.append(_self_discharged(_earlier(limits, table, rows[-1]), limits.retention))
    return np.array(rows[::-1])


def _earlier(limits: StepLimits, table: tuple[Floats, ...], value: Floats) -> Floats:
    def bid(value: Floats) -> tuple[Floats, Floats]:
        return _below(table, value * limits.charge_efficiency - limits.charge_cost)

    def offer(value: Floats) -> tuple[Floats, Floats]:
        return _below(table, np.maximum(value / limits.discharge_efficiency + limits.wear_cost, 0))

    (charges, charges_mean), (holds, holds_mean) = bid(value), offer(value)
    total = value * (holds - charges)
    for share, fuller in _shifted(value, limits.charge_step):
        fully, fully_mean = bid(fuller)
        cost = charges_mean - fully_mean + limits.charge_cost * (charges - fully)
        total += share * (fuller * fully + cost / limits.charge_efficiency)
    for share, emptier in _shifted(value, -limits.discharge_step):
        partly, partly_mean = offer(emptier)
        revenue = partly_mean - holds_mean - limits.wear_cost * (partly - holds)
        total += share * (revenue * limits.discharge_efficiency + emptier * (1 - partly))
    return total


def _below(table: tuple[Floats, ...], price: Floats) -> tuple[Floats, Floats]:
    """The probability of at most ``price``, and the integral of price over that event."""
    knots, cdf, shortfall = table
    inside = np.clip(price, knots[0], knots[-1])
    knot = np.searchsorted(knots, inside, "right") - 1
    probability = np.interp(price, knots, cdf)
    area = shortfall[knot] + (inside - knots[knot]) * (cdf[knot] + probability) / 2
    return probability, inside * probability - area


def _shifted(value: Floats, step: float) -> list[tuple[float, Floats]]:
    """The two segments that each one lands on after ``step``, with their shares of it."""
    padded = np.concatenate(([_BEYOND], value, [-_BEYOND]))
    whole, share = divmod(step, 1)
    landing = np.arange(len(value)) + 1 + int(whole)
    return [
        (1 - share, padded.take(landing, mode="clip")),
        (share, padded.take(landing + 1, mode="clip")),
    ]


def _self_discharged(value: Floats, retention: float) -> Floats:
    if retention == 1:
        return value
    edges = np.arange(len(value) + 1)
    totals: Floats = np.interp(edges * retention, edges, np.append(0, value.cumsum()))
    return totals[1:] - totals[:-1]
