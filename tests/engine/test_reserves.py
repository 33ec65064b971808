"""Reserve awards, on days small enough to settle by hand, and on random ones."""

from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import BATTERY, IDEAL, PLAIN_DAY, scripted, scripted_ledger, table, write_site
from voltbid import (
    Availability,
    Backing,
    Curve,
    Desk,
    InputError,
    InvalidBidError,
    ReserveProduct,
    Site,
    backtest,
)
from voltbid.bidding.position import Position
from voltbid.simulation.dispatch import dispatch_site
from voltbid.simulation.reserves import Obligation
from voltbid.simulation.summary import summarise

DAY = date(2024, 1, 1)
UP = {"name": "up", "direction": "up", "hold_hours": 2}
DOWN = {"name": "down", "direction": "down", "hold_hours": 1}
HALF_FULL = IDEAL | {"initial_soc": 0.5}


def site(folder, *, up=(8.0,), products=(UP, DOWN), more_files=None, **tables):
    """Energy costs 20 day-ahead and 30 in real time. Down reserve pays 3."""
    files = {
        "day-ahead": table(DAY, 60, price=[20.0] * 24),
        "real-time": table(DAY, 60, price=[30.0] * 24),
        "reserves": table(DAY, 60, up=[*up, *[8.0] * (24 - len(up))], down=[3.0] * 24),
    } | (more_files or {})
    market = {"name": "generic", "timezone": "UTC", "reserve_products": list(products)}
    return write_site(folder, files, **{"market": market, "storage": [HALF_FULL]} | tables)


def offers(resource="BESS1", **curves_by_product):
    def day_ahead(context):
        for product, curves in curves_by_product.items():
            yield from context.bids(resource, [*curves, *[0] * (24 - len(curves))], product)

    return day_ahead


def always(mw):
    return lambda context: context.bids("BESS1", [mw])


def first_hour(path, day_ahead, **functions):
    return scripted_ledger(path, DAY, day_ahead=day_ahead, **functions).iloc[0]


def test_an_offer_clears_above_its_price_and_is_paid_the_clearing_price(tmp_path):
    curve = Curve.from_blocks(sell=[(5, 10), (9, 6)])
    ledger = scripted_ledger(site(tmp_path, up=[4, 8, 12]), DAY, day_ahead=offers(up=[curve] * 3))
    assert ledger["profit"][:4].tolist() == [0, 80, 192, 0]
    assert not ledger["dispatch_mw"].any()


@pytest.mark.parametrize(
    ("changes", "reserves", "wanted_mw", "given_mw"),
    [
        ({"initial_soc": 1}, {"up": [20]}, 50, 30),
        ({}, {"up": [20]}, 50, 10),
        ({"discharge_efficiency": 0.9}, {"up": [20]}, 50, 5),
        ({"max_daily_cycles": 0.45}, {"up": [20]}, 50, 5),
        ({"initial_soc": 1, "export_limit_mw": 25}, {"up": [20]}, 50, 5),
        ({"initial_soc": 0}, {"down": [20]}, -50, -30),
        ({"initial_soc": 0.7}, {"down": [20]}, -50, -10),
        ({"initial_soc": 0, "import_limit_mw": 25}, {"down": [20]}, -50, -5),
        ({}, {"up": [20]}, -50, -50),
    ],
)
def test_awards_hold_back_power_and_charge(tmp_path, changes, reserves, wanted_mw, given_mw):
    path = site(tmp_path, storage=[HALF_FULL | changes])
    row = first_hour(path, offers(**reserves), real_time=always(wanted_mw))
    assert (row["dispatch_mw"], row["reserve_penalty"]) == pytest.approx((given_mw, 0))


def test_awards_hold_back_the_connection(tmp_path):
    path = site(tmp_path, storage=[IDEAL | {"initial_soc": 1}], connection={"export_limit_mw": 25})
    row = first_hour(path, offers(up=[20]), real_time=always(50))
    assert (row["dispatch_mw"], row["reserve_penalty"]) == pytest.approx((5, 0))


def test_the_charge_to_hold_follows_the_date(tmp_path):
    rule_changes = {"2023-06-01": 5, "2024-01-02": 1, "2025-01-01": 4}
    path = site(tmp_path, products=[UP | {"hold_hours_before": rule_changes}, DOWN])
    assert first_hour(path, offers(up=[20]), real_time=always(50))["dispatch_mw"] == 30


