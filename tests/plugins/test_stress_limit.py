"""``max_stress_loss`` holds for every strategy, wherever a spike is put."""

import math
import pickle
from datetime import date

import numpy as np
import pandas as pd
import pytest

from co_optimised_support import FIVE_MINUTES, files_until, flat_files, write_co_optimised
from spike_support import DAY, PRICE, SPIKE_S, deepest_losses, run, spiked
from support import BATTERY, PLAIN_DAY, market_until, registry_with, scripted, write_site
from voltbid import Curve, Desk, InputError, Strategy, backtest
from voltbid.bidding.one_off import auction_cycle
from voltbid.bidding.position import Position
from voltbid.bidding.stress.exposure import spike_exposure, why_exposed
from voltbid.data.history import History
from voltbid.plugins.registry import Registry
from voltbid.simulation.exposure import exposures
from voltbid.simulation.loop import run_strategy
from voltbid.simulation.simulator import Simulator

LIMIT = 40_000
QUICK = {"name": "recent-days", "days": 2}
WIND = {
    "name": "Wind",
    "power_mw": 40,
    "scale": 40,
    "output": {"path": "output.csv", "column": "wind"},
}
SLOW = BATTERY | {"name": "Slow", "power_mw": 10, "energy_mwh": 60, "self_discharge_per_day": 0.05}
QUARTERS = {"name": "ercot", "real_time_bid_minutes": 15}
SITES = {
    "plain": {"market": QUARTERS},
    "early gate": {"market": {"name": "ercot", "real_time_gate_minutes": 75}},
    "two on a line": {
        "storage": [BATTERY | {"max_daily_cycles": 1.2}, SLOW],
        "connection": {"export_limit_mw": 45, "import_limit_mw": 30, "line_efficiency": 0.97},
    },
    "wind, fees and tapers": {
        "renewable": [WIND],
        "storage": [
            BATTERY
            | {
                "auxiliary_mw": 0.5,
                "charge_taper": {"from_soc": 0.8, "end_share": 0.4},
                "discharge_taper": {"from_soc": 0.2, "end_share": 0.6},
            }
        ],
        "fee": [{"name": "grid", "direction": "both", "per_mwh": 2}],
    },
    "no dear purchase": {
        "limits": {"max_buy_price": 25},
        "storage": [BATTERY | {"initial_soc": 0.7}],
    },
    "a budget": {"storage": [BATTERY | {"budget": {"cycles": 2}}]},
    "reserves": {},
    "no curves": {"market": QUARTERS | {"real_time_curves": False}},
    "no curves, and wind": {"market": QUARTERS | {"real_time_curves": False}, "renewable": [WIND]},
    "two prices": {"market": QUARTERS | {"imbalance": "two-price"}, "storage": [BATTERY, SLOW]},
    "co-optimised": {
        "market": FIVE_MINUTES | {"co_optimised_from": "2024-01-01", "real_time_gate_minutes": 1},
        "reserves": {"max_mw": {"regulation_up": 10}},
    },
}


class Reckless(Strategy):
    """Sells much of the day ahead, and then empties itself or buys at any price."""

    def day_ahead(self, context):
        random = context.random()
        for storage in self.site.storage:
            sold_mw = random.choice([0, 0.3, 0.6], 24) * storage.power_mw
            yield from context.bids(storage.name, sold_mw)
            for product in context.history.names("reserve:")[:3]:
                yield from context.bids(storage.name, random.choice([0, 5], 24), product[8:])
        for plant in self.site.renewable:
            yield from context.bids(plant.name, random.choice([0, 10], 24))

    def real_time(self, context):
        for storage in self.site.storage:
            mw = storage.power_mw * context.random().choice([1, 1, 1, -1])
            yield from context.bids(storage.name, [Curve.fixed(mw)] * context.intervals.size)


