"""ERCOT's written rules, which its schema does not enforce, read back from the files alone."""

import re
from datetime import date, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree

from co_optimised_support import (
    FIRST_DAY,
    FIVE_MINUTES,
    HOLD_HOURS,
    HOURS,
    files_until,
    flat_files,
    write_co_optimised,
)
from support import BATTERY
from voltbid import Award, Awards, Bid, Curve, Desk, InputError, offer_blocks
from voltbid.bidding.planning import plan_files
from voltbid.bidding.position import Position
from voltbid.plugins.registry import Registry

AWKWARD = BATTERY | {"charge_power_mw": 33.33, "min_soc": 0.1234, "self_discharge_per_day": 0.02}
AWKWARD |= {"initial_soc": 0.5}
SOLAR = {"name": "Sun", "power_mw": 66.66, "scale": 60} | {
    key: {"path": f"{name}.csv", "column": "solar"}
    for key, name in (("output", "output"), ("forecast", "output-forecast"))
}
RESERVES = {"max_mw": {"regulation_up": 10, "regulation_down": 10}}
SITES = {
    "storages": {"storage": [AWKWARD, BATTERY | {"name": "Slow", "power_mw": 10}]},
    "solar": {"storage": [AWKWARD], "renewable": [SOLAR]},
}
PRICE_TAGS = {"REGUP-RRS-ONNS": {"REGUP", "RRSPF", "RRSFF", "ONNS", "ECRS"}, "Reg-Down": {"REGDN"}}


def tag(element):
    return etree.QName(element).localname


def number(element, name):
    return float(element.findtext(f"{{*}}{name}"))


def hour_of(element):
    start, end = (
        datetime.fromisoformat(element.findtext(f"{{*}}{t}Time")) for t in ("start", "end")
    )
    assert start.tzinfo
    assert end.tzinfo
    assert (start.minute, end - start) == (0, timedelta(hours=1))
    return int(start.timestamp())


def curves_in(content, is_real_time):
    """By resource and hour, the points of each energy curve, once its rules are checked."""
    curves = {}
    for offer in etree.fromstring(content).iter("{*}ThreePartOffer"):
        assert offer.findall("{*}EnergyOfferCurve")
        for curve in offer.iter("{*}EnergyOfferCurve"):
            points = [
                (number(p, "y1value"), number(p, "xvalue")) for p in curve.iter("{*}CurveData")
            ]
            assert 1 <= len(points) <= 10
            for axis in zip(*points, strict=True):
                assert list(axis) == sorted(axis)
                assert all(a != b for a, b in zip(axis, axis[2:], strict=False))
            assert -250 <= points[0][0] <= points[-1][0] <= 2000
            charging = [high[0] for low, high in pairwise(points) if low[1] < min(high[1], 0)]
            discharging = [low[0] for low, high in pairwise(points) if high[1] > max(low[1], 0)]
            assert max(charging, default=-np.inf) < min(discharging, default=np.inf)
            ending = [(tag(each), each.text) for each in curve if tag(each) != "CurveData"][2:]
            assert ending[:2] == [("incExcFlag", "INC"), ("reason", "OTHR")]
            if is_real_time:
                assert ending[2][0] == "reasonText"
                assert re.fullmatch("[A-Za-z0-9 ]{1,128}", ending[2][1])
            key = offer.findtext("{*}resource"), hour_of(curve)
            assert key[0] != "Sun" or points[-1][1] >= 1
            assert curves.setdefault(key, points) is points
    return curves


def blocks_in(content):
    """By resource, hour and offer type, each block's MW and prices, once they are checked."""
    offers = {}
    for offer in etree.fromstring(content).iter("{*}ASOffer"):
        kind = offer.findtext("{*}asType")
        assert offer.findall("{*}ASPriceCurve")
        for curve in offer.iter("{*}ASPriceCurve"):
            key = offer.findtext("{*}resource"), hour_of(curve), kind
            assert key not in offers
            offers[key] = []
            for block in curve.iter("{*}OnLineReserves", "{*}RegDown"):
                prices = {tag(each): float(each.text) for each in block[1:-1]}
                assert prices
                assert prices.keys() <= PRICE_TAGS[kind]
                assert all(0 <= price <= 2000 for price in prices.values())
                assert number(block, "xvalue") >= 0.1
                assert block.findtext("{*}block") == "VARIABLE"
                offers[key].append((number(block, "xvalue"), prices))
            assert 1 <= len(offers[key]) <= 5
    return offers


