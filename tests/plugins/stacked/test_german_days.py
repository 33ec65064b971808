"""Whole days in Germany, checked from the bid files by ``germany_support``."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from germany_support import (
    AUTUMN,
    BATTERY,
    CALLED,
    DAY,
    FIRST_QUARTERED,
    ONE_DAY,
    SPRING,
    ZONE,
    assert_backed_and_delivered,
    cleared,
    german_prices,
    german_site,
    local,
    profit_of,
    traded,
)
from voltbid import Desk
from voltbid.bidding.position import Position
from voltbid.data.synthetic import synthetic_market

STAGES = ("fcr", "afrr", "day-ahead", "ida1", "ida2", "ida3")
ENERGY_ALONE = {"name": "stacked", "reserves": False}


@pytest.mark.parametrize("change", [SPRING, FIRST_QUARTERED, AUTUMN])
def test_a_settlement_from_the_bid_files_agrees(tmp_path, change):
    prices = german_prices(change)
    run = traded(german_site(tmp_path, prices), change - ONE_DAY, change)
    money, ledger = profit_of(run, prices), run.ledger
    for stage in STAGES:
        [flow] = ledger.filter(like=f"cash:{stage} ")
        assert ledger[flow].sum() == pytest.approx(money[stage], abs=1e-6)
    assert ledger["profit"].sum() == pytest.approx(sum(money.values()), abs=1e-4)
    assert all(money[stage] for stage in ("fcr", "afrr", "day-ahead", "ida2"))
    assert len(ledger) == 192 + {SPRING: -4, AUTUMN: 4}.get(change, 0)
    assert_backed_and_delivered(run, prices)
    assert not run.warnings
    contracts = [len(run.cycles[day, "day-ahead"].bids) for day in (change - ONE_DAY, change)]
    assert contracts == {SPRING: [24, 23], AUTUMN: [96, 100]}.get(change, [24, 96])


def shocked(table, since, seed):
    """Other prices from ``since`` on, with heavy tails."""
    noise = np.random.default_rng(seed).standard_t(2, len(table)) * (table.index >= since)
    return table.add(30 * noise.clip(-15, 80), axis=0).round(2)


@settings(max_examples=8, phases=[Phase.generate])
@given(
    power_mw=st.sampled_from([2.5, 10, 13.7]),
    hours=st.sampled_from([1, 2, 3.3]),
    efficiency=st.sampled_from([0.85, 0.95, 1.0]),
    soc=st.sampled_from([(0, 0.5, 1), (0.1, 0.1, 0.9), (0.05, 1, 1)]),
    cycles=st.sampled_from([0.6, 1, 2]),
    afrr_hours=st.sampled_from([1, 1, 4]),
    called=st.sampled_from([CALLED, {"fcr": 0.0, "afrr_up": 0.1, "afrr_down": 0.02}]),
    cancelled=st.sets(st.sampled_from(STAGES[3:])),
    day=st.sampled_from([SPRING, AUTUMN]),
    seed=st.integers(0, 99),
)
def test_every_award_is_backed_and_delivered_whatever_clears(
    tmp_path, power_mw, hours, efficiency, soc, cycles, afrr_hours, called, cancelled, day, seed
):
    battery = BATTERY | dict(zip(("min_soc", "initial_soc", "max_soc"), soc, strict=True))
    battery |= {"power_mw": power_mw, "energy_mwh": power_mw * hours, "max_daily_cycles": cycles}
    battery |= {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
    prices, first = german_prices(day), local(day - ONE_DAY)
    intraday = prices["intraday_prices"] = shocked(prices["intraday_prices"], first, seed)
    intraday.loc[local(day) :, sorted(cancelled)] = np.nan
    # Any of the offers may win or lose.
    reserves = prices["reserve_prices"]
    blocks = pd.factorize(reserves["afrr_up_marginal"] + 1e3 * reserves["fcr"])[0]
    for n, product in enumerate(CALLED):
        luck = np.random.default_rng([seed, n]).choice([0.01, 1, 9], len(reserves))[blocks]
        columns = [name for name in reserves if name.startswith(product)]
        reserves.loc[first:, columns] = reserves[columns].mul(luck, axis=0).round(2)[first:]
    market, terms = {"afrr_hold_hours": afrr_hours}, {"deployment": called}
    site = german_site(tmp_path, prices, storage=[battery], market=market, reserves=terms)
    run = traded(site, day - ONE_DAY, day)
    mw = assert_backed_and_delivered(run, prices, battery, called, afrr_hours)
    money = profit_of(run, prices, battery, called)
    assert run.ledger["profit"].sum() == pytest.approx(sum(money.values()), abs=1e-3)
    assert mw[list(CALLED)].to_numpy().any()


@pytest.mark.parametrize("sign", [-1, 1])
def test_intraday_curves_are_deliverable_when_every_step_within_the_limits_clears(tmp_path, sign):
    prices = german_prices()
    calm = traded(german_site(tmp_path, prices, strategy=ENERGY_ALONE), DAY)
    curves = [bid.curve for bid in calm.cycles[DAY, "ida1"].bids]
    limit = max(sign * price for curve in curves for price in curve.prices[1:-1])
    intraday = prices["intraday_prices"]
    intraday.loc[local(DAY) :] = sign * (limit - 0.02), np.nan, np.nan
    run = traded(german_site(tmp_path, prices, strategy=ENERGY_ALONE), DAY)
    assert_backed_and_delivered(run, prices)
    assert not run.ledger["restoring_mw"].any()
    assert run.ledger["cash:ida1 energy"].any()


@pytest.mark.parametrize("strategy", ["stacked", "schedule"])
@pytest.mark.parametrize("price", [-3000, 3000])
def test_no_order_takes_a_ruinous_price_and_what_is_left_is_restored(tmp_path, strategy, price):
    prices = german_prices()
    prices["intraday_prices"].loc[local(DAY) :] = price
    run = traded(german_site(tmp_path, prices, strategy={"name": strategy}), DAY)
    assert_backed_and_delivered(run, prices)
    assert run.ledger.filter(like="cash:ida").min().min() >= 0
    known = prices["day_ahead_prices"]["price"]
    curves = [bid.curve for stage in STAGES[2:] for bid in run.cycles[DAY, stage].bids]
    assert any(any(curve.mw) for curve in curves)
    for curve in curves:
        assert curve.mw_at(known.min() - 200) <= 0 <= curve.mw_at(known.max() + 200)


def test_an_order_whose_result_is_late_is_not_made_again(tmp_path):
    desk = Desk.open(german_site(tmp_path, strategy=ENERGY_ALONE))
    bidder, clock = desk.bidder(), desk.market.clock
    position = Position.opening(desk.site, clock.day_start(DAY))
    first = bidder.cycle(clock.auction_gate("day-ahead", DAY), desk.history, position)
    position.submit(first.gate, first.bids, clock.real_time_step_s)
    gate = clock.auction_gate("ida1", DAY)
    waiting = bidder.cycle(gate, desk.history, position)
    position.clear("day-ahead", DAY, desk.market.exchange(desk.history))
    informed = bidder.cycle(gate, desk.history, position)
    price = german_prices()["day_ahead_prices"]["price"][local(DAY) :].median()
    waiting_mw, informed_mw = ([b.curve.mw_at(price) for b in c.bids] for c in (waiting, informed))
    assert np.sum(waiting_mw) == pytest.approx(np.sum(informed_mw), abs=5)


@pytest.mark.parametrize("energy_mwh", [12, 20, 40])
def test_trades_can_keep_up_a_full_call_of_afrr_for_its_whole_block(tmp_path, energy_mwh):
    prices, battery = german_prices(), BATTERY | {"energy_mwh": energy_mwh}
    prices["reserve_prices"]["fcr"] *= 0.3
    run = traded(german_site(tmp_path, prices, storage=[battery]), DAY)
    prices["reserve_prices"].loc[local(DAY) :, ["afrr_up_marginal", "afrr_down_marginal"]] = 9999
    mw, _ = cleared(run.files, prices, run.ledger.index)
    for called, other in (("afrr_up", "afrr_down"), ("afrr_down", "afrr_up")):
        free_mw = 10 - mw[other] - 1.25 * mw["fcr"]
        # One hour comes from the store, and trades begin a quarter of an hour late.
        assert (1 * mw[called] + 3.75 * free_mw >= 4 * mw[called] - 1e-6).all()
    assert (mw["afrr_up"] + mw["afrr_down"]).max() >= 10


# Uncapped reserves can take the whole battery, so that no later result could change any bid.
CAPPED = {"max_mw": {"fcr": 4, "afrr_up": 3, "afrr_down": 3}}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return traded(german_site(tmp_path_factory.mktemp("site"), reserves=CAPPED), DAY - ONE_DAY, DAY)


@pytest.mark.parametrize("stage", STAGES)
def test_results_published_after_a_gate_do_not_reach_its_bids(tmp_path, undisturbed, stage):
    """The gate is the one that closes on the day before ``DAY``."""
    today = DAY - ONE_DAY

    closing = [(DAY, "fcr"), (DAY, "afrr"), (today, "ida3"), *((DAY, s) for s in STAGES[2:5])]
    position = [name for _, name in closing].index(stage)
    prices = german_prices()
    for day, name in (*closing[position:], (DAY, "ida3")):
        key = {"f": "reserve", "a": "reserve", "d": "day_ahead", "i": "intraday"}[name[0]]
        table = prices[f"{key}_prices"]
        columns = [each for each in table if name == "day-ahead" or each.startswith(name)]
        table.loc[local(day) :, columns] = (0.3 * table.loc[local(day) :, columns][::-1]).to_numpy()
    run = traded(german_site(tmp_path, prices, reserves=CAPPED), today, DAY)
    for gate in closing[: position + 1]:
        assert run.files[gate] == undisturbed.files[gate]
    assert run.files != undisturbed.files or stage == "ida3"
    assert run.ledger["profit"].sum() != undisturbed.ledger["profit"].sum()


def test_reserves_are_offered_both_ways_under_the_owners_cycle_limit(tmp_path):
    prices, battery = german_prices(), BATTERY | {"max_daily_cycles": 1}
    run = traded(german_site(tmp_path, prices, limits={"max_daily_cycles": 1}), DAY)
    mw = assert_backed_and_delivered(run, prices, battery)
    assert ((mw["afrr_up"] > 0) & (mw["afrr_down"] > 0)).any()


def test_calls_that_surprise_are_restored_by_trades_that_are_charged_for(tmp_path):
    prices, random = german_prices(), np.random.default_rng(0)
    starts = prices["day_ahead_prices"].index
    shares = {product: random.uniform(0, 0.1, len(starts)).round(3) for product in CALLED}
    calls = prices["reserve_deployment"] = pd.DataFrame(shares, starts)
    run = traded(german_site(tmp_path, prices), DAY - 2 * ONE_DAY, DAY)
    called = calls.loc[run.ledger.index]
    assert_backed_and_delivered(run, prices, called=called)
    money = profit_of(run, prices, called=called)
    assert run.ledger["restoring_mw"].abs().sum() > 1
    assert run.ledger["cash:restoring trades"].sum() == pytest.approx(money["restoring"])
    assert run.ledger["profit"].sum() == pytest.approx(sum(money.values()))


def test_a_planned_outage_is_bid_around(tmp_path):
    prices = german_prices()
    outage = {"resource": "BESS1", "start": f"{DAY}T10:00:00", "end": f"{DAY}T18:30:00"}
    run = traded(german_site(tmp_path, prices, outage=[outage]), DAY)
    mw = assert_backed_and_delivered(run, prices)
    assert not mw[local(DAY, 10) : local(DAY, 18.25)].to_numpy().any()
    assert not mw.loc[local(DAY, 8) : local(DAY, 19.75), list(CALLED)].to_numpy().any()
    assert mw[list(CALLED)].to_numpy().any()


def test_a_forced_outage_forfeits_the_reserves_that_it_strands(tmp_path):
    outage = {"resource": "BESS1", "start": f"{DAY}T00:00:00", "end": f"{DAY}T08:00:00"}
    ledger = traded(german_site(tmp_path, outage=[outage | {"forced": True}]), DAY).ledger
    paid = ledger[["cash:fcr reserves", "cash:afrr reserves"]][: local(DAY, 7.75)].sum().sum()
    assert ledger["reserve_penalty"][: local(DAY, 7.75)].sum() == pytest.approx(2 * paid)
    assert paid > 0


def test_fees_make_it_trade_less_and_are_paid_on_what_flows(tmp_path):
    prices, fee = german_prices(), {"name": "grid", "direction": "both", "per_mwh": 40}
    free, run = (
        traded(german_site(tmp_path, prices, strategy=ENERGY_ALONE, fee=fees), DAY)
        for fees in ([], [fee])
    )
    flow_mwh = run.ledger["dispatch_mw"].abs().sum() / 4
    assert 0 < flow_mwh < free.ledger["dispatch_mw"].abs().sum() / 4
    expected = sum(profit_of(run, prices).values()) - 40 * flow_mwh
    assert run.ledger["profit"].sum() == pytest.approx(expected)


def test_two_storages_share_a_narrow_connection(tmp_path):
    prices, batteries = german_prices(), [BATTERY, BATTERY | {"name": "B2", "energy_mwh": 10}]
    line = {"export_limit_mw": 9, "import_limit_mw": 7}
    run = traded(german_site(tmp_path, prices, storage=batteries, connection=line), DAY)
    each_mw = [assert_backed_and_delivered(run, prices, battery) for battery in batteries]
    mw = sum(each_mw)
    assert (mw["energy"] + 1.25 * mw["fcr"] + mw["afrr_up"]).max() <= 9 + 1e-6
    assert (1.25 * mw["fcr"] + mw["afrr_down"] - mw["energy"]).max() <= 7 + 1e-6
    assert all(each[list(CALLED)].to_numpy().any() for each in each_mw)


@pytest.mark.parametrize("strategy", ["stacked", "schedule"])
def test_a_plant_and_a_load_are_bid_and_have_the_first_claim_on_the_line(tmp_path, strategy):
    output = synthetic_market(date(2025, 9, 1), DAY, ZONE)["output"]
    prices = german_prices() | {"output": output}
    solar, load = ({"path": "output.csv", "column": column} for column in ("solar", "load"))
    site = german_site(
        tmp_path,
        prices,
        strategy={"name": strategy},
        renewable=[{"name": "PV", "output": solar, "forecast": solar, "scale": 9, "power_mw": 9}],
        load=[{"name": "Mill", "output": load, "forecast": load, "scale": 6}],
        connection={"export_limit_mw": 11, "import_limit_mw": 11},
    )
    run = traded(site, DAY)
    mw = assert_backed_and_delivered(run, prices)
    expected = output.reindex(mw.index, method="ffill")
    sold = {
        name: cleared(run.files, prices, mw.index, name)[0]["energy"] for name in ("PV", "Mill")
    }
    pays = prices["day_ahead_prices"]["price"][mw.index] > 0.01
    np.testing.assert_allclose(sold["PV"][pays], 9 * expected["solar"][pays], atol=0.1)
    np.testing.assert_allclose(sold["Mill"], -6 * expected["load"], atol=0.1)


def test_schedule_trades_energy_in_every_auction_and_sells_no_reserve(tmp_path):
    prices = german_prices()
    run = traded(german_site(tmp_path, prices, strategy={"name": "schedule"}), DAY - ONE_DAY, DAY)
    assert not assert_backed_and_delivered(run, prices)[list(CALLED)].to_numpy().any()
    money = profit_of(run, prices)
    assert all(money[stage] for stage in STAGES[2:])
    assert run.ledger["profit"].sum() == pytest.approx(sum(money.values()))


def test_a_product_capped_at_zero_is_left_out_without_a_warning(tmp_path):
    prices = german_prices()
    run = traded(german_site(tmp_path, prices, reserves={"max_mw": {"fcr": 0, "afrr_up": 3}}), DAY)
    mw = assert_backed_and_delivered(run, prices)
    assert (mw["fcr"].max(), mw["afrr_up"].max(), run.warnings) == (0, 3, [])


def test_the_user_is_told_that_an_impact_spares_the_intraday_auctions(tmp_path):
    desk = Desk.open(german_site(tmp_path, impact={"slope": 0.1}))
    assert any("Intraday bids clear as price takers" in text for text in desk.warnings)


def site_with_wind(folder, prices, **tables):
    output = synthetic_market(date(2025, 9, 1), DAY, ZONE)["output"]
    wind = {"path": "output.csv", "column": "wind"}
    plant = {"name": "Wind", "output": wind, "forecast": wind, "scale": 16, "power_mw": 16}
    return german_site(folder, prices | {"output": output}, renewable=[plant], **tables)


def test_a_plants_forecast_is_not_missed_before_it_is_due(tmp_path):
    assert not traded(site_with_wind(tmp_path, german_prices()), DAY).warnings


def test_reserves_and_purchases_fit_a_narrow_import_beside_a_plant(tmp_path):
    prices, line = german_prices(), {"export_limit_mw": 12, "import_limit_mw": 6}
    run = traded(site_with_wind(tmp_path, prices, connection=line), DAY - ONE_DAY, DAY)
    assert not [text for text in run.warnings if "were cut" in text]
    mw = assert_backed_and_delivered(run, prices)
    assert mw["afrr_up"].any()
    assert (1.25 * mw["fcr"] + mw["afrr_down"] + 0.8 * mw["afrr_up"]).max() <= 6 + 1e-6
