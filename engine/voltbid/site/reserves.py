"""The ``[reserves]`` table: how the simulator treats reserve awards."""

from pydantic import Field

from voltbid.settings import Settings
from voltbid.site.fields import Fraction, NonNegative


class ReserveTerms(Settings):
    deployment: dict[str, Fraction] = Field(default_factory=dict)
    """Share of an award that is called, by product. Overrides the market's own figure."""
    penalty: NonNegative = 1.0
    """Reserve that was not held is paid back, plus this multiple of its price."""
