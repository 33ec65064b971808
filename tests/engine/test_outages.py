"""Outages, derates, tapers, fees and auxiliary load in the engine."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree

from support import (
    BATTERY,
    IDEAL,
    LONG_DAY,
    PLAIN_DAY,
    market_until,
    scripted,
    scripted_ledger,
    storage,
    table,
    write_site,
)
from voltbid import Availability, Curve, Desk, Fees, InputError, backtest, follow
from voltbid.bidding.position import Position
from voltbid.modelling import add_storage, net_mw, solve, values_of

CHICAGO = "America/Chicago"


def outage(start="12:00", end="14:00", day=PLAIN_DAY, **keys):
    return {"resource": "BESS1", "start": f"{day}T{start}", "end": f"{day}T{end}"} | keys


def site_with(folder, files=(), **tables):
    return write_site(folder, market_until(PLAIN_DAY, 10) | dict(files), **tables)


def available(desk, at="2100-01-01T00:00"):
    history = desk.history.as_of(int(pd.Timestamp(at, tz=CHICAGO).timestamp()))
    day = desk.market.clock.day_ahead_intervals(PLAIN_DAY)
    return pd.DataFrame(history.availability(desk.site.storage[0], day).by_interval(24))


def sell_at_noon(context):
    return context.bids("BESS1", [0] * 12 + [30, 30] + [0] * 10)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (outage(resource="BESS"), "outage[1].resource: there is no storage or plant 'BESS'"),
        (outage("14:00", "12:00"), "outage[1] ends (2024-03-07T18:00:00Z) no later than it"),
        (
            outage("01:30", "04:00", LONG_DAY),
            "Write 2024-11-03T01:30:00-05:00 or 2024-11-03T01:30:00-06:00",
        ),
        (outage("01:00", "02:30", "2024-03-10"), "outage[1].end = 2024-03-10T02:30:00 is skipped"),
        (outage() | {"end": "2024-03-08"}, "Write 2024-03-08T00:00:00"),
        (outage() | {"end": 5}, "write a date and a time"),
        (outage(power_mw=-1), "outage[1].power_mw = -1"),
    ],
)
def test_a_bad_outage_is_refused_with_its_place(cli, tmp_path, table, message):
    site = site_with(tmp_path, outage=[table])
    code, _, err = cli("bid", site, "--day", PLAIN_DAY, "--out", tmp_path / "out")
    assert code == 2
    assert message in " ".join(err.split())


def test_times_may_be_toml_date_times_with_or_without_an_offset(tmp_path):
    path = site_with(tmp_path)
    with path.open("a") as file:
        file.write('[[outage]]\nresource = "BESS1"\n')
        file.write("start = 2024-03-07T18:00:00Z\nend = 2024-03-07 13:10:00\n")
    assert np.flatnonzero(available(Desk.open(path))["discharge_mw"] == 0).tolist() == [12, 13]


def test_overlapping_derates_take_the_lowest(tmp_path):
    derates = [
        outage("10:00", "14:00", power_mw=30, energy_mwh=80),
        outage("12:00", "16:00", discharge_power_mw=10, charge_power_mw=40),
        outage("15:00", "17:00", energy_mwh=50),
    ]
    left = available(Desk.open(site_with(tmp_path, outage=derates))).iloc[9:18]
    assert left["charge_mw"].tolist() == [50, 30, 30, 30, 30, 40, 40, 50, 50]
    assert left["discharge_mw"].tolist() == [50, 30, 30, 10, 10, 10, 10, 50, 50]
    assert left["ceiling_mwh"].tolist() == [100, 80, 80, 80, 80, 100, 50, 50, 100]


@pytest.mark.parametrize(
    ("keys", "known_from"),
    [({"forced": True}, "12:00"), ({"announced": f"{PLAIN_DAY}T09:00"}, "09:00")],
)
def test_an_outage_is_hidden_until_it_is_announced(tmp_path, keys, known_from):
    desk = Desk.open(site_with(tmp_path, outage=[outage(**keys)]))
    moment = pd.Timestamp(f"{PLAIN_DAY}T{known_from}")
    assert available(desk, moment - timedelta(seconds=1))["charge_mw"].min() == 50
    assert available(desk, moment)["charge_mw"].min() == 0
    assert desk.bidder().strategy.site.outage == desk.market.site.outage == ()


@pytest.mark.parametrize("forced", [False, True])
def test_a_series_is_known_from_the_beginning_or_as_it_happens(tmp_path, forced):
    files = {"left": table("2024-03-07T16:00", 60, mw=[50, 50, 20, 20, 50, 50])}
    series = {"resource": "BESS1", "power_mw": "left.csv", "forced": forced}
    desk = Desk.open(site_with(tmp_path, files, availability=[series]))
    truth = [50] * 12 + [20] * 2 + [50] * 10
    assert available(desk)["charge_mw"].tolist() == truth
    before, during = (available(desk, f"{PLAIN_DAY}T{at}") for at in ("11:59", "12:00"))
    assert before["charge_mw"].tolist() == ([50] * 24 if forced else truth)
    assert during["charge_mw"].tolist() == ([50] * 12 + [20] * 12 if forced else truth)


def test_shares_given_for_mw_are_questioned_and_negative_values_refused(tmp_path):
    series = [{"resource": "BESS1", "power_mw": "left.csv"}]
    files = {"left": table("2024-03-07T16:00", 60, mw=[1, 0.5, 1])}
    assert (
        "no value is above 1"
        in Desk.open(site_with(tmp_path, files, availability=series)).warnings[0]
    )
    files = {"left": table("2024-03-07T16:00", 60, mw=[50, -50, 50])}
    with pytest.raises(InputError, match="2024-03-07T17:00:00Z is negative"):
        Desk.open(site_with(tmp_path, files, availability=series))


def test_a_plugin_that_ignores_an_outage_is_cut_and_told(tmp_path):
    def sell(context):
        return context.bids("BESS1", [30] * context.intervals.size)

    desk = scripted(site_with(tmp_path, outage=[outage(power_mw=12)]), sell, sell)
    run = backtest(desk, PLAIN_DAY, PLAIN_DAY, "scripted").runs["scripted"]
    assert run.ledger["day_ahead_mw"][::4].tolist() == [30] * 12 + [12] * 2 + [30] * 10
    assert [bid.curve.mw for bid in run.real_time_samples[11:15]] == [(30,), (12,), (12,), (30,)]
    assert sum("were cut" in note.text for note in run.notes) == 2


def test_stranded_awards_are_bought_back_and_shown_as_the_outages_cost(tmp_path):
    def offers(context):
        return [*sell_at_noon(context), *context.bids("BESS1", [20] * 24, "rrs")]

    files = {"reserves": market_until(PLAIN_DAY, 10)["day-ahead"].assign(rrs=5.0)[["rrs"]]}
    tables = {"storage": [IDEAL | {"initial_soc": 1}], "outage": [outage(forced=True)]}
    ledger = scripted_ledger(site_with(tmp_path, files, **tables), PLAIN_DAY, day_ahead=offers)
    buy_back = (30 * ledger["real_time_price"][48:56] / 4).sum()
    assert ledger["stranded_mw"].tolist() == [0] * 48 + [30] * 8 + [0] * 40
    assert not ledger["dispatch_mw"].any()
    assert ledger["cash:outage buy-back"].sum() == pytest.approx(-buy_back)
    assert ledger["real_time_revenue"].sum() == pytest.approx(-buy_back)
    assert ledger["outage_cost"].sum() == pytest.approx(buy_back + 2 * (2 * 20 * 5))


def test_the_operating_plan_shows_outages_and_derates(cli, tmp_path):
    outages = [outage(), outage("20:00", "21:00", power_mw=12.35, energy_mwh=40)]
    site = site_with(tmp_path, outage=outages)
    assert cli("plan", site, "--day", PLAIN_DAY, "--soc", 0.9, "--out", tmp_path)[0] == 0
    plan = etree.parse(tmp_path / "operating-plan.xml")
    modes, hsl, most = (
        [each.text for each in plan.iter(f"{{*}}{tag}")]
        for tag in ("operatingMode", "hsl", "maxSOC")
    )
    assert modes == ["ON"] * 12 + ["OUT"] * 2 + ["ON"] * 10
    assert (hsl[11], hsl[12], hsl[20], most[19], most[20]) == (
        "50.0",
        "0.0",
        "12.3",
        "100.0",
        "40.0",
    )


def test_fees_and_auxiliary_load_settle_as_worked_by_hand(tmp_path):
    files = {
        "levy": table("2024-03-07T06:00", 60, rate=np.arange(24.0)),
        "cooling": table("2024-03-07T06:00", 60, mw=[0.5] * 24),
    }
    fees = [
        {"name": "grid", "direction": "import", "by_time": {"01:30": 10, "22:00": 4}},
        {"name": "exchange", "direction": "both", "per_mwh": 0.5},
        {"name": "levy", "direction": "export", "series": "levy.csv"},
    ]
    battery = IDEAL | {"auxiliary_mw": 0.25, "auxiliary_series": "cooling.csv"}
    ledger = scripted_ledger(
        site_with(tmp_path, files, storage=[battery], fee=fees),
        PLAIN_DAY,
        day_ahead=lambda context: context.bids("BESS1", [-20, -20] + [0] * 17 + [40] + [0] * 4),
    )
    cash = ledger.filter(like="cash:").sum()
    assert cash["cash:fee grid"] == pytest.approx(-(30 * 4 + 10 * 10))
    assert cash["cash:fee exchange"] == pytest.approx(-0.5 * 80)
    assert cash["cash:fee levy"] == pytest.approx(-19 * 40)
    auxiliary = 0.75 * (ledger["real_time_price"].sum() / 4 + 24 * 0.5 + 20.5 * 10 + 3.5 * 4)
    assert cash["cash:auxiliary load"] == pytest.approx(-auxiliary)
    assert ledger["operating_cost"].sum() == pytest.approx(220 + 40 + 760 + auxiliary)
    assert cash.sum() == pytest.approx(ledger["profit"].sum())


def test_a_fee_by_time_of_day_follows_the_local_clock(tmp_path):
    fee = {"name": "grid", "direction": "import", "by_time": {"01:00": 7, "02:00": 1}}
    desk = Desk.open(write_site(tmp_path, market_until(LONG_DAY, 3), fee=[fee]))
    fees = Fees.of(desk.site, desk.history, desk.market.clock.day_ahead_intervals(LONG_DAY))
    assert fees.on_import.tolist() == [1, 7, 7] + [1] * 22


def test_a_gap_in_a_fee_stops_the_backtest_before_it_starts(tmp_path):
    files = {"levy": table("2024-03-07T06:00", 60, rate=np.arange(20.0))}
    fee = {"name": "levy", "direction": "export", "series": "levy.csv"}
    with pytest.raises(InputError, match=r"levy\.csv: 16 of the intervals"):
        backtest(Desk.open(site_with(tmp_path, files, fee=[fee])), PLAIN_DAY, PLAIN_DAY)


TAPERS = {
    "charge_taper": {"from_soc": 0.7, "end_share": 0.2},
    "discharge_taper": {"from_soc": 0.25, "end_share": 0.5},
}


def test_a_taper_is_a_line_through_its_two_points():
    for sign, soc_mwh, mw in ((-1, 60, 50), (-1, 85, 30), (1, 30, 50), (1, 5, 30)):
        own = storage(**TAPERS)
        for each in (own, own.replace(charge_power_mw=45, discharge_power_mw=45)):
            given = follow(each, soc_mwh, [sign * 99], 1e-6).mw.item()
            assert given == pytest.approx(sign * min(mw, each.max_charge_mw), abs=1e-3)


@given(st.integers(0, 2**32))
def test_the_solvers_physics_is_the_simulators(seed):
    random, own = np.random.default_rng(seed), storage(**TAPERS, self_discharge_per_day=0.1)
    left = Availability(
        *random.choice([0.0, 20, 50], (2, 8)), 0.0, random.choice([100.0, 100, 60], 8)
    )
    opening_mwh, prices = random.uniform(0, 100), random.uniform(20, 200, 8)
    model = pyo.ConcreteModel()
    add_storage(model, own, 8, 0.5, opening_mwh, available=left)
    revenue = sum(p * (model.discharge_mw[t] - model.charge_mw[t]) for t, p in enumerate(prices))
    model.profit = pyo.Objective(expr=revenue + sum(model.soc_mwh.values()), sense=pyo.maximize)
    solve(model, 10)
    followed = follow(own, opening_mwh, net_mw(model), 0.5, available=left)
    assert followed.mw == pytest.approx(net_mw(model), abs=1e-6)
    assert followed.soc_mwh == pytest.approx(values_of(model.soc_mwh), abs=1e-6)
    for _ in range(20):
        other = follow(own, opening_mwh, random.choice([-50, 0, 50], 8), 0.5, available=left)
        assert prices @ other.mw + other.soc_mwh.sum() <= pyo.value(model.profit) + 1e-6


@pytest.mark.parametrize("connection", [{}, {"export_limit_mw": 500}])
def test_perfect_foresight_counts_outages_fees_and_auxiliary_load(tmp_path, connection):
    prices = table("2024-03-07T06:00", 60, price=[10.0] * 12 + [300, 300, 100, 80] + [20] * 8)
    path = write_site(
        tmp_path,
        {"day-ahead": prices, "real-time": prices},
        checks={"silence": ["identical"]},
        storage=[IDEAL | {"auxiliary_mw": 1}],
        connection=connection,
        outage=[outage(forced=True)],
        fee=[
            {"name": "in", "direction": "import", "per_mwh": 5},
            {"name": "out", "direction": "export", "per_mwh": 2},
        ],
    )
    result = backtest(scripted(path), PLAIN_DAY, PLAIN_DAY, "scripted")
    expected = 50 * 98 + 50 * 78 - 100 * 15 - (prices["price"] + 5).sum()
    for each in result.perfect_foresight.values():
        assert (each.objective, each.profit.sum()) == pytest.approx((expected, expected))


def test_sites_that_share_prices_keep_their_own_outages_in_a_replay(cli, tmp_path):
    tables = {"strategy": {"name": "top-bottom"}, "storage": [BATTERY | {"auxiliary_mw": 1}]}
    whole = site_with(tmp_path, **tables).rename(tmp_path / "whole.toml")
    out = site_with(tmp_path, outage=[outage("10:20", "23:00", forced=True)], **tables)
    days = f"{PLAIN_DAY}..{PLAIN_DAY}"
    assert cli("daemon", out, whole, "--replay", days, "--out", tmp_path / "state")[0] == 0
    for path in (out, whole):
        replayed = pd.read_csv(next((tmp_path / "state" / path.stem).rglob("ledger.csv")))
        ledger = backtest(Desk.open(path), PLAIN_DAY, PLAIN_DAY).runs["top-bottom"].ledger
        assert replayed["stranded_mw"].any() == (path == out)
        assert replayed["profit"].to_numpy() == pytest.approx(ledger["profit"].to_numpy())


def test_the_charge_that_standing_bids_may_leave_allows_for_an_outage(tmp_path):
    outage = {"resource": "BESS1", "start": "2024-03-07T00:30:00", "end": "2024-03-07T01:00:00"}
    battery = BATTERY | {"charge_efficiency": 1, "discharge_efficiency": 1}
    desk = Desk.open(write_site(tmp_path, outage=[outage], storage=[battery]))
    start, [storage] = desk.market.clock.day_start(PLAIN_DAY), desk.site.storage
    position = Position.opening(desk.site, start, {"BESS1": 40})
    curve = Curve.from_blocks([(10, 20)], [(50, 30)])
    position.standing = {start + 900 * n: {"BESS1": curve} for n in range(4)}
    charges_mwh = position.charges_mwh(storage, start + 3600, desk.history, [-np.inf, 30, np.inf])
    assert charges_mwh == pytest.approx([50, 40, 25])
