"""The classes that alert channels and deliveries extend, what they are given, and their answers."""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import date
from typing import Any, ClassVar, Literal, NamedTuple

from voltbid.exchange.market import Market
from voltbid.intervals import format_utc
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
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


class Submission(NamedTuple):
    """All of one site's bids for one gate, or its plan for one day."""

    key: str
    """The same at every attempt, so that the receiver can tell a repeat."""
    site: str
    """The name of the site."""
    stage: str
    """The name of the auction, ``real-time``, or ``plan``."""
    day: date
    """The market day of delivery."""
    period_start: int
    """When the period that the bids are for starts, in UTC seconds."""
    gate_at: int
    """When the gate closes, or a plan's day ends, in UTC seconds."""
    revision: int
    """From 1. A later revision replaces or cancels every earlier offer for the same gate."""
    files: Mapping[str, bytes]
    """The market's own files and ``bids.csv``, by name, in the order in which to submit them."""
    bids: Sequence[Bid] = ()
    """The bids in those files. One of 0 MW withdraws whatever stands in its place."""

    @property
    def labels(self) -> dict[str, str | int]:
        """What a receiver is told beside the key and the files."""
        return {
            "site": self.site,
            "stage": self.stage,
            "day": self.day.isoformat(),
            "period_start": format_utc(self.period_start),
            "gate": format_utc(self.gate_at),
            "revision": self.revision,
        }


class Receipt(NamedTuple):
    """The receiver's answer."""

    state: Literal["accepted", "rejected", "sent"]
    """``sent`` means that it has the bids and no verdict yet. It is then asked again."""
    detail: str = ""
    """Its reference for the bids, or its reason for rejecting them."""
    left_out: Collection[str | Bid] = ()
    """With ``accepted``: the files, by name, and the single bids that the market did not take."""
    unclear: Collection[Bid] = ()
    """With ``accepted``: the bids of which it took only some steps."""


class Results(NamedTuple):
    """What a market has published of one auction's awards."""

    files: Mapping[str, bytes]
    """The site's own awards, as ``Market.award_rows`` reads them, by names that stay the same."""
    is_complete: bool
    """Whether a bid that has no award in them won nothing."""


class NoAnswerError(OSError):
    """The bids set out and no verdict came, so the market may have them."""


class NotNowError(OSError):
    """The receiver has not taken the bids, and asks not to be called for ``wait_s``."""

    wait_s = 0.0


class DeliveryChannel:
    """Takes a live site's bids to the market.

    Args:
        options: The site's ``[daemon.delivery]`` table, as an instance of ``Options``.
    """

    Options: ClassVar[type[Settings]] = Settings
    """The model of the keys that ``[daemon.delivery]`` may have beside ``name``."""
    serves: ClassVar[type[Market]] = Market
    """The class of the markets whose files it can send."""
    mock: ClassVar[str | None] = None
    """The import path of a ``MockService`` to rehearse against, as ``package.module:Name``."""
    verdict_wait_s: ClassVar[int] = 0
    """For how long after the gate ``verdict`` is asked about bids that are still ``sent``."""
    market: Market
    """The site's market. It is set before any method is called."""
    now: Callable[[], float] = staticmethod(time.time)
    """The daemon's clock, in UTC seconds."""

    def __init__(self, options: Any) -> None:
        self.options = options

    def send(self, submission: Submission, seconds_left: float) -> Receipt:
        """Submit the bids, and send nothing once ``seconds_left`` have passed.

        Raise any exception to have them tried again until the gate. The same submission can come
        more than once, and the calls for different stages can overlap.

        Args:
            submission: The bids' files, with their key and their gate.
            seconds_left: The time until nothing may be sent, a second before the gate.

        Returns:
            The receiver's verdict.
        """
        raise NotImplementedError

    def takes(self, stage: str) -> bool:
        """Whether it sends this ``stage``, or ``plan``. Else the site's next delivery is asked."""
        return True

    def objection(self) -> str | None:
        """What the site must change before this delivery can work, if anything."""
        return None

    def claims(self) -> Collection[str]:
        """Names for what it manages at the market, where two sites would undo each other's bids."""
        return ()

    def cautions(self) -> Sequence[str]:
        """What will make it fail unless someone acts. It must not call the market."""
        return ()

    def verdict(self, submission: Submission, seconds: float) -> Receipt:
        """The verdict on a ``submission`` that was sent, within ``seconds``. It sends no bid."""
        return Receipt("sent")

    def holdings(self, gate: Gate, seconds: float) -> Sequence[Bid] | None:
        """The site's bids that the market holds for ``gate``, whoever sent them, in ``seconds``.

        Several for one period add up. None means that the market cannot be asked.
        """
        return None

    def results(self, gate: Gate, seconds: float) -> Results | None:
        """The awards of the auction at ``gate``, in ``seconds``. None if it cannot fetch any."""
        return None

    def test(self, seconds: float) -> str | None:
        """Try the address and the credentials in ``seconds``, and change nothing at the market.

        Returns what was shown, or None if it has no such test.
        """
        return None
