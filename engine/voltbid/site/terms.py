"""The terms on which a site trades: ``[[fee]]``, ``[reserves]``, ``[limits]`` and ``[impact]``."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_validator

from voltbid.arrays import Floats
from voltbid.settings import Settings
from voltbid.site.data_source import DataSource
from voltbid.site.fields import ClockTime, Fraction, Name, NonNegative, Number, Positive, unquoted
from voltbid.site.storage import Storage

STRESS_LOSS_PER_MW = 1000.0
# JSON has no infinity, so stored settings spell it as the site file does.
_Ceiling = Annotated[
    float,
    Field(strict=True, ge=0, allow_inf_nan=True),
    BeforeValidator(lambda value: math.inf if value == "inf" else unquoted(value)),
    PlainSerializer(lambda value: "inf" if value == math.inf else value, when_used="json"),
]
# The merit order's end segments run on this far, which is beyond any trade or price.
_FAR_MW = 1e7


class Fee(Settings):
    """Money per MWh: one figure, one for each time of day, or a series."""

    name: Name
    """The name of the fee. Its cash flow in the ledger is ``fee NAME``."""
    direction: Literal["import", "export", "both"]
    """The flow at the meter on which it is charged."""
    per_mwh: NonNegative | None = None
    """One rate for all times."""
    by_time: dict[ClockTime, NonNegative] | None = Field(default=None, min_length=1)
    """Or, each rate under the local time from which it applies. The last runs on past midnight."""
    series: DataSource | None = None
    """Or, a data entry of rates. It counts as known from the beginning, as a tariff is."""

    @model_validator(mode="after")
    def _take_one_form(self) -> Self:
        if [self.per_mwh, self.by_time, self.series].count(None) != 2:
            raise ValueError("give exactly one of per_mwh, by_time and series.")
        return self


class ReserveTerms(Settings):
    """What the site may sell as reserves, and how a simulation treats its awards."""

    deployment: dict[str, Fraction] = Field(default_factory=dict)
    """By product, the share of an award that is called. It overrides the market's own figure."""
    penalty: NonNegative = 1.0
    """Reserve that was not held is paid back, plus this multiple of its price."""
    max_mw: dict[str, NonNegative] = Field(default_factory=dict)
    """By product, the most that the whole site is qualified or willing to sell.

    Its storages share this in proportion to their power. By default, the market derives it from
    what each can hold, up to what a price taker can sell.
    """


class Limits(Settings):
    """What the owner allows.

    Each limit applies to every storage, ``min_sell_price`` to every plant too, and the stress loss
    to the whole site.
    """

    max_charge_mw: Positive | None = None
    """No storage bids to charge with more power than this."""
    max_discharge_mw: Positive | None = None
    """No storage bids to discharge with more power than this."""
    min_sell_price: Number | None = None
    """No energy is offered below this price."""
    max_buy_price: Number | None = None
    """No energy is bid for above this price."""
    max_daily_cycles: Positive | None = None
    """Energy that bids may draw in a market day, in multiples of the usable energy."""

    max_stress_loss: _Ceiling | None = None
    """The most that the site may lose while a spike in real-time prices lasts, or ``inf``.

    By default it is 1,000 for each MW of the storages and plants.
    """
    stress_price: Positive = 5000.0
    """The real-time price in that spike, per MWh."""
    stress_hours: Annotated[Positive, Field(le=24)] = 4.0
    """How long that spike lasts."""

    @model_validator(mode="after")
    def _let_it_sell_in_a_spike(self) -> Self:
        if self.max_stress_loss != math.inf and self.price_range[0] >= self.stress_price:
            raise ValueError("min_sell_price forbids selling at stress_price. Lower it.")
        return self

    @property
    def price_range(self) -> tuple[float, float]:
        """The price above which a storage may sell, and the one below which it may buy."""
        return (
            -math.inf if self.min_sell_price is None else self.min_sell_price,
            math.inf if self.max_buy_price is None else self.max_buy_price,
        )

    @property
    def cover_price(self) -> float:
        """The most that is paid for charge that covers a sale. Any more is itself a spike."""
        return self.stress_price / 10

    def derate(self, storage: Storage) -> Storage:
        """The storage as strategies see it, so that they plan within the limits."""
        tighter = {
            key: limit
            for key, limit, own in (
                ("charge_power_mw", self.max_charge_mw, storage.max_charge_mw),
                ("discharge_power_mw", self.max_discharge_mw, storage.max_discharge_mw),
                ("max_daily_cycles", self.max_daily_cycles, storage.max_daily_cycles),
            )
            if limit is not None and (own is None or limit < own)
        }
        return storage.replace(**tighter) if tighter else storage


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
