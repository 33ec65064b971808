from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import BATTERY, PLAIN_DAY, market_until, scripted, scripted_ledger, write_site
from voltbid import Curve, Desk, InvalidBidError
from voltbid.bidding.limits import OwnerLimits
from voltbid.bidding.one_off import auction_cycle
from voltbid.simulation.loop import run_strategy

PRICES = {"min_sell_price": 40.004, "max_buy_price": 15}


def site(folder, **tables):
    return write_site(folder, market_until(date(2024, 3, 12), days=24), **tables)


@pytest.mark.parametrize("strategy", ["top-bottom", "schedule", "price-quantity"])
def test_ordinary_strategies_trade_within_every_limit(tmp_path, strategy):
    limits = PRICES | {"max_charge_mw": 20, "max_discharge_mw": 30, "max_daily_cycles": 0.5}
    desk = Desk.open(site(tmp_path, limits=limits))
    bidder = desk.bidder(strategy, "recent-days")
    ledger = run_strategy(desk, bidder, date(2024, 3, 11), date(2024, 3, 12)).ledger
    for stage, mw in (("day_ahead", "day_ahead_mw"), ("real_time", "dispatch_mw")):
        assert -20 <= ledger[mw].min() < 0 < ledger[mw].max() <= 30
        assert ledger.loc[ledger[mw] > 0, f"{stage}_price"].min() > 40.004
        assert ledger.loc[ledger[mw] < 0, f"{stage}_price"].max() < 15
    assert ledger["dispatch_mw"].clip(lower=0).to_numpy().reshape(2, 96).sum(1).max() / 4 <= 45.001


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    market = {"name": "generic", "timezone": "America/Chicago", "curve_points": 40}
    return scripted(site(tmp_path_factory.mktemp("site"), market=market, limits=PRICES))


@given(st.lists(st.tuples(st.integers(0, 12), st.integers(-50, 50)), min_size=1, max_size=6))
def test_the_price_range_removes_the_forbidden_part_of_a_curve_and_no_more(limited, points):
    prices, mw = map(sorted, zip(*points, strict=True))
    curve, bidder = Curve(tuple(5.0 * p for p in prices), tuple(mw)), limited.bidder("scripted")
    bidder.strategy.day_ahead = lambda context: context.bids("BESS1", [curve] * 24)
    written = auction_cycle(bidder, limited.history, PLAIN_DAY).bids[0].curve
    for price in np.arange(-1.25, 62, 2.5):
        wanted = curve.mw_at(price)
        is_allowed = price > 40.01 if wanted > 0 else price < 15
        assert written.mw_at(price) == pytest.approx(wanted * is_allowed, abs=0.11)


def test_real_time_offers_stop_at_the_days_cycles(tmp_path):
    market = {"name": "ercot", "real_time_gate_minutes": 75}
    full = [BATTERY | {"initial_soc": 1.0}]
    path = site(tmp_path, market=market, storage=full, limits={"max_daily_cycles": 0.5})
    ledger = scripted_ledger(path, PLAIN_DAY, real_time=lambda context: context.bids("BESS1", [20]))
    assert ledger["dispatch_mw"].tolist()[::4] == [20, 20, 5] + [0] * 21
    assert ledger["shortfall_mw"].max() < 1e-9


@pytest.mark.parametrize(
    ("limits", "mw", "message"),
    [
        ({"max_discharge_mw": 30}, 31, "outside -50 to 30 MW"),
        ({"max_daily_cycles": 1}, 4, "limits.max_daily_cycles"),
        (PRICES, 1, "limits.min_sell_price"),
        (PRICES, -1, "limits.max_buy_price"),
    ],
)
def test_the_validator_refuses_what_gets_past(tmp_path, monkeypatch, limits, mw, message):
    monkeypatch.setattr(OwnerLimits, "restrain", lambda self, bids, context: bids)
    desk = scripted(site(tmp_path, limits=limits), lambda context: context.bids("BESS1", [mw] * 24))
    with pytest.raises(InvalidBidError, match=message):
        auction_cycle(desk.bidder("scripted"), desk.history, PLAIN_DAY)
