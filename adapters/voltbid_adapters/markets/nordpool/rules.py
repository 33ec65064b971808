"""Nord Pool's further ``[market]`` keys."""

from datetime import date
from typing import Literal, Self

from pydantic import Field, model_validator

from voltbid import ENERGY, MarketRules, SitePath

DAY_AHEAD = "day-ahead"
_FLOOR_BEFORE = {date(2026, 5, 29): -500.0}


class NordPoolRules(MarketRules):
    day_ahead_minutes: Literal[15, 30, 60] = 15
    """The length of the contracts to bid for, in minutes."""
    curve_points: int = Field(default=200, ge=7)
    """The most points that a curve may have."""
    price_floor: float = Field(default=-600.0, strict=True)
    """The lowest price that a bid may have, per MWh."""
    price_floor_before: dict[date, float] | None = None
    """Earlier floors, each under the first day without it. Nord Pool's, unless the floor is set."""
    auction_listing: SitePath | None = None
    """The exchange's list of auctions and their contracts: a JSON file, or a folder of them."""
    auction: str | None = None
    """Part of the auction's id or name, where the listing has several for a day."""
    intraday_names: dict[str, str] = Field(default_factory=dict)
    """By further auction, part of its id or name at the exchange. By default, its own name."""
    area_code: str | None = None
    """The bidding area as Nord Pool names it. Defaults to ``location``."""
    portfolio: str | dict[str, str] | None = None
    """The portfolio that trades, or one for each resource by name."""

    @model_validator(mode="after")
    def _keep_floors_below_cap(self) -> Self:
        if any(floor >= self.price_cap for floor in (self.price_floor_before or {}).values()):
            raise ValueError("each of price_floor_before must be below price_cap.")
        return self

    @model_validator(mode="after")
    def _name_real_auctions(self) -> Self:
        known = [auction.name for auction in self.auctions if ENERGY in auction.products]
        for name, label in self.intraday_names.items():
            if name not in known or not _letters(label):
                raise ValueError(f"intraday_names: give a name for any of {known}, not {name!r}.")
        return self

    @property
    def area(self) -> str | None:
        return self.area_code or self.location

    def stage_named(self, label: str) -> str:
        """The auction that an id or a name of the exchange's stands for."""
        for auction in self.auctions:
            wanted = _letters(self.intraday_names.get(auction.name, auction.name))
            if ENERGY in auction.products and wanted in _letters(label):
                return auction.name
        return DAY_AHEAD

    def price_floor_on(self, day: date) -> float:
        earlier = self.price_floor_before
        if earlier is None:
            earlier = {} if "price_floor" in self.model_fields_set else _FLOOR_BEFORE
        later_changes = [ended for ended in earlier if day < ended]
        return earlier[min(later_changes)] if later_changes else self.price_floor


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, text.casefold()))
