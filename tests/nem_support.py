"""Synthetic Australian sites, and AEMO's rules written again from its documents as an oracle."""

import re
from datetime import date

import numpy as np
import pandas as pd

from support import BATTERY, table, write_site

DAY = date(2025, 3, 12)
START = int(pd.Timestamp("2025-03-12T04:00+10:00").timestamp())
SERVICES = [w + s for w in ("raise", "lower") for s in ("1sec", "6sec", "60sec", "5min", "reg")]
FACTORS = {"export_loss_factor": 0.9691, "import_loss_factor": 0.975}
WILD = """
import voltbid
class Own(voltbid.Strategy):
    def real_time(self, context):
        random = context.random()
        for storage in self.site.storage:
            prices = sorted(random.normal(90, 90, 4).tolist())
            mw = sorted((storage.power_mw * random.uniform(-1.5, 1.5, 4).clip(-1, 1)).tolist())
            yield from context.bids(storage.name, [voltbid.Curve(tuple(prices), tuple(mw))])
            for name in self.market.rules.real_time_on(context.day).reserves:
                offer = voltbid.Curve.from_blocks(sell=random.uniform(0, 20, (2, 2)).tolist())
                yield from context.bids(storage.name, [offer], name)
"""


def nem_prices(day=DAY, days=16, seed=0):
    """Synthetic, until the end of the day after ``day``."""
    random, size = np.random.default_rng(seed), 288 * (days + 2)
    first = (pd.Timestamp(day) - pd.Timedelta(days=days, hours=6)).isoformat()
    prices = 90 - 70 * np.sin(np.arange(size) / 288 * 2 * np.pi) + random.normal(0, 40, size)
    prices[random.integers(size, size=days * 2)] = random.choice([-1000, 9000, 14000], days * 2)
    fcas = {name: random.lognormal(1.5, 1.5, size).round(2) for name in SERVICES}
    return {"real-time": table(first, 5, price=prices.round(2)), "fcas": table(first, 5, **fcas)}


def nem_site(folder, code=None, fcas=False, files=None, market=(), **tables):
    files = files or nem_prices()
    data = {"real_time_prices": "real-time.csv"}
    data |= {"real_time_reserve_prices": "fcas.csv"} if fcas else {}
    tables = {
        "market": {"name": "nem", "location": "NSW1", **dict(market)},
        "data": data,
        "storage": [BATTERY | {"initial_soc": 0.5}],
        **({"strategy": {"name": "own", "file": "own.py"}} if code else {}),
    } | tables
    used = {name: each for name, each in files.items() if fcas or name != "fcas"}
    path = write_site(folder, used, ideal=False, **tables)
    if code:
        path.with_name("own.py").write_text(code)
    return path


def effective(bid, period):
    """The price and MW of each band that holds MW within maxAvail, in the order of clearing."""
    rows = bid.get("energyPeriods") or bid["fcasPeriods"]
    bands = list(zip(bid["prices"], rows[period - 1]["bandAvail"], strict=True))
    is_load = "energyPeriods" in bid and bid["direction"] == "LOAD"
    left, taken = rows[period - 1]["maxAvail"], []
    for price, mw in reversed(bands) if is_load else bands:
        if mw := min(mw, left):
            taken.append((price, mw))
            left -= mw
    return taken


def energy_target(document, duid, period, price, factors=(1, 1)):
    """For a price taker without FCAS."""
    sides = {b["direction"]: b for b in document["energyBids"] if b["duid"] == duid}
    sold = sum(mw for p, mw in effective(sides["GEN"], period) if p / factors[0] < price)
    return sold - sum(mw for p, mw in effective(sides["LOAD"], period) if p / factors[1] > price)


def refusals(document, is_rebid, factors=(1, 1), cap=17_500, mw=50, mwh=100):
    """Why AEMO would refuse a submission for bidirectional units of this size."""
    found = []

    def need(condition, what):
        if not condition:
            found.append(what)

    need(len(document["referenceId"]) <= 100 >= len(document["comments"]), "long label")
    need(len(document["authorisedBy"]) <= 20, "long authorisedBy")
    for bid in document["energyBids"] + document["fcasBids"]:
        is_energy, prices = "energyPeriods" in bid, bid["prices"]
        factor = factors[bid["direction"] == "LOAD"] if is_energy else 1
        rows = bid["energyPeriods" if is_energy else "fcasPeriods"]
        need(re.fullmatch(r"[A-Z0-9_]{1,10}", bid["duid"]), "duid")
        need(len(prices) == 10 and prices == sorted({round(p, 2) for p in prices}), "prices")
        lowest, highest = round(-1000 * factor * is_energy, 6), round(cap * factor, 6)
        need(lowest <= prices[0] and prices[-1] <= highest, "price range")
        need([row["periodId"] for row in rows] == list(range(1, 289)), "periods")
        if is_rebid:
            given = bid.get("rebidExplanation", {})
            need(0 < len(given.get("reason", "")) <= 500, "reason")
            need(len(given.get("category", "")) == 1, "category")
            times = (given.get(f"{kind}Time", "") for kind in ("event", "aware", "decision"))
            need(all(re.fullmatch(r"\d\d:\d\d:\d\d", each) for each in times), "times")
        for row in {repr(row | {"periodId": 0}): row for row in rows}.values():
            whole = [row["maxAvail"], *row["bandAvail"]]
            need(len(whole) == 11 and all(type(x) is int and x >= 0 for x in whole), "whole MW")
            if is_energy:
                need(row["maxAvail"] <= row["pasaAvail"] <= mw <= sum(row["bandAvail"]), "capacity")
                need(0 <= row["energyLimit"] <= mwh, "energyLimit")
            else:
                ends = row["enablementMin"], row["enablementMax"]
                need(-mw <= ends[0] <= row["lowBreakPoint"] <= row["highBreakPoint"], "trapezium")
                need(row["highBreakPoint"] <= ends[1] <= mw, "trapezium")
                need(("direction" in bid) == bid["service"].endswith("REG"), "direction")
    for gen in (bid for bid in document["energyBids"] if bid["direction"] == "GEN"):
        [load] = (b for b in document["energyBids"] if b["duid"] == gen["duid"] and b is not gen)
        for period in range(1, 289):
            sold, bought = effective(gen, period), effective(load, period)
            if sold and bought:
                need(bought[0][0] / factors[1] < sold[0][0] / factors[0], "convexity")
    return found
