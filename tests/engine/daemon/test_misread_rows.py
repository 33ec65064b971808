"""The daemon sets a misread aside, alerts, and keeps bidding."""

import numpy as np
import pandas as pd
import pytest

from daemon_support import DAY_AHEAD_DUE, at, prices, put, until
from voltbid import InputError
from voltbid.output import csv_bytes

DATA = {"day_ahead_prices": "da", "real_time_prices": "real-time.csv"}
TODAY = at("00:00", "2024-03-06")


@pytest.fixture(autouse=True)
def _looks_at_every_poll(monkeypatch):
    monkeypatch.setattr("voltbid.daemon.files.feed._REUSE_S", 0)


@pytest.fixture
def site(make_site):
    path = make_site(prices(), data=DATA, forecast={"name": "recent-days"})
    put(path.with_name("da") / "old.csv", csv_bytes(until(prices()["day-ahead"], TODAY)), age_s=99)
    return path


def today():
    return prices()["day-ahead"][pd.Timestamp(TODAY, unit="s", tz="UTC") :][:24]


def history(daemon):
    return daemon.fleet.runner_of("site").books.feed.latest().history


def has_bid(daemon):
    return [strategy for _, strategy, _ in daemon.day_ahead()] == ["top-bottom"]


def is_alerting(daemon):
    return "bad-file" in {kind for kind, _ in daemon.open_alerts()}


@pytest.mark.parametrize("is_there_at_the_start", [True, False])
def test_placeholders_are_left_out_until_they_are_mended(site, daemon, is_there_at_the_start):
    new, path = today(), site.with_name("da") / "new.csv"
    new.iloc[[3, 20], 0] = -9999, 99999
    if not is_there_at_the_start:
        daemon.start(DAY_AHEAD_DUE - 600, site)
    put(path, csv_bytes(new))
    if is_there_at_the_start:
        daemon.start(DAY_AHEAD_DUE - 600, site)
    daemon.poll(DAY_AHEAD_DUE)
    series = history(daemon)["day_ahead"]
    assert np.flatnonzero(series.filled[-24:]).tolist() == [3, 20]
    assert np.abs(series.values).max() < 5000
    assert has_bid(daemon)
    assert is_alerting(daemon)
    assert "new.csv, line 5: price -9999" in daemon.alerts("bad-file")[0]
    put(path, csv_bytes(today()))
    daemon.poll(DAY_AHEAD_DUE + 60)
    assert history(daemon)["day_ahead"].values[-24:].tolist() == today()["price"].tolist()
    assert not is_alerting(daemon)


def test_a_day_per_kwh_is_left_out(site, daemon):
    daemon.start(DAY_AHEAD_DUE - 600, site)
    put(site.with_name("da") / "new.csv", csv_bytes(today() / 1000))
    daemon.poll(DAY_AHEAD_DUE)
    assert history(daemon)["day_ahead"].end == TODAY
    assert has_bid(daemon)
    assert "[scale]" in daemon.alerts("bad-file")[0]


def test_a_placeholder_corrects_nothing(site, daemon):
    daemon.start(DAY_AHEAD_DUE - 600, site)
    before = history(daemon)["day_ahead"].values
    put(site.with_name("da") / "fix.csv", "interval_start_utc,price\n2024-03-04T12:00Z,-9999\n")
    daemon.poll(DAY_AHEAD_DUE)
    data = daemon.fleet.runner_of("site").books.feed.latest()
    assert data.history["day_ahead"].values.tolist() == before.tolist()
    assert (data.revision, data.replaced, is_alerting(daemon)) == (0, (), True)


def test_a_file_that_is_wholly_misread_leaves_its_last_content_in_use(site, daemon):
    daemon.start(DAY_AHEAD_DUE - 600, site)
    before = history(daemon)["real_time"].values
    put(site.with_name("real-time.csv"), csv_bytes(prices()["day-ahead"]))
    daemon.poll(DAY_AHEAD_DUE)
    assert history(daemon)["real_time"].values.tolist() == before.tolist()
    assert has_bid(daemon)
    assert "[identical]" in daemon.alerts("bad-file")[0]


def test_a_feature_that_is_the_answer_is_left_out(make_site, daemon):
    data = DATA | {"day_ahead_prices": "day-ahead.csv", "day_ahead_features": "x.csv"}
    files = prices() | {"x": prices()["day-ahead"]}
    daemon.start(DAY_AHEAD_DUE, make_site(files, data=data, forecast={"name": "recent-days"}))
    assert history(daemon).names("feature:") == []
    assert has_bid(daemon)
    assert "the feature price is a copy" in daemon.alerts("bad-file")[0]


def test_a_site_with_nothing_else_to_bid_on_is_refused(make_site, daemon):
    files = {name: each / 1000 for name, each in prices().items()}
    with pytest.raises(InputError, match=r"\[scale\]"):
        daemon.start(DAY_AHEAD_DUE, make_site(files))
