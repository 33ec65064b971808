"""Synthetic German sites, and a settlement that uses nothing of the engine's."""

import json
from datetime import date, timedelta
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd

from support import write_site
from voltbid import Desk
from voltbid.data.synthetic import synthetic_market
from voltbid.simulation.loop import run_strategy
from voltbid_adapters.markets.germany.synthetic import synthetic_prices

ZONE = "Europe/Berlin"
SPRING, AUTUMN = date(2025, 3, 30), date(2025, 10, 26)
FIRST_QUARTERED, DAY = date(2025, 10, 1), date(2025, 10, 15)
ONE_DAY = timedelta(1)
BATTERY = {
    "name": "BESS1",
    "power_mw": 10,
    "energy_mwh": 20,
    "charge_efficiency": 0.95,
    "discharge_efficiency": 0.95,
    "wear_cost": 10,
    "initial_soc": 0.5,
    "max_daily_cycles": 2,
}
CALLED = {"fcr": 0.04, "afrr_up": 0.05, "afrr_down": 0.05}
_PRODUCTS = {"NEGPOS": "fcr", "POS": "afrr_up", "NEG": "afrr_down"}


@cache
def _prices(last_day, days, seed):
    hourly = synthetic_market(last_day - timedelta(days), last_day, ZONE, seed)["day-ahead"]
    return synthetic_prices(hourly["price"], seed)


def german_prices(last_day=DAY, days=45, seed=0):
    """Synthetic tables by ``[data]`` key, which the caller may change."""
    return {key: table.copy() for key, table in _prices(last_day, days, seed).items()}


def german_site(folder, prices=None, /, **tables):
    """Each table is written as NAME.csv. A name with an underscore is also a ``[data]`` key."""
    prices = german_prices() if prices is None else prices
    defaults = {
        "data": {key: f"{key}.csv" for key in prices if "_" in key},
        "storage": [BATTERY],
        "strategy": {"name": "stacked"},
        "forecast": {"name": "recent-days"},
    }
    tables["market"] = {"name": "germany"} | tables.get("market", {})
    return write_site(folder, prices, **defaults | tables)


def local(day, hour=0):
    return (pd.Timestamp(day) + pd.Timedelta(hours=hour)).tz_localize(ZONE).tz_convert("UTC")


def traded(path, first_day, last_day=None, overrides=None):
    """A backtest's ledger and notes, and the files of each auction by day and stage."""
    desk = Desk.open(path, overrides)
    bidder = desk.bidder()
    run = run_strategy(desk, bidder, first_day, last_day or first_day)
    return SimpleNamespace(
        ledger=run.ledger.set_index("interval_start_utc"),
        files={(c.gate.day, c.gate.stage): bidder.files(c) for c in run.auction_cycles},
        cycles={(c.gate.day, c.gate.stage): c for c in run.auction_cycles},
        warnings=[note.text for note in run.notes if note.kind != "info"],
    )


def cleared(files, prices, quarters, name="BESS1"):
    """From the files that would be submitted: MW by quarter-hour, and money by auction."""
    mw = pd.DataFrame(0.0, quarters, ["energy", *CALLED])
    money = dict.fromkeys(["fcr", "afrr", "day-ahead", "ida1", "ida2", "ida3"], 0.0)
    for (_, stage), written in files.items():
        for bid in json.loads(written.get("capacity-bids.json", "[]")):
            if bid["tag"] == name:
                money[stage] += _clear_capacity(bid, prices["reserve_prices"], mw)
        if order := written.get(f"curve-order-{name}.json"):
            money[stage] += _clear_order(json.loads(order)["curves"], stage, prices, mw)
    return mw, money


def _clear_capacity(bid, prices, mw):
    direction, *hours = bid["productName"].split("_")
    product, offered_mw = _PRODUCTS[direction], bid["offeredQuantity"]["quantity"]
    start, end = (local(bid["deliveryDate"], int(hour)) for hour in hours)
    length, asked = (end - start) / pd.Timedelta(hours=1), bid["prices"][0]["amount"]
    assert offered_mw == int(offered_mw) >= 1
    if product == "fcr":
        paid = prices.at[start, "fcr"] * length
        wins = asked < paid - 1e-9
    else:
        paid, wins = asked * length, asked <= prices.at[start, f"{product}_marginal"]
    mw.loc[(mw.index >= start) & (mw.index < end), product] += offered_mw * wins
    return offered_mw * paid if wins else 0.0


