"""The value of charge when prices are independent from stage to stage (Xu 2020, III)."""

from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from voltbid import QUANTILE_LEVELS, Floats, Forecast, InputError, Ints, Storage
from voltbid_strategies.shared.marginal import StepLimits, independent_values

# Between these knots the normal's shortfall is right to a millionth of sigma.
_Z = np.linspace(-6.0, 6.0, 385)
_Z_BELOW = np.array([NormalDist().cdf(z) for z in _Z])
_Z_CDF = np.concatenate(([0.0], _Z_BELOW[1:-1], [1.0]))
_Z_SHORTFALL = _Z * _Z_BELOW + np.exp(-(_Z**2) / 2) / np.sqrt(2 * np.pi)


class Distributions(NamedTuple):
    """A row for each stage: a CDF that is linear between its knots. A repeated knot is an atom."""

    knots: Floats
    cdf: Floats
    shortfall: Floats
    """The partial expectation at each knot: the mean of ``max(knot - price, 0)``."""

    @classmethod
    def normal(cls, mean: ArrayLike, sigma: ArrayLike) -> Self:
        """``sigma`` is one number, or one for each stage."""
        means, sigmas = _finite(mean, 1, "mean"), _finite(sigma, 1, "sigma")
        if len(sigmas) not in (1, len(means)):
            raise InputError(
                f"{len(means)} means have {len(sigmas)} sigmas. Give one, or one each."
            )
        if (sigmas < 0).any():
            raise InputError("sigma is negative. Give a standard deviation, zero or more.")
        return cls(
            means[:, None] + sigmas[:, None] * _Z,
            np.tile(_Z_CDF, (len(means), 1)),
            np.broadcast_to(sigmas, means.shape)[:, None] * _Z_SHORTFALL,
        )

    @classmethod
    def empirical(cls, samples: ArrayLike) -> Self:
        """A row of equally likely prices for each stage."""
        ordered = np.sort(_finite(samples, 2, "samples"))
        levels = np.linspace(0, 1, ordered.shape[1] + 1).repeat(2)[1:-1]
        return cls._through(ordered.repeat(2, axis=1), levels)

    @classmethod
    def certain(cls, prices: ArrayLike) -> Self:
        return cls.empirical(_finite(prices, 1, "prices")[:, None])

    @classmethod
    def from_forecast(cls, forecast: Forecast) -> Self:
        """The forecaster's density. One of its outer percents is stretched to keep its mean."""
        inner = np.sort(forecast.quantiles.T)
        levels = np.concatenate(([0.0], QUANTILE_LEVELS, [1.0]))
        knots = np.column_stack((inner[:, 0], inner, inner[:, -1]))
        stretch = (forecast.mean - np.trapezoid(knots, levels)) / (levels[1] / 2)
        knots[:, 0] += np.minimum(stretch, 0)
        knots[:, -1] += np.maximum(stretch, 0)
        return cls._through(knots, levels)

    @classmethod
    def _through(cls, knots: Floats, levels: Floats) -> Self:
        shortfall = np.zeros_like(knots)
        shortfall[:, 1:] = np.cumsum(np.diff(knots) * (levels[1:] + levels[:-1]) / 2, axis=1)
        return cls(knots, np.tile(levels, (len(knots), 1)), shortfall)

    def take(self, stages: Ints) -> Self:
        return type(self)(*(table[stages] for table in self))


def _finite(values: ArrayLike, dimensions: int, name: str) -> Floats:
    array = np.atleast_1d(np.asarray(values, dtype=np.float64))
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        each = "a finite number" if dimensions == 1 else "a row of finite numbers"
        raise InputError(f"{name} cannot be read as prices. Give {each} for each stage.")
    return array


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
