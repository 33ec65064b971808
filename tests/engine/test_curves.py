import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from voltbid import Curve, CurveLimits
from voltbid.market.fitting import fit_curve, round_mw

LIMITS = CurveLimits(points=10, price_floor=-250, price_cap=2000, price_decimals=2, mw_decimals=1)
prices = st.floats(-600, 3000)
blocks = st.lists(st.tuples(prices, st.floats(0.01, 20)), max_size=9)


@st.composite
def curves(draw):
    if draw(st.booleans()):
        return Curve.from_blocks(draw(blocks), draw(blocks))
    points = draw(st.lists(st.tuples(prices, st.floats(-50, 50)), min_size=1, max_size=25))
    return Curve(*(tuple(sorted(axis)) for axis in zip(*points, strict=True)))


@given(blocks, blocks, prices)
def test_a_staircase_clears_as_its_blocks_would_one_by_one(buy, sell, price):
    price += 0.123456
    expected = sum(mw for p, mw in sell if price > p) - sum(mw for p, mw in buy if price < p)
    assert Curve.from_blocks(buy, sell).mw_at(price) == pytest.approx(expected, abs=1e-9)


def test_ties_do_not_go_our_way():
    curve = Curve.from_blocks(buy=[(20, 50)], sell=[(40, 30), (60, 20)])
    assert [curve.mw_at(price) for price in (20, 40, 60)] == [0, 0, 30]


def test_infinite_prices_are_certain_or_never():
    curve = Curve.from_blocks([(math.inf, 5), (-math.inf, 7)], [(math.inf, 9), (-math.inf, 2)])
    assert curve == Curve.fixed(-3)


def test_a_slope_is_linear_and_the_ends_are_flat():
    curve = Curve((10, 20), (-10, 30))
    assert [curve.mw_at(price) for price in (-99, 12.5, 99)] == [-10, 0, 30]


@given(curves(), st.integers(4, 11))
def test_a_fitted_curve_obeys_the_limits_and_never_grows(curve, points):
    limits = LIMITS._replace(points=points)
    fitted = fit_curve(curve, limits)
    assert len(fitted.prices) <= points
    assert list(fitted.prices) == sorted(fitted.prices)
    assert list(fitted.mw) == sorted(fitted.mw)
    assert -250 <= fitted.prices[0] <= fitted.prices[-1] <= 2000
    assert all(round(p, 2) == p and round(mw, 1) == mw for p, mw in zip(*fitted, strict=True))
    assert (
        min(curve.mw[0], 0) - 1e-4 <= fitted.mw[0] <= fitted.mw[-1] <= max(curve.mw[-1], 0) + 1e-4
    )
    for axis in fitted:
        assert all(a != b for a, b in zip(axis, axis[2:], strict=False))
    assert fit_curve(fitted, limits) == fitted


@given(blocks, blocks, st.integers(-249, 1999))
def test_a_staircase_within_the_point_limit_clears_the_same(buy, sell, whole_price):
    curve = Curve.from_blocks(*([(round(p), mw) for p, mw in side[:2]] for side in (buy, sell)))
    price = whole_price + 0.5
    assert fit_curve(curve, LIMITS).mw_at(price) == pytest.approx(curve.mw_at(price), abs=0.1)


def test_the_nearest_steps_merge_but_never_across_zero():
    curve = Curve.from_blocks([(29.9, 10)], [(30, 10), (100, 10), (104, 30)])
    fitted = fit_curve(curve, LIMITS._replace(points=6))
    assert fitted == Curve((29.9, 29.9, 30, 30, 103, 103), (-10, 0, 0, 10, 10, 50))
    assert all(a[0] == b[0] or a[1] == b[1] for a, b in pairwise(zip(*fitted, strict=True)))


def test_a_fixed_quantity_is_priced_to_be_taken():
    assert fit_curve(Curve.fixed(12.38), LIMITS) == Curve((-250,), (12.3,))
    assert fit_curve(Curve.fixed(-12.38), LIMITS) == Curve((2000,), (-12.3,))


def test_rounding_forgives_solver_noise():
    assert round_mw(49.99999999, 1) == 50
    assert str(round_mw(-0.01, 1)) == "0.0"
