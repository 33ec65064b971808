"""The ``[impact]`` table: how the site's own trades move the price."""

from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from voltbid.arrays import Floats
from voltbid.settings import Settings
from voltbid.site.fields import Number

# The merit order's end segments run on this far, which is beyond any trade or price.
_FAR_MW = 1e7


def _against_the_trader(value: float) -> float:
    if value < 0:
        raise ValueError(
            "an impact cannot be negative. It is how far the price falls as the site sells, "
            f"so write {-value:g}."
        )
    return value


def _rising(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if len(points) < 2 or any(b[0] <= a[0] or b[1] <= a[1] for a, b in pairwise(points)):
        raise ValueError(
            "give two or more [MW, price] points, each higher in both than the one before. "
            "A falling price would be a negative impact."
        )
    return points


_Strength = Annotated[Number, AfterValidator(_against_the_trader)]


class Impact(Settings):
    """Each market's price moves against the net MW that the site trades in it, at the meter."""

    proportional: _Strength | None = None
    """The price falls by this share of its size for each MW sold (Liu 2022, eq. 3.1)."""
    slope: _Strength | None = None
    """Or, the price per MWh falls by this much for each MW sold (Gu 2024, II-D)."""
    merit_order: Annotated[tuple[tuple[Number, Number], ...], AfterValidator(_rising)] | None = None
    """Or, ``[MW, price]`` points of the others' supply, extended at both ends.

    The published price finds an interval's place on it, and the site's sales move down from there
    (Gu 2024, V-A).
    """
    markets: tuple[Literal["day-ahead", "real-time"], ...] = Field(
        default=("day-ahead", "real-time"), min_length=1
    )
    """The markets whose prices move."""

    @model_validator(mode="after")
    def _take_one_form(self) -> Self:
        if [self.proportional, self.slope, self.merit_order].count(None) != 2:
            raise ValueError("give exactly one of proportional, slope and merit_order.")
        return self

    def within(self, market: str) -> Self | None:
        """This impact, if it moves that market's price."""
        return self if market in self.markets and 0 not in (self.proportional, self.slope) else None

    def price(self, published: Any, sold_mw: Any) -> Any:
        """The price after selling ``sold_mw``. Either may be a number or an array."""
        if self.merit_order is None:
            return published - self._linear_slope(published) * sold_mw
        mw, prices = self._supply
        return np.interp(np.interp(published, prices, mw) - sold_mw, mw, prices)

    def pieces(self, published: Floats) -> tuple[Floats, Floats, Floats]:
        """The residual demand curve as lines, along a new last axis.

        They are each line's price at 0 MW, its fall per MW, and the MW sold where two lines meet.
        """
        published = published[..., None]
        if self.merit_order is None:
            slopes = np.broadcast_to(self._linear_slope(published), published.shape)
            return published, slopes, published[..., :0]
        mw, prices = self._supply
        slopes, place_mw = np.diff(prices) / np.diff(mw), np.interp(published, prices, mw)
        intercepts = prices[1:] + slopes * (place_mw - mw[1:])
        return intercepts, np.broadcast_to(slopes, intercepts.shape), place_mw - mw[1:-1]

    def _linear_slope(self, published: Any) -> Any:
        # The size of the price, so that selling lowers a negative price too.
        return self.slope or (self.proportional or 0.0) * abs(published)

    @cached_property
    def _supply(self) -> tuple[Floats, Floats]:
        points = np.array(self.merit_order, dtype=np.float64)
        for end, inner in ((0, 1), (-1, -2)):
            step = points[end] - points[inner]
            points[end] += step * _FAR_MW / abs(step[0])
        return points[:, 0], points[:, 1]