def open_desk(folder, kind, limit=LIMIT, day=PLAIN_DAY):
    is_co_optimised = kind == "co-optimised"
    files = (files_until if is_co_optimised else market_until)(day + DAY, 16)
    # A steady premium, so that the strategies that look for one sell day-ahead.
    files["day-ahead"]["price"] *= 1.3
    # A wind that is usually 70 to 100% of one profile, and 80% on the days of the spikes.
    wind, random = files["output"]["wind"], np.random.default_rng(0)
    shares = np.where(wind.index < f"{day - 2 * DAY}", random.uniform(0.7, 1, len(wind)), 0.8)
    files["output"]["wind"] = shares * (0.2 + wind.index.hour / 100)
    if kind == "reserves":
        files["reserves"] = (
            files["day-ahead"]
            .assign(regulation_up=6.0, regulation_down=4.0, rrs=5.0)
            .drop(columns="price")
        )
    tables = {"forecast": QUICK} | SITES[kind]
    tables["limits"] = tables.get("limits", {}) | ({"max_stress_loss": limit} if limit else {})
    registry = registry_with(strategies={"reckless": Reckless})
    write = write_co_optimised if is_co_optimised else write_site
    return Desk.open(write(folder, files, **tables), registry=registry)


@pytest.mark.parametrize("kind", ["plain", "reserves", "co-optimised"])
@pytest.mark.parametrize("strategy", list(Registry().registrations("strategies")))
def test_no_strategy_loses_more_than_the_limit(tmp_path, strategy, kind):
    losses, notes = deepest_losses(open_desk(tmp_path, kind), strategy, 2)
    assert max(losses) <= LIMIT + 0.01
    assert strategy != "stacked" or not any("max_stress_loss" in note for note in notes)


@pytest.mark.parametrize("kind", SITES)
def test_a_reckless_plugin_is_held_to_the_limit_and_told(tmp_path, kind):
    losses, notes = deepest_losses(open_desk(tmp_path, kind), "reckless", 8)
    assert max(losses) <= LIMIT + 0.01
    assert "The day-ahead bids were cut to keep within limits.max_stress_loss" in notes
    unlimited, _ = deepest_losses(open_desk(tmp_path, kind, None), "reckless", 1)
    assert max(unlimited) > 5 * LIMIT


@pytest.mark.parametrize("kind", ["no curves, and wind", "two prices"])
def test_a_new_bidder_is_steered_like_one_that_has_been_running(tmp_path, kind):
    desk = open_desk(tmp_path, kind)
    clock, history, running = desk.market.clock, desk.history, desk.bidder("reckless")
    position = Position.opening(desk.site, clock.day_start(PLAIN_DAY))
    simulator = Simulator(desk.market, history, position)
    for number, gate in enumerate(clock.gates(PLAIN_DAY, PLAIN_DAY)):
        simulator.advance(gate.at)
        stored = pickle.loads(pickle.dumps(position))
        simulator.submit(cycle := running.cycle(gate, history, position))
        if number % 3 == 0:
            assert desk.bidder("reckless").cycle(gate, history, stored).bids == cycle.bids


def test_the_limit_follows_corrected_readings(tmp_path):
    desk = open_desk(tmp_path, "wind, fees and tapers")
    clock, history, running = desk.market.clock, desk.history, desk.bidder("reckless")
    series = {name: history[name] for name in history.names()}
    series["output:Wind"] = series["output:Wind"]._replace(values=series["output:Wind"].values / 2)
    corrected, gates = History(clock, series), list(clock.gates(PLAIN_DAY, PLAIN_DAY))
    position = Position.opening(desk.site, clock.day_start(PLAIN_DAY))
    run(running, history, position, gates, gates[12].at)
    before, after, anew = (
        bidder.cycle(gates[12], data, position).bids
        for bidder, data in (
            (running, history),
            (running, corrected),
            (desk.bidder("reckless"), corrected),
        )
    )
    assert before != after == anew


def test_the_limit_takes_no_more_than_it_needs(tmp_path):
    losses, _ = deepest_losses(open_desk(tmp_path, "plain"), "reckless", 8)
    assert max(losses) > 0.95 * LIMIT


