"""The dynamic program and its curves, against oracles that share no code with them."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from plant_support import random_case, site_of
from support import BATTERY, IDEAL
from voltbid import Impact
from voltbid_strategies.reference_points.planning import plan
from voltbid_strategies.shared.colocated.offers import best_offer
from voltbid_strategies.shared.colocated.rewards import Payoff
from voltbid_strategies.shared.colocated.values import DynamicProgram

BIG_MW = 400
COLUMNS = ("charge", "discharge", "soc", "made", "out", "in", "credited", "charging", "exporting")


def mixed_integer_profit(site, prices, output_mw, end_value):
    (s,), (plant,), line, size = site.storage, site.renewable, site.connection, len(prices)
    x = dict(zip(COLUMNS, np.eye(len(COLUMNS) * size).reshape(len(COLUMNS), size, -1), strict=True))
    kept, rho = (1 - s.self_discharge_per_day) ** (1 / 24), line.line_efficiency
    available, load = output_mw["Plant"], output_mw["Load"]
    inflow = np.full(size, (1 - kept) * s.min_soc_mwh)
    inflow[0] += kept * s.initial_soc_mwh
    moved = s.charge_efficiency * x["charge"] - x["discharge"] / s.discharge_efficiency
    net = x["made"] + x["discharge"] - x["charge"]
    policy = site.tax_credit.policy if site.tax_credit else 1
    rows = [
        (x["soc"] - kept * np.eye(size, k=-1) @ x["soc"] - moved, inflow, inflow),
        (x["soc"], s.min_soc_mwh, s.max_soc_mwh),
        (x["charge"] - s.max_charge_mw * x["charging"], -np.inf, 0),
        (x["discharge"] + s.max_discharge_mw * x["charging"], -np.inf, s.max_discharge_mw),
        (x["made"], 0, available),
        (net - x["out"] / rho + x["in"] * rho, load, load),
        (x["out"] - line.max_export_mw * x["exporting"], -np.inf, 0),
        (x["in"], 0, np.maximum(line.max_import_mw, (load - available) / rho)),
        (x["in"] + BIG_MW * x["exporting"], 0, BIG_MW),
        (x["credited"] - x["out"] / rho, -np.inf, 0),
        (x["credited"] - x["made"], -np.inf, 0 if policy == 1 else np.inf),
    ]
    per_mwh = site.tax_credit.per_mwh if site.tax_credit else 0
    costs = s.wear_cost * x["discharge"] + s.charge_cost * x["charge"]
    others = per_mwh * x["credited"] - plant.operating_cost * x["made"] - costs
    profit = prices @ (x["out"] - x["in"]) + others.sum(axis=0) + end_value * x["soc"][-1]
    is_binary = (x["charging"] + x["exporting"]).sum(axis=0)
    return -milp(
        -profit,
        constraints=[LinearConstraint(*row) for row in rows],
        integrality=is_binary,
        bounds=Bounds(0, np.where(is_binary, 1, np.inf)),
        options={"mip_rel_gap": 1e-8},
    ).fun


@pytest.mark.parametrize("seed", range(24))
def test_it_agrees_with_a_mixed_integer_program(seed):
    (site, prices, output_mw), end_value = random_case(seed, 10), 30 * (seed % 2)
    best = plan(site, prices, output_mw, end_value=end_value, soc_steps=500)
    exact = mixed_integer_profit(site, prices, output_mw, end_value)
    assert exact - 5 <= best.profit + end_value * best.soc_mwh[-1] <= exact + 1e-3


def earned(site, price, storage_mw, made_mw, load_mw, awarded_mw=0.0, award_price=None):
    """An hour's money by the simulator's rules, without the storage's costs."""
    net_mw = storage_mw + made_mw - load_mw
    sold_mw = site.connection.metered_mw(net_mw) - awarded_mw
    price = site.impact.price(price, sold_mw) if site.impact else price
    if award_price is not None:
        price = min(price, award_price) if sold_mw > 0 else max(price, award_price)
    credit = site.tax_credit
    return (
        price * sold_mw
        + (credit.per_mwh * credit.credited_mw(made_mw, net_mw) if credit else 0)
        - site.renewable[0].operating_cost * made_mw
    )


