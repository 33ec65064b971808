"""A file, read back and cleared by its operator's rules, gives what a backtest would award.

The readers here share no code with the writers, and clear without ``Curve``.
"""

import csv
import io
import json
from collections import defaultdict
from datetime import datetime
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import BATTERY, LONG_DAY, PLAIN_DAY, SHORT_DAY, day_ahead_awards
from voltbid import Bid, Curve, Exchange, History
from voltbid.data.assembly import published_series
from voltbid.market.bids import bids_csv

NAME = "=A&B <1>/é"
RATING_MW = 33.37
STORAGE = BATTERY | {"name": NAME, "power_mw": RATING_MW, "energy_mwh": 1000}
MARKETS = {
    **{name: {"name": name} for name in ("ercot", "nyiso", "caiso", "pjm", "miso", "nordpool")},
    "nordpool hourly": {"name": "nordpool", "day_ahead_minutes": 60, "curve_points": 7},
    "generic": {"name": "generic", "timezone": "Australia/Adelaide", "day_ahead_minutes": 30},
}
PRICE_TAGS = {
    "REGUP": "regulation_up",
    "REGDN": "regulation_down",
    "RRSPF": "rrs",
    "ECRS": "ecrs",
    "ONNS": "non_spin",
}
# Limits, and neighbouring ticks, are where fitting is hardest.
prices = st.floats(-700, 6000) | st.sampled_from([-500, -250, -150, 0, 0.01, 30, 30.01, 1000, 4000])


@st.composite
def curves(draw, low_mw, high_mw):
    size = draw(st.integers(1, 14))
    levels = st.floats(low_mw, high_mw) | st.sampled_from(
        [low_mw, np.clip(0, low_mw, high_mw).item(), high_mw]
    )
    at, mw = (sorted(draw(st.lists(s, min_size=size, max_size=size))) for s in (prices, levels))
    if size > 1 and draw(st.booleans()):
        steps = [(p, q) for p, pair in zip(at, pairwise(mw), strict=False) for q in pair]
        return Curve(*zip(*steps, strict=True))
    return Curve(tuple(at), tuple(mw))


energy_curves = curves(-RATING_MW, RATING_MW) | curves(1, RATING_MW) | curves(-RATING_MW, -1)


def instant(text):
    assert text[-1] == "Z" or text[-6] in "+-"
    return int(datetime.fromisoformat(text).timestamp())


def on_line(points, price):
    """Linear between points and flat beyond them. On a step, the MW nearest zero."""
    if here := [mw for at, mw in points if at == price]:
        return float(np.clip(0, min(here), max(here)))
    below, above = [p for p in points if p[0] < price], [p for p in points if p[0] > price]
    return float(np.interp(price, *zip(*below[-1:], *above[:1], strict=True)))


def from_csv(files):
    points = defaultdict(list)
    for row in csv.DictReader(io.StringIO(files["bids.csv"].decode())):
        assert row["resource"] == f"'{NAME}"
        key = row["product"], instant(row["interval_start_utc"])
        points[key].append((float(row["price"]), float(row["mw"])))
    return {key: lambda price, own=own: on_line(own, price) for key, own in points.items()}


def from_json(files):
    bids = json.loads(files["bids.json"])["bids"]
    assert {bid["resource"] for bid in bids} == {NAME}
    return {
        (bid["product"], instant(bid["interval_start_utc"])): lambda price, bid=bid: on_line(
            [(point["price"], point["mw"]) for point in bid["points"]], price
        )
        for bid in bids
    }


def from_curve_order(files):
    clearing = {}
    order = json.loads(files["curve-order-%3DA%26B%20%3C1%3E%2F%C3%A9.json"])
    for curve in order["curves"]:
        at, bought = zip(*((p["price"], p["volume"]) for p in curve["curvePoints"]), strict=True)
        assert (at[0], at[-1]) == (-500, 4000)
        assert all(a < b for a, b in pairwise(at))
        assert all(a >= b for a, b in pairwise(bought))
        assert all(round(p, 2) == p and round(v, 1) == v for p, v in zip(at, bought, strict=True))
        key = "energy", instant(curve["contractId"].removeprefix("PLACEHOLDER-"))
        clearing[key] = lambda price, line=(at, bought): -np.interp(price, *line)
    return clearing


def from_bid_sets(files):
    clearing, blocks = {}, defaultdict(list)
    for root in (ElementTree.fromstring(files[name]) for name in files if name.endswith(".xml")):
        assert {each.text for each in root.findall(".//{*}resource")} == {NAME}
        for curve in root.findall(".//{*}EnergyOfferCurve"):
            points = [(float(p[1].text), float(p[0].text)) for p in curve.findall("{*}CurveData")]
            assert_ercot_shape(points)
            key = "energy", instant(curve.findtext("{*}startTime"))
            clearing[key] = lambda price, points=points: offer_mw(points, price)
        for curve in root.findall(".//{*}ASPriceCurve"):
            assert 1 <= len(curve[2:]) <= 5
            for mw, price, _ in curve[2:]:
                assert float(mw.text) > 0
                key = PRICE_TAGS[price.tag.split("}")[1]], instant(curve[0].text)
                blocks[key].append((float(price.text), float(mw.text)))
    for key, own in blocks.items():
        clearing[key] = lambda price, own=own: sum(mw for at, mw in own if at < price or at == 0)
    return clearing


