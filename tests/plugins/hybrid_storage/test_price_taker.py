"""The price taker, on days that repeat so that its forecast is right."""

from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import BATTERY, IDEAL, table, write_site
from voltbid import (
    Connection,
    Desk,
    InputError,
    Intervals,
    ReserveProduct,
    Site,
    Storage,
    backtest,
    bid,
    follow,
)
from voltbid_strategies.hybrid_storage.bank import Bank, Unit
from voltbid_strategies.hybrid_storage.plan import Prices
from voltbid_strategies.hybrid_storage.price_taker import PriceTakerModel

FIRST_DAY, DAY = date(2024, 1, 1), date(2024, 1, 4)
FAST = IDEAL | {"name": "Fast", "power_mw": 20, "energy_mwh": 20}
SLOW = IDEAL | {"name": "Slow", "power_mw": 5, "energy_mwh": 40}
PRODUCTS = [
    {"name": "up", "direction": "up", "hold_hours": 1, "deployment": 0.1},
    {"name": "down", "direction": "down", "hold_hours": 0.5, "deployment": 0.2},
]
# With it, the closing charge has no value, and a plan's objective is its profit.
ONE_DAY = {"end_soc": 0}
TWO_PEAKS = [30 + 25 * np.sin(hour / 2) for hour in range(24)]


def desk_of(folder, prices, reserves=None, real_time=None, strategy=None, **tables):
    files = {"day-ahead": table(FIRST_DAY, 60, price=np.tile(prices, 5))}
    files["real-time"] = table(FIRST_DAY, 15, price=np.tile(real_time or prices, 5).repeat(4))
    if reserves:
        files["reserves"] = table(
            FIRST_DAY, 60, **{n: np.resize(v, 120) for n, v in reserves.items()}
        )
    market = {"name": "generic", "timezone": "UTC", "reserve_products": PRODUCTS}
    tables = {
        "market": market | {"real_time_bid_minutes": 15},
        "storage": [FAST, SLOW],
        "forecast": {"name": "recent-days", "days": 2},
        "strategy": {"name": "hybrid-storage", "gap": 0} | (strategy or {}),
    } | tables
    return Desk.open(write_site(folder, files, checks={"silence": ["identical"]}, **tables))


def run(desk, last_day=DAY):
    return backtest(desk, DAY, last_day).runs["hybrid-storage"]


def test_one_storage_without_reserves_earns_perfect_foresight(tmp_path):
    result = backtest(desk_of(tmp_path, TWO_PEAKS, storage=[BATTERY], strategy=ONE_DAY), DAY, DAY)
    profit = result.runs["hybrid-storage"].ledger["profit"].sum()
    assert profit == pytest.approx(result.perfect_foresight["day_ahead"].objective, rel=1e-3)


def test_each_storage_has_its_own_prices_and_quantities(tmp_path):
    units = [FAST | {"wear_cost": 30}, SLOW | {"wear_cost": 2}]
    bids = bid(desk_of(tmp_path, [10] * 23 + [100], storage=units), DAY)
    sales = bids[bids["mw"] > 0].set_index("resource")
    assert sales[["mw", "price"]].T.to_dict("list") == {"Fast": [20, 40], "Slow": [5, 12]}


def test_reserves_are_held_and_the_plan_is_earned(tmp_path):
    losses = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9, "wear_cost": 3}
    units = [FAST | losses | {"max_daily_cycles": 2}, SLOW | losses | {"initial_soc": 0.5}]
    desk = desk_of(
        tmp_path,
        TWO_PEAKS,
        {"up": [9, 2, 6], "down": [1, 7]},
        storage=units,
        strategy={"gap": 0.002} | ONE_DAY,
    )
    done = run(desk, date(2024, 1, 5))
    planned = sum(cycle.solves[0].objective for cycle in done.day_ahead_cycles)
    totals = done.ledger[["profit", "reserve_revenue", "reserve_penalty"]].sum()
    assert totals["profit"] == pytest.approx(planned, rel=0.01)
    assert totals["reserve_revenue"] > 0.3 * planned
    assert totals["reserve_penalty"] < 0.001 * totals["reserve_revenue"]


