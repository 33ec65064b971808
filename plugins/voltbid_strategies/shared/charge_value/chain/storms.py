"""A slow state beside the chain's fast one: how far a storm has run from its day-ahead prices.

The chain expects real time to rejoin the day-ahead price within hours. When prices are far above
the usual, a gap that has lasted half a day tends to last longer, so the whole outlook is scaled.
"""

import math

import numpy as np

from voltbid import Floats
from voltbid_strategies.shared.recursions.compiling import compiled

LEVEL_HOURS = 12
_AHEAD_HOURS = 8
# A storm has prices of this many times the usual, lately or in the coming hours.
_STORM_MULTIPLE = 4.0
# In the logarithm of the ratio. A smaller gap is the chain's and the network's to deal with.
_ORDINARY_GAP = 0.15
LEAST_USUAL_PRICE = 10.0


@compiled
def storm_ratio(
    real_time: Floats, day_ahead: Floats, known: int, per_hour: int, usual: float
) -> float:
    """Real-time over day-ahead prices in the last half day of a storm, and 1 at any other time.

    ``real_time`` ends at the position ``known`` of ``day_ahead``.
    """
    size, usual = LEVEL_HOURS * per_hour, max(usual, LEAST_USUAL_PRICE)
    recent, threshold = real_time[-size:], _STORM_MULTIPLE * usual
    if len(recent) < size:
        return 1.0
    highs, is_coming = 0, False
    for price in recent:
        if math.isnan(price):
            return 1.0
        highs += price > threshold
    for price in day_ahead[known : known + _AHEAD_HOURS * per_hour]:
        is_coming |= price > threshold
    if not (is_coming or 2 * highs > size):
        return 1.0
    # The median passes over single spikes, and the offset over prices near zero.
    gaps = np.empty(size)
    for n, expected in enumerate(day_ahead[known - size : known]):
        gaps[n] = math.log((max(recent[n], 0.0) + usual / 2) / (max(expected, 0.0) + usual / 2))
    gap = float(np.median(gaps))
    return math.exp(math.copysign(max(abs(gap) - _ORDINARY_GAP, 0.0), gap))
