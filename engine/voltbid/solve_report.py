"""How a solve ended."""

from typing import Literal, NamedTuple


class SolveReport(NamedTuple):
    """How a solve ended. Append it to ``context.solves`` to have it shown."""

    status: Literal["optimal", "time limit"]
    """Whether the solver reached its gap, or ran out of time with a usable solution."""
    objective: float
    """The value of the objective."""
    gap: float
    """The distance to the solver's bound, relative to the objective."""
