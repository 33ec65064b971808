"""The plan for one day."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from voltbid.arrays import Floats
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.physics.availability import Availability


@dataclass(frozen=True, slots=True)
class OperatingPlan:
    """How the site expects to run a day. It delivers the awards, and trades as its strategy would.

    Bids that await their results count for what they would win at the expected prices.
    """

    awards: Awards
    """The day's awards from every auction whose results are out. Reserves are held as awarded."""
    soc_mwh: Mapping[str, Floats]
    """By storage: the charge at the start of each interval, and at the day's end."""
    available: Mapping[str, Availability] = field(default_factory=dict)
    """By storage and plant, what the known outages leave. One that is absent has its nameplate."""
    output_mw: Mapping[str, Floats] = field(default_factory=dict)
    """By plant, what it is expected to be able to make in each interval."""
    standing: Sequence[Bid] = ()
    """On a co-optimised day with awards: fitted bids that follow the plan unless replaced."""
    mw: Mapping[str, Floats] = field(default_factory=dict)
    """By storage and plant, the planned output in each interval, before any reserve is called."""
    prices: Floats = field(default_factory=lambda: np.zeros(0))
    """The energy prices that the plan expects."""
