"""From the value of charge to bid curves."""

from typing import NamedTuple

import numpy as np
import scipy

from voltbid import Curve, Flags, Floats, Ints
from voltbid_strategies.shared.colocated.rewards import TOLERANCE_MW, Payoff, Periods
from voltbid_strategies.shared.colocated.values import Moves

IDLE = Moves(np.zeros(1), np.zeros(1), np.zeros(1))
# Under market impact the best curtailment slides with the price, so it is offered in parts.
_PLANT_SHARES = (0.25, 0.5, 0.75)


class Offer(NamedTuple):
    """The best action for each range of the clearing price, from the lowest range up."""

    prices: Floats
    """Between one action and the next."""
    storage_mw: Floats
    plant_mw: Floats
    is_flat_out: Flags
    """Whether the plants make all that the weather and the connection allow."""

    def curve(self, mw: Floats) -> Curve:
        """The staircase through one resource's ``mw``, which has a value for each action."""
        levels = np.maximum.accumulate(mw).tolist()
        steps = [n for n in range(len(self.prices)) if levels[n + 1] > levels[n] + TOLERANCE_MW]
        if not steps:
            return Curve.fixed(levels[0])
        prices = self.prices.tolist()
        return Curve(
            tuple(prices[n] for n in steps for _ in range(2)),
            tuple(levels[n + side] for n in steps for side in range(2)),
        )


def fixed_offer(payoff: Payoff, period: Periods, moves: Moves) -> Offer:
    """The one action that is best at the period's own price."""
    best, plant_mw = moves.best(payoff, period)
    storage_mw = moves.mw[best : best + 1]
    is_flat_out = plant_mw >= payoff.plant_range_mw(period, storage_mw)[1] - TOLERANCE_MW
    return Offer(np.zeros(0), storage_mw, np.array([plant_mw]), is_flat_out)


def best_offer(payoff: Payoff, period: Periods, moves: Moves) -> Offer:
    """The site's supply function for one period.

    An action earns the price times what it sells, plus the rest of its worth. So the actions that
    are best at some price are the corners of the concave hull of worth against MW sold, and the
    hull's slopes are the prices between them. That holds whether or not worth is concave.
    """
    least_mw, most_mw = payoff.plant_range_mw(period, moves.mw)
    choices_mw = [most_mw, *payoff.curtailments_mw(period, moves.mw, least_mw, most_mw)]
    if payoff.impact and payoff.site.renewable:
        choices_mw += [least_mw + share * (most_mw - least_mw) for share in _PLANT_SHARES]
    possible = np.flatnonzero(least_mw <= most_mw + TOLERANCE_MW)
    move = np.tile(possible, len(choices_mw))
    plant_mw = np.concatenate([mw[possible] for mw in choices_mw])
    net_mw = moves.mw[move] + plant_mw - period.load_mw
    sold_mw = (payoff.metered_mw(net_mw) - period.awarded_mw).round(6)
    worth = moves.worth[move] + payoff.side_income(period, plant_mw, net_mw)
    worth -= sold_mw * _price_fall(payoff, period, sold_mw)

    order = np.lexsort((-worth, sold_mw))
    order = order[np.concatenate(([True], np.diff(sold_mw[order]) > 0))]
    if payoff.two_price:
        corners, prices = _hull_under_two_prices(sold_mw[order], worth[order], period.award_prices)
    else:
        corners, prices = _hull(sold_mw[order], worth[order])
    best = order[corners]
    # A bid is cleared against the price that its own MW have moved.
    prices -= _price_fall(payoff, period, (sold_mw[best[:-1]] + sold_mw[best[1:]]) / 2)
    is_flat_out = plant_mw[best] >= most_mw[move[best]] - TOLERANCE_MW
    prices = np.maximum.accumulate(prices)
    return Offer(prices, moves.mw[move[best]], plant_mw[best], is_flat_out)


def _price_fall(payoff: Payoff, period: Periods, sold_mw: Floats) -> Floats | float:
    return period.prices - payoff.impact.price(period.prices, sold_mw) if payoff.impact else 0.0


def _hull(mw: Floats, worth: Floats) -> tuple[Ints, Floats]:
    """The corners of the concave hull, and the price at which each gives way to the next."""
    if len(mw) == 1:
        return np.zeros(1, dtype=np.int64), np.zeros(0)
    widths_mw = np.diff(mw)
    # Rounding pools the points of one straight edge.
    pooled = scipy.optimize.isotonic_regression(
        (-np.diff(worth) / widths_mw).round(4), weights=widths_mw
    )
    return pooled.blocks, pooled.x[pooled.blocks[:-1]]


def _hull_under_two_prices(mw: Floats, worth: Floats, award_price: float) -> tuple[Ints, Floats]:
    """A deficit never costs less than the award's price, and a surplus never earns more."""
    award = int(np.abs(mw).argmin())
    below, below_prices = _hull(mw[: award + 1], worth[: award + 1])
    above, above_prices = _hull(mw[award:], worth[award:])
    first, last = np.sum(below_prices <= award_price), np.sum(above_prices < award_price)
    return (
        np.concatenate((below[first:], award + above[1 : last + 1])),
        np.concatenate((below_prices[first:], above_prices[:last])),
    )
