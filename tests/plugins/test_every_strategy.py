"""What must hold for every registered strategy, on every kind of site that it accepts."""

from datetime import timedelta
from itertools import product

import numpy as np
import pandas as pd
import pytest

from support import BATTERY, LONG_DAY, PLAIN_DAY, SHORT_DAY, market_until, write_site
from voltbid import Desk, InputError, backtest
from voltbid.bidding.one_off import auction_cycle, real_time_cycle
from voltbid.plugins.registry import Registry
from voltbid.simulation.ledger import COSTS, REVENUES
from voltbid.simulation.loop import run_strategy

AWKWARD = BATTERY | {
    "charge_power_mw": 33.33,
    "charge_efficiency": 0.93,
    "min_soc": 0.1,
    "max_soc": 0.95,
    "initial_soc": 0.4,
    "self_discharge_per_day": 0.02,
    "max_daily_cycles": 1.2,
}
WIND = {
    "name": "Wind",
    "power_mw": 80,
    "scale": 80,
    "output": {"path": "output.csv", "column": "wind"},
    "forecast": {"path": "output-forecast.csv", "column": "wind"},
}
SITES = {
    "one storage": {"storage": [AWKWARD]},
    "two storages, reserves": {"storage": [AWKWARD, BATTERY | {"name": "Slow", "power_mw": 10}]},
    "storage and wind": {"renewable": [WIND], "connection": {"export_limit_mw": 100}},
}
STRATEGIES = list(Registry().registrations("strategies"))
REFUSED = ("reference-points", "two storages, reserves")
ACCEPTED = [pair for pair in product(STRATEGIES, SITES) if pair != REFUSED]


def files_for(kind, last_day):
    files = market_until(last_day, 62)
    if "reserves" in kind:
        scarcity = files["day-ahead"]["price"].clip(lower=0)
        shares = {"regulation_up": 0.2, "regulation_down": 0.1, "rrs": 0.15}
        files["reserves"] = pd.DataFrame({name: scarcity * s for name, s in shares.items()}).round(
            2
        )
    return files


def open_desk(folder, files, strategy, kind):
    name = Registry().load("strategies", strategy).default_forecaster
    quick = {"name": name, "scenarios": 4, "scenarios_drawn": 40, "error_days": 14}
    desk = Desk.open(write_site(folder, files, forecast=quick, **SITES[kind]))
    return desk, desk.bidder(strategy)


def test_reference_points_refuse_a_second_storage(tmp_path):
    with pytest.raises(InputError, match="exactly one"):
        open_desk(tmp_path, files_for(REFUSED[1], PLAIN_DAY), *REFUSED)


def scrambled_after(files, now, day_ahead_until):
    """The times come from ERCOT's rules, not from the engine's own idea of them."""
    random, changed = np.random.default_rng(0), {}
    first_unknown = {
        "real-time": pd.Timestamp(now).floor("15min"),
        "output": pd.Timestamp(now).floor("h"),
        "output-forecast": pd.Timestamp("2024-03-08T06:00Z"),
    }
    for name, content in files.items():
        changed[name] = content = content.copy()
        later = content.index >= first_unknown.get(name, pd.Timestamp(day_ahead_until))
        top = 1 if name.startswith("output") else 900
        content.loc[later] = random.uniform(0, top, content[later].shape).round(2)
    return changed


@pytest.mark.parametrize(("strategy", "kind"), ACCEPTED)
def test_nothing_published_after_a_gate_reaches_its_bids(tmp_path, strategy, kind):
    files = files_for(kind, SHORT_DAY)

    def day_ahead(files):
        desk, bidder = open_desk(tmp_path, files, strategy, kind)
        return bidder.files(auction_cycle(bidder, desk.history, PLAIN_DAY))

    def real_time(files):
        desk, bidder = open_desk(tmp_path, files, strategy, kind)
        now = int(pd.Timestamp("2024-03-07T14:00Z").timestamp())
        soc_mwh = {storage.name: storage.initial_soc_mwh for storage in desk.site.storage}
        return bidder.files(real_time_cycle(bidder, desk.history, now, soc_mwh))

    later = scrambled_after(files, "2024-03-06T16:00Z", "2024-03-07T06:00Z")
    assert day_ahead(later) == day_ahead(files)
    later = scrambled_after(files, "2024-03-07T14:00Z", "2024-03-08T06:00Z")
    assert real_time(later) == real_time(files)


