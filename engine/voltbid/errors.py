"""The failures Voltbid explains to its users, and how a solve ended."""

from typing import Literal, NamedTuple


class VoltbidError(Exception):
    """A failure whose message says all there is to say; the command line shows no traceback."""


class InputError(VoltbidError):
    """Something the user gave is wrong. The message names the place and the cure."""


class InvalidBidError(VoltbidError):
    """A strategy produced a bid that may not be submitted."""


class ForecastError(VoltbidError):
    """A model could not be fitted. The cycle falls back to ``recent-days`` and says so."""


class SolveError(VoltbidError):
    """The solver ended without a usable solution."""


class NothingToReadError(InputError):
    """A sound file holds nothing that is wanted. Among other files, this is only a warning."""


class SolveReport(NamedTuple):
    """How a solve ended. Append it to ``context.solves`` to have it shown."""

    status: Literal["optimal", "time limit"]
    """Whether the solver reached its gap, or ran out of time with a usable solution."""
    objective: float
    """The value of the objective."""
    gap: float
    """The distance to the solver's bound, relative to the objective."""
