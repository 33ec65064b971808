"""Storages share their line by the power that outages leave them, and with plants and loads."""

from datetime import timedelta

import numpy as np
import pytest

from plant_support import DAY, LOAD, small_site
from support import BATTERY, IDEAL, table, write_site
from voltbid import Desk
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.loop import run_strategy
from voltbid_strategies.shared.connection import within_line

STORAGES = [IDEAL | {"name": name, "power_mw": 10, "energy_mwh": 20} for name in "AB"]
LINE = {"export_limit_mw": 10, "import_limit_mw": 10}


def outage(start, end, **keys):
    return {"resource": "A", "start": f"{DAY}T{start}:00:00", "end": f"{DAY}T{end}:00:00"} | keys


def test_the_line_goes_to_the_power_that_is_left(tmp_path):
    outages = [outage("01", "02"), outage("02", "03", power_mw=5), outage("03", "04", energy_mwh=0)]
    line = LINE | {"import_limit_mw": 18}
    desk = Desk.open(small_site(tmp_path, [9], storage=STORAGES, connection=line, outage=outages))
    day, before = (desk.market.clock.day_ahead_intervals(DAY - timedelta(n)) for n in (0, 1))
    a, b = (within_line(desk.history, desk.site, each, day) for each in desk.site.storage)
    np.testing.assert_allclose(a.discharge_mw[:5], [5, 0, 10 / 3, 0, 5])
    np.testing.assert_allclose(b.discharge_mw[:5], [5, 10, 20 / 3, 10, 5])
    np.testing.assert_allclose(b.charge_mw[:5], [9, 10, 10, 10, 9])
    assert within_line(desk.history, desk.site, desk.site.storage[0], before) == (9, 5, 0, 20)


PRICES = np.array(
    [29, 28, 27, 20, 21, 35, 45, 45, 40, 35, 30, 30, 30, 32, 35, 45, 60, 100, 101, 60]
)
PRICES = np.append(PRICES, [50, 40, 35, 30])
SUN_MW = np.repeat([0, 5, 20, 5, 0], [7, 2, 5, 2, 8])
UP = {"name": "regulation_up", "direction": "up", "hold_hours": 2, "deployment": 0.2}


