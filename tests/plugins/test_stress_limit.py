"""``max_stress_loss`` holds for every strategy, wherever a spike is put."""

import pickle
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from co_optimised_support import FIVE_MINUTES, files_until, flat_files, write_co_optimised
from support import BATTERY, PLAIN_DAY, market_until, registry_with, scripted, write_site
from voltbid import Curve, Desk, Strategy
from voltbid.bidding.one_off import auction_cycle
from voltbid.bidding.position import Position
from voltbid.bidding.stress.exposure import spike_exposure
from voltbid.data.history import History
from voltbid.plugins.registry import Registry
from voltbid.simulation.exposure import exposures
from voltbid.simulation.runs.loop import run_strategy
from voltbid.simulation.venue import Venue

LIMIT, PRICE, SPIKE_S = 40_000, 5000, 4 * 3600
DAY = timedelta(1)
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
    "reserves": {},
    "no curves": {"market": QUARTERS | {"real_time_curves": False}},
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


def spiked(history, start, with_reserves):
    series = {name: history[name] for name in history.names()}
    reserves = history.names("real_time_reserve:") if with_reserves else []
    for name in ("real_time", *history.names("dispatch"), *reserves):
        own = series[name]
        starts = own.start + own.step_s * np.arange(len(own.values))
        values = np.where((starts >= start) & (starts < start + SPIKE_S), PRICE, own.values)
        values.flags.writeable = False
        series[name] = own._replace(values=values)
    return History(history.clock, series)


def run(bidder, history, position, gates, until):
    """The ledger's rows, the notes, and the pickled position before each gate."""
    venue, rows, notes, positions = Venue(bidder.market, history, position), [], set(), []
    for gate in (each for each in gates if each.at < until):
        rows += venue.advance(gate.at)
        positions.append(pickle.dumps(position))
        venue.submit(cycle := bidder.cycle(gate, history, position))
        notes |= {note.text for note in cycle.notes}
    return pd.DataFrame(rows + venue.advance(until)), notes, positions


def deepest_losses(desk, strategy, count, day=PLAIN_DAY):
    """For spikes at the moments with the most sold beyond the charge, and at a random one."""
    clock, bidder = desk.market.clock, desk.bidder(strategy)
    gates, period = list(clock.gates(day - DAY, day)), clock.real_time_intervals(day - DAY, day)
    opening = Position.opening(desk.site, period.start)
    ledger, notes, positions = run(bidder, desk.history, opening, gates, period.end)
    site = ledger.groupby("interval_start_utc")[["day_ahead_mw", "soc_mwh"]].sum()
    size = SPIKE_S // period.step_s
    sold_mwh = site["day_ahead_mw"][::-1].rolling(size).sum()[::-1] * period.step_hours
    exposed_mwh = (sold_mwh - 0.9 * site["soc_mwh"].shift()).dropna()
    random, losses = np.random.default_rng(len(strategy)), []
    for start in (*exposed_mwh.nlargest(3 * count).index[::3], random.choice(exposed_mwh.index)):
        first = max(n for n, gate in enumerate(gates) if gate.at <= start)
        position = pickle.loads(positions[first])
        rows, *_ = run(
            bidder,
            spiked(desk.history, start, len(losses) % 2),
            position,
            gates[first:],
            int(start) + SPIKE_S,
        )
        profit = rows[rows["interval_start_utc"] >= start].groupby("interval_start_utc")["profit"]
        losses.append(-profit.sum().cumsum().min())
    return losses, notes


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
    assert exposures(desk, run.auction_cycles, run.ledger).max() == pytest.approx(expected)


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
