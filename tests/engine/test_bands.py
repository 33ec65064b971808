"""Prices that are fixed once a day, with quantities bid again, in an invented market."""

import json

import numpy as np
import pandas as pd
import pytest

from bands_support import DAY, FREE_CURVES, MARKET, STAGE, banded_site
from support import IDEAL, table
from voltbid import Curve, CurveLimits, Desk, InvalidBidError, MarketRules, PriceBands, backtest
from voltbid.bidding.position import Position
from voltbid.market.bands import fit_to_bands, ladder, placed

LIMITS = CurveLimits(40, -100, 1000, 2, 0)


def test_free_curves_clear_at_the_days_bands(tmp_path):
    ledger = backtest(Desk.open(banded_site(tmp_path)), DAY, DAY).runs["own"].ledger
    # The purchase at 21 moves to 20, and the sales at 52 and 79 to 50 and 80.
    assert ledger["dispatch_mw"].tolist() == [0, -10, 5, 5, 20, *[0] * 19]
    assert ledger["profit"].sum() == pytest.approx(-10 * 15 + 5 * 51 + 5 * 79.5 + 20 * 90)


def test_a_one_off_bid_takes_the_bands_that_were_submitted(cli, tmp_path):
    site, daily = banded_site(tmp_path), tmp_path / "daily"
    assert cli("bid", site, "--day", DAY, "--out", daily)[0] == 0
    bands = pd.read_csv(daily / "bands.csv")
    assert bands["price"].tolist() == [0, 20, 40, 1000, -100, 50, 80, 200]
    assert len(json.loads((daily / "bids.json").read_text())["bids"]) == 24

    def rebid(*more, at=f"{DAY}T03:00Z"):
        arguments = ("--stage", "real-time", "--at", at, "--soc", 0.5, "--out", tmp_path / "re")
        code, _, said = cli("bid", site, *arguments, *more)
        return said if code else ({*pd.read_csv(tmp_path / "re/bids.csv")["price"]}, said)

    prices, said = rebid()
    assert (prices, "bands are simulated" in said) == ({20, 50, 80}, True)
    bands.replace({"price": {20: 25}}).to_csv(daily / "bands.csv", index=False)
    assert rebid("--bands", daily / "bands.csv") == ({25, 50, 80}, "")
    assert "needs 4 different prices" in rebid(
        "--bands", daily / "bands.csv", at="2024-03-08T03:00Z"
    )


def test_the_owners_limits_and_a_spike_have_bands(cli, tmp_path):
    limits = {"min_sell_price": 55, "max_buy_price": 30, "max_stress_loss": 1, "stress_price": 500}
    assert cli("bid", banded_site(tmp_path, limits=limits), "--day", DAY, "--out", tmp_path)[0] == 0
    bands = pd.read_csv(tmp_path / "bands.csv").groupby("side")["price"].agg(list)
    assert bands["sell"] == [55, 80, 200, 750]
    assert bands["buy"][-3:] == [0, 20, 30]


def test_bids_off_the_bands_and_a_proposal_for_nothing_are_refused(tmp_path):
    desk = Desk.open(banded_site(tmp_path))
    clock, bidder = desk.market.clock, desk.bidder()
    position, gate = (
        Position.opening(desk.site, clock.day_start(DAY)),
        next(clock.real_time_gates(DAY)),
    )
    bidder.cycle(clock.first_gate(DAY), desk.history, position)
    [bid] = bidder.cycle(gate, desk.history, position).bids
    bidder.verify(gate, desk.history, position, [bid])
    with pytest.raises(InvalidBidError, match="not one of the day's bands"):
        bidder.verify(gate, desk.history, position, [bid._replace(curve=Curve((60, 60), (0, 5)))])
    desk = Desk.open(banded_site(tmp_path / "b", FREE_CURVES.replace('"energy"', '"gold"')))
    with pytest.raises(InvalidBidError, match="gold"):
        backtest(desk, DAY, DAY)