def test_the_exposure_is_what_a_spike_then_costs(tmp_path):
    """30 MW are sold for two hours, by a battery with 10 MWh that it sells as soon as it can."""
    battery = BATTERY | {"initial_soc": 0.1}
    files = market_until(PLAIN_DAY + DAY, 3)
    files["day-ahead"]["price"] = files["real-time"]["price"] = 40.0

    def sell(context):
        return context.bids("BESS1", [0] * 12 + [30, 30] + [0] * 10)

    desk = scripted(write_site(tmp_path, files, storage=[battery]), sell)
    cycle = auction_cycle(desk.bidder("scripted"), desk.history, PLAIN_DAY)
    position = Position.opening(desk.site, cycle.gate.intervals.start)
    assert (
        spike_exposure(desk.market, desk.history, position, cycle.gate.at, cycle.bids) == 60 * 5000
    )
    run = run_strategy(desk, desk.bidder("scripted"), PLAIN_DAY, PLAIN_DAY)
    # The worst start is 12:15, when most of the charge has gone at the ordinary price.
    expected = 52.5 * (5000 - 40) - 1.5 * (5000 - 10)
    assert exposures(desk, run.awards(desk), run.ledger).max() == pytest.approx(expected)


def test_linked_offers_are_exposed_once(tmp_path):
    day = date(2026, 1, 15)

    def offer(context):
        sizes_mw = {"linked:rrs": 30, "linked:ecrs": 20, "linked:regulation_down": 5, "non_spin": 4}
        return [b for name, mw in sizes_mw.items() for b in context.bids("BESS1", [mw] * 24, name)]

    reserves = {"max_mw": {"rrs": 30}}
    desk = scripted(write_co_optimised(tmp_path, flat_files(day), reserves=reserves), offer)
    cycle = auction_cycle(desk.bidder("scripted"), desk.history, day)
    position = Position.opening(desk.site, cycle.gate.intervals.start)
    exposure = spike_exposure(desk.market, desk.history, position, cycle.gate.at, cycle.bids)
    assert exposure == pytest.approx((30 + 5 + 4) * 4 * PRICE)


def ledgers_with_and_without(tmp_path, strategy, files, **tables):
    desks = (
        scripted(
            write_site(tmp_path, files, limits={"max_stress_loss": limit}, **tables), **strategy
        )
        if isinstance(strategy, dict)
        else Desk.open(write_site(tmp_path, files, limits={"max_stress_loss": limit}, **tables))
        for limit in (50_000, "inf")
    )
    name = "scripted" if isinstance(strategy, dict) else strategy
    return [run_strategy(desk, desk.bidder(name), PLAIN_DAY - DAY, PLAIN_DAY) for desk in desks]


@pytest.mark.parametrize("market", [{}, {"real_time_delay_minutes": 3}, {"name": "nyiso"}])
@pytest.mark.parametrize("strategy", ["top-bottom", "schedule", "soc-policy"])
def test_bids_that_cannot_break_the_limit_are_left_as_they_are(tmp_path, strategy, market):
    tables = {"market": {"name": "ercot"} | market, "forecast": QUICK}
    limited, free = ledgers_with_and_without(
        tmp_path, strategy, market_until(PLAIN_DAY + DAY, 16), **tables
    )
    assert free.ledger["dispatch_mw"].max() > 10
    assert [cycle.bids for cycle in limited.auction_cycles] == [c.bids for c in free.auction_cycles]
    assert limited.real_time_samples == free.real_time_samples


@pytest.mark.parametrize(("mw", "is_left"), [(1, True), (3, False)])
def test_buying_at_any_price_is_left_alone_only_within_the_limit(tmp_path, mw, is_left):
    """Four hours at 5,000 cost 20,000 for each MW."""
    buying = {"real_time": lambda context: context.bids("BESS1", [-mw])}
    limited, free = ledgers_with_and_without(tmp_path, buying, market_until(PLAIN_DAY + DAY, 3))
    assert (limited.real_time_samples == free.real_time_samples) == is_left


def test_a_plant_counts_for_what_it_gives_on_nine_days_in_ten(tmp_path):
    files = market_until(PLAIN_DAY + DAY, 40)
    days = files["output"].index.tz_convert("America/Chicago").dayofyear
    files["output-forecast"]["wind"] = 0.8
    files["output"]["wind"] = np.where(days % 4 == 0, 0.4, 0.8)
    plant = WIND | {"forecast": {"path": "output-forecast.csv", "column": "wind"}}
    path = write_site(tmp_path, files, ideal=False, storage=[], renewable=[plant])
    desk = scripted(path, lambda context: context.bids("Wind", [32] * 24))
    offered_mw = [
        b.curve.mw[-1] for b in auction_cycle(desk.bidder("scripted"), desk.history, PLAIN_DAY).bids
    ]
    # It falls to 16 MW on one day in four, and the limit of 40,000 allows 2 MW more.
    assert min(offered_mw) > 17
    assert max(offered_mw) <= 18


