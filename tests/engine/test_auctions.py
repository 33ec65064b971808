"""Markets with more auctions than the day-ahead one."""

import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import (
    BATTERY,
    LONG_DAY,
    PLAIN_DAY,
    SHORT_DAY,
    install,
    market_until,
    registry_with,
    write_site,
)
from voltbid import Curve, Desk, InputError, Strategy, backtest
from voltbid.exchange.clearing import paid_as_bid
from voltbid.simulation.loop import run_strategy

DAY = timedelta(1)
CHICAGO = "America/Chicago"


@pytest.fixture(scope="module")
def harbour_package(tmp_path_factory):
    target = tmp_path_factory.mktemp("harbour")
    install(target, Path(__file__).parents[2] / "examples" / "outside-auction")
    return target


@pytest.fixture
def harbour(harbour_package, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(harbour_package)
    monkeypatch.setenv("PYTHONPATH", str(harbour_package), prepend=":")

    def site(last_day):
        files = market_until(last_day, 14)
        prices = files["day-ahead"]["price"].clip(lower=0) / 5
        files["reserves"] = prices.round(2).to_frame("standby")
        tables = {"market": {"name": "harbour"}, "strategy": {"name": "standby"}}
        battery = BATTERY | {"initial_soc": 0.5}
        return write_site(tmp_path / "site", files, storage=[battery], **tables), files

    return site


@pytest.mark.parametrize(("day", "first_hours"), [(SHORT_DAY, 3), (LONG_DAY, 5)])
def test_blocks_follow_the_local_clock_and_earn_their_own_price(
    harbour, cli, tmp_path, day, first_hours
):
    path, files = harbour(day)
    assert cli("bid", path, "--day", day, "--stage", "standby", "--out", tmp_path)[0] == 0
    offers = pd.read_csv(tmp_path / "bids.csv", parse_dates=[0, 1]).query("mw > 0")
    hours = (offers["interval_end_utc"] - offers["interval_start_utc"]) / pd.Timedelta(hours=1)
    assert hours.tolist() == [first_hours, 4, 4, 4, 4, 4]
    prices, expected = files["reserves"]["standby"], 0.0
    for (start, end, *_, mw, price), length in zip(offers.to_numpy(), hours, strict=True):
        marginal = prices[(prices.index >= start) & (prices.index < end)].mean()
        expected += mw * price * length * (price <= marginal)
    ledger = backtest(Desk.open(path), day, day).runs["standby"].ledger
    assert expected > 0
    assert ledger["cash:standby reserves"].sum() == pytest.approx(expected)
    assert ledger["reserve_revenue"].sum() == pytest.approx(expected)


@pytest.mark.parametrize("day", [SHORT_DAY, LONG_DAY])
def test_a_replay_of_the_outside_market_equals_its_backtest(harbour, tmp_path, day):
    path, _ = harbour(day + DAY)
    # A process of its own, so that the daemon's workers find the package too.
    replay = ("daemon", path, "--replay", f"{day - DAY}..{day + DAY}", "--out", tmp_path / "out")
    subprocess.run(
        [sys.executable, "-c", "from voltbid.cli.main import main; main()", *replay],
        check=True,
        capture_output=True,
    )
    replayed = pd.concat(map(pd.read_csv, sorted((tmp_path / "out").rglob("ledger.csv"))))
    ledger = backtest(Desk.open(path), day - DAY, day + DAY).runs["standby"].ledger
    assert ledger["cash:standby reserves"].sum() > 0
    for column in ledger.columns[2:]:
        assert replayed[column].to_numpy() == pytest.approx(ledger[column].to_numpy(), abs=1e-6)
    assert len(list((tmp_path / "out").rglob("standby/bids.csv"))) == 3


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 9)), min_size=1), st.integers(0, 30))
def test_a_ladder_paid_as_bid_earns_the_sum_of_its_winning_rungs(rungs, marginal):
    winners = [(price, mw) for price, mw in rungs if price <= marginal]
    mw, price = paid_as_bid(Curve.from_blocks(sell=rungs), marginal)
    assert mw == sum(mw for _, mw in winners)
    assert mw * (price or 0) == pytest.approx(sum(price * mw for price, mw in winners))


class Greedy(Strategy):
    """Offers a random part of the whole battery at every auction, whatever it has sold."""

    def bid(self, context):
        if context.gate.is_real_time:
            return
        random = np.random.default_rng([context.gate.at, self.site.seed])
        product = self.market.clock.auctions[context.gate.stage].products[0]
        sizes = random.uniform(-50 * (product == "energy"), 50, len(context.periods))
        yield from context.bids("BESS1", sizes, product)


