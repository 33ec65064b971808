import pandas as pd
import pytest

import voltbid
from support import BATTERY, PLAIN_DAY, market_until, write_site

SITE = {"market": {"name": "ercot"}, "storage": [BATTERY]}


@pytest.fixture
def desk():
    files = market_until(PLAIN_DAY)
    local = files["real-time"]["price"].tz_convert("America/Chicago")[::-1]
    return voltbid.Desk.from_frames(
        SITE, day_ahead_prices=files["day-ahead"], real_time_prices=local
    )


def test_frames_give_what_files_give(cli, tmp_path, desk):
    site = write_site(tmp_path, market_until(PLAIN_DAY), ideal=False)
    from_files = voltbid.backtest(voltbid.Desk.open(site), PLAIN_DAY, PLAIN_DAY)
    from_frames = voltbid.backtest(desk, "2024-03-07", pd.Timestamp("2024-03-07"), "stacked")
    pd.testing.assert_frame_equal(from_frames.table(), from_files.table())
    assert from_frames.daily().loc[PLAIN_DAY, "stacked"] == pytest.approx(
        from_files.table()["profit"].item()
    )
    cli("bid", site, "--day", PLAIN_DAY, "--soc", "0.5", "--out", tmp_path)
    written = pd.read_csv(tmp_path / "bids.csv", parse_dates=[0, 1])
    pd.testing.assert_frame_equal(
        voltbid.bid(desk, "2024-03-07", soc=0.5), written, check_dtype=False
    )


def test_a_real_time_bid_warns_of_simulated_awards(desk):
    # An empty storage cannot back what it sold, so it is also told of its exposure.
    with (
        pytest.warns(UserWarning, match="less charge than the awards were sold on"),
        pytest.warns(UserWarning, match="awards are simulated"),
    ):
        bids = voltbid.bid(desk, at="2024-03-07T18:00-06:00", soc=0, strategy="schedule")
    assert bids["interval_start_utc"].tolist() == [pd.Timestamp("2024-03-08T00:00Z")] * 4
    # It buys cover at up to a tenth of the stress price.
    assert bids.loc[0, ["mw", "price"]].tolist() == [-50, 500]


def test_times_without_a_zone_are_refused(desk):
    naive = market_until(PLAIN_DAY)["day-ahead"].tz_localize(None)
    with pytest.raises(voltbid.InputError, match=r"day_ahead_prices: .*tz_localize"):
        voltbid.Desk.from_frames(SITE, day_ahead_prices=naive)
    with pytest.raises(voltbid.InputError, match="with its zone"):
        voltbid.bid(desk, at="2024-03-07T18:00")
    with pytest.raises(voltbid.InputError, match="Did you mean 'day_ahead_prices'"):
        voltbid.Desk.from_frames(SITE, dayahead_prices=naive)
