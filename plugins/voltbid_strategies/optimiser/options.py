"""The ``[strategy]`` keys of the strategies that use the optimiser."""

from typing import Literal

from pydantic import Field

from voltbid import Fraction, Settings
from voltbid_forecasting.trading.real_time import ChainOptions

TAIL_SHARE = 0.1
"""CVaR is the mean of this share of outcomes, the worst."""


class ValueOptions(ChainOptions):
    model: Literal["independent", "markov", "learned", "blend"] = "blend"
    """The model that gives the value of charge."""
    errors: Literal["empirical", "normal", "forecast"] = "empirical"
    """The independent model's distribution of the real-time price."""
    firm: bool = False
    """Offer only what could be kept up for the whole period, even in a market that
    ``dispatches_within_charge``. In any other, offers are always firm.
    """


class AuctionOptions(Settings):
    reserves: bool = True
    """Offer every reserve product that the site has prices for."""
    risk: Fraction = 0.0
    """0 values a day-ahead sale that is not delivered by its mean cost, and 1 by its CVaR."""
    offer_steps: int = Field(default=3, ge=1, le=20)
    """The most steps of a reserve offer."""
    restoring_share: float | None = Field(default=None, ge=0, le=1)
    """For each MW of a one-way reserve, the MW kept free the other way to restore the charge.

    By default, enough for trades to keep up a full call through a whole block.
    """
    retrade_cost: float = Field(default=1.0, ge=0)
    """The gain per MWh that a trade in an intraday auction must promise."""
    time_limit_s: float = Field(default=60, gt=0)
    """The most seconds that one solve may take."""