BLOCKS = ["00:00", "08:00", "16:00"]
MANY_AUCTIONS = {
    "name": "generic",
    "timezone": CHICAGO,
    "reserve_products": [
        {"name": "up", "direction": "up", "hold_hours": 1},
        {"name": "down", "direction": "down", "hold_hours": 1},
    ],
    "auctions": [
        # Its results come after the next gate, so its bids are still open there.
        {
            "name": "early",
            "gate": "07:00",
            "results": "11:00",
            "products": ["up"],
            "blocks": BLOCKS,
        },
        {"name": "late", "gate": "14:00", "results": "14:30", "products": ["down"]},
        {"name": "evening", "gate": "18:00", "results": "18:30", "minutes": 15},
        {
            "name": "morning",
            "gate": "09:00",
            "results": "09:30",
            "days_before": 0,
            "delivery_from": "12:00",
        },
    ],
}


def crowded_desk(folder, day, **tables):
    files = market_until(day, 3)
    files["reserves"] = files["day-ahead"].assign(up=3.0, down=2.0)[["up", "down"]]
    files["intraday"] = files["real-time"].assign(evening=lambda t: t.price + 1, morning=40.0)[
        ["evening", "morning"]
    ]
    names = {"day_ahead": "day-ahead", "real_time": "real-time", "reserve": "reserves"}
    data = {
        f"{key}_prices": f"{name}.csv" for key, name in (names | {"intraday": "intraday"}).items()
    }
    path = write_site(folder, files, market=MANY_AUCTIONS, data=data, **tables)
    return Desk.open(path, registry=registry_with(strategies={"greedy": Greedy})), files


@pytest.mark.parametrize(("seed", "day"), list(enumerate([PLAIN_DAY, SHORT_DAY, LONG_DAY] * 2)))
def test_no_mw_is_sold_twice_and_each_auction_pays_its_own_price(tmp_path, seed, day):
    derate = {"resource": "BESS1", "start": f"{day}T15:10", "end": f"{day}T19:00", "power_mw": 20}
    desk, files = crowded_desk(tmp_path, day, seed=seed, outage=[derate])
    run = run_strategy(desk, desk.bidder("greedy"), day, day)
    ledger = run.ledger.set_index("interval_start_utc")
    seconds = np.array([each.timestamp() for each in ledger.index])
    sold = pd.DataFrame(0.0, ledger.index, desk.market.clock.auctions)
    for cycle in run.auction_cycles:
        for bid in cycle.bids:
            sold.loc[(seconds >= bid.start) & (seconds < bid.end), cycle.gate.stage] += (
                bid.curve.mw[0]
            )
    energy_mw = sold[["day-ahead", "evening", "morning"]].sum(axis=1)
    rating_mw = np.where(np.isin(ledger.index.tz_convert(CHICAGO).hour, range(15, 19)), 20, 50)
    assert sold.abs().max().min() > 5
    assert (energy_mw + sold["early"] <= rating_mw + 1e-6).all()
    assert (sold["late"] - energy_mw <= rating_mw + 1e-6).all()
    assert ledger["day_ahead_mw"].to_numpy() == pytest.approx(energy_mw.to_numpy())
    evening = sold["evening"] * files["intraday"]["evening"].reindex(ledger.index) / 4
    assert ledger["cash:evening energy"].to_numpy() == pytest.approx(evening.to_numpy())
    assert ledger["cash:morning energy"].sum() == pytest.approx(10 * sold["morning"].sum())
    assert ledger.filter(like="cash:").sum(axis=1).to_numpy() == pytest.approx(ledger["profit"])
    assert any("were cut" in note.text for note in run.notes)


def test_an_auction_sees_only_the_results_before_its_gate(tmp_path):
    desk, _ = crowded_desk(tmp_path, PLAIN_DAY)
    clock, known = desk.market.clock, {}
    for stage in clock.auctions:
        history = desk.history.as_of(clock.auction_gate(stage, PLAIN_DAY).at)
        names = ("reserve:up", "day_ahead", "reserve:down", "intraday:evening", "intraday:morning")
        known[stage] = sum(history[name].end > clock.day_start(PLAIN_DAY) for name in names)
    assert known == {"early": 0, "day-ahead": 0, "late": 2, "evening": 3, "morning": 4}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"results": "06:00"}, "results must be later"),
        ({"products": ["upp"]}, "no product 'upp'"),
        ({"blocks": ["00:00", "04:10"]}, "must fall on its 60-minute intervals"),
        ({"name": "real-time"}, "is taken"),
        ({"days_before": 0}, "come after the first real-time gate"),
    ],
)
def test_an_auction_that_cannot_be_held_is_refused(tmp_path, changes, message):
    market = MANY_AUCTIONS | {"auctions": [MANY_AUCTIONS["auctions"][0] | changes]}
    with pytest.raises(InputError, match=message):
        Desk.open(write_site(tmp_path, market_until(PLAIN_DAY, 3), market=market))
