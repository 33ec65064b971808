"""No strategy that a site gets by default takes any price where it cannot trade out again."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from germany_support import DAY, german_prices, german_site
from voltbid import Curve, Desk
from voltbid.bidding.one_off import auction_cycle
from voltbid_strategies.shared.limit_prices import LimitPrices

blocks = st.lists(st.tuples(st.integers(-300, 300), st.integers(1, 5)), max_size=3)


@given(blocks, blocks, st.integers(-20, 20), st.integers(-100, 100))
def test_limits_change_nothing_between_them_and_trade_nothing_beyond(buy, sell, mw, price):
    prices, levels = Curve.from_blocks(buy, sell)
    curve = Curve(prices, tuple(level + mw for level in levels))
    limited = LimitPrices(-100.5, 100.5).applied(curve)
    assert limited.mw_at(price) == curve.mw_at(price)
    assert limited.mw_at(-101) <= 0 <= limited.mw_at(101)
    assert all(list(axis) == sorted(axis) for axis in limited)


@pytest.mark.parametrize("strategy", ["stacked", "joint-renewable", "hybrid-storage"])
def test_a_nord_pool_order_clears_at_the_real_price_and_not_at_the_limits(tmp_path, strategy):
    prices = {"day_ahead_prices": german_prices()["day_ahead_prices"]}
    market = {"name": "nordpool", "day_ahead_minutes": 60}
    desk = Desk.open(german_site(tmp_path, prices, market=market, strategy={"name": strategy}))
    cycle = auction_cycle(desk.bidder(), desk.history, DAY, {"BESS1": 10})
    assert all(bid.curve.mw_at(-450) <= 0 <= bid.curve.mw_at(2000) for bid in cycle.bids)
    real = desk.history["day_ahead"].on(cycle.gate.intervals)
    won_mw = [bid.curve.mw_at(price) for bid, price in zip(cycle.bids, real, strict=True)]
    assert min(won_mw) < 0 < max(won_mw)
    assert won_mw == [bid.curve.mw[0] + bid.curve.mw[-1] for bid in cycle.bids]