@pytest.mark.parametrize(("day", "hours"), [(SHORT_DAY, 23), (LONG_DAY, 25)])
@pytest.mark.parametrize(("strategy", "kind"), ACCEPTED)
def test_physics_holds_and_the_ledger_adds_up(tmp_path, strategy, kind, day, hours):
    files = files_for(kind, day)
    desk, _ = open_desk(tmp_path, files, strategy, kind)
    ledger = backtest(desk, day - timedelta(1), day, [strategy]).runs[strategy].ledger
    assert len(ledger) == 4 * (24 + hours) * len(desk.site.resource_names)
    totals = ledger[list(REVENUES)].sum(axis=1) - ledger[list(COSTS)].sum(axis=1)
    assert ledger["profit"].to_numpy() == pytest.approx(totals.to_numpy())
    for storage in desk.site.storage:
        rows = ledger[ledger["resource"] == storage.name].set_index("interval_start_utc")
        assert rows["dispatch_mw"].any() or rows["reserve_revenue"].any()
        assert_physical(storage, rows)
        assert_settled(storage, rows, files)


def assert_physical(storage, rows):
    mw, soc = rows["dispatch_mw"].to_numpy(), rows["soc_mwh"].to_numpy()
    assert -storage.max_charge_mw - 1e-9 <= mw.min() <= mw.max() <= storage.max_discharge_mw + 1e-9
    assert storage.min_soc_mwh <= soc.min() <= soc.max() <= storage.max_soc_mwh
    usable_before = np.r_[storage.initial_soc_mwh, soc[:-1]] - storage.min_soc_mwh
    kept = usable_before * (1 - storage.self_discharge_per_day) ** (1 / 96)
    drawn = np.where(mw > 0, mw / storage.discharge_efficiency, mw * storage.charge_efficiency) / 4
    assert soc == pytest.approx(storage.min_soc_mwh + kept - drawn)
    daily = pd.Series(drawn.clip(0)).groupby(rows.index.tz_convert("America/Chicago").date).sum()
    assert daily.max() <= (storage.max_daily_cycles or np.inf) * storage.usable_mwh + 1e-6


def assert_settled(storage, rows, files):
    day_ahead = files["day-ahead"]["price"].reindex(rows.index, method="ffill")
    real_time = files["real-time"]["price"].reindex(rows.index)
    mw, awarded = rows["dispatch_mw"], rows["day_ahead_mw"]
    hourly = day_ahead * awarded + real_time * (mw - awarded) - storage.wear_cost * mw.clip(lower=0)
    expected = hourly / 4 + rows["reserve_revenue"]
    assert rows["profit"].to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize("has_curves", [False, True])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_lone_storage_pays_little_for_deviating_under_two_prices(tmp_path, strategy, has_curves):
    files = market_until(PLAIN_DAY, 35)
    swings = np.random.default_rng(0).choice([-150, 150], len(files["real-time"]))
    files["real-time"]["price"] += swings
    market = {"name": "ercot", "imbalance": "two-price", "real_time_curves": has_curves}
    forecast = {"name": "recent-days", "days": 2}
    desk = Desk.open(write_site(tmp_path, files, market=market, forecast=forecast))
    if strategy == "soc-policy":
        with pytest.raises(InputError, match="two-price settlement never rewards"):
            desk.bidder(strategy)
        return
    ledger = run_strategy(desk, desk.bidder(strategy), PLAIN_DAY - timedelta(1), PLAIN_DAY).ledger
    assert ledger["imbalance_cost"].sum() < 0.1 * ledger["day_ahead_revenue"].sum()
