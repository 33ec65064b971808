"""The ``[limits]`` table: what the owner allows, whatever the strategy would like."""

import math
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from voltbid.settings import Settings
from voltbid.site.fields import Number, Positive, unquoted
from voltbid.site.storage import Storage

STRESS_LOSS_PER_MW = 1000.0
# JSON has no infinity, so stored settings spell it as the site file does.
_Ceiling = Annotated[
    float,
    Field(strict=True, ge=0, allow_inf_nan=True),
    BeforeValidator(lambda value: math.inf if value == "inf" else unquoted(value)),
    PlainSerializer(lambda value: "inf" if value == math.inf else value, when_used="json"),
]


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
