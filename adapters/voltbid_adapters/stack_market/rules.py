"""The ``[market]`` table of a simulated market."""

from typing import Self

from pydantic import Field, model_validator

from voltbid import Fraction, MarketRules, Settings
from voltbid.data import DataSource

UP, DOWN = "up", "down"


class GeneratorOffer(Settings):
    mw: float = Field(ge=0, strict=True)
    """The quantity that is offered."""
    price: float = Field(strict=True)
    """The price that is asked: per MWh, or per MW and hour for a reserve."""


_NO_OFFER = GeneratorOffer(mw=0, price=0)


class Generator(Settings):
    """Another participant. Its four offers are separate, and the same in every interval."""

    name: str
    """The name of the participant."""
    energy: GeneratorOffer
    """Its day-ahead offer of energy. Its reserve is also deployed at this price."""
    up: GeneratorOffer = _NO_OFFER
    """Its offer of upward reserve."""
    down: GeneratorOffer = _NO_OFFER
    """Its offer of downward reserve."""
    real_time: GeneratorOffer = _NO_OFFER
    """Its offer of further output in real time."""


class StackRules(MarketRules):
    generators: tuple[Generator, ...] = Field(min_length=1)
    """The other participants, whose offers set the prices."""
    demand: DataSource
    """The demand in MW, which counts as known at the day-ahead gate."""
    demand_scale: float = Field(default=1.0, gt=0)
    """A factor on ``demand``."""
    wind_forecast: DataSource | None = None
    """The MW of wind that are offered day-ahead, known at the gate."""
    wind: DataSource | None = None
    """The MW of wind that blew. Real time balances its difference from the forecast."""
    wind_scale: float = Field(default=1.0, gt=0)
    """A factor on ``wind`` and ``wind_forecast``."""
    wind_price: float = 0.0
    """What wind offers at, and the real-time price at which it is spilt."""
    reserve_share_of_demand: Fraction = 0.03
    """The reserve that is required each way, as a share of the demand."""
    reserve_share_of_wind: Fraction = 0.05
    """The further reserve that is required each way, as a share of the wind forecast."""
    up_requirement: DataSource | None = None
    """The MW of upward reserve that are required, instead of those shares."""
    down_requirement: DataSource | None = None
    """The MW of downward reserve that are required, instead of those shares."""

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