NEXT_DAY_OUT = {"resource": "BESS1", "start": "2026-01-16T00:00:00", "end": "2026-01-16T09:00:00"}


@pytest.mark.parametrize("outages", [[], [NEXT_DAY_OUT], [NEXT_DAY_OUT | {"power_mw": 10}]])
def test_reserve_that_real_time_awards_again_is_a_hedge(tmp_path, outages):
    """Four hours of 45 MW are twice what the store holds, so energy alone could not cover them."""
    day = date(2026, 1, 15)

    def offer(context):
        return [*context.bids("BESS1", [20] * 24, "rrs"), *context.bids("BESS1", [25] * 24, "ecrs")]

    def empty_itself(context):
        return context.bids("BESS1", [50])

    files = flat_files(day, ahead={"rrs": 5, "ecrs": 5})
    tables = {"storage": [BATTERY | {"initial_soc": 1}], "outage": outages}
    desk = scripted(write_co_optimised(tmp_path, files, ideal=False, **tables), offer, empty_itself)
    bidder, gates = desk.bidder("scripted"), list(desk.market.clock.gates(day, day))
    start = desk.market.clock.day_start(day)
    for spike_at in (start + 6 * 3600, start + 13 * 3600 + 600):
        history, position = spiked(desk.history, spike_at, True), Position.opening(desk.site, start)
        ledger, *_ = run(bidder, history, position, gates, spike_at + SPIKE_S)
        before = ledger[ledger["interval_start_utc"] < spike_at]
        assert 30 < before["soc_mwh"].iloc[-1] < 55
        assert before["reserve_revenue"].sum() == pytest.approx(45 * 5 * len(before) / 12)
        assert -ledger["profit"][len(before) :].cumsum().min() <= 50_000


@pytest.mark.parametrize("left", [{}, {"power_mw": 10}, {"energy_mwh": 20}])
def test_a_late_sale_allows_for_the_outage_after_midnight(tmp_path, left):
    day = date(2026, 1, 15)

    def offer(context):
        late_mw = [0] * 21 + [20] * 3
        return [*context.bids("BESS1", late_mw), *context.bids("BESS1", late_mw, "ecrs")]

    files = flat_files(day, ahead={"ecrs": 5})
    path = write_co_optimised(tmp_path, files, ideal=False, outage=[NEXT_DAY_OUT | left])
    figures = backtest(scripted(path, offer), day, day, ["scripted"]).summary()["strategies"]
    assert figures["scripted"]["sold_day_ahead_mwh"] > 5
    assert figures["scripted"]["spike_exposure"] <= 50_001


def test_cover_is_not_bought_in_a_spike_and_the_exposure_says_so(tmp_path):
    files = market_until(PLAIN_DAY + DAY, 3)
    files["real-time"].loc["2024-03-07 06:00Z":"2024-03-07 17:45Z"] = 1500.0
    path = write_site(tmp_path, files, ideal=False)
    desk = scripted(path, lambda context: context.bids("BESS1", [0] * 12 + [45, 45] + [0] * 10))
    result = backtest(desk, PLAIN_DAY, PLAIN_DAY, ["scripted"])
    assert result.runs["scripted"].ledger["dispatch_mw"][:48].min() == 0
    figures = result.summary()["strategies"]["scripted"]
    assert figures["spike_exposure"] > 400_000
    assert "a real spike, to 1,500 at 2024-03-07" in figures["spike_exposure_cause"]


def test_an_exposure_that_an_outage_raised_names_it(tmp_path):
    outage = {"resource": "BESS1", "start": "2024-03-07T17:00Z", "end": "2024-03-07T23:00Z"}
    path = write_site(tmp_path, ideal=False, outage=[outage | {"announced": outage["start"]}])
    desk = scripted(path, lambda context: context.bids("BESS1", [0] * 12 + [45, 45] + [0] * 10))
    figures = backtest(desk, PLAIN_DAY, PLAIN_DAY, ["scripted"]).summary()["strategies"]["scripted"]
    assert "BESS1 had an outage" in figures["spike_exposure_cause"]