def _clear_order(curves, stage, prices, mw):
    published = (
        prices["day_ahead_prices"].iloc[:, 0]
        if stage == "day-ahead"
        else prices["intraday_prices"][stage]
    )
    starts = pd.to_datetime([curve["contractId"].partition("-")[2] for curve in curves])
    if (results := published.reindex(starts)).isna().any():
        return 0.0
    quarters, money = (starts[1] - starts[0]) // pd.Timedelta(minutes=15), 0.0
    for first, price, curve in zip(mw.index.get_indexer(starts), results, curves, strict=True):
        points = [(point["price"], -point["volume"]) for point in curve["curvePoints"]]
        sold_mw = np.interp(price, *zip(*points, strict=True))
        mw.iloc[first : first + quarters, 0] += sold_mw
        money += sold_mw * price * quarters / 4
    return money


def operated(mw, restoring_mw, battery=BATTERY, called=CALLED):
    """What delivering ``mw`` with its calls does to a battery, by quarter-hour."""
    raised = called["fcr"] * mw["fcr"] + called["afrr_up"] * mw["afrr_up"]
    lowered = called["fcr"] * mw["fcr"] + called["afrr_down"] * mw["afrr_down"]
    output = mw["energy"] + restoring_mw + raised - lowered
    stored = (-output).clip(0) * battery["charge_efficiency"]
    stored -= output.clip(0) / battery["discharge_efficiency"]
    closing = battery["initial_soc"] * battery["energy_mwh"] + stored.cumsum() / 4
    return pd.DataFrame(
        {
            "output": output,
            "net_call": raised - lowered,
            "both_ways": np.minimum(raised, lowered),
            "opening": closing - stored / 4,
            "closing": closing,
        }
    )


def profit_of(run, prices, battery=BATTERY, called=CALLED):
    """The money of each auction and of all else. Only the restoring trades are the ledger's."""
    ledger = run.ledger[run.ledger["resource"] == battery["name"]]
    mw, money = cleared(run.files, prices, ledger.index, battery["name"])
    restoring_mw = ledger["restoring_mw"]
    done = operated(mw, restoring_mw, battery, called)
    price = prices["day_ahead_prices"].iloc[:, 0].reindex(ledger.index, method="ffill")
    lost = 1 / (battery["charge_efficiency"] * battery["discharge_efficiency"]) - 1
    return money | {
        "calls": (done["net_call"] * price).sum() / 4,
        "restoring": (restoring_mw * price - 15 * restoring_mw.abs()).sum() / 4,
        "cycling": -(done["both_ways"] * (battery["wear_cost"] + lost * price)).sum() / 4,
        "wear": -battery["wear_cost"] * done["output"].clip(0).sum() / 4,
    }


def assert_backed_and_delivered(run, prices, battery=BATTERY, called=CALLED, afrr_hours=1):
    """The prequalification rules and the balancing group's, at both ends of each quarter-hour."""
    ledger = run.ledger[run.ledger["resource"] == battery["name"]]
    mw, _ = cleared(run.files, prices, ledger.index, battery["name"])
    done, noise = operated(mw, ledger["restoring_mw"], battery, called), 1e-5
    np.testing.assert_allclose(ledger["dispatch_mw"], done["output"], atol=noise)
    np.testing.assert_allclose(ledger["soc_mwh"], done["closing"], atol=noise)
    floor, ceiling = (
        battery.get(key, usual) * battery["energy_mwh"]
        for key, usual in (("min_soc", 0), ("max_soc", 1))
    )
    position = mw["energy"] + ledger["restoring_mw"]
    for sign, afrr, kept_mwh in (
        (1, "afrr_up", (done[["opening", "closing"]].min(axis=1) - floor)),
        (-1, "afrr_down", (ceiling - done[["opening", "closing"]].max(axis=1))),
    ):
        at_grid = battery["discharge_efficiency"] if sign > 0 else 1 / battery["charge_efficiency"]
        assert (sign * position + 1.25 * mw["fcr"] + mw[afrr]).max() <= battery["power_mw"] + noise
        assert (0.25 * mw["fcr"] + afrr_hours * mw[afrr] - kept_mwh * at_grid).max() <= noise
    assert mw["fcr"].max() * 0.917 <= ceiling - floor
    daily_mwh = done["output"].clip(0).groupby(ledger.index.tz_convert(ZONE).date).sum() / 4
    drawn_cycles = daily_mwh.max() / battery["discharge_efficiency"] / (ceiling - floor)
    assert drawn_cycles <= battery.get("max_daily_cycles", np.inf) + noise
    assert ledger["reserve_penalty"].abs().max() <= noise
    return mw
