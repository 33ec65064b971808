"""The statistics behind a forecast's distribution (Krishnamurthy 2018, II-A 3 and 4).

Prices are scaled by asinh, their errors get a quantile-copula kernel density (after Bessa et al.
2012), and correlated scenarios are drawn from it and reduced.

The density of an outcome given its explanatory variables is its marginal density times their
copula density. Kernels therefore act on ranks, which no spike or negative value can distort.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from voltbid import Floats

_MAD_PER_SIGMA = 0.6745
_RANK_BINS = 400
_FORECAST_BANDWIDTH = 0.15
_OUTCOME_BANDWIDTH = 0.01
# Of a von Mises kernel around the clock: about an hour and a half either side.
_HOUR_CONCENTRATION = 7.0
# Keeps a correlation matrix invertible when there are fewer days than slots.
_SHRINKAGE = 0.02
_TIE = 1e-9


class AsinhScale(NamedTuple):
    """Linear within about ``spread`` of ``centre``, and logarithmic beyond."""

    centre: float
    spread: float

    @classmethod
    def of(cls, values: Floats, width: float = 1.0) -> Self:
        """The median, and ``width`` robust standard deviations. NaN is ignored."""
        known = values[~np.isnan(values)]
        centre = float(np.median(known))
        distance = np.abs(known - centre)
        # Solar output and the like sit at one value for half the time.
        deviation = float(np.median(distance)) or float(distance.mean()) or 1.0
        return cls(centre, width * deviation / _MAD_PER_SIGMA)

    def forward(self, values: Floats) -> Floats:
        return np.arcsinh((values - self.centre) / self.spread)

    def back(self, scaled: Floats) -> Floats:
        return self.centre + self.spread * np.sinh(scaled)


def conditional_quantiles(
    past_forecasts: Floats,
    past_outcomes: Floats,
    past_hours: Floats,
    forecasts: Floats,
    hours: Floats,
    levels: Floats,
) -> Floats:
    """Quantiles of the outcome, a row a level, given each forecast and its hour of the day."""
    count = len(past_outcomes)
    distinct, which, ties = np.unique(past_forecasts, return_inverse=True, return_counts=True)
    below = np.append(0, ties.cumsum())
    order = np.argsort(past_outcomes)
    past_ranks = ((below[:-1] + below[1:] + 1) / 2 / (count + 1))[which[order]].astype(np.float32)
    ranks = below[distinct.searchsorted(forecasts)] / (count + 1)
    # Chen's beta kernel has no bias at ranks 0 and 1. Its logarithm is a sum of two products, as is
    # that of the kernel around the clock, so one product of matrices gives both.
    shares = np.array([ranks, 1 - ranks]) / _FORECAST_BANDWIDTH
    own = np.vstack((shares, _HOUR_CONCENTRATION * _on_the_clock(hours)), dtype=np.float32)
    past = np.vstack((np.log(past_ranks), np.log1p(-past_ranks), _on_the_clock(past_hours[order])))
    weights = own.T @ past
    np.exp(weights, out=weights)
    bins = min(_RANK_BINS, count)
    mass = np.add.reduceat(weights, np.arange(bins) * count // bins, axis=1).astype(np.float64)
    cumulative = mass @ _rank_kernel_cdf(bins) / mass.sum(axis=1, keepdims=True)
    edges = np.linspace(0, 1, bins + 1)
    outcome_ranks = np.array([np.interp(levels, each, edges) for each in cumulative]).T
    return np.asarray(
        np.interp(outcome_ranks, (np.arange(count) + 0.5) / count, past_outcomes[order])
    )


def _on_the_clock(hours: Floats) -> Floats:
    """Points on a circle, whose products are the cosines of the angles between the hours."""
    angles = hours.astype(np.float32) * (2 * np.pi / 24)
    return np.array([np.cos(angles), np.sin(angles)])


@cache
def _rank_kernel_cdf(bins: int) -> Floats:
    """For a point in each bin, the kernel's mass below each bin edge, reflected at 0 and 1."""
    centres = ((np.arange(bins) + 0.5) / bins)[:, None]
    edges = np.linspace(0, 1, bins + 1)
    images = np.array([centres, -centres, 2 - centres])
    below: Floats = scipy.special.ndtr((edges - images) / _OUTCOME_BANDWIDTH).sum(axis=0)
    return below - below[:, :1]


def rank_correlation(days: Floats) -> Floats:
    """The Gaussian copula's correlation between the columns of ``days``."""
    # SciPy can rank too, but takes a second to load its statistics.
    scores = scipy.special.ndtri(pd.DataFrame(days).rank().to_numpy() / (len(days) + 1))
    scores -= scores.mean(axis=0)
    scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-12)
    correlation: Floats = (1 - _SHRINKAGE) * scores.T @ scores
    np.fill_diagonal(correlation, 1)
    return correlation


def draw_scenarios(
    levels: Floats, quantiles: Floats, correlation: Floats, count: int, random: np.random.Generator
) -> Floats:
    """``count`` rows whose columns have these quantiles, joined by a Gaussian copula."""
    normal = random.standard_normal((count, len(correlation))) @ np.linalg.cholesky(correlation).T
    columns = zip(scipy.special.ndtr(normal).T, quantiles.T, strict=True)
    return np.array([np.interp(drawn, levels, column) for drawn, column in columns]).T


def reduce_scenarios(scenarios: Floats, keep: int) -> tuple[Floats, Floats]:
    """The ``keep`` of these equally likely rows that stand best for all, and their probabilities.

    Fast forward selection (Heitsch and Roemisch 2003): each step adds the scenario that lowers the
    Kantorovich distance most. A dropped scenario gives its probability to the nearest one kept.
    """
    distance = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(scenarios))
    to_kept = np.full(len(scenarios), np.inf)
    kept: list[int] = []
    while len(kept) < keep and to_kept.any():
        totals = np.minimum(distance, to_kept).sum(axis=1)
        # Two outliers that are nearest to each other tie exactly, and rounding must not choose.
        kept.append(int(np.argmax(totals <= totals.min() * (1 + _TIE))))
        to_kept = np.minimum(to_kept, distance[kept[-1]])
    counts = np.bincount(distance[kept].argmin(axis=0), minlength=len(kept))
    return scenarios[kept], counts / len(scenarios)
