"""A quantile-copula kernel density (Krishnamurthy 2018, II-A 3; after Bessa et al. 2012).

The density of an outcome given its explanatory variables is its marginal density times their
copula density. Kernels therefore act on ranks, which no spike or negative value can distort.
"""

from functools import cache

import numpy as np
import pandas as pd
import scipy

from voltbid import Floats

_RANK_BINS = 400
_FORECAST_BANDWIDTH = 0.15
_OUTCOME_BANDWIDTH = 0.01
# Of a von Mises kernel around the clock: about an hour and a half either side.
_HOUR_CONCENTRATION = 7.0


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
    past_ranks = pd.Series(past_forecasts).rank().to_numpy() / (count + 1)
    ranks = np.sort(past_forecasts).searchsorted(forecasts) / (count + 1)
    order = np.argsort(past_outcomes, kind="stable")
    past_ranks, past_hours = past_ranks[order], past_hours[order]
    # Chen's beta kernel has no bias at ranks 0 and 1. Its logarithm is a sum of two products, as is
    # that of the kernel around the clock, so one product of matrices gives both.
    shares = np.array([ranks, 1 - ranks]) / _FORECAST_BANDWIDTH
    own = np.vstack((shares, _HOUR_CONCENTRATION * _on_the_clock(hours)))
    past = np.vstack((np.log(past_ranks), np.log1p(-past_ranks), _on_the_clock(past_hours)))
    weights = own.T @ past
    np.exp(weights, out=weights)
    bins = min(_RANK_BINS, count)
    mass = np.add.reduceat(weights, np.arange(bins) * count // bins, axis=1)
    cumulative = mass @ _rank_kernel_cdf(bins) / mass.sum(axis=1, keepdims=True)
    edges = np.linspace(0, 1, bins + 1)
    outcome_ranks = np.array([np.interp(levels, each, edges) for each in cumulative]).T
    return np.asarray(
        np.interp(outcome_ranks, (np.arange(count) + 0.5) / count, past_outcomes[order])
    )


def _on_the_clock(hours: Floats) -> Floats:
    """Points on a circle, whose products are the cosines of the angles between the hours."""
    angles = hours * (2 * np.pi / 24)
    return np.array([np.cos(angles), np.sin(angles)])


@cache
def _rank_kernel_cdf(bins: int) -> Floats:
    """For a point in each bin, the kernel's mass below each bin edge, reflected at 0 and 1."""
    centres = ((np.arange(bins) + 0.5) / bins)[:, None]
    edges = np.linspace(0, 1, bins + 1)
    images = np.array([centres, -centres, 2 - centres])
    below: Floats = scipy.special.ndtr((edges - images) / _OUTCOME_BANDWIDTH).sum(axis=0)
    return below - below[:, :1]
