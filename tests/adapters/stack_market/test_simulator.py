"""The simulated market, on hours small enough to clear by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stack_support import DAY, GENERATORS, generator, stack_site
from support import IDEAL, day_ahead_awards, scripted_ledger
from voltbid import Bid, Curve, Desk, InputError
from voltbid_adapters.stack_market.clearing import Balance, Block, clear, curve_blocks


def sell(price, mw):
    return Curve.from_blocks(sell=[(price, mw)])


def buy(price, mw):
    return Curve.from_blocks(buy=[(price, mw)])


def first_hour(path, real_time=None, **day_ahead):
    def bid_day_ahead(context):
        start = context.intervals.start
        return [Bid("BESS1", name, start, start + 3600, curve) for name, curve in day_ahead.items()]

    def bid_real_time(context):
        return () if real_time is None else context.bids("BESS1", [real_time])

    return scripted_ledger(path, DAY, day_ahead=bid_day_ahead, real_time=bid_real_time).iloc[0]


@pytest.mark.parametrize(
    ("product", "curve", "mw", "price"),
    [
        ("energy", sell(10, 19), 19, 50),
        ("energy", sell(10, 21), 21, 20),
        ("energy", sell(35, 50), 20, 35),
        ("energy", sell(50, 10), 0, 50),
        ("energy", buy(70, 120), -80, 70),
        ("energy", Curve.fixed(-90), -90, 90),
        ("up", sell(1, 4), 4, 8),
        ("up", sell(6, 20), 5, 6),
        ("down", sell(3, 20), 15, 3),
        ("down", sell(8, 20), 0, 8),
    ],
)
def test_day_ahead_bids_move_prices_and_lose_ties(tmp_path, product, curve, mw, price):
    """Generators must give 120 MW, and 15 MW of reserve each way."""
    desk = Desk.open(stack_site(tmp_path))
    start = desk.market.clock.day_start(DAY)
    bid = Bid("BESS1", product, start, start + 3600, curve)
    idle = Bid("BESS1", product, start + 3600, start + 7200, Curve.fixed(0))
    awards = day_ahead_awards(desk.market.exchange(desk.history), DAY, [bid, idle])
    assert (awards.mw["BESS1", product][0], awards.prices[product][0]) == pytest.approx((mw, price))
    assert awards.prices[product][1] == (50 if product == "energy" else 8)


def test_only_what_was_reserved_is_deployed(tmp_path):
    """22 MW short: 10 of reserve at 20, 10 offered at 25, and then 5 bought back at 50."""
    path = stack_site(tmp_path, wind=[8])
    assert first_hour(path)["real_time_price"] == 50
    # The site now holds the middling generator's 5 MW and 4 of the cheap one's, and offers none.
    assert first_hour(path, up=sell(1, 9))["real_time_price"] == 55


def test_a_real_time_curve_prices_the_deployment_of_reserve(tmp_path):
    row = first_hour(stack_site(tmp_path, wind=[8]), sell(30, 12), up=sell(1, 9))
    assert row[["real_time_price", "dispatch_mw", "deployed_mw"]].tolist() == pytest.approx(
        [30, 11, 9]
    )
    assert row["profit"] == pytest.approx(9 * 4 + 11 * 30)


def test_reserve_that_is_not_offered_is_called_before_load_is_shed(tmp_path):
    path = stack_site(tmp_path, forecast=[100], wind=[30])
    row = first_hour(path, up=sell(1, 9))
    assert (row["real_time_price"], row["deployed_mw"]) == pytest.approx((1000, 4))


def test_an_empty_storage_pays_for_reserve_that_is_called(tmp_path):
    path = stack_site(tmp_path, forecast=[100], wind=[30], storage=[IDEAL])
    assert first_hour(path, up=sell(1, 9))["profit"] == pytest.approx(-9 * 4)


def test_surplus_wind_is_spilt_at_its_price(tmp_path):
    row = first_hour(stack_site(tmp_path, wind=[60], market={"wind_price": -5}), buy(0, 10))
    assert (row["real_time_price"], row["dispatch_mw"]) == pytest.approx((-5, -10))


def test_prices_without_the_site_agree_with_the_duals(tmp_path):
    """History gets them from merit orders. Round figures put many on a step's very edge."""
    random = np.random.default_rng(0)
    ranges = {"demand": 60, "forecast": 20, "wind": 20, "required": 9}
    series = {name: (5 * random.integers(0, top, 24)).tolist() for name, top in ranges.items()}
    rivals = [*GENERATORS, generator("twin", (30, 50), (5, 4), (5, 20))]
    desk = Desk.open(stack_site(tmp_path, **series, market={"generators": rivals}))
    exchange, history = desk.market.exchange(desk.history), desk.history
    periods = history.clock.periods(history.clock.day_ahead_gate(DAY))
    bids = [
        Bid("BESS1", p, *each, Curve.fixed(0)) for p in ("energy", "up", "down") for each in periods
    ]
    awards = day_ahead_awards(exchange, DAY, bids)
    for product, name in (("energy", "day_ahead"), ("up", "reserve:up"), ("down", "reserve:down")):
        assert awards.prices[product] == pytest.approx(history[name].values[:24])
    idle = {"BESS1": Curve.fixed(0)}
    prices = [
        exchange.clear_real_time(t, idle, awards).price for t in awards.intervals.starts.tolist()
    ]
    assert prices == pytest.approx(history["real_time"].values[:24])
    assert len(set(prices)) > 3


