"""The operating plan that follows from a day's awards."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from voltbid.arrays import Floats
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.physics.availability import Availability


@dataclass(frozen=True, slots=True)
class OperatingPlan:
    """How the site expects to run a day, given the awards that are known."""

    awards: Awards
    """The day's awards from every auction whose results are out."""
    soc_mwh: Mapping[str, Floats]
    """By storage: the charge at the start of each interval, and at the day's end."""
    available: Mapping[str, Availability] = field(default_factory=dict)
    """By storage and plant, what the known outages leave. One that is absent has its nameplate."""
    output_mw: Mapping[str, Floats] = field(default_factory=dict)
    """By plant, what it is expected to be able to make in each interval."""
    standing: Sequence[Bid] = ()
    """On a co-optimised day with awards: fitted bids that deliver them if nothing replaces them."""
