"""What the models need from a gate, and what they give."""

from datetime import date
from typing import Literal, Protocol

from voltbid import Forecast, History


class View(Protocol):
    """A ``Context`` is one."""

    history: History

    def forecast(self, target: str, day: date) -> Forecast: ...

    def note(self, text: str, kind: Literal["fallback", "warning", "info"]) -> None: ...
