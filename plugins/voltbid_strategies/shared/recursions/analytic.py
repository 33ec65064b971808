"""The value of charge when prices are independent from stage to stage (Xu 2020, III)."""

import numpy as np
from numpy.typing import ArrayLike

from voltbid import Floats, InputError, Storage
from voltbid_strategies.shared.recursions.distributions import Distributions
from voltbid_strategies.shared.recursions.kernel import StepLimits, independent_values


def marginal_values(
    storage: Storage,
    prices: Distributions,
    hours: float,
    end_value: ArrayLike = 0.0,
    segments: int = 100,
) -> Floats:
    """What one more MWh in store is worth before each stage of ``hours``, and after the last.

    A column is one of ``segments`` equal parts of the usable charge, from empty to full.
    ``end_value`` is one number, or one for each segment.
    """
    if not hours > 0 or segments < 1:
        raise InputError(f"hours is {hours} and segments {segments}. Make both positive.")
    end = np.atleast_1d(np.asarray(end_value, dtype=np.float64))
    if end.shape not in ((1,), (segments,)) or not np.isfinite(end).all():
        raise InputError(f"end_value must be finite. Give one number, or {segments}.")
    if (np.diff(end) > 1e-9).any():
        raise InputError("end_value rises with charge. List it from empty to full, never rising.")
    values = np.empty((len(prices.knots) + 1, segments))
    values[-1] = end
    independent_values(StepLimits.of(storage, hours, segments), *prices, values)
    return values


def target_value(storage: Storage, soc: float, value: float, segments: int = 100) -> Floats:
    """An ``end_value`` for a deadline: ``value`` per MWh up to the fraction ``soc``, then none."""
    if not storage.min_soc <= soc <= storage.max_soc:
        raise InputError(
            f"{storage.name} cannot reach {soc:g}. Give a fraction from {storage.min_soc:g} to "
            f"{storage.max_soc:g}."
        )
    position = segments * (soc - storage.min_soc) / (storage.max_soc - storage.min_soc)
    shares: Floats = np.clip(position - np.arange(segments), 0.0, 1.0)
    return value * shares
