import math

import pytest

from support import BATTERY, PLAIN_DAY, scripted, write_site
from voltbid import Bid, Curve, InvalidBidError
from voltbid.bidding.one_off import auction_cycle
from voltbid.bidding.validator import Validator


def cycle_with(tmp_path, make_bids, **tables):
    def day_ahead(context):
        start = context.intervals.start
        return make_bids(Bid("BESS1", "energy", start, start + 3600, Curve.fixed(10)))

    desk = scripted(write_site(tmp_path, **tables), day_ahead)
    return auction_cycle(desk.bidder("scripted"), desk.history, PLAIN_DAY)


def reserve(bid, product, mw):
    return bid._replace(product=product, curve=Curve.from_blocks(sell=[(5, mw)]))


@pytest.mark.parametrize(
    ("make_bids", "reason"),
    [
        (lambda b: [b._replace(curve=Curve.fixed(50.1))], "outside -50 to 50 MW"),
        (lambda b: [b._replace(curve=Curve.fixed(-50.1))], "outside -50 to 50 MW"),
        (lambda b: [b._replace(curve=Curve.fixed(math.nan))], "not a finite number"),
        (lambda b: [b._replace(curve=Curve((20, 10), (0, 5)))], "falls along the curve"),
        (lambda b: [b._replace(curve=Curve((10, 20), (5, 0)))], "falls along the curve"),
        (lambda b: [b._replace(curve=Curve((), ()))], "one or more points"),
        (lambda b: [b._replace(resource="other")], "no such resource"),
        (lambda b: [b._replace(product="inertia")], "no such product"),
        (lambda b: [b._replace(start=b.start - 3600, end=b.start)], "not one of the intervals"),
        (lambda b: [b._replace(end=b.end + 3600)], "not one of the intervals"),
        (lambda b: [b, b], "two curves"),
        (lambda b: [10], "expected a Bid"),
        (lambda b: [b, reserve(b, "rrs", 45)], "need 10 to 55 MW together"),
        (lambda b: [reserve(b, "non_spin", 30)], "need 133.333 of 100 usable MWh"),
    ],
)
def test_a_faulty_bid_is_refused(tmp_path, make_bids, reason):
    with pytest.raises(InvalidBidError, match=f"Strategy scripted.*{reason}"):
        cycle_with(tmp_path, make_bids, reserves={"max_mw": {"rrs": 50, "non_spin": 50}})


def test_storages_together_stay_within_the_connection(tmp_path):
    tables = {"storage": [BATTERY, BATTERY | {"name": "B2"}], "connection": {"export_limit_mw": 15}}
    assert len(cycle_with(tmp_path, lambda b: [b], **tables).bids) == 1
    with pytest.raises(InvalidBidError, match="sell 20 MW, above its export limit"):
        cycle_with(tmp_path, lambda b: [b, b._replace(resource="B2")], **tables)


@pytest.mark.parametrize(
    ("curve", "reason"),
    [
        (Curve((5000.01,), (1,)), "outside -250 to 5000"),
        (Curve((1.001,), (1,)), "2 decimals"),
        (Curve((1,), (1.25,)), "1 decimals"),
        (Curve(tuple(range(11)), tuple(range(11))), "11 points"),
    ],
)
def test_a_market_plugin_that_fits_badly_is_not_trusted_either(tmp_path, curve, reason):
    market = scripted(write_site(tmp_path)).market
    gate = market.clock.day_ahead_gate(PLAIN_DAY)
    bid = Bid("BESS1", "energy", gate.intervals.start, gate.intervals.start + 3600, curve)
    with pytest.raises(InvalidBidError, match=reason):
        Validator(market).check([bid], gate)
