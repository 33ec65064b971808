"""Restoring trades, as a simulation makes them and as a live site is asked for them."""

import pytest

from germany_support import BATTERY, DAY, ONE_DAY, german_prices, german_site, local, traded
from voltbid import Award, Awards, Desk, Strategy
from voltbid.bidding.position import Position
from voltbid.simulation.loop import run_strategy
from voltbid.simulation.restorer import trades_needed
from voltbid.simulation.simulator import Simulator


def test_no_charge_is_bought_for_a_derated_store_that_is_full(tmp_path):
    derate = {"resource": "BESS1", "start": "2025-10-15T06:10", "end": "2025-10-15T15:20"}
    derate |= {"power_mw": 4.33, "energy_mwh": 9, "announced": "2025-10-14T10:30"}
    strategy = {"name": "stacked", "restoring_share": 0.1}
    site = german_site(tmp_path, german_prices(days=20), outage=[derate], strategy=strategy)
    during = traded(site, DAY).ledger["2025-10-15 04:15Z":"2025-10-15 13:15Z"]
    is_full = during["soc_mwh"].shift() > 8.9
    assert is_full.any()
    assert during.loc[is_full, "restoring_mw"].min() > -1


@pytest.mark.parametrize(
    ("tables", "down_mw"),
    [
        ({}, 3),
        ({"market": {"afrr_restoring_share": 0.5}}, 6),
        ({"strategy": {"name": "stacked", "restoring_share": 0.1}}, 9),
    ],
)
def test_any_strategy_leaves_the_power_to_restore_afrr(tmp_path, tables, down_mw):
    """Beside 7 MW up, 10 MW leave 3 / 0.8, and at a share of 0.5 the lesser of 3 / 0.5 and 6.5."""

    class Greedy(Strategy):
        def bid(self, context):
            if context.gate.stage == "afrr":
                for product, mw in (("afrr_up", 7), ("afrr_down", 10)):
                    yield from context.bids("BESS1", [mw] * len(context.periods), product)

    desk = Desk.open(german_site(tmp_path, german_prices(days=3), **tables))
    run = run_strategy(desk, desk.bidder(Greedy), DAY, DAY)
    [bids] = (each.bids for each in run.auction_cycles if each.gate.stage == "afrr")
    assert {(b.product, b.curve.mw[-1]) for b in bids} == {("afrr_up", 7), ("afrr_down", down_mw)}


@pytest.mark.parametrize(
    ("hour", "soc_mwh", "product", "mw", "trades"),
    [
        (15, 5, "afrr_up", 5, None),
        (15, 3, "afrr_up", 5, "buy 8.0 MW at Wed 15:45 CEST, each"),
        (15, 1, "afrr_up", 5, "buy 6.0 MW at Wed 15:30 CEST, buy 10.0 MW at Wed 15:45 CEST, each"),
        (15, 16, "afrr_down", 5, "sell 4.0 MW at Wed 15:45 CEST, each"),
        (15, 3.5, "energy", 1, "buy 1.0 MW at Wed 19:30 CEST, buy 1.0 MW at Wed 19:45 CEST, each"),
        (9, 3, "afrr_up", 5, None),  # ida3 closes at 10:00, and can buy it.
    ],
)
def test_a_live_site_is_told_the_trade_that_no_auction_can_make(
    tmp_path, hour, soc_mwh, product, mw, trades
):
    battery = BATTERY | {"charge_efficiency": 1, "discharge_efficiency": 1}
    uncalled = {"deployment": {"afrr_up": 0, "afrr_down": 0}}
    desk = Desk.open(german_site(tmp_path, storage=[battery], reserves=uncalled))
    now, start, end = (int(local(DAY, each).timestamp()) for each in (hour, 16, 20))
    award = Award("day-ahead" if product == "energy" else "afrr", "BESS1", product, start, end, mw)
    awards = Awards.of(DAY, desk.market.clock.award_intervals(DAY), [award])
    position = Position(now, {"BESS1": soc_mwh}, awards={DAY: awards})
    needed = trades_needed(desk.market, desk.history.as_of(now), position)
    assert f"market, {trades}" in needed["BESS1"] if trades else not needed


def test_no_trade_is_asked_for_while_calls_are_as_expected(tmp_path):
    desk = Desk.open(german_site(tmp_path))
    market, bidder, clock = desk.market, desk.bidder(), desk.market.clock
    simulator = Simulator(
        market, desk.history, Position.opening(desk.site, clock.day_start(DAY - ONE_DAY))
    )
    for gate in clock.gates(DAY - ONE_DAY, DAY):
        simulator.advance(gate.at)
        if gate.is_real_time:
            assert not trades_needed(market, desk.history.as_of(gate.at), simulator.position)
        simulator.submit(bidder.cycle(gate, desk.history, simulator.position))
