"""What the models of the value of charge are given, and what they give."""

from datetime import date
from typing import Literal, NamedTuple, Protocol

import numpy as np
from pydantic import Field

from voltbid import Floats, Forecast, History, Settings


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


class View(Protocol):
    """A ``Context`` is one."""

    history: History

    def forecast(self, target: str, day: date) -> Forecast: ...

    def note(self, text: str, kind: Literal["fallback", "warning", "info"]) -> None: ...


class PriceStates(NamedTuple):
    """The chain over a period, for a strategy that runs a recursion of its own on it."""

    prices: Floats
    """By real-time interval and state. The states are the rows of ``ChargeValues``."""
    transitions: Floats
    """The matrix that leads into each interval."""
    opening: Floats
    """The long-run share of each state."""
    end_values: Floats
    """By state and segment of charge, at the period's end."""

    def end_totals(self, segment_mwh: float) -> Floats:
        """What the whole charge is then worth, by edge from empty to full, and state."""
        totals = self.end_values.T.cumsum(axis=0) * segment_mwh
        return np.vstack((np.zeros(totals.shape[1]), totals))
