"""Liu's three-period cases (2022, chapters 3 to 6), as recomputed on a grid of 0.01."""

import numpy as np
import pytest

from plant_support import DAY, LOAD, PLANT, site_of, small_site
from voltbid import Desk, backtest
from voltbid_strategies.reference_points.planning import plan

WIND = {"Plant": [3, 5, 0]}


def store(efficiency, charge_cost, wear_cost):
    """Liu limits the stored energy's move to +7 and -12, and a site rates the grid side."""
    return {
        "name": "Store",
        "power_mw": 12 * efficiency,
        "charge_power_mw": 7 / efficiency,
        "energy_mwh": 10,
        "charge_efficiency": efficiency,
        "discharge_efficiency": efficiency,
        "charge_cost": charge_cost,
        "wear_cost": wear_cost,
    }


def case_b(impact):
    return [5, 2, 10], {}, store(0.9, 1, 1), {"impact": {"proportional": impact}}


def case_e(policy, credit):
    tables = {
        "connection": {"line_efficiency": 0.9, "sell_only": policy == 2},
        "tax_credit": {"per_mwh": credit, "policy": policy},
    }
    return [6, 3, 10], WIND, PER_MOVE, tables


LINE = {"connection": {"line_efficiency": 0.9}}
PER_MOVE = store(0.9, 0.9, 1 / 0.9)
A = [5, 2, 10], {}, store(1, 0, 0), {"impact": {"proportional": 0.05}}
C = [5, 2, 10], WIND, store(0.9, 0.1 / 0.9, 0.09), LINE | {"impact": {"proportional": 0.01}}
D = [5, 3, 10], {"Plant": [6, 5, 0], "Load": [4, 9, 6]}, PER_MOVE, LINE
# The case, the opening charge, the profit as published, and the moves.
CASES = {
    "A 1": (A, 1, "31.4167", [-1, 6.667, -6.667]),
    "A 5": (A, 5, "45.9375", [-3.75, 5.625, -6.875]),
    "B 0 1": (case_b(0), 1, "44.333", [2, 7, -10]),
    "B 0 5": (case_b(0), 5, "64.867", [-2, 7, -10]),
    "B 0.01 1": (case_b(0.01), 1, "35.106", [0.48, 7, -8.48]),
    "B 0.01 5": (case_b(0.01), 5, "55.618", [-0.15, 5.15, -10]),
    "B 0.02 1": (case_b(0.02), 1, "28.679", [0, 7, -8]),
    "B 0.02 5": (case_b(0.02), 5, "46.899", [0, 5, -10]),
    "C 1": (C, 1, "69.630", [2, 7, -10]),
    "C 5": (C, 5, "86.906", [-2, 7, -10]),
    "D 1": (D, 1, "-32.479", [1.8, 7, -9.8]),
    "D 5": (D, 5, "-10.852", [0, 5, -10]),
    "E policy 1, 3 1": (case_e(1, 3), 1, "65.741", [0, 7, -8]),
    "E policy 1, 1 1": (case_e(1, 1), 1, "59.741", [0, 7, -8]),
    "E policy 1, 0 1": (case_e(1, 0), 1, "56.941", [2, 7, -10]),
    "E policy 1, 3 5": (case_e(1, 3), 5, "89.348", [0, 5, -10]),
    "E policy 1, 1 5": (case_e(1, 1), 5, "83.348", [0, 5, -10]),
    "E policy 1, 0 5": (case_e(1, 0), 5, "80.348", [0, 5, -10]),
    "E policy 2, 3 1": (case_e(2, 3), 1, "74.6", [0, 4.5, -5.5]),
    "E policy 2, 1 1": (case_e(2, 1), 1, "58.7", [0, 4.5, -5.5]),
    "E policy 2, 0 1": (case_e(2, 0), 1, "51.02", [2.7, 4.5, -8.2]),
    "E policy 2, 3 5": (case_e(2, 3), 5, "113.8", [0, 4.5, -9.5]),
    "E policy 2, 1 5": (case_e(2, 1), 5, "90.7", [0, 4.5, -9.5]),
    "E policy 2, 0 5": (case_e(2, 0), 5, "79.2", [0.5, 4.5, -10]),
}


def as_published(text):
    return pytest.approx(float(text), abs=0.51 * 10.0 ** -len(text.partition(".")[2]))


def planned(case, opening_mwh):
    prices, output_mw, storage, tables = case
    site = site_of(
        storage=[storage | {"initial_soc": opening_mwh / 10}],
        renewable=[PLANT] if "Plant" in output_mw else [],
        load=[LOAD] if "Load" in output_mw else [],
        **tables,
    )
    return plan(site, prices, output_mw, soc_steps=1000)


@pytest.mark.parametrize("name", CASES)
def test_the_plan_has_the_published_profit_and_moves(name):
    case, opening_mwh, profit, moves = CASES[name]
    best = planned(case, opening_mwh)
    assert best.profit == as_published(profit)
    assert np.diff(best.soc_mwh, prepend=opening_mwh) == pytest.approx(moves, abs=0.011)


@pytest.mark.parametrize(
    ("case", "points"),
    [
        (case_e(1, 3), [[0, 0, 10], [10, 0, 10]]),
        (case_e(1, 0), [[0, 3, 10], [10, 10, 10]]),
        (case_e(2, 3), [[np.nan, 0, 10], [np.nan, 10, 10]]),
        (case_e(2, 0), [[np.nan, 5.5, 10], [np.nan, 10, 10]]),
    ],
)
def test_the_reference_points_are_those_of_tables_6_1_and_6_2(case, points):
    found = planned(case, 1).reference_points().drop(columns="cover_down_to_mwh")
    assert found.to_numpy()[:2] == pytest.approx(np.array(points), nan_ok=True)


@pytest.mark.parametrize("opening_mwh", [1, 5])
def test_under_impact_the_charge_moves_to_its_reference_point(opening_mwh):
    best = planned(A, opening_mwh)
    points = best.reference_points()
    aims_mwh = np.where(best.storage_mw > 0, points["sell_down_to_mwh"], points["buy_up_to_mwh"])
    assert best.soc_mwh == pytest.approx(aims_mwh, abs=0.011)


@pytest.mark.parametrize(
    ("name", "stages"),
    [
        ("A 5", {"day_ahead": "quantities", "real_time": "deliver"}),
        ("A 5", {"day_ahead": "curves", "real_time": "deliver"}),
        ("B 0.01 1", {"day_ahead": "none"}),
        ("C 1", {"day_ahead": "none"}),
        ("C 5", {"day_ahead": "quantities", "real_time": "deliver"}),
        ("D 1", {"day_ahead": "none"}),
        ("E policy 1, 3 1", {"day_ahead": "none"}),
        ("E policy 2, 3 5", {"day_ahead": "curves"}),
    ],
)
def test_a_backtest_pays_what_the_plan_expects(tmp_path, name, stages):
    (prices, output_mw, storage, tables), opening_mwh, profit, _ = CASES[name]
    path = small_site(
        tmp_path,
        prices,
        made=output_mw.get("Plant", ()),
        taken=output_mw.get("Load", ()),
        market={"curve_points": 1000, "price_decimals": 4},
        storage=[storage | {"initial_soc": opening_mwh / 10}],
        forecast={"name": "recent-days", "days": 1},
        strategy={"name": "reference-points", "horizon_days": 1, "soc_steps": 200} | stages,
        **tables,
    )
    ledger = backtest(Desk.open(path), DAY, DAY).runs["reference-points"].ledger
    assert ledger["profit"].sum() == pytest.approx(float(profit), abs=0.1)
