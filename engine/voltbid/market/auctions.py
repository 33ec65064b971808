"""Auctions: the stages that sell energy or reserves ahead of real time."""

from datetime import time
from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, model_validator

from voltbid.settings import Settings
from voltbid.site.fields import ClockTime, IntervalMinutes, Number

ENERGY = "energy"
"""The name of the product that is energy, as opposed to a reserve."""
LINKED = "linked:"
"""Before a reserve's name, it marks an offer that shares its MW with other such offers."""
DAY_AHEAD, REAL_TIME = "day-ahead", "real-time"

# An auction's name is also a folder's, beside these.
_TAKEN_NAMES = (DAY_AHEAD, REAL_TIME, "plan", "awards", "meter")


class Auction(Settings):
    """One daily auction. A market declares it under ``auctions``, and the engine runs it."""

    name: str = Field(pattern=r"^[a-z][a-z0-9-]*$")
    """The name of the auction, which is also the ``stage`` of its gates."""
    gate: ClockTime
    """When bids are due, on the market's clock."""
    results: ClockTime
    """When its prices and awards are published, later on the same day."""
    days_before: Literal[0, 1] = 1
    """1 if it is held on the day before delivery, and 0 if on the day itself."""
    products: tuple[str, ...] = Field(default=(ENERGY,), min_length=1)
    """``energy``, or any of the market's reserve products."""
    minutes: IntervalMinutes | None = None
    """The length of its intervals, in minutes. By default, that of the day-ahead auction's."""
    blocks: tuple[ClockTime, ...] = ()
    """The local time at which each block starts. Without blocks, each interval is sold alone."""
    delivery_from: ClockTime = time(0)
    """The local time from which it sells the day."""
    pricing: Literal["as-cleared", "as-bid"] = "as-cleared"
    """Whether a winning offer is paid the clearing price or its own."""
    price_floor: Number | None = None
    """The lowest price that an energy bid may have. By default, the market's."""
    price_cap: Number | None = None
    """The highest price that an energy bid may have. By default, the market's."""
    mw_decimals: int | None = Field(default=None, ge=0, le=6)
    """The decimals of the MW in a bid. By default, the market's."""

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.name in _TAKEN_NAMES:
            raise ValueError(f"the name {self.name!r} is taken. Choose another.")
        if self.results <= self.gate:
            raise ValueError("results must be later in the day than gate.")
        if self.blocks and (
            self.blocks[0] != self.delivery_from or any(a >= b for a, b in pairwise(self.blocks))
        ):
            raise ValueError("list the starts of the blocks in order, from delivery_from on.")
        return self

    @property
    def minutes_to_spare(self) -> int:
        """The minutes between the results and the start of delivery."""
        return self.days_before * 24 * 60 + _minute(self.delivery_from) - _minute(self.results)

    def price_series(self, product: str) -> str:
        """The name of the series in ``History`` that holds this auction's price for a product."""
        if product != ENERGY:
            return f"reserve:{product}"
        return "day_ahead" if self.name == DAY_AHEAD else f"intraday:{self.name}"

    def check_times(self, day_ahead_minutes: int, real_time_minutes: int) -> None:
        """Raise ``ValueError`` unless its intervals and blocks suit a market with these."""
        minutes = self.minutes or day_ahead_minutes
        if minutes % real_time_minutes:
            raise ValueError(
                f"auctions: the minutes of {self.name} must be a multiple of real_time_minutes "
                f"({real_time_minutes})."
            )
        if any(_minute(edge) % minutes for edge in (self.delivery_from, *self.blocks)):
            raise ValueError(
                f"auctions: the blocks and delivery_from of {self.name} must fall on its "
                f"{minutes}-minute intervals. Correct them, or set its minutes."
            )


def _minute(moment: time) -> int:
    return moment.hour * 60 + moment.minute
