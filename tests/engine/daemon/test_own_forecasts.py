"""A running daemon follows its forecaster's file, and the revisions of its features."""

import pytest

from daemon_support import DAY_AHEAD_DUE, DAY_AHEAD_GATE, at, prices, put, written
from voltbid import format_utc

FORECASTER = """
from voltbid import Forecast, Forecaster

class Own(Forecaster):
    def __init__(self, market, options):
        super().__init__(market, options)
        self.kept = {{}}

    def predict(self, history, day, target):
        intervals = self.clock.day_ahead_intervals(day)
        path = self.kept.setdefault((day, history.at), {} * history["feature:mw"].on(intervals))
        return Forecast.from_scenarios(intervals, path[None])
"""
BIDS_ITS_FORECAST = """
def day_ahead(self, context):
    return context.bids("BESS1", context.forecast().mean)
"""
DATA = {"day_ahead_prices": "day-ahead.csv", "real_time_prices": "real-time.csv", "features": "in"}


@pytest.fixture(autouse=True)
def _looks_at_every_poll(monkeypatch):
    monkeypatch.setattr("voltbid.daemon.files.feed._REUSE_S", 0)


def issue(site, published, mw):
    starts = (format_utc(at("00:00") + 3600 * hour) for hour in range(24))
    rows = "".join(f"{start},{format_utc(published)},{mw}\n" for start in starts)
    put(
        site.with_name("in") / f"{published}.csv", "interval_start_utc,published_at_utc,mw\n" + rows
    )


def own_site(make_site):
    tables = {"data": DATA, "forecast": {"file": "model.py"}}
    site = make_site(prices(), BIDS_ITS_FORECAST, **tables)
    put(site.with_name("model.py"), FORECASTER.format(1))
    issue(site, DAY_AHEAD_DUE - 3600, 1)
    return site


def test_a_revision_counts_from_its_publication(daemon, make_site):
    daemon.watch(DAY_AHEAD_DUE, site := own_site(make_site))
    assert {*written(daemon, "day-ahead")["mw"]} == {1}
    issue(site, DAY_AHEAD_GATE + 1, 9)
    daemon.tend(DAY_AHEAD_DUE + 60)
    assert len(daemon.day_ahead()) == 1
    issue(site, DAY_AHEAD_DUE + 100, 2)
    daemon.tend(DAY_AHEAD_DUE + 120)
    assert {*written(daemon, "day-ahead.2")["mw"]} == {2}
    assert not daemon.open_alerts()


def test_an_edited_forecaster_is_taken_up_and_a_broken_one_is_not(daemon, make_site):
    daemon.watch(DAY_AHEAD_DUE, site := own_site(make_site))
    put(site.with_name("model.py"), FORECASTER.format(3))
    daemon.tend(DAY_AHEAD_DUE + 60)
    assert {*written(daemon, "day-ahead.2")["mw"]} == {3}
    assert daemon.query("SELECT outcome FROM orders") == [
        ("A change of the forecaster's file was taken up.",)
    ]
    put(site.with_name("model.py"), "def (")
    issue(site, DAY_AHEAD_DUE + 100, 2)
    daemon.watch(DAY_AHEAD_DUE + 120, site)
    assert {*written(daemon, "day-ahead.3")["mw"]} == {6}
    assert "model.py failed to load" in daemon.alerts("bad-edit")[0]


def test_the_strategy_still_bids_when_its_forecaster_crashes(daemon, make_site):
    site = make_site(prices(), forecast={"file": "model.py"}, strategy={"name": "schedule"})
    put(site.with_name("model.py"), FORECASTER.format("1 / 0"))
    daemon.watch(DAY_AHEAD_DUE, site)
    [(_, strategy, cause)] = daemon.day_ahead()
    assert strategy == "schedule"
    assert "ZeroDivisionError" in cause
    assert cause.endswith("It bid on the forecast of recent-days.")