def test_what_calls_take_is_bought_back_without_giving_up_the_reserve(tmp_path):
    """Of 10 MWh, 2 back each MW and 0.2 are room for its purchase, so 10 / 2.2 MW are sold."""
    product = {"name": "up", "direction": "up", "hold_hours": 2, "deployment": 0.2}
    market = {"name": "generic", "timezone": "UTC", "reserve_products": [product]}
    unit = FAST | {"energy_mwh": 10, "initial_soc": 1}
    desk = desk_of(tmp_path, [30] * 24, {"up": [50]}, market=market, storage=[unit])
    totals = run(desk, date(2024, 1, 5)).ledger[["reserve_revenue", "reserve_penalty"]].sum()
    assert totals["reserve_revenue"] == pytest.approx(48 * 50 * 10 / 2.2, rel=0.01)
    assert totals["reserve_penalty"] == pytest.approx(0, abs=0.01)


def test_a_real_time_spike_is_taken_only_with_what_reserves_leave(tmp_path):
    spike = [30.0] * 12 + [900.0] + [30.0] * 11
    units = [unit | {"initial_soc": 1, "wear_cost": 1} for unit in (FAST, SLOW | {"power_mw": 25})]
    only_at_one = {"up": [0] * 13 + [50] + [0] * 10}
    ledger = run(desk_of(tmp_path, [30] * 24, only_at_one, spike, storage=units)).ledger
    sold_mwh = ledger[ledger["real_time_price"] == 900].groupby("resource")["dispatch_mw"].sum() / 4
    # In the next hour Fast holds all it has, and Slow 25 of its 40 MWh and what is called of them.
    assert sold_mwh["Fast"] < 2
    assert sold_mwh["Slow"] == pytest.approx(15, abs=2.5)
    assert ledger["reserve_penalty"].sum() < 0.02 * ledger["reserve_revenue"].sum()


def test_a_storage_that_cannot_import_is_charged_through_the_other(tmp_path):
    """Fast buys 20 MWh, and passes on the 5 that Slow can sell at the peak."""
    units = [FAST | {"wear_cost": 1}, SLOW | {"import_limit_mw": 0}]
    ledger = run(desk_of(tmp_path, [10] * 23 + [100], storage=units)).ledger
    assert ledger["profit"].sum() == pytest.approx(25 * 90 - 25 * 1, abs=0.1)
    assert ledger.loc[ledger["resource"] == "Slow", "day_ahead_mw"].min() == 0


def test_the_connection_is_shared_rather_than_split(tmp_path):
    units = [FAST | {"wear_cost": 5}, SLOW | {"wear_cost": 1}]
    desk = desk_of(tmp_path, [10] * 23 + [100], storage=units, connection={"export_limit_mw": 8})
    assert run(desk).ledger["dispatch_mw"][-2:].tolist() == pytest.approx([3, 5])


@pytest.mark.parametrize(
    "rules",
    [{"real_time_curves": False}, {"day_ahead_minutes": 30, "real_time_gate_minutes": 75}],
)
def test_other_market_designs_deliver_the_plan(tmp_path, rules):
    market = {"name": "generic", "timezone": "UTC", "reserve_products": PRODUCTS} | rules
    done = run(
        desk_of(tmp_path, TWO_PEAKS, market=market, storage=[BATTERY, SLOW], strategy=ONE_DAY)
    )
    assert done.ledger["profit"].sum() == pytest.approx(done.solves[0].objective, rel=1e-3)


def test_no_deviation_is_sought_where_it_cannot_gain(tmp_path):
    market = {"name": "generic", "timezone": "UTC", "imbalance": "two-price"}
    ledger = run(desk_of(tmp_path, TWO_PEAKS, real_time=TWO_PEAKS[::-1], market=market)).ledger
    assert ledger["day_ahead_mw"].any()
    assert ledger["dispatch_mw"].tolist() == pytest.approx(ledger["day_ahead_mw"].tolist())


