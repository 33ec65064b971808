"""The examples and propositions of Gu, Wu and Kirschen (2024)."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from plant_support import PLANT, random_case, random_storage, site_of
from support import IDEAL
from voltbid import Impact
from voltbid_strategies.joint_renewable.model import best_position, optimise
from voltbid_strategies.joint_renewable.ownership import Condition, compare, equilibrium
from voltbid_strategies.joint_renewable.problem import Owner, Risk
from voltbid_strategies.joint_renewable.regulation import draw_calls
from voltbid_strategies.joint_renewable.scenarios import Regulation, Scenarios
from voltbid_strategies.reference_points.planning import plan

SMALL = IDEAL | {"power_mw": 5, "energy_mwh": 10}
SEEDS = range(5)


def figures(site, scenarios, **terms):
    table, _ = compare(Condition("", site, [scenarios], **terms))
    return table.iloc[0]


def random_day(seed, count=4, size=5, **tables):
    random = np.random.default_rng(seed)
    site = site_of(storage=[random_storage(random)], renewable=[PLANT], **tables)
    day_ahead = np.tile(random.uniform(5, 80, size), (count, 1))
    real_time = day_ahead + random.normal(0, 25, (count, size))
    return site, Scenarios(day_ahead, real_time, {"Plant": random.uniform(0, 100, (count, size))})


def test_example_1_market_power():
    site = site_of(storage=[SMALL], renewable=[PLANT], impact={"slope": 1})
    prices = np.array([[15.0, 35.0]])
    day = Scenarios(prices, prices, {"Plant": np.array([[3.0, 15.0]])})
    found = figures(site, day, is_one_market=True)
    assert found[["joint", "plant_apart", "value_to_trader", "plant_alone"]].tolist() == (
        pytest.approx([338, 312, 8, 336], abs=0.01)
    )


def test_example_2_worst_case():
    corners = np.array(list(product([25, 35, 40], [35, 40], [15, 20], [20, 25])), dtype=float)
    day_ahead = np.tile([20.0, 25.0], (len(corners), 1))
    scenarios = Scenarios(day_ahead, corners[:, :2], {"Plant": corners[:, 2:]})
    found = figures(site_of(storage=[SMALL], renewable=[PLANT]), scenarios, risk=Risk(1))
    assert found[["plant_alone", "value_to_trader"]].tolist() == pytest.approx([1075, 25])
    assert found["joint"] >= 1125 - 1e-6


@pytest.mark.parametrize("seed", SEEDS)
def test_propositions_1_and_3_price_takers_value_storage_alike(seed):
    for count in (1, 4):
        found = figures(*random_day(seed, count), is_one_market=count == 1)
        assert found["value_to_owner"] == pytest.approx(found["value_to_trader"], abs=0.05)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "impact", [{"slope": 0.2}, {"merit_order": [[0, 0], [300, 30], [400, 90]]}]
)
def test_proposition_2_with_market_power_joint_earns_at_least_the_sum(seed, impact):
    found = figures(*random_day(seed, 1, 3, impact=impact), is_one_market=True, tolerance=1e-6)
    assert found["joint"] >= found["plant_apart"] + found["value_to_trader"] - 0.1


@pytest.mark.parametrize("seed", SEEDS)
def test_proposition_5_under_two_prices_the_owner_values_storage_more(seed):
    site, scenarios = random_day(seed)
    site = site.model_copy(update={"storage": (site.storage[0].replace(**IDEAL),)})
    for settled in (scenarios.with_margin(0.3), scenarios.at_the_worse_price()):
        found = figures(site, settled)
        assert found["value_to_owner"] >= found["value_to_trader"] - 1e-3


@pytest.mark.parametrize("seed", SEEDS)
def test_selling_only_the_owner_values_storage_less(seed):
    found = figures(*random_day(seed, connection={"sell_only": True}))
    assert found["value_to_owner"] <= found["value_to_trader"] + 1e-3


def regulated(scenarios, up_price, down_price, calls):
    size = scenarios.real_time.shape[1]
    products = (
        Regulation("up", True, np.full(size, up_price), 1.0, calls[0]),
        Regulation("down", False, np.full(size, down_price), 1.0, calls[1]),
    )
    return replace(scenarios, regulation=products)


@pytest.mark.parametrize("seed", range(3))
def test_regulation_adds_the_same_for_both_owners(seed):
    site, scenarios = random_day(seed)
    site = site.model_copy(update={"storage": (site.storage[0].replace(**IDEAL),)})
    calls = draw_calls(0.15, (2, 4, 5, 3), np.random.default_rng(seed))
    found = figures(site, regulated(scenarios, 40.0, 30.0, calls))
    assert found["value_to_owner"] == pytest.approx(found["value_to_trader"], abs=0.05)
    assert found["value_to_trader"] > figures(site, scenarios)["value_to_trader"]


@pytest.mark.parametrize("seed", range(6))
def test_solving_scenario_by_scenario_finds_the_one_programs_answer(seed):
    site, scenarios = random_day(seed, count=12, connection={"export_limit_mw": 90})
    calls = draw_calls(0.3, (2, 12, 5, 3), np.random.default_rng(seed))
    scenarios = regulated(scenarios, 10.0 ** (1 + seed // 2), 30.0, calls)
    scenarios = scenarios.at_the_worse_price() if seed % 2 else scenarios
    owner = Owner(site)
    position, report = best_position(owner, scenarios)
    whole = optimise(owner, scenarios).report
    # A tick of MW may be unbacked, which the one program would refuse.
    backed = {k: mw if k[1] == "energy" else (mw - 0.05).clip(0) for k, mw in position.items()}
    earned = optimise(owner, scenarios, backed).report.objective
    assert report.status == "optimal"
    assert earned == pytest.approx(report.objective, rel=0.01)
    assert report.objective == pytest.approx(whole.objective, rel=report.gap + whole.gap + 1e-4)
    assert report.gap < 0.02


def test_regulation_leaves_the_charge_that_its_calls_and_its_hold_need():
    owner, prices = Owner(site_of(storage=[SMALL | {"initial_soc": 0.3}])), np.zeros((1, 1))
    calls = np.array([1.0, 0.0, 0.0, 0.0]).reshape(2, 1, 1, 2)
    outcome = optimise(owner, regulated(Scenarios(prices, prices), 10.0, 1.0, calls))
    # 3 MWh hold 3 MW up. Its call draws 1.5 MWh, whose recharge takes 1.5 of the 5 MW down.
    sold = [outcome.position["BESS1", name].item() for name in ("up", "down")]
    assert sold == pytest.approx([3, 3.5])


@pytest.mark.parametrize("risk", [Risk(), Risk(0.6), Risk(0.6, 0.5), Risk(1)])
@pytest.mark.parametrize("end_soc", [None, 0.5])
def test_solving_the_stages_apart_changes_nothing(risk, end_soc):
    site, scenarios = random_day(7, 8, connection={"export_limit_mw": 90})
    site = site.model_copy(update={"storage": (site.storage[0].replace(**IDEAL),)})
    position, _ = best_position(Owner(site, risk, end_soc=end_soc), scenarios)
    apart = optimise(Owner(site, end_soc=end_soc), scenarios, position).price_taker_profits
    together = optimise(Owner(site, risk, end_soc=end_soc), scenarios)
    assert risk.of(apart) == pytest.approx(together.report.objective, rel=1e-4)


def test_cvar_gives_up_some_mean_for_a_better_tail():
    site, scenarios = random_day(1, 20)
    neutral, averse = (
        optimise(Owner(site), scenarios, best_position(Owner(site, risk), scenarios)[0])[2]
        for risk in (Risk(), Risk(0.9))
    )
    assert averse.mean() < neutral.mean()
    assert np.sort(averse)[:2].mean() > np.sort(neutral)[:2].mean()


@pytest.mark.parametrize("seed", range(9))
def test_one_known_day_agrees_with_the_dynamic_program(seed):
    site, prices, output_mw = random_case(seed, 5)
    merit_order = Impact(merit_order=[[0, -20], [60, 10], [160, 25], [190, 90]])
    impact = [None, Impact(proportional=0.005), merit_order][seed // 3]
    site = site.model_copy(update={"impact": impact})
    day = Scenarios(prices[None], prices[None], {name: mw[None] for name, mw in output_mw.items()})
    [profit] = equilibrium([Owner(site)], day, [{}], 1e-6).profits
    assert profit.item() == pytest.approx(
        plan(site, prices, output_mw, soc_steps=500).profit, abs=2
    )


def test_a_stochastic_price_maker_sells_the_textbook_share_day_ahead():
    site = site_of(renewable=[PLANT], impact={"slope": 0.1, "markets": ["real-time"]})
    prices, made_mw = np.full((2, 1), 50.0), np.array([[40.0], [80.0]])
    result = equilibrium([Owner(site)], Scenarios(prices + 2, prices, {"Plant": made_mw}))
    # The last MW sold ahead gains the 2 of premium, and loses 2 x 0.1 x the mean deficit.
    assert result.outcomes[0].position["Plant", "energy"].item() == pytest.approx(70, abs=0.05)
