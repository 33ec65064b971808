"""Alerts, and the class an alert channel plugin extends."""

from typing import Any, ClassVar, NamedTuple

from voltbid.settings import Settings


class Alert(NamedTuple):
    """Sent once when a problem starts, and once more, with ``is_cleared``, when it ends."""

    site: str
    """The name of the site that has the problem."""
    kind: str
    """Which kind of problem it is."""
    subject: str
    """Tells apart the problems of one kind: a stage, a series, a day or a file."""
    text: str
    """The message, for a person to read."""
    at: int
    """When the problem started or ended, in UTC seconds."""
    is_cleared: bool = False
    """Whether this alert says that the problem has ended."""


class AlertChannel:
    """Delivers alerts. It runs in a thread of its own, so it may be slow.

    Args:
        options: The channel's table in ``daemon.alerts``, as an instance of ``Options``.
    """

    Options: ClassVar[type[Settings]] = Settings
    """A subclass of ``Settings`` whose fields are this channel's keys."""

    def __init__(self, options: Any) -> None:
        self.options = options

    def send(self, alert: Alert) -> None:
        """Deliver ``alert``. Raise any exception to have it sent again."""
        raise NotImplementedError
