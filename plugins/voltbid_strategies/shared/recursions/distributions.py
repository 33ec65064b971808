"""Price distributions, in the form that the value recursion reads."""

from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from voltbid import QUANTILE_LEVELS, Floats, Forecast, InputError, Ints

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
