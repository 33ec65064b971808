"""The rules of the National Electricity Market, and the keys that a site may set."""

import re
from datetime import date, time
from typing import Any, Self

from pydantic import Field, field_validator

from voltbid import ENERGY, MarketRules, ReserveProduct

REGIONS = ("NSW1", "QLD1", "SA1", "TAS1", "VIC1")
BAND_COUNT = 10
FIVE_MINUTE_SETTLEMENT = date(2021, 10, 1)
ONE_SECOND_FCAS = date(2023, 10, 9)
PRICE_CAP = 23_200
# Each under the first day of the next financial year.
EARLIER_CAPS = {
    date(2021, 7, 1): 15_000,
    date(2022, 7, 1): 15_100,
    date(2023, 7, 1): 15_500,
    date(2024, 7, 1): 16_600,
    date(2025, 7, 1): 17_500,
    date(2026, 7, 1): 20_300,
}
DUID = re.compile(r"[A-Z0-9_#/-]{1,10}")

# Each contingency service hands over to the next, so its charge need only last until then.
_HOLD_MINUTES = {"1sec": 0.1, "6sec": 1, "60sec": 4, "5min": 5}
_CONTINGENCY = {"shares_power": True, "qualifying_share": 0.285, "price_taker_mw": 50}
_REGULATION = {"hold_hours": 0.25, "deployment": 0.1, "price_taker_mw": 20}
FCAS = tuple(
    {"name": way + speed, "direction": direction, **terms}
    for way, direction in (("raise", "up"), ("lower", "down"))
    for speed, terms in (
        *((name, _CONTINGENCY | {"hold_hours": m / 60}) for name, m in _HOLD_MINUTES.items()),
        ("reg", _REGULATION),
    )
)
SERVICES = tuple(str(product["name"]) for product in FCAS)


def is_regulation(service: str) -> bool:
    return service.lower().endswith("reg")


class NemRules(MarketRules):
    price_caps_before: dict[date, float] = Field(default_factory=dict)
    """Earlier caps, each under the first day without it. None counts above ``price_cap``."""
    five_minute_settlement_from: date = FIVE_MINUTE_SETTLEMENT
    """Before this day, energy is paid the mean price of each half hour."""
    hold_hours: dict[str, float] = Field(default_factory=dict)
    """By FCAS service, the MWh that each MW needs, in place of the default."""
    duids: dict[str, str] = Field(default_factory=dict)
    """By storage or plant, its dispatchable unit's identifier. By default, its name."""
    authorised_by: str = Field(default="Voltbid", min_length=1, max_length=20)
    """Who a submission says has authorised it."""
    ramp_mw_per_minute: int | None = Field(default=None, ge=1)
    """The ramp rate that is bid. By default, a unit's whole range. A simulation ignores it."""

    @field_validator("location")
    @classmethod
    def _is_a_region(cls, location: str | None) -> str | None:
        if location is not None and location.upper() not in REGIONS:
            raise ValueError(
                f"the NEM has no region {location!r}. Choose from: {', '.join(REGIONS)}."
            )
        return location and location.upper()

    @field_validator("duids")
    @classmethod
    def _are_duids(cls, duids: dict[str, str]) -> dict[str, str]:
        for duid in (each for each in duids.values() if not DUID.fullmatch(each)):
            raise ValueError(f"{duid!r} is no DUID. Give up to 10 capital letters and digits.")
        return duids

    @field_validator("hold_hours")
    @classmethod
    def _are_services(cls, hours: dict[str, float]) -> dict[str, float]:
        for name, each in hours.items():
            if name not in SERVICES or not 0 <= each <= 4:
                raise ValueError(
                    f"{name} = {each:g} is not allowed. Give 0 to 4 hours for any of: "
                    f"{', '.join(SERVICES)}."
                )
        return hours

    @field_validator("reserve_products")
    @classmethod
    def _are_fcas(cls, products: tuple[ReserveProduct, ...]) -> tuple[ReserveProduct, ...]:
        for name in (each.name for each in products if each.name not in SERVICES):
            raise ValueError(f"AEMO buys no {name!r}. Choose from: {', '.join(SERVICES)}.")
        return products

    def price_cap_on(self, day: date) -> float:
        later = [ended for ended in self.price_caps_before if day < ended]
        return min(self.price_caps_before[min(later)], self.price_cap) if later else self.price_cap

    def with_stages(self, sells_fcas: bool) -> Self:
        """Real time before and after five-minute settlement, with bands due at the daily gate."""
        services = [each.name for each in self.reserve_products] * sells_fcas
        gate: time = self.day_ahead_gate
        stage = {"products": [ENERGY, *services], "bands": {"gate": gate, "count": BAND_COUNT}}
        keys: dict[str, Any] = {name: getattr(self, name) for name in self.model_fields_set}
        keys["stages"] = [
            stage | {"settlement_minutes": 30},
            stage | {"first_day": self.five_minute_settlement_from},
        ]
        keys["reserve_products"] = [
            each.model_copy(update={"hold_hours": self.hold_hours.get(each.name, each.hold_hours)})
            for each in self.reserve_products
        ]
        return self.model_validate(keys)
