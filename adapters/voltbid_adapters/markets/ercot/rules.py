"""ERCOT's own rules and reserve products, and what each of its files calls those."""

from datetime import date
from typing import NamedTuple, Self

from pydantic import Field, model_validator

from voltbid import Fraction, MarketRules, ReserveProduct, Settings

CO_OPTIMISATION = date(2025, 12, 5)
UP, DOWN = "REGUP-RRS-ONNS", "Reg-Down"


class Spelling(NamedTuple):
    offer_type: str
    """The ``asType`` of its offer. Products of one type share an hour's blocks."""
    price_tag: str
    plan_tag: str
    award_types: tuple[str, ...]


# A battery gives responsive reserve as primary frequency response.
SPELLINGS = {
    "regulation_up": Spelling(UP, "REGUP", "regUp", ("Reg-Up",)),
    "regulation_down": Spelling(DOWN, "REGDN", "regDown", ("Reg-Down",)),
    "rrs": Spelling(UP, "RRSPF", "rrsPF", ("RRS", "RRSPF", "RRSFF", "RRSUF")),
    "ecrs": Spelling(UP, "ECRS", "ecrs", ("ECRS", "ECRSS", "ECRSM", "OFFEC")),
    "non_spin": Spelling(UP, "ONNS", "nonSpin", ("Non-Spin", "On-Non-Spin", "Off-Non-Spin")),
}

# The highest that the proxy offers' floor can be. ERCOT's demand curves may set it lower.
_PROXY_PRICE = 1999.99
_SLOWER = {
    "regulation_up": ("ecrs", "non_spin"),
    "rrs": ("ecrs", "non_spin"),
    "ecrs": ("non_spin",),
}

# A new battery's RRS is a fifth of its range (Protocols 3.18). The deployment shares and the price
# taker's MW are assumptions, not ERCOT's figures. Regulation is much the smallest market.
RESERVE_PRODUCTS = tuple(
    {
        "name": name,
        "direction": "up" if SPELLINGS[name].offer_type == UP else "down",
        "hold_hours": hold_hours,
        "hold_hours_before": {CO_OPTIMISATION: hold_hours_earlier},
        "deployment": deployment,
        "qualifying_share": 0.2 if name == "rrs" else 1.0,
        "price_taker_mw": 10 if name.startswith("regulation") else 50,
        "proxy_price": _PROXY_PRICE,
        "proxy_follows": _SLOWER.get(name, ()),
    }
    for name, hold_hours, hold_hours_earlier, deployment in (
        ("regulation_up", 0.5, 1, 0.15),
        ("regulation_down", 0.5, 1, 0.15),
        ("rrs", 0.5, 1, 0),
        ("ecrs", 1, 2, 0.01),
        ("non_spin", 4, 4, 0.01),
    )
)


class ErcotProduct(ReserveProduct):
    """A reserve that ERCOT offers for a storage that leaves it out."""

    proxy_price: float | None = Field(default=None, ge=0)
    """The least price at which ERCOT offers what a storage left unoffered."""
    proxy_follows: tuple[str, ...] = ()
    """The products whose own top prices also raise that of the proxy offer."""


class SetPointCharge(Settings):
    """What a storage pays for output that strays from its set point, over a settlement interval."""

    band_share: Fraction = 0.03
    """The band on each side, as a share of the set point. It is never less than ``band_mw``."""
    band_mw: float = Field(default=3.0, ge=0)
    """The least band on each side, in MW."""
    least_price: float = Field(default=20.0, ge=0)
    """A MWh above the band costs the price and one below it the negative, but at least this."""


class ErcotRules(MarketRules):
    reserve_products: tuple[ErcotProduct, ...] = ()
    """The reserves that ERCOT buys. A list that you give replaces its own."""
    proxy_curves: bool = True
    """On co-optimised days, whether a storage runs at full power when the price is beyond the
    real-time cap or floor.
    """
    set_point_charge: SetPointCharge | None = SetPointCharge()
    """On co-optimised days, what the settlement of a real day charges for straying from the set
    point.
    """

    def co_optimises(self, day: date) -> bool:
        """Whether the day falls under real-time co-optimisation."""
        return bool(self.real_time_on(day).reserves)

    @model_validator(mode="after")
    def _follow_real_products(self) -> Self:
        known = [product.name for product in self.reserve_products]
        for name in {n for each in self.reserve_products for n in each.proxy_follows} - {*known}:
            raise ValueError(f"proxy_follows: there is no product {name!r}. Choose from {known}.")
        return self
