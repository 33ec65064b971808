import pytest

from support import PLAIN_DAY
from voltbid import Curve


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        (Curve((30, 30), (-50, 50)), Curve((30, 30, 30.01, 30.01), (-50, 0, 0, 50))),
        (Curve((20, 40), (-50, 50)), Curve((20, 30, 30.01, 40), (-50, 0, 0, 50))),
        (Curve((6000, 6000), (-5, 5)), Curve((4999.99, 4999.99, 5000, 5000), (-5, 0, 0, 5))),
    ],
)
def test_a_price_gap_is_left_across_zero(market_for, curve, expected):
    market = market_for("ercot")
    assert market.fit(curve, market.clock.day_ahead_gate(PLAIN_DAY)) == expected


def test_the_real_time_cap_is_lower(market_for):
    market = market_for("ercot")
    gate = next(market.clock.real_time_gates(PLAIN_DAY))
    assert market.fit(Curve.from_blocks(sell=[(3000, 5)]), gate).prices == (2000, 2000)


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        (Curve((30, 30), (10, 50)), Curve((-250, 30, 30), (10, 10, 50))),
        (Curve((30, 40), (-50, -10)), Curve((30, 40, 5000), (-50, -10, -10))),
    ],
)
def test_what_is_certain_is_priced_at_the_floor_or_the_cap(market_for, curve, expected):
    market = market_for("ercot")
    assert market.fit(curve, market.clock.day_ahead_gate(PLAIN_DAY)) == expected
