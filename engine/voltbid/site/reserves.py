"""The ``[reserves]`` table: what the site may sell, and how the simulator treats awards."""

from pydantic import Field

from voltbid.settings import Settings
from voltbid.site.fields import Fraction, NonNegative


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
