"""The ``[strategy]`` table."""

from typing import Literal

from pydantic import Field

from voltbid import Fraction, Settings
from voltbid_strategies.shared.charge_value.interface import SocPolicyOptions

TAIL_SHARE = 0.1
"""CVaR is the mean of this share of outcomes, the worst."""


class AuctionOptions(Settings):
    offer_steps: int = Field(default=3, ge=1, le=20)
    """The most steps of an offer in an auction for reserves alone."""
    restoring_share: float | None = Field(default=None, ge=0, le=1)
    """For each MW of a one-way reserve, the MW kept free the other way to restore the charge.

    By default, enough for trades to keep up a full call through a whole block.
    """
    retrade_cost: float = Field(default=1.0, ge=0)
    """The gain per MWh that a trade in an intraday auction must promise."""


class StackedOptions(SocPolicyOptions, AuctionOptions):
    model: Literal["markov", "learned", "blend"] = "blend"
    """The model that gives the value of charge in real time, as for ``soc-policy``."""
    risk: Fraction = 0.0
    """0 values a day-ahead sale that is not delivered by its mean cost, and 1 by its CVaR."""
    reserves: bool = True
    """Offer every reserve product that the site has prices for."""
    time_limit_s: float = Field(default=60, gt=0)
    """The most seconds that one day's plan may take."""

    @property
    def extra_loss_weight(self) -> float:
        """How much more than once a loss in the tail counts."""
        return self.risk * (1 / TAIL_SHARE - 1)