def test_the_default_limit_does_not_keep_a_storage_full_for_a_load(tmp_path):
    load = {"name": "Works", "scale": 40, "output": {"path": "output.csv", "column": "wind"}}
    desk = scripted(write_site(tmp_path, ideal=False, load=[load]))
    ledger = run_strategy(desk, desk.bidder("scripted"), PLAIN_DAY, PLAIN_DAY).ledger
    assert ledger.loc[ledger["resource"] == "BESS1", "dispatch_mw"].abs().max() == 0


def test_the_default_limit_asks_for_its_size_in_yen(tmp_path):
    path = write_site(tmp_path, ideal=False, market={"name": "ercot", "currency": "JPY"})
    with pytest.raises(InputError, match=r"priced in JPY\. Set stress_price and max_stress_loss"):
        Desk.open(path).bidder("schedule")
    limits = {"limits.stress_price": 200_000, "limits.max_stress_loss": math.inf}
    assert Desk.open(path, limits).bidder("schedule").market.max_stress_loss == math.inf


def admitted(folder, offer, **tables):
    """A new site's day-ahead bids, which the daemon must accept too."""
    files = market_until(PLAIN_DAY + DAY, 16)
    files["output"]["wind"] = 0.1
    desk = scripted(write_site(folder, files, ideal=False, **tables), offer)
    bidder = desk.bidder("scripted")
    cycle = auction_cycle(bidder, desk.history, PLAIN_DAY)
    opening = Position.opening(desk.site, cycle.gate.intervals.start)
    bidder.verify(cycle.gate, desk.history, opening, cycle.bids)
    return cycle.bids


LOAD = {"name": "Mill", "output": {"path": "output.csv", "column": "wind", "scale": 100}}


@pytest.mark.parametrize(
    ("tables", "sold_mw"),
    [
        ({}, 40),
        ({"limits": {"max_buy_price": 500}}, 40),
        # With no charge to count on, the limit allows 10 MWh at 5,000.
        ({"limits": {"max_buy_price": 499}}, 10),
        ({"load": [LOAD], "connection": {"import_limit_mw": 10}}, 10),
        ({"storage": [BATTERY | {"budget": {"throughput_mwh": 10, "renews": "03-07"}}]}, 20),
    ],
)
def test_a_sale_is_covered_by_what_the_storage_may_buy_and_discharge(tmp_path, tables, sold_mw):
    def sell(context):
        return context.bids("BESS1", [0] * 18 + [40] + [0] * 5)

    bids = admitted(tmp_path, sell, **tables)
    assert max(each.curve.mw[-1] for each in bids) == pytest.approx(sold_mw, rel=0.05)


def test_a_purchase_is_cut_with_the_plants_sale_that_it_leant_on(tmp_path):
    def offer(context):
        buy = Curve.from_blocks(buy=[(20, 40)])
        yield from context.bids("Wind", [40] * 24)
        yield from context.bids("BESS1", [buy] * 24)

    bids = admitted(tmp_path, offer, renewable=[WIND], connection={"sell_only": True})
    least_mw = pd.DataFrame((b.start, b.resource, b.curve.mw[0]) for b in bids).pivot_table(2, 0, 1)
    assert 0 < least_mw["Wind"].min() < 20
    assert least_mw["BESS1"].tolist() == pytest.approx((-least_mw["Wind"]).tolist(), abs=0.11)


@pytest.mark.parametrize(("announced", "is_blamed"), [("09:00", False), ("11:00", True)])
def test_tomorrows_outage_is_blamed_if_it_came_after_the_gate(tmp_path, announced, is_blamed):
    outage = {"resource": "BESS1", "start": f"{PLAIN_DAY}T18:00", "end": f"{PLAIN_DAY}T21:00"}
    outage["announced"] = f"{PLAIN_DAY - DAY}T{announced}"
    desk = Desk.open(write_site(tmp_path, market_until(PLAIN_DAY, 3), outage=[outage]))
    now = desk.market.clock.results_time(PLAIN_DAY)
    assert ("outage" in why_exposed(desk.market, desk.history.as_of(now), now)) == is_blamed
