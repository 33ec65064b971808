"""The value recursion against brute force, a linear program, simulation and the paper."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import linprog
from scipy.stats import norm

from support import IDEAL, storage
from value_reference import reference_values
from voltbid import QUANTILE_LEVELS, Forecast, InputError, Intervals, follow
from voltbid_forecasting.trading.chain import PricePaths
from voltbid_strategies.optimiser.curves import ChargeValues, bid_curve
from voltbid_strategies.shared.marginal import StepLimits, hindsight_values
from voltbid_strategies.shared.recursion import charge_values
from voltbid_strategies.soc_policy.analytic import (
    Distributions,
    marginal_values,
    target_value,
)

SEEDS = st.integers(0, 2**32 - 1)
# A synthetic day, cheap at night and dear in the evening.
DAY = 40 - 18 * np.cos((np.arange(24) - 4) * np.pi / 12) + 15 * (np.arange(24) == 18)


def on_whole_mwh(random, energy_mwh=6):
    """A storage that moves whole MWh in an hour at full power."""
    charging, discharging = random.uniform(0.7, 1, 2)
    return storage(
        energy_mwh=energy_mwh,
        charge_power_mw=random.integers(1, 8) / charging,
        discharge_power_mw=random.integers(1, 8) * discharging,
        charge_efficiency=charging,
        discharge_efficiency=discharging,
        wear_cost=random.uniform(0, 15),
        charge_cost=random.uniform(0, 3),
    )


def best_by_trying_every_move(battery, price, later, least_offer=0):
    """The total value at each whole MWh, once the price is seen. The paper sells only above 0."""
    moves = np.subtract.outer(np.arange(len(later)), np.arange(len(later))).T
    bought = moves.clip(0) / battery.charge_efficiency
    sold = (-moves).clip(0) * battery.discharge_efficiency
    most_sold = battery.max_discharge_mw if price > least_offer else 0
    allowed = (bought <= battery.max_charge_mw + 1e-9) & (sold <= most_sold + 1e-9)
    cash = (price - battery.wear_cost) * sold - (price + battery.charge_cost) * bought
    return np.where(allowed, cash + later, -np.inf).max(axis=1)


@given(SEEDS)
def test_it_equals_brute_force_dynamic_programming(seed):
    random = np.random.default_rng(seed)
    battery, samples = on_whole_mwh(random), random.normal(15, 40, (5, 3))
    end = np.sort(random.normal(10, 40, 6))[::-1]
    values = marginal_values(battery, Distributions.empirical(samples), 1, end, 6)
    total = np.append(0, end.cumsum())
    for t in reversed(range(5)):
        total = np.mean([best_by_trying_every_move(battery, p, total) for p in samples[t]], axis=0)
        assert values[t] == pytest.approx(np.diff(total), abs=1e-8)


@given(SEEDS)
def test_the_recursion_equals_brute_force_at_any_price(seed):
    """Six states run through three bands. The prices go far below zero."""
    random = np.random.default_rng(seed)
    battery, prices = on_whole_mwh(random), random.normal(-20, 120, (5, 3))
    transitions, regimes = random.dirichlet(np.ones(6), (2, 6)), random.integers(2, size=5)
    totals = random.normal(20, 40, (6, 7)).cumsum(axis=1)
    opening, *values = charge_values(battery, 1, PricePaths(prices, transitions, regimes), totals.T)
    for t in reversed(range(5)):
        assert np.diff(values[t][0].T) == pytest.approx(np.diff(totals), abs=1e-8)
        best = [
            best_by_trying_every_move(battery, prices[t, z % 3], totals[z], -np.inf)
            for z in range(6)
        ]
        totals = transitions[regimes[t]] @ best
    assert np.diff(opening[0].T) == pytest.approx(np.diff(totals), abs=1e-8)


@given(SEEDS, st.sampled_from([0.05, 0.7, 1, 9]))
def test_a_chain_of_one_state_has_the_papers_values_of_known_prices(seed, hours):
    random = np.random.default_rng(seed)
    battery, prices = storage(self_discharge_per_day=0.1), random.uniform(5, 90, 8)
    totals = charge_values(battery, hours, PricePaths.certain(prices), np.linspace(0, 3000, 25))
    expected = marginal_values(battery, Distributions.certain(prices), hours, 30.0, 24)
    assert np.diff(totals[:, 0, :, 0]) * 0.24 == pytest.approx(expected, abs=1e-6)


def best_profit(battery, prices, hours, soc_mwh):
    """The perfect-foresight linear program, over charge and then discharge in MW."""
    size, kept = len(prices), battery.retention(hours)
    decay = np.tril(kept ** np.subtract.outer(np.arange(size), np.arange(size)).clip(0)) * hours
    stored = np.hstack((decay * battery.charge_efficiency, -decay / battery.discharge_efficiency))
    left_mwh = soc_mwh * kept ** np.arange(1, size + 1)
    solved = linprog(
        np.append(prices + battery.charge_cost, battery.wear_cost - prices) * hours,
        np.vstack((stored, -stored)),
        np.append(battery.energy_mwh - left_mwh, left_mwh),
        bounds=[(0, battery.max_charge_mw)] * size
        + [(0, battery.max_discharge_mw * (price > 0)) for price in prices],
    )
    return -solved.fun


@pytest.mark.parametrize("seed", range(5))
def test_certain_prices_give_the_linear_programs_values(seed):
    random = np.random.default_rng(seed)
    battery, prices = on_whole_mwh(random, 10), random.normal(25, 40, 24)
    expected = np.diff([best_profit(battery, prices, 1, soc_mwh) for soc_mwh in range(11)])
    values = marginal_values(battery, Distributions.certain(prices), 1, segments=10)
    assert values[0] == pytest.approx(expected, abs=1e-6)


@given(SEEDS)
def test_hindsight_values_are_what_one_more_mwh_earned(seed):
    random = np.random.default_rng(seed)
    battery, prices = on_whole_mwh(random), random.normal(25, 40, 8).clip(0.01)
    expected = marginal_values(battery, Distributions.normal([25] * 7, 40), 1, segments=6)
    earned = [next(bid_through(battery, expected, prices[None, 1:], e))[0] for e in range(7)]
    hindsight_values(StepLimits.of(battery, 1, 6), prices, 1.0, expected)
    assert expected[0] == pytest.approx(np.diff(earned), abs=1e-6)


def test_self_discharge_and_uneven_steps_approach_the_linear_program():
    battery = storage(power_mw=23.7, self_discharge_per_day=0.4)
    values = marginal_values(battery, Distributions.certain(DAY), 1, segments=2000)
    profits = [best_profit(battery, DAY, 1, soc_mwh) for soc_mwh in (0, 25, 50, 75, 100)]
    assert values[0].reshape(4, -1).mean(axis=1) * 25 == pytest.approx(np.diff(profits), rel=1e-3)


def test_a_step_smaller_than_a_segment_is_not_rounded_away():
    # One sale of 1 MWh at 50, from a store whose segments hold 10.
    slow = storage(**IDEAL | {"power_mw": 1})
    values = marginal_values(slow, Distributions.certain([50]), 1, segments=10)
    assert values[0] * 10 == pytest.approx([50] + [0] * 9)


@given(SEEDS, st.sampled_from([1, 7, 40]), st.sampled_from([1 / 12, 1, 4]), st.booleans())
def test_it_equals_the_numpy_version_and_falls_with_charge(seed, segments, hours, is_normal):
    random = np.random.default_rng(seed)
    battery = on_whole_mwh(random).replace(self_discharge_per_day=random.choice([0, 0.3, 1]))
    prices = (
        Distributions.normal(random.normal(20, 40, 6), random.uniform(0, 50, 6))
        if is_normal
        else Distributions.empirical(random.normal(20, 40, (6, 9)))
    )
    end = np.sort(random.normal(20, 40, segments))[::-1].clip(
        0 if battery.retention(1) < 1 else -99
    )
    values = marginal_values(battery, prices, hours, end, segments)
    assert values == pytest.approx(reference_values(battery, prices, hours, end), abs=1e-6)
    assert (np.diff(values) <= 1e-6).all()


def test_a_normal_stage_equals_the_integral():
    battery = storage(power_mw=1000)
    values = marginal_values(battery, Distributions.normal([5], 30), 1, 40, segments=1)
    worth, _ = quad(
        lambda price: (
            max(min(price / 0.9, 40), (price - 10) * 0.9 if price > 0 else -np.inf)
            * norm.pdf(price, 5, 30)
        ),
        -300,
        300,
        points=(36, 40 / 0.9 + 10),
    )
    assert values[0, 0] == pytest.approx(worth, abs=1e-4)


def test_the_range_of_values_widens_with_sigma():
    battery = storage(power_mw=25)
    noon = [
        marginal_values(battery, Distributions.normal(np.tile(DAY, 2), sigma), 1)[12]
        for sigma in (10, 30, 50)
    ]
    assert noon[0][0] < noon[1][0] < noon[2][0]
    assert np.ptp(noon[0]) < np.ptp(noon[1]) < np.ptp(noon[2])


def bid_through(battery, values, paths, soc_mwh):
    """Each path's cash and final charge, from bidding these hourly values."""
    for prices in paths.tolist():
        cash, now_mwh = 0.0, soc_mwh
        for later, price in zip(values[1:], prices, strict=True):
            worth = ChargeValues(np.zeros(1), np.ones(1), later[None].copy(), least_offer=0.0)
            wanted_mw = bid_curve(battery, worth, [now_mwh], 1, 40).mw_at(price)
            (mw,), (now_mwh,) = follow(battery, now_mwh, [wanted_mw], 1)
            cash += price * mw - battery.wear_cost * max(mw, 0) + battery.charge_cost * min(mw, 0)
        yield cash, now_mwh


