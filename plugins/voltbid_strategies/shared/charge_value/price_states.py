"""What the models need from a gate, and what they give."""

from datetime import date
from typing import Literal, NamedTuple, Protocol

import numpy as np

from voltbid import Floats, Forecast, History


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
