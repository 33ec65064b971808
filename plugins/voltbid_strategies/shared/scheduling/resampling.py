"""Values of one length of interval, for another."""

import math

from voltbid import Floats, Intervals


def resampled(values: Floats, given: Intervals, wanted: Intervals) -> Floats:
    """Values, or rows of them, averaged or repeated to fit other intervals within their own."""
    fine = wanted.with_step(math.gcd(wanted.step_s, given.step_s))
    sampled = values[..., (fine.starts - given.start) // given.step_s]
    means: Floats = sampled.reshape(*values.shape[:-1], wanted.size, -1).mean(axis=-1)
    return means
