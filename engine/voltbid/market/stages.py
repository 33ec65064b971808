"""Stages: the auctions that sell energy or reserves ahead, and real time, which dispatches."""

import math
from collections.abc import Mapping
from datetime import date, time
from itertools import pairwise
from typing import Literal, Self, TypeVar

from pydantic import Field, model_validator

from voltbid.settings import Settings
from voltbid.site.fields import ClockTime, IntervalMinutes, Number

ENERGY = "energy"
"""The name of the product that is energy, as opposed to a reserve."""
LINKED = "linked:"
"""Before a reserve's name, it marks an offer that shares its MW with other such offers."""
DAY_AHEAD, REAL_TIME = "day-ahead", "real-time"
BANDS = "bands"
"""The stage of the daily gate that fixes real time's price bands."""
PLAN = "plan"
"""Stands for a stage where a day's plan is delivered, with its standing offers."""

# An auction's name is also a folder's, beside these.
_TAKEN_NAMES = (REAL_TIME, BANDS, PLAN, "awards", "meter")
_DAY_MINUTES = 24 * 60
ValueT = TypeVar("ValueT")


class Stage(Settings):
    """One chance to trade a day. A market is a list of these, which the engine runs in turn."""

    name: str = Field(pattern=r"^[a-z][a-z0-9-]*$")
    """The name of the stage, which is also the ``stage`` of its gates."""
    products: tuple[str, ...] = Field(default=(ENERGY,), min_length=1)
    """``energy``, or any of the market's reserve products."""
    price_floor: Number | None = None
    """The lowest price that an energy bid may have. By default, the market's."""
    price_cap: Number | None = None
    """The highest price that a bid may have. By default, the market's."""
    mw_decimals: int | None = Field(default=None, ge=0, le=6)
    """The decimals of the MW in a bid. By default, the market's."""

    @property
    def reserves(self) -> tuple[str, ...]:
        """Those of its products that are not energy."""
        return tuple(product for product in self.products if product != ENERGY)


class Auction(Stage):
    """A stage with one gate a day. Its awards are paid its prices, and settle against real time."""

    gate: ClockTime
    """When bids are due, on the market's clock."""
    results: ClockTime
    """When its prices and awards are published, later on the same day."""
    days_before: Literal[0, 1] = 1
    """1 if it is held on the day before delivery, and 0 if on the day itself."""
    minutes: IntervalMinutes | None = None
    """The length of its intervals, in minutes. By default, the market's ``day_ahead_minutes``."""
    minutes_before: dict[date, IntervalMinutes] = Field(default_factory=dict)
    """Earlier, longer contracts, each under the first delivery day without them."""
    blocks: tuple[ClockTime, ...] = ()
    """The local time at which each block starts. Without blocks, each interval is sold alone."""
    delivery_from: ClockTime | None = None
    """The local time from which it sells the day. By default, from the day's start."""
    pricing: Literal["as-cleared", "as-bid"] = "as-cleared"
    """Whether a winning offer is paid the clearing price or its own."""

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.name in _TAKEN_NAMES:
            raise ValueError(f"the name {self.name!r} is taken. Choose another.")
        if self.results <= self.gate:
            raise ValueError("results must be later in the day than gate.")
        return self

    def price_series(self, product: str) -> str:
        """The name of the series in ``History`` that holds this auction's price for a product."""
        if product != ENERGY:
            return f"reserve:{product}"
        return "day_ahead" if self.name == DAY_AHEAD else f"intraday:{self.name}"

    def contract_minutes(self, day: date, usual_minutes: int) -> int:
        """The length of its contracts for a delivery day, in a market with these intervals."""
        return math.lcm(value_on(day, self.minutes_before, 1), self.minutes or usual_minutes)

    def check_times(
        self, day_starts: time, usual_minutes: int, real_time_minutes: int, lead_minutes: int
    ) -> None:
        """Raise ``ValueError`` unless it suits a market with these, and a real-time gate's lead."""
        minutes, opening = self.minutes or usual_minutes, self.delivery_from or day_starts
        first, *edges = (minutes_into_day(each, day_starts) for each in (opening, *self.blocks))
        if edges and (edges[0] != first or any(a >= b for a, b in pairwise(edges))):
            raise ValueError(
                f"auctions: list the starts of the blocks of {self.name} in order, from "
                "delivery_from on."
            )
        if minutes % real_time_minutes:
            raise ValueError(
                f"auctions: the minutes of {self.name} must be a multiple of real_time_minutes "
                f"({real_time_minutes})."
            )
        if any(edge % minutes for edge in (first, *edges)):
            raise ValueError(
                f"auctions: the blocks and delivery_from of {self.name} must fall on its "
                f"{minutes}-minute intervals. Correct them, or set its minutes."
            )
        delivery = self.days_before * _DAY_MINUTES + offset_minutes(day_starts) + first
        if delivery - minutes_into_day(self.results, time()) < lead_minutes:
            raise ValueError(
                f"the results of {self.name} come after the first real-time gate that they affect. "
                "Move them earlier, or lower real_time_gate_minutes, or move delivery_from later."
            )


class Interim(Stage):
    """An earlier real-time settlement, which clears the storages' real-time curves at its prices.

    What it awards is paid its price, and the next stage settles the difference.
    """

    minutes: IntervalMinutes
    """The length of its intervals, in minutes."""
    dispatches: bool = False
    """Whether a storage then delivers the award, so that the last price is only for imbalance."""

    @property
    def price_series(self) -> str:
        """The name of the series in ``History`` that holds its prices."""
        return f"intraday:{self.name}"


class BandRules(Settings):
    """A bid format: prices are fixed once a day, and later bids only move MW between them."""

    gate: ClockTime
    """When the prices are due, on the day before delivery."""
    count: int = Field(default=10, ge=3, le=100)
    """How many prices there are to buy, and how many to sell each product."""


class RealTime(Stage):
    """The last stage, whose gates recur through the day and whose awards are physical.

    If it sells reserves too, it awards them afresh with energy in each dispatch run.
    """

    name: Literal["real-time"] = "real-time"
    """It is always ``real-time``."""
    first_day: date = date.min
    """The first delivery day on which it holds, in place of any earlier real-time stage."""
    dispatch_minutes: IntervalMinutes | None = None
    """The minutes between dispatch runs, where the prices are that fine. By default, one run for
    each real-time interval.
    """
    settlement_minutes: IntervalMinutes | None = None
    """Energy is paid the mean price over this many minutes. By default, each run's own price."""
    bands: BandRules | None = None
    """The price bands that its bids must use. By default, a curve may have any prices."""
    standing_offers: bool = False
    """Whether an offer lives until another replaces it, so that a plan is sent as offers."""


def value_on(day: date, earlier: Mapping[date, ValueT], current: ValueT) -> ValueT:
    """A rule's value on ``day``. ``earlier`` has each former one under the first day without it."""
    later_changes = earlier and [ended for ended in earlier if day < ended]
    return earlier[min(later_changes)] if later_changes else current


def minutes_into_day(moment: time, day_starts: time) -> int:
    """On the clock's face."""
    minutes = (moment.hour - day_starts.hour) * 60 + moment.minute - day_starts.minute
    return minutes % _DAY_MINUTES


def offset_minutes(day_starts: time) -> int:
    """From the midnight that begins a market day's date. A start after noon is on the eve."""
    return minutes_into_day(day_starts, time()) - _DAY_MINUTES * (day_starts.hour >= 12)
