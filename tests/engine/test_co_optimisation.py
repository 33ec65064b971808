"""Days on which real time awards energy and reserves together."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from co_optimised_support import (
    FIRST_DAY,
    FIVE_MINUTES,
    HOLD_HOURS,
    HOURS,
    files_until,
    flat_files,
    write_co_optimised,
)
from support import BATTERY, IDEAL, scripted
from voltbid import Curve, Desk, InputError, InvalidBidError, backtest
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.loop import run_strategy

DAY, DAY_BEFORE = FIRST_DAY, FIRST_DAY - timedelta(1)
QUALIFIED = dict.fromkeys(HOLD_HOURS, 100)
NEVER_CALLED = {"deployment": dict.fromkeys(HOLD_HOURS, 0), "max_mw": QUALIFIED}


def offering(**curves):
    """The same curves in every period. ``linked_rrs`` stands for ``linked:rrs``."""

    def bids(context):
        for key, curve in curves.items():
            product = key.replace("linked_", "linked:")
            yield from context.bids("BESS1", [curve] * len(context.periods), product)

    return bids


def above(price, mw):
    return Curve.from_blocks(sell=[(price, mw)])


def run(folder, files, day=DAY, soc=0.5, day_ahead=None, real_time=None, **tables):
    tables = {"storage": [IDEAL | {"initial_soc": soc}], "reserves": NEVER_CALLED} | tables
    path = write_co_optimised(folder, files, **tables)
    desk = scripted(path, day_ahead or offering(), real_time or offering())
    return run_strategy(desk, desk.bidder("scripted"), day, day)


@pytest.mark.parametrize("day", HOURS)
def test_the_ledger_agrees_with_the_operators_formulas(tmp_path, day):
    files = files_until(day + timedelta(1), 3)
    ledger = run(
        tmp_path,
        files,
        day,
        storage=[BATTERY | {"initial_soc": 0.5}],
        reserves={"deployment": {"regulation_down": 0}, "max_mw": QUALIFIED},
        day_ahead=offering(
            energy=Curve.from_blocks([(15, 20)], [(35, 20)]),
            linked_non_spin=above(4, 30),
            linked_rrs=above(1, 30),
            regulation_down=above(1, 10),
        ),
        real_time=offering(
            energy=Curve.from_blocks([(18, 50)], [(33, 50)]),
            **{f"linked_{p}": above(0.5, 50) for p in HOLD_HOURS},
        ),
    ).ledger.set_index("interval_start_utc")
    assert len(ledger) == 12 * HOURS[day]

    def quarterly(values):
        return values.reindex(ledger.index, method="ffill").resample("15min").mean()

    sold_mw, price = quarterly(ledger["day_ahead_mw"]), quarterly(files["real-time"]["price"])
    money = sold_mw * quarterly(files["day-ahead"]["price"]) / 4
    money += (quarterly(ledger["dispatch_mw"]) - sold_mw) * price / 4
    money -= 10 * quarterly(ledger["dispatch_mw"].clip(lower=0)) / 4
    for product in HOLD_HOURS:
        ahead_mw, by_run = quarterly(ledger[f"day_ahead_mw:{product}"]), files["now"][product]
        awarded = ledger[f"real_time_mw:{product}"]
        weighted_price = (quarterly(awarded * by_run) / quarterly(awarded)).fillna(0)
        money += ahead_mw * quarterly(files["reserves"][product]) / 4
        money += (quarterly(awarded) * weighted_price - ahead_mw * quarterly(by_run)) / 4
    assert ledger["profit"].resample("15min").sum().tolist() == pytest.approx(money.tolist())
    assert (ledger.filter(like="real_time_mw:").max() > 1).all()
    assert ledger["day_ahead_mw:non_spin"].max() == 30
    assert ledger["shortfall_mw"].max() < 1e-6


def test_an_oversold_reserve_is_bought_back_with_no_penalty(tmp_path):
    files = flat_files(DAY, ahead={"non_spin": 5}, now={"non_spin": 2})
    ledger = run(tmp_path, files, soc=0.4, day_ahead=offering(non_spin=50)).ledger
    # 40 MWh back 10 MW for four hours.
    assert ledger["real_time_mw:non_spin"].tolist() == pytest.approx([10] * 288)
    assert ledger["profit"].sum() == pytest.approx(24 * (50 * 5 - 40 * 2))


def test_earlier_days_keep_the_earlier_rules(tmp_path):
    files = files_until(DAY, 3)
    with pytest.raises(InvalidBidError, match="reserves need 200 of 100 usable MWh"):
        run(tmp_path, files, DAY_BEFORE, day_ahead=offering(non_spin=50))
    with pytest.raises(InvalidBidError, match="not sold at the real-time gate"):
        run(tmp_path, files, DAY_BEFORE, real_time=offering(rrs=5))
    ledger = run(tmp_path, files, DAY_BEFORE, real_time=offering(energy=50)).ledger
    assert ledger["shortfall_mw"].max() == 50
    assert "dispatch_price" not in ledger


def test_a_linked_megawatt_is_sold_once_to_the_product_that_gains_most(tmp_path):
    files = flat_files(DAY, ahead={"rrs": 5, "ecrs": 9, "regulation_up": 7})
    offers = offering(
        linked_rrs=above(1, 50), linked_ecrs=above(6, 50), linked_regulation_up=above(1, 50)
    )
    reserves = NEVER_CALLED | {"max_mw": QUALIFIED | {"regulation_up": 10}}
    result = run(tmp_path, files, day_ahead=offers, reserves=reserves)
    sold = result.ledger.filter(like="day_ahead_mw:").mean()
    assert sold[sold > 0].to_dict() == {"day_ahead_mw:regulation_up": 10, "day_ahead_mw:rrs": 40}
    assert [note.text for note in result.notes] == [
        "Offers of regulation_up were cut to [reserves] max_mw"
    ]


def test_of_two_products_that_gain_alike_a_run_awards_the_one_that_needs_less_charge(tmp_path):
    files = flat_files(DAY, now={"rrs": 0.03, "non_spin": 0.24})
    offers = offering(linked_rrs=above(0.01, 10), linked_non_spin=above(0.22, 10))
    won = run(tmp_path, files, real_time=offers).ledger.filter(like="real_time_mw:").mean()
    assert won[won > 0].to_dict() == {"real_time_mw:rrs": 10}


def test_a_linked_group_counts_as_its_largest_member(tmp_path):
    offers = offering(linked_rrs=30, linked_ecrs=20, regulation_up=21)
    with pytest.raises(InvalidBidError, match="need 0 to 51 MW together"):
        run(tmp_path, flat_files(DAY), day_ahead=offers)


def test_a_market_may_refuse_linked_offers(tmp_path):
    market = FIVE_MINUTES | {"linked_offers": False}
    with pytest.raises(InvalidBidError, match="takes no linked offers"):
        run(tmp_path, flat_files(DAY), day_ahead=offering(linked_rrs=5), market=market)


def test_an_outage_cuts_linked_offers_and_is_bought_back(tmp_path):
    files = flat_files(DAY, ahead={"rrs": 5, "ecrs": 4}, now={"rrs": 2})
    derate = {"resource": "BESS1", "start": "2025-12-05T06:00Z", "end": "2025-12-06T06:00Z"}
    offers = offering(linked_rrs=50, linked_ecrs=50)
    planned = run(tmp_path, files, day_ahead=offers, outage=[derate | {"power_mw": 20}]).ledger
    assert planned["profit"].sum() == pytest.approx(24 * 20 * 5)
    forced = [derate | {"power_mw": 20, "announced": derate["start"]}]
    ledger = run(tmp_path, files, day_ahead=offers, outage=forced).ledger
    assert ledger["profit"].sum() == pytest.approx(24 * (50 * 5 - 30 * 2))


@pytest.mark.parametrize("minutes", [5, 15])
def test_dispatch_follows_each_run_and_money_the_quarter_hour(tmp_path, minutes):
    files = flat_files(DAY, energy=10)
    files["real-time"].loc["2025-12-05 12:05:00+00:00"] = 70
    market = FIVE_MINUTES | {"real_time_minutes": minutes}
    ledger = run(tmp_path, files, real_time=offering(energy=above(50, 48)), market=market).ledger
    assert len(ledger) == 24 * 60 / minutes
    assert ledger["soc_mwh"].iloc[-1] == pytest.approx(46)
    assert ledger["profit"].sum() == pytest.approx(4 * 30)


@pytest.mark.parametrize(("price", "mw"), [(2000, 0), (2000.01, 50), (-250, 0), (-251, -50)])
def test_leaving_megawatts_out_of_a_curve_does_not_withhold_them(tmp_path, price, mw):
    files = flat_files(DAY)
    files["real-time"].loc["2025-12-05 06:00:00+00:00"] = price
    assert run(tmp_path, files).ledger["dispatch_mw"].tolist()[:2] == [mw, 0]


def test_the_operator_offers_what_the_site_is_qualified_for(tmp_path):
    files = flat_files(DAY, now={"rrs": 2500, "regulation_up": 4000})
    reserves = NEVER_CALLED | {"max_mw": QUALIFIED | {"regulation_up": 0}}
    ledger = run(tmp_path, files, soc=0.2, reserves=reserves).ledger
    assert ledger["reserve_revenue"].sum() == pytest.approx(24 * 40 * 2500)


def test_a_site_without_real_time_reserve_prices_says_what_it_leaves_out(tmp_path):
    files = flat_files(DAY, ahead={"rrs": 5})
    del files["now"]
    result = run(tmp_path, files, day_ahead=offering(rrs=20))
    assert result.ledger["profit"].sum() == pytest.approx(24 * 20 * 5)
    assert ["the buy-back are left out" in note.text for note in result.notes] == [True]
    assert [note.kind for note in run(tmp_path, files).notes] == ["warning"]
    del files["reserves"]
    [note] = run(tmp_path, files, reserves={}).notes
    assert (note.kind, "real-time reserve awards are left out" in note.text) == ("info", True)


def test_a_product_that_could_not_be_bought_back_is_not_sold(tmp_path):
    files = flat_files(DAY, ahead={"rrs": 5})
    del files["now"]["rrs"]
    result = run(tmp_path, files, day_ahead=offering(rrs=20))
    assert result.ledger["profit"].sum() == 0
    assert ["rrs were withdrawn" in note.text for note in result.notes] == [True]


def test_a_gap_in_real_time_reserve_prices_is_refused_before_any_work(tmp_path):
    files = flat_files(DAY)
    files["now"].loc["2025-12-05 12:05:00+00:00", "ecrs"] = np.nan
    with pytest.raises(InputError, match=r"now.csv \(ecrs\).*2025-12-05T12:05:00Z"):
        backtest(Desk.open(write_co_optimised(tmp_path, files)), DAY, DAY, "top-bottom")


@pytest.mark.parametrize("name", ["real_time", "spread", "real_time_reserve:rrs"])
def test_a_real_time_price_is_hidden_until_it_is_published(tmp_path, name):
    market = FIVE_MINUTES | {"real_time_delay_minutes": 7}
    history = Desk.open(write_co_optimised(tmp_path, flat_files(DAY), market=market)).history
    noon = int(pd.Timestamp("2025-12-05T12:00Z").timestamp())
    assert history.as_of(noon + 419)[name].end == noon - 300
    assert history.as_of(noon + 420)[name].end == noon


def test_foresight_with_reserves_sells_each_megawatt_and_megawatt_hour_once(tmp_path):
    files = flat_files(DAY, energy=0, now={"rrs": 1, "non_spin": 3, "regulation_up": 5})
    tables = {
        "storage": [IDEAL | {"initial_soc": 1, "wear_cost": 1000}],
        "reserves": {"max_mw": {"regulation_up": 10}},
    }
    desk = Desk.open(write_co_optimised(tmp_path, files, **tables))
    best = perfect_foresight(desk.site, desk.history, "real_time", DAY, DAY, reserves=True)
    # 40 MW and 95 MWh are left for RRS at half an hour and non-spin at four.
    non_spin_mw = (95 - 40 * 0.5) / 3.5
    assert best.objective == pytest.approx(24 * (10 * 5 + non_spin_mw * 3 + 40 - non_spin_mw))
    assert best.profit.sum() == pytest.approx(best.objective)


def test_a_replay_equals_its_backtest(cli, tmp_path):
    tables = {
        "strategy": {"name": "stacked", "model": "markov"},
        "forecast": {"name": "recent-days"},
    }
    market = FIVE_MINUTES | {"real_time_gate_minutes": 1, "real_time_delay_minutes": 5}
    site = write_co_optimised(
        tmp_path, files_until(DAY + timedelta(1), 62), market=market, **tables
    )
    code, shown, _ = cli("backtest", site, "--from", DAY, "--to", DAY, "--out", tmp_path)
    assert (code, "reserves perfect foresight" in shown) == (0, True)
    assert cli("daemon", site, "--replay", f"{DAY}..{DAY}", "--out", tmp_path / "state")[0] == 0
    replayed = (tmp_path / "state" / "site" / str(DAY) / "ledger.csv").read_text()
    assert replayed == (tmp_path / "stacked" / "ledger.csv").read_text()
    assert pd.read_csv(tmp_path / "stacked" / "ledger.csv")["real_time_mw:rrs"].max() > 1