def test_simulated_profit_agrees_with_the_computed_value():
    battery, means = storage(power_mw=30), DAY[14:20]
    values = marginal_values(battery, Distributions.normal(means, 30), 1)
    paths = np.random.default_rng(0).normal(means, 30, (800, len(means)))
    empty, full = (np.array(list(bid_through(battery, values, paths, e)))[:, 0] for e in (0, 100))
    gain, error = (full - empty).mean(), (full - empty).std() / np.sqrt(len(paths))
    assert error < 0.02 * gain
    assert gain == pytest.approx(values[0].sum(), abs=3 * error)


def test_the_papers_charging_case_reaches_90_percent_for_less_than_charging_at_once():
    car = storage(power_mw=0.1, energy_mwh=0.2, wear_cost=0)
    end = target_value(car, 0.9, 100)
    assert end.tolist() == pytest.approx([100] * 90 + [0] * 10)
    values = marginal_values(car, Distributions.normal(DAY, 8), 1, end)
    paths = np.random.default_rng(0).normal(DAY, 8, (40, 24))
    cash, final_mwh = np.array(list(bid_through(car, values, paths, 0.02))).T
    assert final_mwh == pytest.approx(0.18, abs=0.006)
    assert -cash.mean() < DAY[:2].min() * 0.16 / 0.9