def offer_mw(points, price):
    """Nothing is sold below an offer's first price, nor bought above a bid's last."""
    mw = on_line(points, price)
    return 0 if (mw > 0 and price < points[0][0]) or (mw < 0 and price > points[-1][0]) else mw


def assert_ercot_shape(points):
    assert 1 <= len(points) <= 10
    for axis in zip(*points, strict=True):
        assert list(axis) == sorted(axis)
        assert all(a != b for a, b in zip(axis, axis[2:], strict=False))
    if points[0][1] < 0 < points[-1][1]:
        assert len({price for price, mw in points if mw == 0}) == 2


def files_of(market, gate, bids):
    return {**market.bid_files(gate, bids), "bids.csv": bids_csv(gate.stage, bids)}


def readers_of(market):
    own = {"ercot": from_bid_sets, "nordpool": from_curve_order}
    return from_csv, own.get(market.site.market.name, from_json)


def exchange_at(market, gate, price):
    """A backtest's exchange, with every product at one price all day."""
    clock, grid = market.clock, market.clock.day_ahead_intervals(gate.day)
    series = published_series("test", clock, grid, np.full(grid.size, price), "results")
    names = ["day_ahead", "real_time", *(f"reserve:{name}" for name in market.products)]
    return Exchange(market.site, market.rules, History(clock, dict.fromkeys(names, series)))


def prices_to_try(limits, bids, price):
    """Each corner of each curve, the ticks beside it, both limits and one price at random."""
    corners = {at for bid in bids for at in bid.curve.prices}
    near = {round(at + tick, 2) for at in corners for tick in (-0.01, 0, 0.01)}
    floor, cap = limits.price_floor, limits.price_cap
    return sorted({min(max(at, floor), cap) for at in (*near, price, floor, cap)})


def assert_day_ahead_clears_alike(market, gate, bids, price):
    files = files_of(market, gate, bids)
    readings = [read(files) for read in readers_of(market)]
    for at in prices_to_try(market.limits(gate, bids[0].product), bids, price):
        awards = day_ahead_awards(exchange_at(market, gate, at), gate.day, bids)
        for bid in bids:
            for clearing in readings:
                mw = clearing.get((bid.product, bid.start), lambda price: 0)(at)
                assert abs(mw - awards.mw_at(bid.start, NAME, bid.product)) < 1e-9
                assert abs(mw) <= RATING_MW


@pytest.mark.parametrize("name", MARKETS)
def test_day_ahead_energy(market_for, admit, name):
    market = market_for(MARKETS[name], storage=[STORAGE])

    @settings(max_examples=100)
    @given(
        energy_curves, st.sampled_from([PLAIN_DAY, SHORT_DAY, LONG_DAY]), st.integers(-1, 3), prices
    )
    def check(curve, day, index, price):
        gate = market.clock.day_ahead_gate(day)
        start = gate.intervals.starts.item(index)
        bid = Bid(NAME, "energy", start, start + gate.intervals.step_s, curve)
        assert_day_ahead_clears_alike(market, gate, admit(market, gate, [bid]), price)

    check()


@pytest.mark.parametrize("name", [name for name in MARKETS if "nordpool" not in name])
def test_real_time_energy(market_for, admit, name):
    market = market_for(MARKETS[name], storage=[STORAGE])
    gates = list(market.clock.real_time_gates(LONG_DAY))

    @settings(max_examples=20)
    @given(energy_curves, st.sampled_from(gates), prices)
    def check(curve, gate, price):
        start, step_s = gate.intervals.start, gate.intervals.step_s
        bids = admit(market, gate, [Bid(NAME, "energy", start, start + step_s, curve)])
        readings = [read(files_of(market, gate, bids)) for read in readers_of(market)]
        for at in prices_to_try(market.limits(gate), bids, price):
            for clearing in readings:
                assert abs(clearing["energy", start](at) - bids[0].curve.mw_at(at)) < 1e-9

    check()


def test_ercot_reserves(market_for, admit):
    market = market_for("ercot", storage=[STORAGE])
    gate = market.clock.day_ahead_gate(LONG_DAY)
    start = gate.intervals.starts.item(2)

    @settings(max_examples=60)
    @given(
        st.dictionaries(st.sampled_from(list(market.products)), curves(0, 8), min_size=1), prices
    )
    def check(offers, price):
        bids = [Bid(NAME, name, start, start + 3600, curve) for name, curve in offers.items()]
        fitted = admit(market, gate, bids)
        assert_day_ahead_clears_alike(market, gate, fitted, price)
        for bid in fitted:
            assert -1e-4 < offers[bid.product].mw[-1] - bid.curve.mw[-1] < 0.1

    check()


blocks = st.lists(st.tuples(st.integers(-100, 900), st.integers(1, 16)), max_size=2)


@pytest.mark.parametrize("name", [name for name in MARKETS if name != "nordpool hourly"])
def test_fitting_leaves_blocks_that_a_market_can_hold_as_they_clear(market_for, name):
    market = market_for(MARKETS[name])
    gate = market.clock.day_ahead_gate(PLAIN_DAY)

    @settings(max_examples=20)
    @given(blocks, blocks)
    def check(buy, sell):
        fitted = market.fit(Curve.from_blocks(buy, sell), gate)
        for price in (at + side for at, _ in buy + sell for side in (-0.01, 0.02)):
            sold = sum(mw for at, mw in sell if price > at)
            assert fitted.mw_at(price) == sold - sum(mw for at, mw in buy if price < at)

    check()
