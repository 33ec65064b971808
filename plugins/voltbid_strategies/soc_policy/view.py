"""What the models need from a gate, and what they give."""

from datetime import date
from typing import Literal, NamedTuple, Protocol

from voltbid import Floats, Forecast, History


class View(Protocol):
    """A ``Context`` is one."""

    history: History

    def forecast(self, target: str, day: date) -> Forecast: ...

    def note(self, text: str, kind: Literal["fallback", "warning", "info"]) -> None: ...


class Outlook(NamedTuple):
    """The chain over a period, for a strategy that runs a recursion of its own on it."""

    prices: Floats
    """By real-time interval and state. The states are the rows of ``ChargeValues``."""
    transitions: Floats
    """The matrix that leads into each interval."""
    opening: Floats
    """The long-run share of each state."""
    end_values: Floats
    """By state and segment of charge, at the period's end."""
