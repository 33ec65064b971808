"""Putting a spike into a simulation, at its worst moments."""

import pickle
from datetime import timedelta

import numpy as np
import pandas as pd

from support import PLAIN_DAY
from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.simulation.simulator import Simulator

PRICE, SPIKE_S, DAY = 5000, 4 * 3600, timedelta(1)


def spiked(history, start, with_reserves):
    series = {name: history[name] for name in history.names()}
    reserves = history.names("real_time_reserve:") if with_reserves else []
    for name in ("real_time", *history.names("dispatch"), *reserves):
        own = series[name]
        starts = own.start + own.step_s * np.arange(len(own.values))
        values = np.where((starts >= start) & (starts < start + SPIKE_S), PRICE, own.values)
        values.flags.writeable = False
        series[name] = own._replace(values=values)
    return History(history.clock, series).with_outages(history.outages)


def run(bidder, history, position, gates, until):
    """The ledger's rows, the notes, and the pickled position before each gate."""
    simulator, rows, notes, positions = Simulator(bidder.market, history, position), [], set(), []
    for gate in (each for each in gates if each.at < until):
        rows += simulator.advance(gate.at)
        positions.append(pickle.dumps(position))
        simulator.submit(cycle := bidder.cycle(gate, history, position))
        notes |= {note.text for note in cycle.notes}
    return pd.DataFrame(rows + simulator.advance(until)), notes, positions


def deepest_losses(desk, strategy, count, day=PLAIN_DAY, forecaster=None):
    """For spikes at the moments with the most sold beyond the charge, and at a random one."""
    clock, bidder = desk.market.clock, desk.bidder(strategy, forecaster)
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