def test_deployment_moves_the_charge_and_settles_in_real_time(tmp_path):
    path = site(
        tmp_path,
        storage=[BATTERY | {"initial_soc": 0.5}],
        products=[UP | {"deployment": 0.9}, DOWN | {"deployment": 0.5}],
        reserves={"deployment": {"up": 0.45}},
    )
    ledger = scripted_ledger(path, DAY, day_ahead=offers(up=[20], down=[0, 20]))[:2]
    assert ledger["deployed_mw"].tolist() == pytest.approx([9, -10])
    assert ledger["soc_mwh"].tolist() == pytest.approx([40, 49])
    assert ledger["profit"].tolist() == pytest.approx([160 + 9 * 30 - 9 * 10, 60 - 10 * 30])
    assert not ledger["shortfall_mw"].any()


def deployed_by_series(folder, *shares):
    names = ("day_ahead_prices", "real_time_prices", "reserve_prices", "reserve_deployment")
    files = ("day-ahead.csv", "real-time.csv", "reserves.csv", "called.csv")
    called = table(DAY, 60, up=[*shares, *[0.0] * (24 - len(shares))])
    return site(folder, more_files={"called": called}, data=dict(zip(names, files, strict=True)))


def test_a_series_gives_the_deployment(tmp_path):
    path = deployed_by_series(tmp_path, 0.2, 0, 1)
    ledger = scripted_ledger(path, DAY, day_ahead=offers(up=[10, 10, 10]))
    assert ledger["dispatch_mw"][:3].tolist() == pytest.approx([2, 0, 10])


def test_a_deployment_series_in_percent_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"called.csv.*15 at 2024-01-01T01:00:00Z.*0 to 1"):
        Desk.open(deployed_by_series(tmp_path, 0, 15))


@pytest.mark.parametrize(("multiple", "penalty"), [(0, 120), (1, 240), (2.5, 420)])
def test_what_is_not_held_is_paid_back_with_a_penalty(tmp_path, multiple, penalty):
    path = site(
        tmp_path,
        storage=[IDEAL | {"initial_soc": 0.1}],
        reserves={"penalty": multiple, "deployment": {"up": 0.2}},
    )
    row = first_hour(path, offers(up=[20]))
    assert (row["reserve_revenue"], row["reserve_penalty"]) == pytest.approx(
        (160 - penalty, penalty)
    )
    assert row["deployed_mw"] == pytest.approx(1)


def test_calls_in_both_directions_cancel_in_output_but_not_in_cost(tmp_path):
    lossy = {"initial_soc": 0.5, "charge_efficiency": 0.8, "wear_cost": 10}
    deployment = {"up": 0.25, "down": 0.5}
    path = site(tmp_path, storage=[IDEAL | lossy], reserves={"deployment": deployment})
    row = first_hour(path, offers(up=[20], down=[20]))
    assert row["dispatch_mw"] == pytest.approx(-5)
    assert row["reserve_cycling_cost"] == pytest.approx(5 * 10 + 1.25 * row["real_time_price"])


def test_a_call_that_cannot_be_met_is_penalised_though_nothing_must_be_held(tmp_path):
    path = site(
        tmp_path,
        storage=[IDEAL | {"initial_soc": 0.05}],
        products=[UP | {"hold_hours": 0, "deployment": 1}, DOWN],
    )
    row = first_hour(path, offers(up=[20]))
    assert (row["deployed_mw"], row["reserve_penalty"]) == pytest.approx((5, 2 * 120))


def test_hours_without_a_price_clear_nothing_and_are_counted(tmp_path):
    desk = scripted(site(tmp_path, up=[8, None, None, 8, None]), offers(up=[10] * 5))
    result = backtest(desk, DAY, DAY, ["scripted"])
    assert result.runs["scripted"].ledger["profit"][:5].tolist() == [80, 0, 0, 80, 0]
    assert summarise(result)["strategies"]["scripted"]["reserve_hours_without_price"] == 3


