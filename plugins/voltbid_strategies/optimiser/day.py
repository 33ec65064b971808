"""What a day's plan is made from, and the trades that come of it."""

import pickle
from collections.abc import Sequence
from typing import NamedTuple

from voltbid import Fees, Floats, ReserveProduct, Site
from voltbid_strategies.optimiser.holdings import Stake

NOISE = 1e-6
"""A solver's MW or MWh below this is zero."""


class Lot(NamedTuple):
    """One storage's offer of one reserve in one period."""

    storage: str
    product: ReserveProduct
    span: slice
    most_mw: float


class Metered(NamedTuple):
    """A plant, or a load with negative MW. The arrays have a value for each interval."""

    name: str
    mw: Floats
    cost: float | None = None
    """Per MWh, for a plant that the plan may curtail."""


class Day(NamedTuple):
    """All that a plan is made from. The arrays have a value for each of the stakes' intervals."""

    site: Site
    stakes: Sequence[Stake]
    prices: Floats
    """What the output is expected to be worth."""
    fees: Fees
    metered: Sequence[Metered] = ()
    lots: Sequence[Lot] = ()
    is_open: bool = False
    """Whether the energy is left to a later stage. If not, the output is the position."""
    hurdle: float = 0.0
    """The gain per MWh that a trade must promise."""
    premiums: Floats | None = None
    """What a MWh sold, and a MWh bought, earn in this auction beyond ``prices``."""
    most_sold: tuple[int, float] | None = None
    """So many intervals in a row may sell no more MWh than this."""

    @property
    def shape(self) -> bytes:
        """All that a site's plan is built from, apart from the prices."""
        stakes = [each.shape for each in self.stakes]
        rest = self.fees, self.metered, self.lots, self.is_open, self.hurdle, self.most_sold
        return pickle.dumps((stakes, rest))


class Trades(NamedTuple):
    """One storage's part of a plan."""

    mw: Floats
    """For each period, on the market's ticks. Positive MW is sold."""
    range_mw: list[tuple[float, float]]
    """What each period could trade, beside the awards and the other resources."""
    output_mw: Floats
    """With all earlier awards and the expected deployment, in each interval."""
    soc_mwh: Floats
