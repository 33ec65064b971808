"""Drawing correlated scenarios and reducing them (Krishnamurthy 2018, II-A 4)."""

import numpy as np
import pandas as pd
import scipy

from voltbid import Floats

# Keeps a correlation matrix invertible when there are fewer days than slots.
_SHRINKAGE = 0.02
_TIE = 1e-9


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
