"""The ``[strategy]`` table."""

from typing import Literal

from pydantic import Field

from voltbid import Fraction
from voltbid_strategies.shared.charge_value.options import SocPolicyOptions
from voltbid_strategies.stacked.auctions.options import AuctionOptions

TAIL_SHARE = 0.1
"""CVaR is the mean of this share of outcomes, the worst."""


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