def test_shaping_keeps_to_the_bands_and_changes_nothing_twice():
    random = np.random.default_rng(0)
    for _ in range(300):
        wanted = random.normal(50, 200, (2, random.integers(0, 14)))
        bands = PriceBands(
            ladder(wanted[0], [1000], 10, LIMITS), ladder(wanted[1], [-100], 10, LIMITS)
        )
        assert [len({*side}) for side in bands] == [10, 10]
        axes = np.sort([random.normal(50, 100, 6).round(-1), random.uniform(-50, 50, 6)])
        shaped = fit_to_bands(Curve(*map(tuple, axes.tolist())), bands, LIMITS)
        assert fit_to_bands(shaped, bands, LIMITS) == shaped
        assert min(axes[1, 0], 0) <= shaped.mw[0] <= shaped.mw[-1] <= max(axes[1, -1], 0)
        bought, sold = (
            np.compress(*pair) for pair in zip(bands.volumes(shaped), bands, strict=True)
        )
        assert bought.max(initial=-np.inf) < sold.min(initial=np.inf)


@pytest.mark.parametrize("likely_price", [-50, 90, 110, 190, 900])
def test_a_step_takes_the_band_at_which_it_loses_less(likely_price):
    prices = np.linspace(100, 200, 10_001)
    chances = 1 / (1 + ((prices - likely_price) / (0.05 * (50 + abs(likely_price)))) ** 2)
    for step in range(103, 200, 7):
        early, late = (chances @ (way * (step - prices)).clip(0) for way in (1, -1))
        curve, bands = Curve.from_blocks(sell=[(step, 5)]), PriceBands(sell=(100, 200))
        shaped = fit_to_bands(curve, bands, LIMITS, likely_price=likely_price)
        assert shaped.prices[0] == (100 if early < late else 200)


def test_placed_bands_lose_less_than_quantiles_and_reach_towards_a_spike():
    random = np.random.default_rng(0)
    steps = np.sinh(random.standard_t(3, 20_000) / 2 + 1.4).clip(-20, 80) * 50
    prices = steps * random.lognormal(0, 0.2, steps.size)

    def loss(bands):
        moved = np.take(bands, np.abs(steps[:, None] - bands).argmin(axis=1))
        return np.abs(prices - steps) @ ((prices > steps) != (prices > moved))

    bands = placed([steps], 9, LIMITS._replace(price_floor=-1000, price_cap=17_500), 5000)
    assert loss(bands) < loss(np.quantile(steps, (np.arange(9) + 0.5) / 9))
    assert 500 < bands[-1] < 5000


def test_bands_hold_from_the_start():
    with pytest.raises(ValueError, match="same bands"):
        MarketRules(timezone="UTC", stages=[STAGE | {"first_day": "2030-01-01"}])


def test_a_day_ahead_sale_is_covered_and_answered_within_the_bands(cli, tmp_path):
    code = FREE_CURVES.replace("[(52, 5), (79, 15)]", "[]") + (
        "\n    def day_ahead(self, context):\n"
        "        return context.bids('BESS1', [0] * 10 + [20] + [0] * 13)\n"
    )
    prices = np.full(24 * 9, 45.0)
    table("2024-03-01", 60, price=prices + 1).to_csv(tmp_path / "ahead.csv")
    site = banded_site(
        tmp_path,
        code,
        market=MARKET
        | {"stages": [{"name": "day-ahead", "gate": "10:00", "results": "11:00"}, STAGE]},
        data={"day_ahead_prices": "ahead.csv", "real_time_prices": "real-time.csv"},
        storage=[IDEAL | {"initial_soc": 0}],
        limits={"max_stress_loss": 0, "stress_price": 600, "stress_hours": 1},
    )
    prices[6 * 24 + 10] = 600
    table("2024-03-01", 60, price=prices).to_csv(tmp_path / "real-time.csv")
    ledger = backtest(Desk.open(site), DAY, DAY).runs["own"].ledger
    assert ledger["day_ahead_mw"][10] == 20
    # The sale's own income of 920 pays for one MW at 600, and the charge is bought for the rest.
    assert ledger["dispatch_mw"][9:11].tolist() == [-19, 19]
    assert cli("daemon", site, "--replay", f"{DAY}..{DAY}", "--out", tmp_path / "s")[0] == 0
    replayed = pd.read_csv(tmp_path / f"s/site/{DAY}/ledger.csv")
    assert replayed["profit"].tolist() == pytest.approx(ledger["profit"].tolist())
