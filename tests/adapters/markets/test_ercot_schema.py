"""Every ERCOT file from every strategy, against ERCOT's own schema."""

from datetime import datetime

import pandas as pd
import pytest
from lxml import etree

from support import (
    BATTERY,
    LONG_DAY,
    PLAIN_DAY,
    SHORT_DAY,
    day_ahead_awards,
    market_until,
    write_site,
)
from voltbid import Bid, Curve, Desk
from voltbid.bidding.planning import plan_files
from voltbid.bidding.position import Position
from voltbid.plugins.registry import Registry

HOURS = {PLAIN_DAY: 24, SHORT_DAY: 23, LONG_DAY: 25}
AWKWARD = BATTERY | {"name": "A&B <1>", "charge_power_mw": 33.33, "min_soc": 0.1234}
SOLAR = {"name": "Sun", "power_mw": 66.66, "scale": 60} | {
    key: {"path": f"{name}.csv", "column": "solar"}
    for key, name in (("output", "output"), ("forecast", "output-forecast"))
}
SITES = {
    "one storage": {"storage": [AWKWARD], "market": {"name": "ercot", "real_time_bid_minutes": 15}},
    "two storages, reserves": {"storage": [AWKWARD, BATTERY | {"name": "Slow", "power_mw": 10}]},
    "storage and solar": {"renewable": [SOLAR], "connection": {"export_limit_mw": 100}},
}
ACCEPTED = [
    (strategy, kind)
    for strategy in Registry().registrations("strategies")
    for kind in SITES
    if (strategy, kind) != ("reference-points", "two storages, reserves")
]
SHARES = {"regulation_up": 0.2, "regulation_down": 0.1, "rrs": 0.15, "ecrs": 0.2, "non_spin": 0.3}


@pytest.fixture(scope="module")
def desk_for(tmp_path_factory):
    """Strategies share each desk, and so its forecasts."""
    desks = {}

    def desk_for(kind, day):
        last_day = max(day, SHORT_DAY)
        if (kind, last_day) not in desks:
            files = market_until(last_day, 62)
            if "reserves" in kind:
                scarcity = files["day-ahead"]["price"].clip(lower=0)
                files["reserves"] = pd.DataFrame({n: scarcity * s for n, s in SHARES.items()})
            path = write_site(tmp_path_factory.mktemp("site"), files, **SITES[kind])
            desks[kind, last_day] = Desk.open(path)
        return desks[kind, last_day]

    return desk_for


def assert_valid(schemas, files, day):
    for name, content in files.items():
        if name != "bids.csv":
            root = etree.fromstring(content)
            schemas["bids"].assertValid(root)
            assert root.findtext("{*}tradingDate") == str(day)
            for element in root.iter("{*}startTime", "{*}endTime"):
                moment = datetime.fromisoformat(element.text)
                assert (moment.minute, moment.second, moment.tzinfo is None) == (0, 0, False)


@pytest.mark.parametrize(("strategy", "kind"), ACCEPTED)
def test_every_file_of_every_strategy_validates(ercot_schemas, desk_for, strategy, kind):
    for day, hours in HOURS.items():
        desk = desk_for(kind, day)
        bidder = desk.bidder(strategy, "recent-days")
        market, history = desk.market, desk.history
        gate = market.clock.day_ahead_gate(day)
        position = Position.opening(desk.site, gate.intervals.start)
        cycle = bidder.cycle(gate, history, position)
        files = bidder.files(cycle)
        assert_valid(ercot_schemas, files, day)
        assert ("day-ahead-energy.xml" in files) == any(b.product == "energy" for b in cycle.bids)

        position.awards[day] = day_ahead_awards(market.exchange(history), day, cycle.bids)
        files = plan_files(market, position, history, day, 1)
        assert_valid(ercot_schemas, files, day)
        planned = len(desk.site.storage) + len(desk.site.renewable)
        assert files["operating-plan.xml"].count(b"<Limits>") == hours * planned

        gates = list(market.clock.real_time_gates(day))
        # The hours on either side of a clock change, and the one that ends at midnight.
        for gate in (gates[2 * len(gates) // hours - 1], gates[2 * len(gates) // hours], gates[-1]):
            position.at = gate.intervals.start
            files = bidder.files(bidder.cycle(gate, history, position))
            assert_valid(ercot_schemas, files, day)
            curves = files["real-time-energy.xml"].count(b"<EnergyOfferCurve>")
            assert curves == len(desk.site.resource_names)


@pytest.mark.parametrize("day", HOURS)
def test_all_five_reserves_of_two_storages_validate(ercot_schemas, market_for, admit, day):
    market = market_for("ercot", **SITES["two storages, reserves"])
    gate = market.clock.day_ahead_gate(day)
    curve = Curve.from_blocks(sell=[(price, 0.3) for price in range(7)])
    bids = [
        Bid(storage.name, product, start, start + 3600, curve)
        for storage in market.site.storage
        for product in SHARES
        for start in gate.intervals.starts.tolist()
    ]
    files = market.bid_files(gate, admit(market, gate, bids))
    assert_valid(ercot_schemas, files, day)
    assert list(files) == ["reserve-offers.xml"]
    for tag in (b"<OnLineReserves>", b"<RegDown>"):
        assert files["reserve-offers.xml"].count(tag) == 2 * 5 * HOURS[day]