def plan_in(files, site, first_day):
    """By resource and hour, the status, limits and capacities of a week's checked plan."""
    hours, days = {}, []
    for name in sorted(
        (name for name in files if name.startswith("operating-plan")), key=lambda n: (len(n), n)
    ):
        root = etree.fromstring(files[name])
        days.append(date.fromisoformat(root.findtext("{*}tradingDate")))
        for item in root.iter("{*}COP"):
            for part in item.iter("{*}ResourceStatus", "{*}Limits", "{*}ASCapacity"):
                assert part[0].text.startswith(str(days[-1]))
                row = hours.setdefault((item.findtext("{*}resource"), hour_of(part)), {})
                row |= {tag(e): e.text if "Mode" in e.tag else float(e.text) for e in part[2:]}
    assert days == [first_day + timedelta(n) for n in range(7)]
    for resource in (*site.storage, *site.renewable):
        starts = sorted(start for name, start in hours if name == resource.name)
        assert 167 <= len(starts) <= 169
        assert set(np.diff(starts)) == {3600}
        rows = [hours[resource.name, start] for start in starts]
        assert all(r["operatingMode"] in ("ON", "OUT") and r["lsl"] <= 0 <= r["hsl"] for r in rows)
        for row, later in pairwise(rows if resource in site.storage else ()):
            assert row["minSOC"] <= row["targetBeginSOC"] <= row["maxSOC"]
            assert row["maxSOC"] <= resource.energy_mwh * resource.discharge_efficiency
            drawn_mwh = row["targetBeginSOC"] - later["targetBeginSOC"]
            assert row["lsl"] * 0.81 - 1e-6 <= drawn_mwh <= row["hsl"] + 1e-6
    return hours


@pytest.fixture(scope="module")
def desk_for(tmp_path_factory):
    desks = {}

    def desk_for(kind, day):
        last_day = max(day, date(2026, 3, 8))
        if (kind, last_day) not in desks:
            files, folder = files_until(last_day, 62), tmp_path_factory.mktemp("site")
            path = write_co_optimised(folder, files, reserves=RESERVES, **SITES[kind])
            desks[kind, last_day] = Desk.open(path)
        return desks[kind, last_day]

    return desk_for


def every_file(desk, bidder, day):
    """The files of the day-ahead gate, of the results, and of three real-time gates."""
    market, history, clock = desk.market, desk.history, desk.market.clock
    gate = clock.day_ahead_gate(day)
    position = Position.opening(desk.site, gate.intervals.start)
    cycle = bidder.cycle(gate, history, position)
    position.submit(gate, cycle.bids, clock.real_time_step_s)
    ahead = bidder.files(cycle) | plan_files(market, position, history.as_of(gate.at), day)
    position.clear(gate.stage, day, market.exchange(history))
    after = plan_files(market, position, history.as_of(clock.results_time(day)), day)
    gates, later = list(clock.real_time_gates(day)), []
    for gate in (gates[7], gates[8], gates[-1]):
        position.at = gate.intervals.start
        later.append(bidder.files(bidder.cycle(gate, history, position)))
    return ahead, position.awards[day], after, later


@pytest.fixture(scope="module", params=Registry().registrations("strategies"))
def written(request, desk_for):
    """For one strategy: each kind of day, on each site in turn that it accepts."""
    bidders, made = {}, []
    for n, day in enumerate(HOURS):
        for kind in sorted(SITES, reverse=n == 1):
            desk = desk_for(kind, day)
            try:
                bidders[day] = desk.bidder(request.param, "recent-days")
            except InputError as refusal:
                reason = str(refusal)
                continue
            made.append((desk, day, *every_file(desk, bidders[day], day)))
            break
    return made or pytest.skip(reason)


def test_every_file_of_every_strategy_follows_the_rules(written):
    assert [day for _, day, *_ in written] == list(HOURS)
    for desk, day, ahead, awards, after, later in written:
        plan, empty = plan_in(ahead, desk.site, day), b"<BidSet/>"
        for key, points in curves_in(ahead.get("day-ahead-energy.xml", empty), False).items():
            assert plan[key]["lsl"] <= points[0][1] <= points[-1][1] <= plan[key]["hsl"]
        for (name, hour, _), blocks in blocks_in(ahead.get("reserve-offers.xml", empty)).items():
            there = plan[name, hour]
            assert sum(mw for mw, _ in blocks) <= there["hsl"] - there["lsl"] + 1e-6
        plan, standing = (
            plan_in(after, desk.site, day),
            curves_in(after["standing-energy.xml"], True),
        )
        assert len(standing) == HOURS[day] * len(desk.site.resource_names)
        assert after["standing-energy.xml"].count(b"<EocFipFop>") == HOURS[day] * len(
            desk.site.renewable
        )
        assert len(blocks_in(after["standing-reserves.xml"])) == 2 * HOURS[day] * len(
            desk.site.storage
        )
        for (name, hour), points in standing.items():
            if name != "Sun":
                assert (points[0][1], points[-1][1]) == (
                    plan[name, hour]["lsl"],
                    plan[name, hour]["hsl"],
                )
                curve = Curve(*zip(*points, strict=True))
                awarded_mw, mw = awards.mw_at(hour, name), curve.mw_at(501)
                if awarded_mw:
                    assert curve.mw_at(-249) == curve.mw_at(1999)
                if awarded_mw > 0:
                    assert mw == pytest.approx(awarded_mw, abs=0.11)
                else:
                    # A full store stops a purchase short, and any other hour may be traded.
                    assert awarded_mw <= mw <= (0 if awarded_mw else points[-1][1])
        for files in later:
            assert len(curves_in(files["real-time-energy.xml"], True)) == len(
                desk.site.resource_names
            )
            offers = blocks_in(files["real-time-reserves.xml"])
            assert len(offers) == 2 * len(desk.site.storage)
            for storage in desk.site.storage:
                own = (x for key, each in offers.items() if key[0] == storage.name for _, x in each)
                assert set().union(*own) == {"REGUP", "REGDN", "RRSPF", "ECRS", "ONNS"}
            for product in ("REGUP", "REGDN"):
                mw = [
                    mw for each in offers.values() for mw, x in each if x.get(product, 2e3) < 1999
                ]
                assert sum(mw) <= 10 + 1e-6