def test_realised_wind_is_not_known_at_the_gate(tmp_path):
    desk = Desk.open(stack_site(tmp_path))
    gate = desk.market.clock.day_ahead_gate(DAY.replace(day=2))
    known = {name: len(desk.history.as_of(gate.at)[name].values) for name in desk.history.names()}
    assert known["stack:demand"] == known["stack:wind_forecast"] == 48
    assert known["day_ahead"] == known["reserve:up"] == 24
    assert known["stack:wind"] == known["real_time"] == 10


def test_the_requirement_defaults_to_shares_of_demand_and_wind(tmp_path):
    market = {"up_requirement": None, "demand_scale": 2, "wind_scale": 0.5}
    history = Desk.open(stack_site(tmp_path, market=market)).history
    assert history["stack:up_requirement"].values[0] == pytest.approx(0.03 * 300 + 0.05 * 15)
    assert history["stack:down_requirement"].values[0] == 15


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"demand": [150, 150, 331]}, r"demand is 331 MW .* 2024-01-01T02:00:00Z, .* offer 330 MW"),
        ({"required": [15, 41]}, r"up reserve requirement is 41 MW .* 2024-01-01T01:00:00Z"),
        ({"demand": [150, -1]}, r"system.csv: the MW at 2024-01-01T01:00:00Z is negative"),
        ({"market": {"wind": None}}, "both wind and wind_forecast"),
        ({"market": {"price_cap": 90}}, "dear's energy price is 90"),
        ({"market": {"reserve_products": []}}, "one named up and one named down"),
        ({"reserves": {"deployment": {"up": 0.1}}}, "Remove reserves.deployment"),
    ],
)
def test_a_market_that_cannot_clear_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        Desk.open(stack_site(tmp_path, **changes))


STEPS = st.lists(st.tuples(st.integers(1, 99), st.integers(1, 9)), max_size=3)


@given(buys=STEPS, sells=STEPS, held_mw=st.integers(-30, 30), price=st.integers(0, 99))
def test_a_curve_clears_against_a_deep_market_as_it_reads(buys, sells, held_mw, price):
    curve, price = Curve.from_blocks(buys, sells), price + 0.5
    deep = [Block("deep", price, 1000), Block("deep", price, -1000)]
    [cleared] = clear([Balance(0, [*deep, *curve_blocks("own", curve, held_mw, -1, 200)], -1, 200)])
    assert held_mw + cleared.mw.get("own", 0) == pytest.approx(curve.mw_at(price))
    assert cleared.price == price
