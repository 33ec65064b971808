"""What the auctions awarded."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from datetime import date
from typing import NamedTuple, Self

import numpy as np

from voltbid.arrays import Floats
from voltbid.intervals import Intervals
from voltbid.market.stages import DAY_AHEAD, ENERGY


class Award(NamedTuple):
    """What one auction awarded for one period. Positive MW is sold."""

    auction: str
    """The name of the auction."""
    resource: str
    """The name of the storage, plant or load."""
    product: str
    """``energy``, or the name of a reserve product."""
    start: int
    """When the period starts, in UTC seconds."""
    end: int
    """When it ends, in UTC seconds."""
    mw: float
    """The MW that were sold. A purchase is negative."""
    price: float | None = None
    """Per MWh, or per MW and hour. None stands for the auction's published price."""


@dataclass(frozen=True, slots=True)
class Awards:
    """One market day's position: the sum of its awards, with a value for each of ``intervals``.

    Build it with ``of``, from a list of ``Award``.
    """

    day: date
    """The local market day of delivery."""
    intervals: Intervals
    """The intervals of that day."""
    _: KW_ONLY
    mw: Mapping[tuple[str, str], Floats] = field(default_factory=dict)
    """The MW by resource and product. What is absent was not awarded."""
    prices: Mapping[str, Floats] = field(default_factory=dict)
    """By product, where day-ahead clearing or a file gave prices. NaN means the published one."""
    entries: tuple[Award, ...] = field(default=(), repr=False)
    """The awards that ``mw`` adds up, in the order in which they were made."""

    @classmethod
    def of(cls, day: date, intervals: Intervals, entries: Iterable[Award]) -> Self:
        """The sum of ``entries``. An interval longer than an award gets its mean."""
        entries = tuple(entries)
        fine = intervals.with_step(math.gcd(intervals.step_s, *(e.end - e.start for e in entries)))
        mw: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(fine.size))
        prices: dict[str, Floats] = defaultdict(lambda: np.full(intervals.size, np.nan))
        for each in entries:
            mw[each.resource, each.product][fine.span(each.start, each.end)] += each.mw
            if each.auction == DAY_AHEAD and each.price is not None:
                prices[each.product][intervals.span(each.start, each.end)] = each.price
        means = {key: values.reshape(intervals.size, -1).mean(axis=1) for key, values in mw.items()}
        for values in (*means.values(), *prices.values()):
            values.flags.writeable = False
        return cls(day, intervals, mw=means, prices=dict(prices), entries=entries)

    def with_step(self, step_s: int) -> Self:
        """The same awards, on intervals of ``step_s`` seconds."""
        if step_s == self.intervals.step_s:
            return self
        return self.of(self.day, self.intervals.with_step(step_s), self.entries)

    def mw_of(self, resource: str, product: str = ENERGY) -> Floats:
        """The MW of ``product`` that ``resource`` holds in each interval.

        A purchase is negative.
        """
        return self.mw.get((resource, product), np.zeros(self.intervals.size))

    def mw_at(self, instant: int, resource: str, product: str = ENERGY) -> float:
        """The MW of ``product`` that ``resource`` holds at ``instant``, in UTC seconds."""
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
