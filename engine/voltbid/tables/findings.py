"""Findings: what can be read, but is probably not what the user meant."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple, TypeAlias

CheckName: TypeAlias = Literal[
    "placeholder",
    "out-of-range",
    "zeros",
    "frozen",
    "scale",
    "swapped",
    "identical",
    "currency",
    "location",
    "time-zone",
    "correction",
    "no-effect",
    "rating",
    "bid-step",
    "meter-sign",
    "meter-energy",
    "undeliverable",
    "beyond-limits",
    "other-resources",
    "preliminary",
]


class DataFinding(NamedTuple):
    """A doubt about an input. As text, it is the whole warning."""

    check: CheckName
    """The name under which a site can silence it."""
    place: str
    """The file, and the line where there is one."""
    problem: str
    cure: str

    def __str__(self) -> str:
        return f"{self.place}: {self.problem}. {self.cure} [{self.check}]"


_listener: ContextVar[Callable[[DataFinding], None]] = ContextVar(
    "listener", default=lambda finding: warnings.warn(str(finding), stacklevel=3)
)


def report_finding(check: CheckName, place: str, problem: str, cure: str) -> None:
    """Tell the user of a doubt about a file, from the code that is reading it.

    A command prints the finding, and the daemon raises an alert. Anywhere else it is a Python
    warning. From a price reader, ``placeholder``, ``scale``, ``swapped``, ``identical`` and
    ``location`` are refused instead.

    Args:
        check: The name under which a site can silence it.
        place: The file, and the line where there is one.
        problem: What looks wrong, as a clause without a full stop.
        cure: What to do about it, as a sentence.
    """
    _listener.get()(DataFinding(check, place, problem, cure))


@contextmanager
def findings_to(listener: Callable[[DataFinding], None]) -> Iterator[None]:
    """Hand ``listener`` whatever this thread reports meanwhile."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def silencing(checks: Collection[str]) -> Iterator[None]:
    """Pass on all findings but those of ``checks``."""
    outer = _listener.get()
    with findings_to(lambda finding: None if finding.check in checks else outer(finding)):
        yield