@pytest.mark.parametrize(
    ("bids", "tables", "reason"),
    [
        ({"energy": [40], "up": [11]}, {}, "need 40 to 51 MW"),
        ({"energy": [-40], "down": [11]}, {}, "need -51 to -40 MW"),
        ({"up": [40], "down": [21]}, {}, "101 of 100 usable MWh"),
        ({"up": [30]}, {"connection": {"export_limit_mw": 25}}, "export limit"),
        ({"spinning": [1]}, {}, "no such product"),
    ],
)
def test_bids_that_could_sell_something_twice_are_refused(tmp_path, bids, tables, reason):
    with pytest.raises(InvalidBidError, match=reason):
        first_hour(site(tmp_path, **tables), offers(**bids))


def test_a_misspelt_product_is_named(tmp_path):
    with pytest.raises(InputError, match=r"no reserve product 'upp'\. Did you mean 'up'"):
        Desk.open(site(tmp_path, reserves={"deployment": {"upp": 0.1}}))


def amounts(high):
    return st.integers(0, 20).map(lambda twentieths: high * twentieths / 20)


STORAGES = st.fixed_dictionaries(
    {"initial_soc": amounts(1), "self_discharge_per_day": st.sampled_from([0, 0.5])},
    optional={
        "max_daily_cycles": st.just(0.3),
        "export_limit_mw": amounts(50),
        "import_limit_mw": amounts(50),
    },
)
PRODUCTS = st.builds(
    ReserveProduct,
    name=st.just("reserve"),
    direction=st.sampled_from(["up", "down"]),
    hold_hours=amounts(2),
)
AWARDS = st.lists(st.tuples(PRODUCTS, amounts(40), amounts(1)), max_size=3)


@settings(max_examples=300)
@given(
    units=st.lists(st.tuples(STORAGES, AWARDS, amounts(100)), min_size=1, max_size=2),
    connection=st.fixed_dictionaries(
        {}, optional={"export_limit_mw": amounts(100), "import_limit_mw": amounts(100)}
    ),
    sign=st.sampled_from([1, -1]),
)
def test_no_mw_or_mwh_is_sold_twice(units, connection, sign):
    """Whatever reserve keeps its pay could have been called in full, on top of the energy sold."""
    tables = [BATTERY | changes | {"name": str(n)} for n, (changes, _, _) in enumerate(units)]
    site = Site(
        market={"name": "generic"}, storage=tables, connection=connection, reserves={"penalty": 0}
    )
    # Only awards in one direction have a price, so the pay kept is their MW that were backed.
    direction, held, priced = "up" if sign > 0 else "down", {}, {}
    for storage, (_, awards, _) in zip(site.storage, units, strict=True):
        priced[storage.name] = [(p, mw) for p, mw, _ in awards if p.direction == direction]
        pay = sum(mw for _, mw in priced[storage.name])
        backings = (Backing.of(storage, PLAIN_DAY, awards, hours) for hours in (0, 1))
        held[storage.name] = Obligation(*backings, pay * (sign > 0), pay * (sign < 0))
    wanted_mw = {str(n): mw - 50 for n, (_, _, mw) in enumerate(units)}
    whole = {storage.name: Availability.nameplate(storage) for storage in site.storage}
    done = dispatch_site(site, Position.opening(site, 0), wanted_mw, {}, held, whole, 1.0)
    site_mw = 0
    for storage in site.storage:
        own, awards = done[storage.name], priced[storage.name]
        sold_mw = sum(mw for _, mw in awards)
        paid_mw = sold_mw - own.reserves.penalty_per_hour
        share = paid_mw / sold_mw if sold_mw else 0
        energy_mw = sign * (own.mw - own.reserves.deployed_mw)
        kept_mwh = storage.initial_soc_mwh * (1 - storage.self_discharge_per_day) ** (1 / 24)
        stock_mwh = (
            min(kept_mwh * 0.9, storage.daily_discharge_mwh) if sign > 0 else (100 - kept_mwh) / 0.9
        )
        held_mwh = share * sum(mw * product.hold_hours for product, mw in awards)
        assert energy_mw + paid_mw <= 50 + 1e-5
        assert max(energy_mw, 0) + held_mwh <= stock_mwh + 1e-5
        if len(units) == 1:
            assert energy_mw + paid_mw <= abs(storage.grid_range_mw[sign > 0]) + 1e-5
        site_mw += energy_mw + paid_mw
    assert site_mw <= abs(site.connection.site_range_mw[sign > 0]) + 1e-5
