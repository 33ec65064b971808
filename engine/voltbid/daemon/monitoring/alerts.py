"""Alerts, and the class an alert channel plugin extends."""

from typing import Any, ClassVar, NamedTuple

from voltbid.settings import Settings


class Alert(NamedTuple):
    """Sent once when a problem starts, and once more, with ``is_cleared``, when it ends."""

    site: str
    kind: str
    subject: str
    """Tells apart the problems of one kind: a stage, a series, a day or a file."""
    text: str
    at: int
    is_cleared: bool = False


class AlertChannel:
    """Delivers alerts. It runs in a thread of its own, so it may be slow."""

    Options: ClassVar[type[Settings]] = Settings

    def __init__(self, options: Any) -> None:
        self.options = options

    def send(self, alert: Alert) -> None:
        """Raise any exception to have the alert sent again."""
        raise NotImplementedError