def outputs_allowed(site, storage_mw, available_mw, load_mw, count):
    low_mw, high_mw = site.connection.site_range_mw
    least_mw = max(min(low_mw, available_mw - load_mw) + load_mw - storage_mw, 0)
    most_mw = min(high_mw + load_mw - storage_mw, available_mw)
    return np.linspace(least_mw, most_mw, count) if least_mw <= most_mw + 1e-9 else []


IMPACTS = [
    Impact(proportional=0.01),
    Impact(slope=0.4),
    Impact(merit_order=[[0, -20], [60, 10], [160, 25], [190, 90]]),
]


@pytest.mark.parametrize("seed", range(9))
def test_under_impact_it_agrees_with_trying_every_path(seed):
    site, prices, output_mw = random_case(seed, 3)
    storage = site.storage[0].replace(**IDEAL, initial_soc=0.5, self_discharge_per_day=0)
    storage = storage.replace(min_soc=0, charge_cost=0, charge_power_mw=50)
    site = site.model_copy(update={"storage": (storage,), "impact": IMPACTS[seed // 3]})
    moves_mw, available, load = np.arange(-50, 51, 5), output_mw["Plant"], output_mw["Load"]
    rewards = [
        {
            mw: max(
                (
                    earned(site, prices[t], mw, made_mw, load[t])
                    for made_mw in outputs_allowed(site, mw, available[t], load[t], 60)
                ),
                default=-np.inf,
            )
            for mw in moves_mw
        }
        for t in range(3)
    ]
    tried = max(
        rewards[0][a] + rewards[1][b] + rewards[2][c]
        for a, b, c in product(moves_mw.tolist(), repeat=3)
        if max(abs(a + b), abs(a + b + c)) <= 50
    )
    best = plan(site, prices, output_mw)
    actions = zip(prices, best.storage_mw, best.plant_mw, load, strict=True)
    assert best.profit == pytest.approx(sum(earned(site, *action) for action in actions))
    # The paths tried lie on a coarser grid.
    assert tried - 1e-6 <= best.profit <= tried + 0.03 * abs(tried) + 150


@pytest.mark.parametrize("two_price", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_an_offer_gives_the_best_action_at_every_price(seed, two_price):
    site, prices, output_mw = random_case(seed, 6)
    best = plan(site, prices, output_mw, soc_steps=20)
    period = best.periods.at(0, 0)._replace(awarded_mw=15.0, award_prices=20.0)
    program = DynamicProgram(Payoff(site, None, two_price), site.storage[0], 20)
    moves = program.moves(period, 1, best.opening_soc_mwh, best.values[1], 0)
    offer = best_offer(program.payoff, period, moves)
    terms = (period.load_mw, 15.0, 20.0 if two_price else None)
    for price in (-300, -41, -13, 3, 17, 29, 61, 500):
        n = np.searchsorted(offer.prices, price)
        worth = moves.worth[moves.mw == offer.storage_mw[n]].item()
        chosen = worth + earned(site, price, offer.storage_mw[n], offer.plant_mw[n], *terms)
        tried = max(
            worth + earned(site, price, mw, made_mw, *terms)
            for mw, worth in zip(moves.mw, moves.worth, strict=True)
            for made_mw in outputs_allowed(site, mw, period.plant_mw, period.load_mw, 12)
        )
        assert chosen >= tried - 0.01


def test_a_cycle_limit_is_spent_on_the_best_spread_of_each_day():
    day = [10] * 6 + [60] * 6 + [10] * 6 + [200] * 6
    site = site_of(storage=[BATTERY | {"max_daily_cycles": 1}])
    best = plan(site, day * 2)
    assert best.profit == pytest.approx(2 * (90 * 190 - 100 / 0.9 * 10))