def test_a_forecasts_density_keeps_its_quantiles_and_its_mean():
    quantiles = norm.ppf(QUANTILE_LEVELS)[:, None] * [10, 10] + 30
    forecast = Forecast(
        Intervals(0, 7200, 3600), np.array([30.0, 45.0]), quantiles, quantiles[:1], np.ones(1)
    )
    prices = Distributions.from_forecast(forecast)
    assert prices.knots[:, -1] - prices.shortfall[:, -1] == pytest.approx([30, 45])
    calm, normal = prices.take(np.zeros(6, int)), Distributions.normal([30] * 6, 10)
    expected = marginal_values(storage(), normal, 1, 25)
    assert marginal_values(storage(), calm, 1, 25) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Distributions.normal([1, 2], -1), "sigma is negative"),
        (lambda: Distributions.normal([1, 2], [1, 2, 3]), "2 means"),
        (lambda: Distributions.certain([1, np.nan]), "finite number"),
        (lambda: Distributions.empirical([1, 2]), "a row of"),
        (lambda: marginal_values(storage(), Distributions.certain([1]), 0), "positive"),
        (lambda: marginal_values(storage(), Distributions.certain([1]), 1, [1, 2], 2), "rises"),
        (lambda: marginal_values(storage(), Distributions.certain([1]), 1, [2, 1]), "or 100"),
        (lambda: target_value(storage(), 90, 100), "fraction"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
