"""How a solve ended."""

from typing import Literal, NamedTuple


class SolveReport(NamedTuple):
    status: Literal["optimal", "time limit"]
    objective: float
    gap: float
    """The distance to the solver's bound, relative to the objective."""