def repeating_site(folder, curves=False, products=(), has_real_time=True, spread=0.1, **tables):
    """Twenty days that are nearly alike, up to ``DAY``, so that every forecast is good."""
    noise, start = (
        np.random.default_rng(0).normal(0, [[0.1], [spread]], (2, 24 * 20)),
        DAY - timedelta(19),
    )
    files = {
        "day-ahead": table(start, 60, price=np.tile(PRICES, 20) + noise[0]),
        "sun": table(start, 60, mw=np.tile(SUN_MW, 20)),
        "load": table(start, 60, mw=np.tile(SUN_MW[::-1] // 2, 20)),
    }
    if has_real_time:
        files["real-time"] = table(start, 60, price=np.tile(PRICES, 20) + noise[1])
    if products:
        files["reserves"] = table(start, 60, regulation_up=50 + noise[0])
    market = {"name": "generic", "timezone": "UTC", "real_time_curves": curves}
    market["reserve_products"] = list(products)
    tables = {"storage": STORAGES[1:], "forecast": {"name": "recent-days"}} | tables
    return Desk.open(write_site(folder, files, ideal=False, market=market, **tables))


def ledger_of(desk, strategy):
    return run_strategy(desk, desk.bidder(strategy), DAY, DAY).ledger


NO_LIMIT = {"limits": {"max_stress_loss": "inf"}}
DELIVERING = ["top-bottom", "schedule", "price-quantity"]
TRADING = ["hybrid-storage", "joint-renewable", "stacked", "soc-policy"]


@pytest.mark.parametrize("curves", [False, True])
@pytest.mark.parametrize("strategy", DELIVERING + TRADING)
def test_with_one_storage_out_the_other_earns_as_if_alone(tmp_path, strategy, curves):
    out = [outage("00", "00") | {"start": "2023-01-01T00:00:00", "end": "2025-01-01T00:00:00"}]
    # With no award and no curve, the limit would allow soc-policy hardly any purchase.
    tables = {"connection": LINE} | (NO_LIMIT if strategy == "soc-policy" else {})
    alone = repeating_site(tmp_path, curves, **tables)
    shared = repeating_site(tmp_path, curves, storage=STORAGES, outage=out, **tables)
    profits = [ledger_of(desk, strategy)["profit"].sum() for desk in (alone, shared)]
    assert profits[1] == pytest.approx(profits[0], rel=0.005)
    assert profits[1] > 1500


@pytest.mark.parametrize(
    ("strategy", "forced"),
    [*((name, False) for name in DELIVERING + TRADING), *((n, True) for n in TRADING)],
)
@pytest.mark.parametrize(
    ("curves", "out_of", "other"), [(True, "A", "B"), (False, "A", "B"), (False, "B", "A")]
)
def test_the_other_storage_takes_the_line_for_the_hours_of_an_outage(
    tmp_path, strategy, forced, curves, out_of, other
):
    out = [outage("16", "20", forced=forced, resource=out_of)]
    desk = repeating_site(
        tmp_path, curves, connection=LINE, storage=STORAGES, outage=out, **NO_LIMIT
    )
    ledger = ledger_of(desk, strategy)
    assert ledger[ledger["resource"] == other]["dispatch_mw"].tolist()[17:19] == [10, 10]
    assert ledger.groupby("interval_start_utc")["dispatch_mw"].sum().abs().max() <= 10 + 1e-6


SUN = {"name": "Sun", "power_mw": 20, "output": "sun.csv", "forecast": "sun.csv"}
BESIDE = {
    "sell only": {"renewable": [SUN], "connection": {"sell_only": True}},
    "clipped": {
        "renewable": [SUN],
        "connection": LINE,
        "storage": [STORAGES[1] | {"energy_mwh": 50}],
    },
    "no export": {"load": [LOAD], "connection": {"export_limit_mw": 0}},
}


@pytest.mark.parametrize("terms", [{}, {"curves": True}, {"has_real_time": False, **NO_LIMIT}])
@pytest.mark.parametrize("case", BESIDE)
@pytest.mark.parametrize(
    "strategy", ["hybrid-storage", "joint-renewable", "reference-points", "stacked"]
)
def test_a_storage_trades_with_its_neighbours_past_the_line(tmp_path, strategy, case, terms):
    desk = repeating_site(tmp_path, **terms, **BESIDE[case])
    ledger, best = (
        ledger_of(desk, strategy),
        perfect_foresight(desk.site, desk.history, "day_ahead", DAY, DAY),
    )
    bare = desk.site.model_copy(update={"storage": ()})
    without = perfect_foresight(bare, desk.history, "day_ahead", DAY, DAY).profit.sum()
    # A curve of two steps a side leaves a MWh for tomorrow, which the yardstick does not.
    left_mwh = ledger[ledger["resource"] == "B"]["soc_mwh"].iloc[-1] * (strategy == "stacked")
    profit = ledger["profit"].sum() + left_mwh * PRICES.min()
    assert (profit - without) / (best.profit.sum() - without) > 0.95


def test_the_default_limit_lets_a_storage_take_a_plants_unsold_output(tmp_path):
    ledger = ledger_of(repeating_site(tmp_path, **BESIDE["clipped"]), "soc-policy")
    assert ledger["curtailed_mw"].sum() == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("strategy", DELIVERING)
def test_the_day_ahead_strategies_store_what_the_line_could_not_carry(tmp_path, strategy):
    """The sun passes the line by 10 MW for five hours, and the store holds 50 MWh."""
    ledger = ledger_of(repeating_site(tmp_path, **BESIDE["clipped"]), strategy)
    by_resource = ledger.pivot(index="interval_start_utc", columns="resource", values="dispatch_mw")
    assert by_resource["Sun"].sum() == pytest.approx(SUN_MW.sum(), abs=0.1)
    assert by_resource["B"].tolist()[17:19] == [10, 10]
    assert ledger["shortfall_mw"].abs().max() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("curves", [False, True])
@pytest.mark.parametrize("strategy", ["hybrid-storage", "joint-renewable", "stacked"])
def test_reserves_stay_backed_through_their_expected_calls(tmp_path, strategy, curves):
    storage = BATTERY | {"power_mw": 10, "energy_mwh": 10, "wear_cost": 0, "initial_soc": 1}
    ledger = ledger_of(repeating_site(tmp_path, curves, [UP], storage=[storage]), strategy)
    assert ledger["reserve_revenue"].sum() > 3000
    assert ledger["reserve_penalty"].sum() == pytest.approx(0, abs=1)


def test_under_the_default_limit_joint_renewable_makes_no_bet_that_it_cannot_undo(tmp_path):
    desk = repeating_site(tmp_path, spread=5)
    joint, scheduled = (ledger_of(desk, name) for name in ("joint-renewable", "schedule"))
    assert joint["day_ahead_revenue"].sum() > 0.95 * scheduled["day_ahead_revenue"].sum()
    assert joint["profit"].sum() > 0.9 * scheduled["profit"].sum()
