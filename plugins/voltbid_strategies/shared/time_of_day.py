"""How much the past at one time of day says about another."""

import numpy as np

from voltbid import Floats


def nearness(slots_a_day: int, concentration: float) -> Floats:
    """A von Mises kernel around the clock, between each two slots. Its diagonal is 1."""
    slots = np.arange(slots_a_day)
    angles = np.subtract.outer(slots, slots) * (2 * np.pi / slots_a_day)
    weights: Floats = np.exp(concentration * (np.cos(angles) - 1))
    return weights
