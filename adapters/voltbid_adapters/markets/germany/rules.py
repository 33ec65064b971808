"""Germany's auctions and products, and its further ``[market]`` keys."""

from datetime import date, time
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from voltbid import Auction, ReserveProduct
from voltbid_adapters.markets.nordpool.rules import NordPoolRules

FCR, AFRR_UP, AFRR_DOWN = "fcr", "afrr_up", "afrr_down"
QUARTER_HOURS_FROM = date(2025, 10, 1)
BLOCK_HOURS = 4
BLOCKS = tuple(time(hour) for hour in range(0, 24, BLOCK_HOURS))

_Amount = Annotated[float, Field(ge=0, strict=True)]
_Margin = Annotated[float, Field(ge=1, le=10, strict=True)]
_EnergyPrice = Annotated[float, Field(ge=-15_000, le=15_000, strict=True)]
_CAPACITY: dict[str, Any] = {"minutes": 60, "blocks": BLOCKS, "mw_decimals": 0, "price_cap": 9999}
_INTRADAY: dict[str, Any] = {"minutes": 15, "price_floor": -9999, "price_cap": 9999}
# Each step of an offer is a bid of its own, so the platform sets no limit on them.
_POINTS = 200

AUCTIONS = (
    {"name": "fcr", "gate": "08:00", "results": "08:30", "products": [FCR]} | _CAPACITY,
    {"name": "afrr", "gate": "09:00", "results": "09:30", "products": [AFRR_UP, AFRR_DOWN]}
    | _CAPACITY
    | {"pricing": "as-bid"},
    {"name": "ida1", "gate": "15:00", "results": "15:20"} | _INTRADAY,
    {"name": "ida2", "gate": "22:00", "results": "22:20"} | _INTRADAY,
    {"name": "ida3", "gate": "10:00", "results": "10:20", "days_before": 0}
    | _INTRADAY
    | {"delivery_from": "12:00"},
)
# A price taker sells a twentieth of what Germany tenders: about 600 MW of FCR and 2,000 of aFRR.
PRODUCTS = (
    {"name": FCR, "direction": "both", "hold_hours": 0.25, "power_per_mw": 1.25}
    | {"deployment": 0.04, "curve_points": _POINTS, "price_taker_mw": 30},
    *(
        {"name": name, "direction": direction, "hold_hours": 1}
        | {"deployment": 0.05, "curve_points": _POINTS, "price_taker_mw": 100}
        for name, direction in ((AFRR_UP, "up"), (AFRR_DOWN, "down"))
    ),
)


class GermanRules(NordPoolRules):
    """The keys that default to None change one figure of ``AUCTIONS`` or ``PRODUCTS``."""

    fcr_hold_hours: _Amount | None = None
    """The MWh kept each way for each MW of FCR. The default of 0.25 is unconfirmed."""
    fcr_power_per_mw: _Margin | None = None
    """The MW kept free each way for each MW of FCR. The default of 1.25 is unconfirmed."""
    fcr_usable_mwh_per_mw: _Amount = 0.917
    """The usable MWh that prequalification asks for each MW of FCR. It is unconfirmed."""
    fcr_results: time | None = None
    """The local time at which FCR results are known. The default of 08:30 is unconfirmed."""
    afrr_hold_hours: _Amount | None = None
    """The MWh kept for each MW of aFRR. The default of 1 is unconfirmed."""
    afrr_power_per_mw: _Margin | None = None
    """The MW kept free for each MW of aFRR. The default of 1 is unconfirmed."""
    afrr_restoring_share: float | None = Field(default=None, ge=0, le=1)
    """The MW kept free the other way for each MW of aFRR. The default suits ``afrr_hold_hours``."""
    afrr_results: time | None = None
    """The local time at which aFRR results are known. The default of 09:30 is unconfirmed."""
    afrr_up_energy_price: _EnergyPrice = 300.0
    """The aFRR energy bids ask this many euros for each MWh delivered."""
    afrr_down_energy_price: _EnergyPrice = 50.0
    """The aFRR energy bids ask this many euros for each MWh taken. Below zero, they pay."""
    connecting_zone: str | None = Field(default=None, pattern=r"^[-A-Z0-9]{16}$")
    """The EIC of the control area in which the site is connected."""

    @model_validator(mode="after")
    def _apply_short_keys(self) -> Self:
        products = [
            ReserveProduct(**self._changed(each, "hold_hours", "power_per_mw", "restoring_share"))
            for each in self.reserve_products
        ]
        auctions = [self._changed(each, "results") for each in self.auctions]
        for each in auctions:
            if each["results"].tzinfo or each["results"] <= each["gate"]:
                raise ValueError(f"{each['name']}_results must be a local time after its gate.")
        object.__setattr__(self, "reserve_products", tuple(products))
        object.__setattr__(self, "auctions", tuple(Auction(**each) for each in auctions))
        return self

    def with_restoring_shares(self, stated: float | None) -> Self:
        """These rules, with a share on every product, so that any strategy's bids must leave it."""
        products = tuple(
            each.model_copy(
                update={
                    "restoring_share": self.restoring_share_of(each) if stated is None else stated
                }
            )
            for each in self.reserve_products
        )
        return self.model_copy(update={"reserve_products": products})

    def _changed(self, table: Auction | ReserveProduct, *keys: str) -> dict[str, Any]:
        given = {key: getattr(self, f"{table.name.partition('_')[0]}_{key}", None) for key in keys}
        return dict(table) | {key: value for key, value in given.items() if value is not None}
