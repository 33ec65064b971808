from datetime import date
from functools import cache

import numpy as np
import pyomo.core as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import BATTERY, IDEAL, storage, table, write_site
from voltbid import Desk, SolveError, follow
from voltbid.modelling import add_cvar, add_storage, net_mw, simultaneous_pays, solve, values_of
from voltbid.simulation.foresight import perfect_foresight

DAY = date(2024, 1, 1)


def foresight(tmp_path, prices, days=1, **tables):
    files = {"day-ahead": table(DAY, 60, price=prices)}
    desk = Desk.open(
        write_site(tmp_path, files, market={"name": "generic", "timezone": "UTC"}, **tables)
    )
    return perfect_foresight(
        desk.site, desk.history, "day_ahead", DAY, date(2024, 1, days)
    ).objective


@pytest.mark.parametrize("seed", range(6))
def test_it_equals_a_search_over_whole_megawatt_hours(tmp_path, seed):
    """Each limit is a whole number of stored MWh, so the optimum lies on that grid."""
    prices = np.random.default_rng(seed).integers(-120, 100, 24).tolist()

    @cache
    def best(hour, soc):
        if hour == 24:
            return 0
        return max(
            best(hour + 1, soc + move)
            - (prices[hour] * move / 0.8 if move > 0 else (prices[hour] - 3) * move * 0.5)
            for move in range(max(-4, -soc), min(2, 5 - soc) + 1)
        )

    ratings = {"charge_power_mw": 2.5, "discharge_power_mw": 2, "energy_mwh": 5, "wear_cost": 3}
    battery = BATTERY | ratings | {"charge_efficiency": 0.8, "discharge_efficiency": 0.5}
    assert foresight(tmp_path, prices, storage=[battery]) == pytest.approx(best(0, 0), rel=2e-4)


def test_charge_carries_between_days_and_the_cycle_limit_is_daily(tmp_path):
    assert foresight(tmp_path, [1] * 24 + [11] * 24, 2, storage=[IDEAL]) == pytest.approx(1000)
    limited = IDEAL | {"max_daily_cycles": 1}
    assert foresight(tmp_path, [0, 10] * 24, 2, storage=[limited]) == pytest.approx(2000)


def test_the_connection_binds(tmp_path):
    connection = {"export_limit_mw": 9, "line_efficiency": 0.9}
    profit = foresight(tmp_path, [9] * 23 + [100], storage=[IDEAL], connection=connection)
    assert profit == pytest.approx(9 * 100 - 10 / 0.9 * 9)


def solved(battery, prices, opening_mwh, **options):
    model = pyo.ConcreteModel()
    exclusive = simultaneous_pays(battery, np.array(prices))
    add_storage(model, battery, len(prices), 0.5, opening_mwh, exclusive=exclusive, **options)
    revenue = sum(
        0.5 * p * (model.discharge_mw[t] - model.charge_mw[t]) for t, p in enumerate(prices)
    )
    model.profit = pyo.Objective(
        expr=revenue - model.wear_cost - model.recovery_cost, sense=pyo.maximize
    )
    solve(model, 10)
    return model


@given(
    st.lists(st.integers(-300, 300), min_size=1, max_size=12), st.floats(10, 90), st.floats(0, 0.5)
)
def test_the_simulator_reproduces_the_model(prices, opening_mwh, self_discharge):
    battery = storage(
        min_soc=0.1,
        max_soc=0.9,
        charge_power_mw=35,
        charge_efficiency=0.85,
        self_discharge_per_day=self_discharge,
        max_daily_cycles=0.7,
    )
    model = solved(battery, prices, opening_mwh)
    simulated = follow(battery, opening_mwh, net_mw(model), 0.5)
    assert simulated.mw == pytest.approx(net_mw(model), abs=1e-4)
    assert simulated.soc_mwh == pytest.approx(values_of(model.soc_mwh), abs=1e-4)


def test_a_charge_outside_its_limits_recovers_at_full_speed():
    low = solved(storage(min_soc=0.4), [900, 900, 900], 0)
    assert values_of(low.soc_mwh) == pytest.approx([22.5, 40, 40])
    high = solved(storage(max_soc=0.5), [5, 5, 5], 100)
    assert values_of(high.soc_mwh) == pytest.approx([100 - 25 / 0.9, 50, 50])


def test_recovery_does_not_burn_energy_by_charging_and_discharging_at_once():
    model = solved(storage(), [5, 5], 100, end_soc_mwh=(0, 0))
    assert net_mw(model) == pytest.approx([50, 50])


def test_an_end_target_out_of_reach_is_approached():
    model = solved(storage(), [900, 900], 0, end_soc_mwh=(100, 100))
    assert values_of(model.soc_mwh) == pytest.approx([22.5, 45])


@pytest.mark.parametrize(("level", "expected"), [(0, 24), (0.75, 16), (0.95, 10), (1, 10)])
def test_cvar_is_the_mean_of_the_worst_outcomes(level, expected):
    model = pyo.ConcreteModel()
    cvar = add_cvar(model, [30, 10, 20], np.array([0.5, 0.1, 0.4]), level)
    model.objective = pyo.Objective(expr=cvar, sense=pyo.maximize)
    assert solve(model, 10).objective == pytest.approx(expected)


def test_a_quadratic_objective_and_duals():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var()
    model.demand = pyo.Constraint(expr=model.x + model.y + 1 == 7)
    model.cost = pyo.Objective(expr=model.x**2 + model.x * model.y + 2 * model.y**2 + 5)
    model.dual = pyo.Suffix()
    assert solve(model, 10).objective == pytest.approx(36.5)
    assert (model.x.value, model.y.value) == pytest.approx((4.5, 1.5))
    assert model.dual[model.demand] == pytest.approx(10.5)


def test_an_infeasible_model_is_an_error():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1))
    model.impossible = pyo.Constraint(expr=model.x >= 2)
    model.objective = pyo.Objective(expr=model.x)
    with pytest.raises(SolveError, match="infeasible"):
        solve(model, 10)


def test_a_real_year_matches_the_reference(real_data):
    desk = Desk.open(real_data.parent / "sites/ercot-west.toml")
    for series, reference in (("day_ahead", 2_514_964), ("real_time", 3_298_218)):
        report = perfect_foresight(desk.site, desk.history, series, DAY, date(2024, 12, 31))
        assert reference <= report.objective <= reference * 1.005
