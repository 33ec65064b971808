from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from statsmodels.tsa.statespace.sarimax import SARIMAX

from voltbid import QUANTILE_LEVELS
from voltbid_forecasting.forecasters.arima_copula import Arima, fit_arima, weekend_effect
from voltbid_forecasting.scores import score
from voltbid_forecasting.statistics import (
    conditional_quantiles,
    draw_scenarios,
    rank_correlation,
    reduce_scenarios,
)

AUTOREGRESSIVE = np.convolve(np.convolve([1, -0.4], [1, -1]), [1, 0, 0, 0, 0, 0, 0, -0.3])


def simulated_days(count, slots):
    shocks = np.random.default_rng(1).standard_normal((count, slots))
    return lfilter([1, -0.8], AUTOREGRESSIVE, shocks, axis=0)


def test_the_fit_recovers_known_coefficients():
    model = fit_arima(simulated_days(300, 12), np.zeros(300, bool))
    assert model.autoregressive == pytest.approx(AUTOREGRESSIVE, abs=0.06)
    assert model.moving_average == pytest.approx([1, -0.8], abs=0.05)


def test_the_recursion_forecasts_as_the_kalman_filter_does():
    days = simulated_days(120, 1)
    oracle = SARIMAX(days[:, 0], order=(1, 1, 1), seasonal_order=(1, 0, 0, 7))
    expected = oracle.filter([0.4, -0.8, 0.3, 1.0]).forecast(2)
    unknown = np.vstack([days, [[np.nan], [np.nan]]])
    extended = Arima(AUTOREGRESSIVE, np.array([1, -0.8])).extend(unknown, np.zeros(122, bool))
    assert extended[-2:, 0] == pytest.approx(expected, abs=1e-6)


def test_weekends_are_told_apart():
    is_weekend = np.arange(91) % 7 >= 5
    days = np.where(is_weekend[:, None], [10.0, 30.0], [40.0, 30.0])
    assert weekend_effect(days, is_weekend) == pytest.approx([-26, 0])
    days[-2:] = np.nan
    extended = fit_arima(days, is_weekend).extend(days, is_weekend)
    assert extended[-2] == pytest.approx([10, 30], abs=4)


def test_the_density_recovers_a_spread_that_depends_on_forecast_and_hour():
    random = np.random.default_rng(2)
    forecasts, hours = random.uniform(-50, 50, 48_000), np.tile(np.arange(24.0), 2000)
    sigma = np.where(forecasts > 0, 3, 1) * np.where(hours >= 12, 2, 1)
    outcomes = sigma * random.standard_normal(48_000)
    outcomes[0] = 9000
    quantiles = conditional_quantiles(
        forecasts, outcomes, hours, np.array([-45, 45, 45]), np.array([5, 5, 18]), QUANTILE_LEVELS
    )
    assert quantiles[89] == pytest.approx(stats.norm.ppf(0.9) * np.array([1, 3, 6]), rel=0.12)
    assert (np.diff(quantiles, axis=0) >= 0).all()


def test_scenarios_keep_their_margins_and_the_historical_correlation():
    random = np.random.default_rng(3)
    truth = np.array([[1, 0.8, 0], [0.8, 1, -0.4], [0, -0.4, 1]])
    history = np.exp(random.multivariate_normal(np.zeros(3), truth, 3000))
    quantiles = np.outer(stats.expon.ppf(QUANTILE_LEVELS), [1, 2, 3])
    drawn = draw_scenarios(QUANTILE_LEVELS, quantiles, rank_correlation(history), 5000, random)
    assert stats.spearmanr(drawn)[0] == pytest.approx(stats.spearmanr(history)[0], abs=0.05)
    assert np.median(drawn, axis=0) == pytest.approx(quantiles[49], rel=0.06)


def test_reduction_is_close_to_the_best_subset():
    scenarios = np.random.default_rng(4).standard_normal((14, 3))

    def distance(kept):
        return cdist(kept, scenarios).min(axis=0).mean()

    def least(count):
        return min(distance(scenarios[list(rows)]) for rows in combinations(range(14), count))

    assert distance(reduce_scenarios(scenarios, 1)[0]) == pytest.approx(least(1))
    assert distance(reduce_scenarios(scenarios, 4)[0]) <= 1.1 * least(4)


def test_rounding_errors_do_not_change_which_scenarios_are_kept():
    random = np.random.default_rng(6)
    for scenarios in random.lognormal(size=(30, 100, 6)):
        blurred = scenarios * (1 + 1e-15 * random.standard_normal(scenarios.shape))
        assert reduce_scenarios(blurred, 15)[0] == pytest.approx(reduce_scenarios(scenarios, 15)[0])


def test_dropped_scenarios_give_their_probability_to_the_nearest():
    kept, probabilities = reduce_scenarios(np.array([[0.0], [1], [1], [2], [50]]), 2)
    assert dict(zip(kept[:, 0], probabilities, strict=True)) == {1: 0.8, 50: 0.2}
    assert len(reduce_scenarios(np.ones((5, 2)), 3)[0]) == 1


def test_scores_of_a_true_normal_forecast_match_theory():
    outcomes, other = np.random.default_rng(5).standard_normal((2, 20_000))
    quantiles = np.outer(stats.norm.ppf(QUANTILE_LEVELS), np.ones(20_000))
    scores = score(quantiles, outcomes, other)
    expected = (np.sqrt(2 / np.pi), np.sqrt(0.5), 1 / np.sqrt(np.pi), 0.5, 0.9)
    assert scores[1:] == pytest.approx(expected, rel=0.025)