def test_a_product_with_too_few_prices_does_not_stop_the_bid(tmp_path):
    gaps = {"up": [np.nan] * 48 + [5.0] * 72, "down": [np.nan] * 72 + [5.0] * 48}
    notes = run(desk_of(tmp_path, TWO_PEAKS, gaps, strategy={"gap": 0.1})).notes
    assert [note.text for note in notes if note.kind != "info"] == [
        "Too little history to forecast reserve:up, so recent days stand in",
        "Too little history to forecast reserve:down, so it is not offered",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"price_maker": True}, "needs the other participants' offers"),
        ({"sizing": {"Quick": {"annual_cost_per_mwh": 1, "max_energy_mwh": 9}}}, "Fast, Slow"),
    ],
)
def test_options_that_do_not_suit_the_site_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        desk_of(tmp_path, TWO_PEAKS, strategy=options).bidder()


LIMIT = st.one_of(st.none(), st.integers(0, 20))


@settings(max_examples=30)
@given(
    prices=st.lists(st.integers(-50, 100), min_size=12, max_size=12),
    limits=st.lists(LIMIT, min_size=4, max_size=4),
    soc=st.lists(st.sampled_from([0, 0.3, 1]), min_size=2, max_size=3),
)
def test_no_plan_sells_a_mw_or_mwh_twice_or_leaves_the_seven_states(prices, limits, soc):
    own_limits = {"import_limit_mw": limits[0], "export_limit_mw": limits[1]}
    tables = (FAST | own_limits, SLOW, SLOW | {"name": "Third"})
    storages = [Storage(**each | {"charge_efficiency": 0.8}) for each in tables]
    units = tuple(Unit(s, f * s.energy_mwh, 0) for s, f in zip(storages, soc, strict=False))
    connection = Connection(import_limit_mw=limits[2], export_limit_mw=limits[3])
    site = Site(market={"name": "generic"}, storage=storages, connection=connection)
    energy, up, down = np.reshape(prices, (3, 4)).astype(float)
    plan = PriceTakerModel(
        Bank(units, site, DAY, Intervals(0, 4 * 3600, 3600)),
        Prices(energy, energy, {"up": up, "down": down}),
        [ReserveProduct(**product) for product in PRODUCTS],
    ).solve(10, 0.01)
    site_up_mw = site_down_mw = passed_mw = 0
    for unit in units:
        storage, own = unit.storage, plan.units[unit.storage.name]
        up_mw, down_mw = own.reserve_mw["up"], own.reserve_mw["down"]
        parts_mw = np.array([own.output_mw, own.transfer_mw, up_mw, -down_mw])
        assert not ((parts_mw > 1e-5).any(axis=0) & (parts_mw < -1e-5).any(axis=0)).any()
        base_mw = own.day_ahead_mw + own.transfer_mw
        assert (np.abs([base_mw + up_mw, base_mw - down_mw]) <= storage.power_mw + 1e-5).all()
        soc_mwh = follow(storage, unit.opening_soc_mwh, own.output_mw, 1).soc_mwh
        assert soc_mwh == pytest.approx(own.soc_mwh, abs=1e-5)
        assert (up_mw <= soc_mwh + 1e-5).all()
        assert (0.5 * 0.8 * down_mw <= storage.energy_mwh - soc_mwh + 1e-5).all()
        sold_mw, bought_mw = own.day_ahead_mw.clip(0) + up_mw, (-own.day_ahead_mw).clip(0) + down_mw
        assert sold_mw.max() <= storage.grid_range_mw[1] + 1e-5
        assert bought_mw.max() <= -storage.grid_range_mw[0] + 1e-5
        site_up_mw, site_down_mw = site_up_mw + sold_mw, site_down_mw + bought_mw
        passed_mw = passed_mw + own.transfer_mw
    assert site_up_mw.max() <= connection.max_export_mw + 1e-5
    assert site_down_mw.max() <= connection.max_import_mw + 1e-5
    assert passed_mw == pytest.approx(0, abs=1e-5)
