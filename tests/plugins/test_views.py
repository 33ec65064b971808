"""A user's own forecast steers real time and the spread, on synthetic prices."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from support import market_until, write_site
from voltbid import Desk, Forecast, Forecaster, InputError
from voltbid.bidding.one_off import auction_cycle, real_time_cycle
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.loop import run_strategy
from voltbid_forecasting.trading.real_time import ChainOptions, RealTimeForecaster
from voltbid_forecasting.trading.timeline import Timeline
from voltbid_forecasting.trading.views import TrackRecord, steered_rows

DAY = date(2024, 3, 7)
FIRST = DAY - timedelta(9)
# 18:00 on the market's clock.
TONIGHT = pd.Timestamp("2024-03-08T00:00Z")
HOUR = pd.Timedelta(hours=1)
FILES = market_until(DAY + timedelta(2), 62)
TRUTH = FILES["real-time"]["price"][str(FIRST) :]


def desk_with(folder, rows=None, strategy="soc-policy", files=FILES, **tables):
    forecast = {"name": "recent-days"}
    if rows is not None:
        folder.mkdir(parents=True, exist_ok=True)
        rows.rename_axis("interval_start_utc").to_csv(folder / "view.csv")
        forecast = {"name": "file", "path": "view.csv", "other_targets": "recent-days"}
    market = {"name": "ercot", "real_time_bid_minutes": 15}
    tables |= {"market": market, "strategy": {"name": strategy}, "forecast": forecast}
    return Desk.open(write_site(folder, files, **tables))


def published_the_day_before(prices, target="real_time"):
    times = prices.index.floor("D") - pd.Timedelta(days=2)
    return pd.DataFrame({"mean": prices, "target": target, "published_at_utc": times})


def tonight(published_at, **values):
    starts = pd.date_range(TONIGHT, periods=2, freq="h")
    return pd.DataFrame({"target": "real_time", "published_at_utc": published_at, **values}, starts)


def capture(desk):
    ledger = run_strategy(desk, desk.bidder(), FIRST, DAY).ledger
    best = perfect_foresight(desk.site, desk.history, "real_time", FIRST, DAY)
    return 100 * ledger["profit"].sum() / best.objective


def offer_price(desk, at, forecaster=None):
    """At which a full store starts to sell."""
    bidder = desk.bidder(None, forecaster)
    [bid] = real_time_cycle(bidder, desk.history, int(at.timestamp()), {"BESS1": 100}).bids
    return bid.curve.prices[0]


def test_a_view_earns_as_much_as_it_knows(tmp_path):
    random, hourly = np.random.default_rng(0), TRUTH.resample("h").mean()
    views = {
        "true": TRUTH,
        "noisy": hourly * random.normal(1, 0.15, len(hourly)),
        "shuffled": pd.Series(random.permutation(TRUTH.to_numpy()), TRUTH.index),
    }
    none = capture(desk_with(tmp_path))
    true, noisy, shuffled = (
        capture(desk_with(tmp_path / name, published_the_day_before(prices.round(2))))
        for name, prices in views.items()
    )
    assert true > 95
    assert none + 3 < noisy < true
    assert shuffled > none - 3


@pytest.mark.parametrize("values", [{"mean": 3000}, {"q10": 2500, "q90": 3500}], ids=str)
def test_told_of_a_spike_tonight_it_keeps_its_charge_from_the_time_it_is_told(tmp_path, values):
    plain = desk_with(tmp_path / "plain")
    told = desk_with(tmp_path / "told", tonight(TONIGHT - 3 * HOUR, **values))
    assert offer_price(plain, TONIGHT - HOUR / 4) < 300
    assert offer_price(told, TONIGHT - HOUR / 4) > 1500
    before = TONIGHT - 3.5 * HOUR
    assert offer_price(told, before) == offer_price(plain, before)


def test_stated_quantiles_are_believed_whatever_their_record(tmp_path):
    """For nine days the file was always wrong. Only the view without quantiles pays for that."""
    wrong = published_the_day_before(80 - TRUTH[: TONIGHT - 6 * HOUR].resample("h").mean())
    prices = [
        offer_price(
            desk_with(tmp_path / name, pd.concat([wrong, tonight(TONIGHT - 3 * HOUR, **values)])),
            TONIGHT - HOUR / 4,
        )
        for name, values in {"mean": {"mean": 3000}, "band": {"q10": 2900, "q90": 3100}}.items()
    ]
    assert prices[0] < 300
    assert prices[1] > 1900


def test_a_wider_stated_band_is_worth_more_to_wait_for(tmp_path):
    narrow, wide = (
        offer_price(
            desk_with(tmp_path / str(low), tonight(TONIGHT - 3 * HOUR, q10=low, q90=1000 - low)),
            TONIGHT - HOUR / 4,
        )
        for low in (490, 100)
    )
    assert 400 < narrow < wide


@pytest.mark.parametrize("target", ["real_time", "spread"])
def test_a_view_steers_the_day_ahead_position(tmp_path, target):
    hourly = TRUTH.resample("h").mean()
    if target == "spread":
        hourly = (hourly - FILES["day-ahead"]["price"]).dropna()
    gains = []
    for name, rows in (("none", None), ("true", published_the_day_before(hourly.round(2), target))):
        desk = desk_with(tmp_path / name, rows, "stacked")
        ledger = run_strategy(desk, desk.bidder(), DAY - timedelta(3), DAY).ledger
        spread = ledger["day_ahead_price"] - ledger["real_time_price"]
        gains.append((ledger["day_ahead_mw"] * spread).to_numpy().reshape(-1, 4).sum(axis=1) / 4)
    assert gains[1].min() > -1e-6
    assert gains[1].sum() > max(gains[0].sum(), 0) + 500


def test_a_view_of_a_reserve_moves_its_offers(tmp_path):
    files = FILES | {"reserves": (FILES["day-ahead"]["price"].abs() / 99).to_frame("rrs")}
    dear = published_the_day_before(0 * TRUTH.resample("h").mean() + 900, "reserve:rrs")
    offered_mw = []
    for name, rows in (("none", None), ("dear", dear)):
        desk = desk_with(tmp_path / name, rows, "stacked", files)
        bids = auction_cycle(desk.bidder(), desk.history, DAY).bids
        offered_mw.append(sum(bid.curve.mw[-1] for bid in bids if bid.product == "rrs"))
    assert offered_mw[1] > max(offered_mw[0], 20 * 20)


def test_a_plugin_is_asked_again_during_delivery(tmp_path):
    class Alarmed(Forecaster):
        """From 17:00 on it expects the spike."""

        reissue_minutes = 60

        def predict(self, history, day, target):
            intervals = self.clock.day_ahead_intervals(day)
            prices = history.recent_days(target, day, 7).mean(axis=0)[self.clock.slots(day)]
            if day == DAY and history.at >= (TONIGHT - HOUR).timestamp():
                prices[18:20] = 3000
            return Forecast.from_scenarios(intervals, prices + np.array([[-5.0], [5.0]]))

    desk = desk_with(tmp_path)
    assert offer_price(desk, TONIGHT - 1.25 * HOUR, Alarmed) < 300
    assert offer_price(desk, TONIGHT - HOUR / 4, Alarmed) > 1500


def test_a_long_run_weighs_a_view_as_a_new_one_does(tmp_path):
    hourly = TRUTH.resample("h").mean()
    noisy = hourly * np.random.default_rng(0).normal(1, 0.3, len(hourly))
    # The file starts early enough for the oldest spell that is judged.
    early = FILES["real-time"]["price"].resample("h").mean()[: hourly.index[0] - HOUR] + 9
    desk = desk_with(tmp_path, published_the_day_before(pd.concat([early, noisy]).round(2)))

    def weights(*days):
        record, bidder = TrackRecord(), desk.bidder()
        for day in days:
            context = bidder.context(desk.market.clock.day_ahead_gate(day), desk.history)
            timeline = Timeline.of(context.history, day - timedelta(15), day)
            found = record.in_real_time(context, timeline, day), record.at_auction(context)(0)
        return [each.weights.max() for each in found]

    assert weights(DAY - timedelta(1), DAY) == weights(DAY)


def test_a_running_bidder_sees_rows_that_are_corrected(tmp_path):
    """The times of publication stay, so only the file shows that anything is new."""
    rows = published_the_day_before(80 - TRUTH[: TONIGHT + 5 * HOUR].resample("h").mean())
    desk = desk_with(tmp_path, rows)
    running, at = desk.bidder(), int((TONIGHT - HOUR / 4).timestamp())

    def bids(bidder):
        return real_time_cycle(bidder, desk.history, at, {"BESS1": 100}).bids

    before = bids(running)
    restarted = desk_with(tmp_path, rows.assign(mean=(80 - rows["mean"]).round(2))).bidder()
    assert bids(running) == bids(restarted) != before


@pytest.mark.parametrize("days_ago", [1, 5])
def test_a_placeholder_stops_the_bids_of_its_own_day_and_of_no_later_one(tmp_path, days_ago):
    then = TONIGHT - 24 * days_ago * HOUR
    old = published_the_day_before(pd.Series(-9999, pd.DatetimeIndex([then])))
    told = tonight(TONIGHT - 3 * HOUR, mean=3000)
    desk = desk_with(tmp_path / "flawed", pd.concat([old, told]))
    clean = desk_with(tmp_path / "clean", told)
    assert offer_price(desk, TONIGHT - HOUR) == offer_price(clean, TONIGHT - HOUR)
    with pytest.raises(InputError, match="placeholder"):
        offer_price(desk, then - HOUR)


def test_an_auction_is_expected_at_the_stated_mean_and_not_at_the_median(tmp_path):
    files = FILES | {"reserves": (FILES["day-ahead"]["price"].abs() / 99).to_frame("rrs")}
    skewed = published_the_day_before(0 * TRUTH.resample("h").mean() + 40, "reserve:rrs")
    desk = desk_with(tmp_path, skewed.assign(q10=2, q50=5, q90=90), "stacked", files)
    context = desk.bidder().context(desk.market.clock.day_ahead_gate(DAY), desk.history)
    assert steered_rows(context, "reserve:rrs", context.intervals, np.ones((1, 24))).tolist() == [
        [40] * 24
    ]


@pytest.mark.parametrize("values", [{"mean": 3.1e7}, {"q10": 2.1e7, "q90": 3.1e7}], ids=str)
def test_a_view_beyond_the_market_s_cap_counts_as_the_cap(tmp_path, values):
    desk = desk_with(tmp_path, tonight(TONIGHT - 12 * HOUR, **values))
    context = desk.bidder().context(
        desk.market.clock.day_ahead_gate(DAY + timedelta(1)), desk.history
    )
    outlook = RealTimeForecaster(desk.market, ChainOptions()).outlook(context, DAY, 1)
    assert outlook.paths.prices.max() == desk.market.rules.price_cap


def test_a_view_of_a_reserve_that_the_market_lacks_is_refused(tmp_path):
    rows = tonight(TONIGHT - 3 * HOUR, mean=5).assign(target="reserve:rss")
    with pytest.raises(InputError, match=r"(?s)line 2.*reserve:rss.*reserve:rrs"):
        desk_with(tmp_path, rows).bidder()