def test_every_file_of_every_strategy_passes_the_schema(ercot_schemas, written):
    for _, _, ahead, _, after, later in written:
        for name, content in (each for files in (ahead, after, *later) for each in files.items()):
            if name.endswith(".xml"):
                ercot_schemas["bids"].assertValid(etree.fromstring(content))


steps = st.lists(st.tuples(st.floats(0, 6000), st.floats(0.01, 2)), min_size=1, max_size=5)


@given(
    st.dictionaries(st.sampled_from([a + b for a in ("", "linked:") for b in HOLD_HOURS]), steps)
)
def test_any_reserve_offers_fit_five_blocks_and_never_grow(market_for, admit, offers):
    market = market_for("ercot")
    gate = market.clock.day_ahead_gate(FIRST_DAY)
    hour = gate.intervals.start, gate.intervals.start + 3600
    bids = sorted(Bid("BESS1", p, *hour, Curve.from_blocks(sell=s)) for p, s in offers.items())
    fitted = admit(market, gate, bids)
    assert all(a.curve.mw[-1] <= b.curve.mw[-1] + 1e-4 for a, b in zip(fitted, bids, strict=True))
    content = market.bid_files(gate, fitted).get("reserve-offers.xml", b"<BidSet/>")
    written = [(mw, sorted(x.values())) for each in blocks_in(content).values() for mw, x in each]
    cleared = offer_blocks(fitted, market.products)
    assert sorted(written) == sorted((round(mw, 1), sorted(x.values())) for mw, x in cleared)


@given(st.dictionaries(st.sampled_from([f"linked:{name}" for name in HOLD_HOURS]), steps))
def test_real_time_prices_each_qualified_product_and_changes_no_offer(market_for, admit, offers):
    market = market_for("ercot", reserves={"max_mw": dict.fromkeys(HOLD_HOURS, 10) | {"ecrs": 0}})
    gate = next(iter(market.clock.real_time_gates(FIRST_DAY)))
    curves = {p: Curve.from_blocks(sell=s) for p, s in offers.items() if p != "linked:ecrs"}
    curves["energy"] = Curve.fixed(0)
    bids = admit(
        market, gate, [Bid("BESS1", p, *gate.intervals.bounds, c) for p, c in curves.items()]
    )
    content = market.bid_files(gate, bids)["real-time-reserves.xml"]
    blocks = [block for each in blocks_in(content).values() for block in each]
    tags = {"regulation_up": "REGUP", "regulation_down": "REGDN", "rrs": "RRSPF"}
    tags["non_spin"] = "ONNS"
    assert {name for _, prices in blocks for name in prices} == set(tags.values())
    offered = {bid.sells: bid.curve for bid in bids if any(bid.curve.mw)}
    for product, name in tags.items():
        own = [(prices[name], mw) for mw, prices in blocks if name in prices]
        if product not in offered:
            assert [price for price, _ in own] == [1999.99]
        for price in (1.005, 500.005, 2001) if product in offered else ():
            won_mw = sum(mw for asked, mw in own if asked < price)
            assert won_mw == pytest.approx(offered[product].mw_at(price))


