"""The ``[strategy]`` table."""

from typing import Literal

from pydantic import Field

from voltbid import Settings


class ValueOptions(Settings):
    """How charge is valued."""

    model: Literal["independent", "markov", "learned", "blend"] = "blend"
    """The model that gives the value of charge."""
    errors: Literal["empirical", "normal", "forecast"] = "empirical"
    """The independent model's distribution of the real-time price."""
    training_days: int = Field(default=1095, ge=14)
    """The most history that the chain and the network learn from."""
    refit_months: Literal[1, 2, 3, 4, 6, 12] = 3
    """The months between refits, counted from January.

    With less than a year of history, refits are more frequent.
    """


class SocPolicyOptions(ValueOptions):
    firm: bool = False
    """Offer only what could be kept up for the whole period, even in a market that
    ``dispatches_within_charge``. In any other, offers are always firm.
    """
