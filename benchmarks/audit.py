"""An audit of stacked on real prices, in the week of each site's highest real-time price.

Gates are bid again by a new desk whose data ends at what had been published, and the ledger is
settled again from the price files. Publication times are given here, not by the engine.
"""

import copy
import sys
import tomllib
from datetime import timedelta

import numpy as np
import pandas as pd

from measure import site_file
from voltbid import Desk
from voltbid.simulation.loop import run_strategy

# The clock, the test year, and when day-ahead results appear.
SITES = {
    "ercot-houston": ("America/Chicago", "2024", "13:30"),
    "ercot-houston-reserves": ("America/Chicago", "2024", "13:30"),
    "nyiso-west": ("America/New_York", "2019", "11:00"),
}


class Recorder:
    def __init__(self, bidder):
        self._bidder, self.name, self.issuer, self.cycles = bidder, bidder.name, bidder.issuer, []

    def cycle(self, gate, history, position):
        before = copy.deepcopy(position)
        cycle = self._bidder.cycle(gate, history, position)
        self.cycles.append((gate, before, cycle.bids))
        return cycle


def published(frames, at, zone, results):
    now = pd.Timestamp(at, unit="s", tz=zone)
    day_ahead_end = pd.Timestamp(now.date() + timedelta(1 + (f"{now:%R}" >= results)), tz=zone)
    step = frames["real_time_prices"].index[1] - frames["real_time_prices"].index[0]
    return {
        key: frame[frame.index + step <= now if "real_time" in key else frame.index < day_ahead_end]
        for key, frame in frames.items()
    }


def audit(name, zone, year, results):
    tables = tomllib.loads(site_file(name).read_text()) | {"strategy": {"name": "stacked"}}
    frames = {
        key: pd.read_csv(site_file(name).parent / path, index_col=0, parse_dates=True)
        for key, path in tables.pop("data").items()
    }
    spike = frames["real_time_prices"].loc[year].iloc[:, 0].idxmax().tz_convert(zone)
    desk = Desk.from_frames(tables, **frames)
    recorder, days = Recorder(desk.bidder()), (spike.date() - timedelta(6), spike.date())
    ledger = run_strategy(desk, recorder, *days).ledger.set_index("interval_start_utc")

    day_ahead = [each for each in recorder.cycles if each[0].stage == "day-ahead"][-1]
    before_spike = [each for each in recorder.cycles if each[0].at <= spike.timestamp()]
    chosen = [day_ahead, *(before_spike[-n] for n in (1, 4, 100))]
    same = 0
    for gate, position, bids in chosen:
        blind = Desk.from_frames(tables, **published(frames, gate.at, zone, results))
        same += blind.bidder().cycle(gate, blind.history, position).bids == bids

    da, rt = (
        frames[key].iloc[:, 0].reindex(ledger.index, method="ffill")
        for key in ("day_ahead_prices", "real_time_prices")
    )
    mw, awarded_mw = ledger["dispatch_mw"], ledger["day_ahead_mw"]
    hours = (ledger.index[1] - ledger.index[0]) / pd.Timedelta(hours=1)
    wear = tables["storage"][0]["wear_cost"] * mw.clip(lower=0)
    energy = (da * awarded_mw + rt * (mw - awarded_mw) - wear).sum() * hours
    booked = (ledger["profit"] - ledger["reserve_revenue"]).sum()
    print(
        f"{name}, to {spike:%F %R}: {same} of {len(chosen)} gates bid the same; "
        f"energy profit {booked:,.2f} in the ledger and {energy:,.2f} from the files",
        flush=True,
    )
    return same == len(chosen) and np.isclose(energy, booked)


if __name__ == "__main__":
    passed = [audit(name, *rules) for name, rules in SITES.items()]
    sys.exit(not all(passed))
