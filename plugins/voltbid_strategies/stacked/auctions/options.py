"""The ``[strategy]`` keys that apply only in a market with several auctions."""

from pydantic import Field

from voltbid import Settings


class AuctionOptions(Settings):
    offer_steps: int = Field(default=3, ge=1, le=20)
    """The most steps of an offer in an auction for reserves alone."""
    restoring_share: float = Field(default=0.1, ge=0, lt=1)
    """The share of power that such offers leave free, to restore the charge after calls."""
    retrade_cost: float = Field(default=1.0, ge=0)
    """The gain per MWh that a trade in an intraday auction must promise."""
