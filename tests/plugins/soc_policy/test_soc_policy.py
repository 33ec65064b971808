"""The strategy and ``voltbid value``, on synthetic sites."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from support import BATTERY, LONG_DAY, PLAIN_DAY, market_until, table, write_site
from voltbid import Desk, InputError, backtest
from voltbid.bidding.one_off import real_time_cycle
from voltbid_forecasting.trading.chain import PriceChain
from voltbid_forecasting.trading.real_time import ChainOptions, RealTimeForecaster
from voltbid_forecasting.trading.timeline import Timeline
from voltbid_strategies.optimiser.learning import network as learned
from voltbid_strategies.optimiser.options import ValueOptions
from voltbid_strategies.optimiser.real_time import RealTimeBidder

NOON = int(pd.Timestamp("2024-03-07T18:00Z").timestamp())
EACH_INTERVAL = {"name": "ercot", "real_time_bid_minutes": 15}
EARLY_GATE = {"name": "ercot", "real_time_gate_minutes": 75, "replace_current_period": False}


@pytest.fixture(autouse=True)
def _short_training(monkeypatch):
    monkeypatch.setattr(learned, "_STEPS", 240)


def open_site(folder, files=None, market=EACH_INTERVAL, battery=BATTERY, **options):
    strategy = {"name": "soc-policy", **options}
    return Desk.open(write_site(folder, files, market=market, storage=[battery], strategy=strategy))


def with_real_time(deviate, days=50):
    """A flat day-ahead price of 40, and ``deviate(count)`` on top of it in real time."""
    start = pd.Timestamp("2024-03-09T06:00") - pd.Timedelta(days=days)
    return {
        "day-ahead": table(start, 60, price=np.full(24 * days, 40.0)),
        "real-time": table(start, 15, price=(40 + deviate(96 * days)).round(2)),
    }


def runs_of_spikes(count):
    """A spike starts in one interval of 50, and goes on with probability 0.8."""
    spiking = [False]
    for draw in np.random.default_rng(0).random(count - 1):
        spiking.append(draw < (0.8 if spiking[-1] else 0.02))
    return 200.0 * np.array(spiking)


def test_the_chain_recovers_the_process_that_made_the_prices(tmp_path):
    history = open_site(tmp_path, with_real_time(runs_of_spikes, 200)).history
    timeline = Timeline.before(history, PLAIN_DAY, 200)
    chain = PriceChain.fit(timeline, timeline.real_time(history), history.clock.rules)
    assert chain.deviations == pytest.approx(np.tile([0, 5], (4, 1)))
    # Each state is a trend and a band. They are weighed by how often they occur.
    bands = (timeline.real_time(history) > 100).astype(int)
    weights = np.array([chain.trends_before(bands)[bands == k].mean(axis=0) for k in (0, 1)]).T
    into_spike = chain.transitions.mean(axis=0)[:, 1::2].sum(axis=1).reshape(-1, 2)
    assert (weights * into_spike).sum(axis=0) == pytest.approx([0.02, 0.8], rel=0.1)


def test_the_chain_tells_a_lasting_move_from_a_flicker(tmp_path):
    def flickers_and_runs(count):
        random = np.random.default_rng(0)
        runs = (random.random(count // 24) < 0.15).repeat(24)
        return 100.0 * (runs | (random.random(count) < 0.15))

    def value_after(high_intervals):
        files = with_real_time(flickers_and_runs, 100)
        files["real-time"] = files["real-time"].loc[:"2024-03-07T17:45Z"].copy()
        files["real-time"].iloc[-32:], files["real-time"].iloc[-high_intervals:] = 40.0, 140.0
        desk = open_site(tmp_path, files, model="markov")
        [bid] = real_time_cycle(desk.bidder(), desk.history, NOON, {"BESS1": 100}).bids
        return bid.curve.prices[-1]

    assert value_after(8) > value_after(1) + 5


def test_no_state_is_priced_beyond_the_market_cap(tmp_path):
    history = open_site(tmp_path, with_real_time(runs_of_spikes)).history
    timeline = Timeline.before(history, PLAIN_DAY, 40)
    chain = PriceChain.fit(timeline, timeline.real_time(history), history.clock.rules)
    base = np.array([40.0, 2000, 9000])
    three = timeline._replace(base=base, usual=np.full(3, 1e6), hour=np.zeros(3))
    highest = chain.paths(three, base).prices[:, -1]
    assert highest == pytest.approx([240, 5000, 9000])


def test_the_network_learns_what_the_chain_cannot_see(tmp_path):
    files = with_real_time(lambda count: np.random.default_rng(0).normal(0, 5, count), 260)
    local = files["real-time"].index.tz_convert("America/Chicago")
    files["real-time"].loc[(local.day_of_week > 4) & local.hour.isin([13, 14])] += 150

    files["real-time"] = files["real-time"].loc[:"2024-03-07T18:15Z"]

    def bids(model):
        desk = open_site(tmp_path, files, model=model)
        bidder = desk.bidder()
        return [
            real_time_cycle(bidder, desk.history, now, {"BESS1": 50}).bids[0].curve.prices[0]
            for now in (NOON + 1800 - 4 * 86400, NOON + 1800, NOON + 86400)
        ]

    sunday, thursday, from_stale_prices = np.array([*map(bids, ("markov", "blend", "learned"))]).T
    markov, blend, learnt = sunday - thursday
    assert abs(markov) < 3
    assert 15 < blend < learnt
    assert np.ptp(from_stale_prices) == 0


@pytest.mark.parametrize(
    ("market", "options"),
    [
        (EACH_INTERVAL, {"model": "blend"}),
        (EARLY_GATE, {"model": "blend"}),
        (EACH_INTERVAL, {"model": "independent"}),
        (EARLY_GATE, {"model": "independent", "errors": "normal"}),
    ],
)
def test_a_bid_depends_only_on_what_was_published(tmp_path, options, market):
    """Neither later prices nor the cycles that a bidder has already run may change it."""
    files = market_until(date(2024, 3, 12), 220)
    desk = open_site(tmp_path, files, market, **options)
    used, charge = desk.bidder(), {"BESS1": 50.0}
    for hours in (-30, 5, -1):
        real_time_cycle(used, desk.history, NOON + hours * 3600, charge)
    cycle = real_time_cycle(used, desk.history, NOON, charge)
    assert ["spike" in note.text for note in cycle.notes] == [True]
    assert len(cycle.bids[0].curve.mw) >= 4

    files["real-time"].loc["2024-03-07T18:00Z":] = 900.0
    files["day-ahead"].loc["2024-03-08T06:00Z":] = 900.0
    desk = open_site(tmp_path, files, market, **options)
    assert real_time_cycle(desk.bidder(), desk.history, NOON, charge).bids == cycle.bids


def test_tomorrows_prices_count_once_they_are_published(tmp_path):
    def bid(files, hours):
        desk = open_site(tmp_path, files, battery=BATTERY | {"power_mw": 5})
        return real_time_cycle(desk.bidder(), desk.history, NOON + hours * 3600, {"BESS1": 50}).bids

    plain, dear = market_until(date(2024, 3, 12)), market_until(date(2024, 3, 12))
    dear["day-ahead"].loc["2024-03-08T06:00Z":] *= 5
    assert bid(dear, 1) == bid(plain, 1)
    assert bid(dear, 2)[0].curve.prices[0] > 1.5 * bid(plain, 2)[0].curve.prices[0]


def test_tomorrow_is_valued_at_the_day_ahead_gate_from_expected_prices(tmp_path):
    desk = open_site(tmp_path, with_real_time(runs_of_spikes))
    context = desk.bidder().context(desk.market.clock.day_ahead_gate(PLAIN_DAY), desk.history)
    bidder, noon = RealTimeBidder(desk.market, ValueOptions(model="markov")), context.periods[12]
    cheap, dear = (
        next(bidder.values(context, [noon], np.full(24, level)))[1][0] for level in (40.0, 400.0)
    )
    assert cheap.mean_price == pytest.approx(40 + 200 / 11, rel=0.15)
    assert (dear.mean_values > 3 * cheap.mean_values).all()


def test_the_outlook_follows_the_chain_from_the_last_prices(tmp_path):
    """The oracle walks the chain state by state, from the trend and the band of the last price."""
    desk = open_site(tmp_path)
    context = desk.bidder().context(desk.market.clock.next_real_time_gate(NOON), desk.history)
    forecaster = RealTimeForecaster(desk.market, ChainOptions())
    outlook = forecaster.outlook(context, context.day, 1)
    chain, first = (
        forecaster.chain(context.history, outlook.fit_day),
        outlook.intervals.position_of(NOON),
    )
    ahead = outlook.ahead(context.history, first, first + 3)
    latest = slice(ahead.known - 48, ahead.known)
    deviations = (ahead.recent[-48:] - outlook.timeline.base[latest]) / outlook.scale[latest]
    bands = chain.edges.searchsorted(deviations)
    chances = np.outer(chain.trends_before(bands)[-1], np.eye(len(chain.pulls))[bands[-1]]).ravel()
    for t, found in enumerate(ahead.chances, ahead.known):
        moves = chain.transitions[outlook.paths.regimes[t]]
        chances = sum(chance * row for chance, row in zip(chances, moves, strict=True))
        assert found == pytest.approx(chances, abs=1e-6)
        assert found.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("days", "expected"), [(500, date(2024, 1, 1)), (60, date(2024, 3, 1)), (20, PLAIN_DAY)]
)
def test_refits_fall_on_calendar_dates(tmp_path, days, expected):
    desk = open_site(tmp_path, with_real_time(np.zeros, days))
    forecaster = RealTimeForecaster(desk.market, ChainOptions())
    assert forecaster.fit_day(desk.history, PLAIN_DAY) == expected


@pytest.mark.parametrize(
    ("market", "options"),
    [
        (EARLY_GATE, {"firm": True}),
        (EACH_INTERVAL, {"model": "independent", "errors": "forecast"}),
        (EACH_INTERVAL | {"real_time_curves": False}, {}),
        ({"name": "ercot", "day_ahead_minutes": 15}, {"firm": True}),
        ({"name": "ercot", "real_time_minutes": 60}, {}),
    ],
)
def test_it_earns_money_under_other_rules_across_a_clock_change(tmp_path, market, options):
    desk = open_site(tmp_path, market_until(LONG_DAY + timedelta(2)), market, **options)
    days = LONG_DAY - timedelta(2), LONG_DAY + timedelta(1)
    result = backtest(desk, *days, forecaster="recent-days")
    ledger = result.runs["soc-policy"].ledger
    assert ledger["profit"].sum() > 0.4 * result.perfect_foresight["real_time"].objective
    assert not ledger["day_ahead_mw"].any()
    if not market.get("real_time_gate_minutes"):
        assert ledger["shortfall_mw"].max() < 1e-6


def test_short_stale_and_gappy_histories_are_bid_with_a_note(tmp_path):
    files = market_until(date(2024, 3, 12))
    files["day-ahead"] = files["day-ahead"].loc[:"2024-03-07T05:00Z"]
    files["real-time"] = files["real-time"].loc[:"2024-03-07T12:00Z"]
    for content in files.values():
        content.drop(content.loc["2024-02-26":"2024-02-28"].index, inplace=True)
    desk = open_site(tmp_path, files)
    cycle = real_time_cycle(desk.bidder(), desk.history, NOON, {"BESS1": 50})
    notes = " ".join(note.text for note in cycle.notes)
    for expected in ("used markov", "over an hour old", "last week's median stands in"):
        assert expected in notes
    assert cycle.bids[0].curve.mw[0] < 0 < cycle.bids[0].curve.mw[-1]


def test_unsuitable_sites_are_refused(tmp_path):
    desk = open_site(tmp_path, with_real_time(runs_of_spikes, 6))
    with pytest.raises(InputError, match=r"real-time\.csv: valuing charge needs 7 days"):
        real_time_cycle(desk.bidder(), desk.history, NOON, {"BESS1": 50})
    two_price = {"name": "ercot", "imbalance": "two-price", "real_time_curves": False}
    with pytest.raises(InputError, match="two-price"):
        open_site(tmp_path, market=two_price).bidder()
    with pytest.raises(InputError, match=r"add data\.real_time_prices"):
        open_site(tmp_path, {"day-ahead": market_until(PLAIN_DAY)["day-ahead"]}).bidder()


def test_the_value_command_shows_and_writes_every_hour(tmp_path, cli):
    site = write_site(tmp_path, market_until(LONG_DAY), storage=[BATTERY | {"name": "=A<b>"}])
    code, shown, _ = cli("value", site, "--day", LONG_DAY, "--out", tmp_path / "out")
    assert code == 0
    assert all(text in shown for text in ("01:00 CDT", "01:00 CST", "100%"))
    values = pd.read_csv(tmp_path / "out/values.csv")
    assert set(values["resource"]) == {"'=A<b>"}
    by_hour = values.pivot_table("value", "interval_start_utc", "soc")
    assert by_hour.shape == (25, 21)
    assert (np.diff(by_hour) <= 0).all()
    assert f"{by_hour.iloc[17, 0]:,.2f}" in shown
    assert "=A&lt;b&gt;" in (tmp_path / "out/report.html").read_text("utf-8")