def test_a_plant_offers_one_mw_or_nothing_and_states_its_fuel(market_for, admit):
    market = market_for("ercot", renewable=[SOLAR])
    gate = market.clock.day_ahead_gate(FIRST_DAY)
    hours = market.clock.periods(gate)[:4]
    asked = [
        Bid(name, "energy", *hour, Curve.from_blocks(sell=[(5, mw)]))
        for name in ("BESS1", "Sun")
        for hour, mw in zip(hours, (0, 0.1, 0.9, 1), strict=True)
    ]
    bids = admit(market, gate, asked)
    assert [bid.curve.mw_at(50) for bid in bids] == [0, 0.1, 0.9, 1, 0, 0, 0, 1]
    content = market.bid_files(gate, bids)["day-ahead-energy.xml"]
    assert [hour for name, hour in curves_in(content, False) if name == "Sun"] == [hours[3][0]]
    [fuel] = etree.fromstring(content).iter("{*}EocFipFop")
    assert (fuel.getparent().findtext("{*}resource"), hour_of(fuel)) == ("Sun", hours[3][0])
    assert (number(fuel, "fipPercent"), number(fuel, "fopPercent")) == (0, 0)


@pytest.mark.parametrize("mw", [0, 0.4])
def test_a_plant_that_holds_back_in_real_time_still_replaces_its_curve(market_for, admit, mw):
    market = market_for("ercot", renewable=[SOLAR])
    gate = next(iter(market.clock.real_time_gates(FIRST_DAY)))
    bids = admit(market, gate, [Bid("Sun", "energy", *gate.intervals.bounds, Curve.fixed(mw))])
    content = market.bid_files(gate, bids)["real-time-energy.xml"]
    [points] = curves_in(content, True).values()
    written = Curve(*zip(*points, strict=True))
    assert written.mw_at(-249) == written.mw_at(1999) == bids[0].curve.mw_at(50) == mw
    assert b"EocFipFop" not in content


def test_a_sale_above_the_real_time_cap_is_withdrawn_and_a_purchase_is_capped(market_for):
    market, curve = market_for("ercot"), Curve.from_blocks(sell=[(2000, 5), (3000, 5)])
    today, before = (market.clock.day_ahead_gate(FIRST_DAY - timedelta(n)) for n in (0, 1))
    assert market.fit(curve, today) == Curve((2000, 2000), (0, 5))
    assert market.fit(curve, before) == curve
    assert market.fit(Curve.fixed(-5), today) == Curve((2000,), (-5,))


def test_the_plan_shows_outages_capability_and_deliverable_charge(tmp_path):
    outage = {"resource": "BESS1", "start": "2025-12-08T06:00Z", "end": "2025-12-08T08:00Z"}
    tables = {"renewable": [SOLAR], "outage": [outage], "reserves": RESERVES}
    files = flat_files(FIRST_DAY)
    desk = Desk.open(write_co_optimised(tmp_path, files, **tables))
    intervals = desk.market.clock.day_ahead_intervals(FIRST_DAY)
    start, noon = intervals.start, intervals.start + 12 * 3600
    sold = [("energy", start, 18), ("energy", noon, 27), ("rrs", noon, 5)]
    entries = [Award("day-ahead", "BESS1", p, at, at + 3600, mw) for p, at, mw in sold]
    position = Position(
        start, {"BESS1": 80}, awards={FIRST_DAY: Awards.of(FIRST_DAY, intervals, entries)}
    )
    plan = plan_in(plan_files(desk.market, position, desk.history, FIRST_DAY), desk.site, FIRST_DAY)
    capability = {"regUp": 10, "regDown": 10, "rrsPF": 20, "ecrs": 50, "nonSpin": 22.5}
    assert (
        plan["BESS1", noon].items() >= (capability | {"maxSOC": 90, "targetBeginSOC": 54}).items()
    )
    out = plan["BESS1", start + 3 * 86400]
    assert (out["operatingMode"], out["hsl"], out["rrsPF"], out["targetBeginSOC"]) == (
        "OUT",
        0,
        0,
        27,
    )
    forecast = files["output-forecast"]["solar"]["2025-12-05 18:00:00+00:00"]
    assert plan["Sun", noon]["hsl"] == pytest.approx(60 * forecast, abs=0.1)
    assert plan["Sun", noon + 5 * 86400]["hsl"] > 20 > plan["Sun", start + 5 * 86400]["hsl"]

    position.at, position.soc_mwh["BESS1"] = noon, 50
    files = plan_files(desk.market, position, desk.history, FIRST_DAY)
    plan = plan_in(files, desk.site, FIRST_DAY)
    assert [plan["BESS1", at]["targetBeginSOC"] for at in (noon, noon + 3600)] == [45, 18]
    assert min(hour for _, hour in curves_in(files["standing-energy.xml"], True)) == noon


def test_bid_writes_the_plan_that_the_auction_needs(cli, tmp_path):
    site = write_co_optimised(tmp_path, files_until(FIRST_DAY, 20), market=FIVE_MINUTES)
    arguments = ("--day", FIRST_DAY, "--forecaster", "recent-days", "--out", tmp_path / "out")
    assert cli("bid", site, *arguments)[0] == 0
    files = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert len(plan_in(files, Desk.open(site).site, FIRST_DAY)) == 168
