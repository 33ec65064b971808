"""The ``[market]`` table of a simulated market."""

from typing import Self

from pydantic import Field, model_validator

from voltbid import Fraction, MarketRules, Settings
from voltbid.data import DataSource

UP, DOWN = "up", "down"


class GeneratorOffer(Settings):
    mw: float = Field(ge=0, strict=True)
    price: float = Field(strict=True)


_NO_OFFER = GeneratorOffer(mw=0, price=0)


class Generator(Settings):
    """Another participant. Its four offers are separate, and the same in every interval."""

    name: str
    energy: GeneratorOffer
    """Day-ahead. Its reserve is also deployed at this price."""
    up: GeneratorOffer = _NO_OFFER
    down: GeneratorOffer = _NO_OFFER
    real_time: GeneratorOffer = _NO_OFFER
    """Further output in real time."""


class StackRules(MarketRules):
    generators: tuple[Generator, ...] = Field(min_length=1)
    demand: DataSource
    """MW, known at the day-ahead gate."""
    demand_scale: float = Field(default=1.0, gt=0)
    wind_forecast: DataSource | None = None
    """MW offered day-ahead, known at the gate."""
    wind: DataSource | None = None
    """MW that blew. Real time balances its difference from the forecast."""
    wind_scale: float = Field(default=1.0, gt=0)
    """Multiplies both."""
    wind_price: float = 0.0
    """What wind offers at, and the real-time price at which it is spilt."""
    reserve_share_of_demand: Fraction = 0.03
    reserve_share_of_wind: Fraction = 0.05
    """Of the forecast. With the share of demand, it gives the reserve required each way."""
    up_requirement: DataSource | None = None
    """MW, instead of those shares."""
    down_requirement: DataSource | None = None

    @property
    def balancing_cap(self) -> float:
        return self.price_cap if self.real_time_price_cap is None else self.real_time_price_cap

    @model_validator(mode="after")
    def _describe_one_market(self) -> Self:
        if (self.wind is None) != (self.wind_forecast is None):
            raise ValueError("give both wind and wind_forecast, or neither. They may be one file.")
        products = sorted((product.name, product.direction) for product in self.reserve_products)
        if products != [(DOWN, DOWN), (UP, UP)]:
            raise ValueError("reserve_products must be two: one named up and one named down.")
        if not self.real_time_curves or self.imbalance != "single":
            raise ValueError(
                "this market clears real-time curves at one price. "
                "Remove real_time_curves and imbalance."
            )
        return self

    @model_validator(mode="after")
    def _leave_room_to_compete(self) -> Self:
        """The site loses every tie, so it must be able to bid on both sides of each offer."""
        cap = min(self.price_cap, self.balancing_cap)
        prices = [("wind_price", self.wind_price, self.price_floor)]
        for each in self.generators:
            prices.append((f"{each.name}'s energy price", each.energy.price, self.price_floor))
            for kind, floor in (("real_time", self.price_floor), (UP, 0.0), (DOWN, 0.0)):
                if (offer := getattr(each, kind)).mw:
                    prices.append((f"{each.name}'s {kind} price", offer.price, floor))
        for label, price, floor in prices:
            if not floor < price < cap:
                raise ValueError(
                    f"{label} is {price:g}, but must be above {floor:g} and below {cap:g}. "
                    "Change it, or price_floor or price_cap."
                )
        return self
