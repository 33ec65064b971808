"""The ``[strategy]`` keys that apply only in a market with several auctions."""

from pydantic import Field

from voltbid import Settings


class AuctionOptions(Settings):
    offer_steps: int = Field(default=3, ge=1, le=20)
    """The most steps of an offer in an auction for reserves alone."""
    restoring_share: float | None = Field(default=None, ge=0, le=1)
    """For each MW of a one-way reserve, the MW kept free the other way to restore the charge.

    By default, enough for trades to keep up a full call through a whole block.
    """
    retrade_cost: float = Field(default=1.0, ge=0)
    """The gain per MWh that a trade in an intraday auction must promise."""
