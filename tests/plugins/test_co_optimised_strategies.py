"""The strategies that sell reserves, on days when real time awards them afresh."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from co_optimised_support import FIRST_DAY, files_until, write_co_optimised
from support import BATTERY
from voltbid import Desk
from voltbid.bidding.one_off import auction_cycle, real_time_cycle
from voltbid.simulation.loop import run_strategy
from voltbid_forecasting.trading.reserves import buy_back_share

DAY = date(2026, 1, 10)
MAX_MW = {"regulation_up": 10, "regulation_down": 6}
PAIR = [BATTERY | {"initial_soc": 0.5}, BATTERY | {"name": "Slow", "power_mw": 10}]


def open_desk(folder, files=None, strategy=None, **tables):
    tables = {"reserves": {"max_mw": MAX_MW}, "forecast": {"name": "recent-days"}} | tables
    strategy = {"name": "stacked", "model": "markov"} | (strategy or {})
    files = files or files_until(DAY, 62)
    return Desk.open(write_co_optimised(folder, files, strategy=strategy, **tables))


def ledger_of(desk, strategy=None, first_day=DAY, last_day=DAY):
    run = run_strategy(desk, desk.bidder(strategy), first_day, last_day)
    assert [note.text for note in run.notes if "cut" in note.text] == []
    return run.ledger


@pytest.mark.parametrize("strategy", ["hybrid-storage", "joint-renewable"])
def test_a_strategy_that_holds_its_awards_wins_them_again(tmp_path, strategy):
    ledger = ledger_of(open_desk(tmp_path, storage=PAIR[:1]), strategy)
    sold, won = (
        ledger.filter(like=f"{stage}_mw:").to_numpy() for stage in ("day_ahead", "real_time")
    )
    assert sold.sum() > 1000
    assert (won <= sold + 1e-6).all()
    assert won.sum() > 0.9 * sold.sum()
    assert ledger["day_ahead_mw:regulation_up"].max() <= 10
    assert ledger[["shortfall_mw", "reserve_penalty"]].max().max() < 1e-6


def test_stacked_earns_more_with_reserves_within_a_shared_line(tmp_path):
    tables = {"storage": PAIR, "connection": {"export_limit_mw": 45}}
    without = ledger_of(open_desk(tmp_path, strategy={"reserves": False}, **tables))
    ledger = ledger_of(open_desk(tmp_path, **tables))
    assert without["reserve_revenue"].sum() == 0
    assert ledger["profit"].sum() > without["profit"].sum() + 1000
    assert ledger["cash:real-time reserves"].sum() > 500
    site = ledger.drop(columns="resource").groupby("interval_start_utc").sum()
    for stage, energy_mw in (("day_ahead", "day_ahead_mw"), ("real_time", "dispatch_mw")):
        up_mw = site.filter(regex=f"{stage}_mw:(?!regulation_down)").sum(axis=1)
        called_mw = site["deployed_mw"] * (stage == "real_time")
        assert (site[energy_mw] - called_mw + up_mw).max() == pytest.approx(45, abs=1e-4)
        assert site[f"{stage}_mw:regulation_down"].max() <= 6 + 1e-6


def test_stacked_crosses_the_change_of_rules(tmp_path):
    desk = open_desk(tmp_path, files_until(FIRST_DAY, 62), reserves={}, storage=PAIR[:1])
    ledger = ledger_of(desk, first_day=FIRST_DAY - timedelta(1), last_day=FIRST_DAY)
    before, after = ledger[:288], ledger[288:]
    assert before["reserve_revenue"].sum() > 0 == before["cash:reserve buy-back"].sum()
    assert after["reserve_revenue"].sum() > 0 > after["cash:reserve buy-back"].sum()


def test_stacked_takes_no_position_whose_buy_back_costs_more(tmp_path):
    files = files_until(DAY, 62)
    files["now"]["non_spin"] *= 3
    desk = open_desk(tmp_path, files)
    offered = {bid.sells for bid in auction_cycle(desk.bidder(), desk.history, DAY).bids}
    assert "non_spin" not in offered
    assert "rrs" in offered


@pytest.mark.parametrize(("risk", "mw"), [(0, 50), (1, 22.5)])
def test_a_cautious_owner_sells_only_what_a_full_store_could_back(tmp_path, risk, mw):
    desk = open_desk(tmp_path, strategy={"risk": risk}, reserves={"max_mw": {"non_spin": 50}})
    bids = auction_cycle(desk.bidder(), desk.history, DAY).bids
    assert max(bid.curve.mw[-1] for bid in bids if bid.sells == "non_spin") == mw


def test_a_real_time_offer_costs_what_its_calls_give_up(tmp_path):
    night = int(pd.Timestamp("2026-01-10T09:00Z").timestamp())
    prices = []
    for share in (0.1, 0.3):
        desk = open_desk(tmp_path, reserves={"deployment": {"regulation_up": share}})
        bids = real_time_cycle(desk.bidder(), desk.history, night, {"BESS1": 50}).bids
        curves = {bid.sells: bid.curve for bid in bids}
        prices.append(curves["regulation_up"].prices[0])
    assert curves["rrs"] == ((0.01, 0.01), (0, 20))
    assert prices[1] == pytest.approx(3 * prices[0], abs=0.03)
    assert prices[0] > 0.5


def test_stacked_ignores_reserve_prices_published_after_its_gate(tmp_path):
    files = files_until(DAY, 62)
    desk = open_desk(tmp_path, files)
    bids = auction_cycle(desk.bidder(), desk.history, DAY).bids
    files["now"].loc["2026-01-09 16:00Z":] *= 50
    files["reserves"].loc["2026-01-10 06:00Z":] *= 50
    desk = open_desk(tmp_path, files)
    assert auction_cycle(desk.bidder(), desk.history, DAY).bids == bids


def test_a_day_ahead_storm_counts_as_a_day_and_a_real_time_spike_in_full():
    ahead, later = np.full((100, 24), 2.0), np.full((100, 24), 1.0)
    calm = buy_back_share(ahead, later)
    assert calm == pytest.approx(0.51, abs=0.01)
    assert buy_back_share(ahead, later * np.nan) == 0.7
    ahead[-1] = 500
    assert calm - 0.02 < buy_back_share(ahead, later) < calm
    ahead[-1], later[-1] = 2, 50
    assert buy_back_share(ahead, later) > 1


def test_stacked_sells_reserve_positions_only_where_they_pay_for_their_cover(tmp_path):
    """Real time pays half of the day-ahead reserve price, so the gain follows that price."""
    most_mw, profits = [], []
    for scale in (0.02, 5):
        files = files_until(DAY, 62)
        files["reserves"], files["now"] = files["reserves"] * scale, files["now"] * scale
        desk = open_desk(tmp_path, files, ideal=False)
        ledger = ledger_of(desk)
        most_mw.append(ledger.filter(like="day_ahead_mw:").sum(axis=1).quantile(0.75))
        profits.append(ledger["profit"].sum() - ledger_of(desk, "soc-policy")["profit"].sum())
    # The limit alone carries 2.5 MW, and the cover of the energy sales a little more.
    assert most_mw[0] < 5
    assert most_mw[1] > 40
    assert min(profits) > 0
