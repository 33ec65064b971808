"""How good forecasts were."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltbid import QUANTILE_LEVELS, Floats, Forecast, Intervals, Series

_WEEK_S = 7 * 24 * 3600


class Scores(NamedTuple):
    intervals: int
    mae: float
    """Of the median."""
    relative_mae: float
    """Against last week's price as a forecast. Below 1 is better."""
    crps: float
    coverage_50: float
    coverage_90: float


def score_forecasts(forecasts: Sequence[Forecast], actual: Series) -> Scores | None:
    """Scores of the forecasts of consecutive days."""
    start, step_s = forecasts[0].intervals.start, forecasts[0].intervals.step_s
    end = forecasts[-1].intervals.end
    return score(
        np.hstack([forecast.quantiles for forecast in forecasts]),
        actual.published_on(Intervals(start, end, step_s)),
        actual.published_on(Intervals(start - _WEEK_S, end - _WEEK_S, step_s)),
    )


def score(quantiles: Floats, outcomes: Floats, week_before: Floats) -> Scores | None:
    """Scores over the intervals that have an outcome, if any has."""
    known = ~np.isnan(outcomes)
    if not known.any():
        return None
    quantiles, outcomes, week_before = quantiles[:, known], outcomes[known], week_before[known]

    def at(level: float) -> Floats:
        row: Floats = quantiles[np.abs(QUANTILE_LEVELS - level).argmin()]
        return row

    def coverage(low: float, high: float) -> float:
        return float(((at(low) <= outcomes) & (outcomes <= at(high))).mean())

    error, naive_error = np.abs(outcomes - at(0.5)), np.abs(outcomes - week_before)
    naive_total = float(np.nansum(naive_error))
    miss, levels = outcomes - quantiles, QUANTILE_LEVELS[:, None]
    return Scores(
        len(outcomes),
        float(error.mean()),
        float(error[~np.isnan(naive_error)].sum()) / naive_total if naive_total else np.nan,
        2 * float(np.maximum(levels * miss, (levels - 1) * miss).mean()),
        coverage(0.25, 0.75),
        coverage(0.05, 0.95),
    )
