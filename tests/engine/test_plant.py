"""Plants, loads, the connection, the credit and impact, in days small enough to settle by hand."""

from datetime import timedelta

import numpy as np
import pytest

from plant_support import DAY, PLANT, small_site
from support import IDEAL, scripted_ledger, table, write_site
from voltbid import Curve, Desk, Impact, InputError
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.ledger import COSTS, REVENUES

FULL = IDEAL | {"initial_soc": 1}


def hourly(**by_resource):
    """Bids for the first hours of a day, at either stage. Later hours get 0 MW."""

    def bids(context):
        hours = [start % 86400 // 3600 for start in context.intervals.starts.tolist()]
        for name, curves in by_resource.items():
            yield from context.bids(name, [curves[h] if h < len(curves) else 0 for h in hours])

    return bids


def settled(path, **stages):
    """The ledger with a column for each field and resource."""
    ledger = scripted_ledger(path, DAY, **stages)
    books = ledger[list(REVENUES)].sum(axis=1) - ledger[list(COSTS)].sum(axis=1)
    assert ledger["profit"].to_numpy() == pytest.approx(books.to_numpy())
    return ledger.pivot(index="interval_start_utc", columns="resource").reset_index(drop=True)


def first(column, *expected):
    return column[: len(expected)].tolist() == pytest.approx(expected, abs=1e-4)


def test_a_plant_sells_what_it_makes_and_buys_back_what_it_oversold(tmp_path):
    plant = PLANT | {"operating_cost": 2}
    path = small_site(tmp_path, [30, 30], [50, 10], [40, 80], renewable=[plant])
    ledger = settled(path, day_ahead=hourly(Plant=[60, 60]))
    assert first(ledger["profit", "Plant"], 1800 - 20 * 50 - 80, 1800 + 20 * 10 - 160)


def test_a_plant_is_curtailed_by_its_curve_and_by_the_connection(tmp_path):
    path = small_site(tmp_path, [-5, 20, 20], made=[50, 90, 90], connection={"export_limit_mw": 70})
    offer = Curve.from_blocks(sell=[(0, 100)])
    ledger = settled(path, real_time=hourly(Plant=[offer] * 3, BESS1=[0, 0, -15]))
    assert first(ledger["curtailed_mw", "Plant"], 50, 20, 5)
    assert first(ledger["profit"].sum(axis=1), 0, 1400, 1400)


def test_a_sell_only_site_charges_from_its_surplus_alone_yet_serves_its_load(tmp_path):
    connection = {"sell_only": True}
    path = small_site(tmp_path, [10, 10], made=[30, 5], taken=[12, 12], connection=connection)
    ledger = settled(path, real_time=hourly(BESS1=[-50, -50]))
    assert first(ledger["dispatch_mw", "BESS1"], -18, 0)
    assert first(ledger["profit"].sum(axis=1), 0, -70)


def test_a_load_may_buy_day_ahead_and_pays_for_the_line(tmp_path):
    path = small_site(tmp_path, [20], [50], taken=[9], connection={"line_efficiency": 0.9})
    assert first(settled(path, day_ahead=hourly(Load=[-8]))["profit", "Load"], -160 - 2 * 50)


def test_two_prices_apply_to_the_net_deviation_of_the_site(tmp_path):
    path = small_site(
        tmp_path, [50, 50], [20, 20], [40, 40], [], {"imbalance": "two-price"}, storage=[FULL]
    )
    ledger = settled(path, day_ahead=hourly(Plant=[60, 60]), real_time=hourly(BESS1=[20, 0]))
    assert first(ledger["profit"].sum(axis=1), 60 * 50, 40 * 50)


@pytest.mark.parametrize(
    ("policy", "connection", "plant", "storage"),
    [
        (1, {}, [10, 0, 30], [0, 0, 0]),
        (2, {"sell_only": True}, [10, 0, 30], [0, 0, 25]),
    ],
)
def test_the_credit_is_paid_on_what_each_policy_counts(
    tmp_path, policy, connection, plant, storage
):
    credit = {"per_mwh": 1, "policy": policy}
    path = small_site(tmp_path, made=[30, 30, 30], tax_credit=credit, connection=connection)
    ledger = settled(path, real_time=hourly(BESS1=[-20, -50, 25]))
    assert first(ledger["tax_credit", "Plant"], *plant)
    assert first(ledger["tax_credit", "BESS1"], *storage)


MERIT_ORDER = [[0, 0], [1000, 50], [1100, 150]]


@pytest.mark.parametrize(
    ("impact", "prices", "paid"),
    [
        ({"proportional": 0.01}, [100, -20], [60, -28]),
        ({"slope": 0.5}, [100, -20], [80, -40]),
        # From 70, the first 20 MW come down the steep segment and the rest the shallow one.
        ({"merit_order": MERIT_ORDER}, [70, 400], [49, 360]),
    ],
)
def test_selling_lowers_the_price_that_the_ledger_shows_and_pays(tmp_path, impact, prices, paid):
    path = small_site(tmp_path, prices, storage=[FULL], impact=impact)
    ahead = settled(path, day_ahead=hourly(BESS1=[40, 40]))
    later = settled(path, real_time=hourly(BESS1=[40, 40]))
    assert first(ahead["day_ahead_price", "BESS1"], *paid)
    assert first(ahead["real_time_price", "BESS1"], *prices)
    assert first(later["real_time_price", "BESS1"], *paid)
    for ledger in (ahead, later):
        assert first(ledger["profit", "BESS1"], *(40 * price for price in paid))


@pytest.mark.parametrize("stage", ["day_ahead", "real_time"])
def test_a_step_that_sets_the_moved_price_clears_in_part(tmp_path, stage):
    path = small_site(tmp_path, [100], made=[30], storage=[FULL], impact={"slope": 1})
    bids = hourly(BESS1=[Curve.from_blocks(sell=[(55, 50)])], Plant=[30])
    ledger = settled(path, **{stage: bids})
    assert first(ledger["dispatch_mw", "BESS1"], 15)
    assert first(ledger[f"{stage}_price", "BESS1"], 55)


def test_only_what_is_delivered_moves_the_real_time_price(tmp_path):
    storage = IDEAL | {"initial_soc": 0.1}
    path = small_site(tmp_path, [100], storage=[storage], impact={"slope": 1})
    assert first(settled(path, real_time=hourly(BESS1=[50]))["profit", "BESS1"], 10 * 90)


def test_impact_can_be_kept_to_one_market(tmp_path):
    path = small_site(tmp_path, [100], impact={"slope": 1, "markets": ["real-time"]})
    ledger = settled(path, day_ahead=hourly(BESS1=[40]))
    assert first(ledger["profit", "BESS1"], 40 * 100 - 40 * 140)


def test_a_merit_orders_lines_are_its_prices():
    impact, published = Impact(merit_order=MERIT_ORDER), np.array([-30.0, 20.0, 70.0, 900.0])
    intercepts, slopes, kinks_mw = impact.pieces(published)
    for sold_mw in (-700, -15, 0, 15, 700):
        line = (sold_mw < kinks_mw).sum(axis=1, keepdims=True)
        on_line = np.take_along_axis(intercepts - slopes * sold_mw, line, axis=1)[:, 0]
        assert on_line == pytest.approx(impact.price(published, sold_mw))


@pytest.mark.parametrize(
    ("tables", "profit"),
    [
        # Curtail at -30, then sell 40 MWh of wind and 40 that were stored.
        ({"connection": {"sell_only": True}}, 80 * 100),
        ({"connection": {"export_limit_mw": 60}}, 50 * 30 + 60 * 100),
        # The credit of 35 pays for running at -30, but not for passing up the paid charge.
        ({"tax_credit": {"per_mwh": 35, "policy": 1}}, 50 * 30 + 90 * 100 + 40 * 35),
        ({"tax_credit": {"per_mwh": 35, "policy": 2}, "connection": {"sell_only": True}}, 80 * 135),
    ],
)
def test_perfect_foresight_counts_curtailment_limits_and_the_credit(tmp_path, tables, profit):
    storage = IDEAL | {"energy_mwh": 50}
    desk = Desk.open(small_site(tmp_path, [-30, 100], made=[40, 40], storage=[storage], **tables))
    best = perfect_foresight(desk.site, desk.history, "real_time", DAY, DAY)
    assert (best.objective, best.profit.sum()) == pytest.approx((profit, profit))


def test_perfect_foresight_holds_back_to_spare_the_price(tmp_path):
    desk = Desk.open(small_site(tmp_path, [50], storage=[FULL], impact={"slope": 1}))
    best = perfect_foresight(desk.site, desk.history, "day_ahead", DAY, DAY)
    assert best.objective == pytest.approx(25 * 25)


CREDIT = {"per_mwh": 20, "policy": 1}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"made": [50, 120]},
            r"plant.csv.*above its power_mw of 100.*01T01:00:00Z.*Lower its scale",
        ),
        ({"made": [-30]}, "Plant is negative.*positive MW"),
        ({"taken": [-3]}, "Load is negative"),
        ({"renewable": [PLANT | {"forecast_scale": 20}]}, "the forecast of Plant is above"),
        ({"tax_credit": CREDIT | {"policy": 2}}, "forbids charging from the grid.*sell_only"),
        ({"tax_credit": CREDIT, "connection": {"sell_only": True}}, "cannot import.*policy 2"),
        ({"tax_credit": CREDIT, "connection": {"export_limit_mw": 0}}, "export_limit_mw is 0"),
        ({"tax_credit": CREDIT, "made": []}, "needs a plant"),
        ({"connection": {"sell_only": True, "import_limit_mw": 5}}, "Remove one"),
        ({"impact": {"slope": -0.1}}, r"impact.slope = -0.1: .*negative.*write 0.1"),
        ({"impact": {"proportional": -1}}, "impact.proportional.*negative"),
        ({"impact": {"merit_order": [[0, 50], [10, 40]]}}, "negative impact"),
        ({"impact": {"slope": 1, "proportional": 0.1}}, "exactly one"),
    ],
)
def test_bad_input_names_the_place_and_the_cure(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        Desk.open(small_site(tmp_path, **{"made": [10]} | tables))


def faulty_desk(folder, **keys):
    start, nan = DAY - timedelta(1), np.nan
    files = {
        "day-ahead": table(start, 60, price=[10.0] * 48),
        "plant": table(start, 60, mw=[*[7.0] * 24, 5, 900, nan, -1, 8]),
        "forecast": table(start, 60, mw=[60.0] * 48),
    }
    plant = {"name": "Plant", "power_mw": 100, "output": "plant.csv", "bad_readings": "estimate"}
    market = {"name": "generic", "timezone": "UTC"}
    return Desk.open(write_site(folder, files, market=market, renewable=[plant | keys]))


def test_bad_readings_can_be_estimated_from_what_came_before_them(tmp_path):
    desk = faulty_desk(tmp_path)
    assert desk.history["output:Plant"].values[24:].tolist() == [5, 5, 5, 0, 8]
    assert any("2 missing or impossible readings" in warning for warning in desk.warnings)
    desk = faulty_desk(tmp_path, forecast="forecast.csv")
    day = desk.market.clock.day_ahead_intervals(DAY)
    assert desk.history["output:Plant"].for_settlement(day).tolist() == [
        5,
        60,
        60,
        0,
        8,
        *[60] * 19,
    ]
