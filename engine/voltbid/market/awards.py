"""What the day-ahead market awarded, and the operating plan that follows from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from voltbid.arrays import Floats
from voltbid.intervals import Intervals
from voltbid.market.bids import ENERGY


@dataclass(frozen=True, slots=True)
class Awards:
    """One market day's awards, with a value for each day-ahead interval."""

    day: date
    intervals: Intervals
    mw: Mapping[tuple[str, str], Floats] = field(default_factory=dict)
    """By resource and product. What is absent was not awarded."""
    prices: Mapping[str, Floats] = field(default_factory=dict)
    """By product, where clearing or an award file gave prices. NaN stands for the published one."""

    def __post_init__(self) -> None:
        for values in (*self.mw.values(), *self.prices.values()):
            values.flags.writeable = False

    def mw_of(self, resource: str, product: str = ENERGY) -> Floats:
        return self.mw.get((resource, product), np.zeros(self.intervals.size))

    def mw_at(self, instant: int, resource: str, product: str = ENERGY) -> float:
        awarded = self.mw.get((resource, product))
        return 0.0 if awarded is None else awarded.item(self.intervals.position_of(instant))

    def prices_of(self, product: str, published: Callable[[str, Intervals], Floats]) -> Floats:
        """The prices these awards settle at: their own, or else the ``published`` ones."""
        own = self.prices.get(product)
        if own is None:
            return published(product, self.intervals)
        unstated = np.isnan(own)
        return (
            np.where(unstated, published(product, self.intervals), own) if unstated.any() else own
        )


@dataclass(frozen=True, slots=True)
class OperatingPlan:
    """How the site expects to run a day, once its awards are known."""

    awards: Awards
    soc_mwh: Mapping[str, Floats]
    """By storage: the charge at the start of each interval, and at the day's end."""
