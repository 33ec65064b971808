"""Prices, awards, charge and meter readings, as they arrive."""

import json
import os
from datetime import UTC, date, datetime

import pandas as pd
import pytest

from daemon_support import put, until
from support import market_until
from voltbid.output import csv_bytes

GATE = int(datetime(2024, 3, 6, 16, tzinfo=UTC).timestamp())
HOUR = 3600
DUE, MIDNIGHT = GATE - 1800, GATE + 14 * HOUR
AWARDS = "interval_start_utc,interval_end_utc,resource,product,mw,price\n"
SALE = AWARDS + "2024-03-07T06:00Z,2024-03-07T07:00Z,BESS1,energy,20,100\n"
REPORTING = """
cycles = 0
def day_ahead(self, context):
    return context.bids("BESS1", [-1] * 24)
def real_time(self, context):
    self.cycles += 1
    storage = self.site.storage[0]
    context.memory["cycles"] = self.cycles
    context.memory["last_price"] = context.history["real_time"].values[-1]
    context.memory["discharged_mwh"] = context.discharged_mwh(storage)
    context.memory["measured"] = context.measured_soc(storage)
"""


def last_notes(daemon):
    [(notes,)] = daemon.query("SELECT notes FROM cycles ORDER BY gate_at DESC LIMIT 1")
    return " ".join(text for _, text in json.loads(notes))


@pytest.fixture
def prices():
    return market_until(date(2024, 3, 12), days=16)


def test_new_files_are_read_once_whole_and_only_revisions_void_caches(
    make_site, daemon, prices, monkeypatch
):
    monkeypatch.setattr("voltbid.daemon.files.feed._REUSE_S", 0)
    data = {"day_ahead_prices": "day-ahead.csv", "real_time_prices": "rt"}
    site = make_site(prices, REPORTING, data=data, daemon={"quiet_s": 30})
    folder, old = site.with_name("rt"), until(prices["real-time"], GATE)
    os.utime(site.with_name("day-ahead.csv"), (0, 0))
    put(folder / "old.csv", csv_bytes(old), age_s=99)
    header = "interval_start_utc,price\n"
    gates = iter(range(GATE + HOUR - 60, GATE + 9 * HOUR, HOUR))
    daemon.start(next(gates), site)

    def after(name, content, age_s):
        put(folder / name, content, age_s)
        daemon.poll(next(gates))
        return daemon.memory()["last_price"], daemon.memory()["cycles"]

    last = old["price"].iloc[-1]
    assert after("new.csv.part", header + "2024-03-06T16:00Z,1\n", 99) == (last, 2)
    assert after("new.csv", header + "2024-03-06T16:00Z,1\n", 0) == (last, 3)
    assert after("new.csv", header + "2024-03-06T16:00Z,1\n2024-03-06T16:15Z,12", 31) == (last, 4)
    whole = header + "2024-03-06T16:00Z,1\n2024-03-06T16:15Z,123\n"
    assert after("new.csv", whole, 31) == (123, 5)
    assert after("new.csv", whole.replace("123", "many"), 31) == (123, 6)
    assert ("bad-file", str(folder / "new.csv")) in daemon.open_alerts()
    assert after("new.csv", whole.replace("123", "124"), 31) == (124, 1)
    assert daemon.open_alerts() == {("stale-prices", "real_time"), ("unsettled", "paper")}
    versions = daemon.query("SELECT feed, feed_version FROM cycles ORDER BY gate_at")
    inputs = [daemon.fleet.services.store.inputs(*version) for version in versions]
    assert [len(each) for each in inputs] == [2, 2, 2, 2, 3, 3, 3]
    assert inputs[4] == inputs[5] != inputs[6]


def test_the_paper_market_waits_for_late_prices_and_then_catches_up(make_site, daemon, prices):
    late = {name: until(table, MIDNIGHT) for name, table in prices.items()}
    site = make_site(late, REPORTING)
    daemon.start(DUE, site)
    daemon.poll(MIDNIGHT + 3 * HOUR - 60)
    assert {("stale-prices", "day_ahead"), ("unsettled", "paper")} <= daemon.open_alerts()
    assert "are stale" in last_notes(daemon)
    assert daemon.query("SELECT day FROM settlements") == [("2024-03-06",)]
    make_site(prices, REPORTING)
    daemon.poll(MIDNIGHT + 24 * HOUR - 60)
    daemon.poll(MIDNIGHT + 24 * HOUR)
    ledger = pd.read_csv(daemon.path / "site/2024-03-07/ledger.csv")
    assert ledger["day_ahead_mw"].tolist() == [-1] * 96
    assert {kind for kind, _ in daemon.open_alerts()} == {"missed-gate"}


def test_reserve_offers_wait_for_their_own_late_prices(make_site, daemon, prices):
    code = "def day_ahead(self, context):\n    return context.bids('BESS1', [5] * 24, 'rrs')"
    reserves = prices["day-ahead"].rename(columns={"price": "rrs"}).abs()
    daemon.start(DUE, make_site(prices | {"reserves": until(reserves, MIDNIGHT)}, code))
    daemon.poll(GATE + 4 * HOUR)
    make_site(prices | {"reserves": reserves}, code)
    daemon.poll(GATE + 4 * HOUR + 10)
    assert pd.read_csv(daemon.path / "site/2024-03-07/plan/awards.csv")["mw"].tolist() == [5] * 24


def test_memory_outlasts_a_restart_but_not_a_change_of_strategy(make_site, daemon):
    daemon.start(GATE - 60, make_site(code=REPORTING))
    daemon.start(GATE - 50, make_site(code=REPORTING))
    assert daemon.memory()["cycles"] == 1
    daemon.start(GATE - 40, make_site())
    assert daemon.memory() == {}


@pytest.fixture
def inbox(make_site, daemon, prices):
    daemon.start(DUE, make_site(prices, REPORTING, daemon={"mode": "live"}))
    return daemon.path / "site/inbox"


def test_live_mode_names_what_it_lacks_and_simulates_nothing(daemon, inbox):
    put(inbox / "soc/a.csv", "time_utc,soc\n2024-03-06T15:00Z,0.5\n")
    daemon.poll(MIDNIGHT - 60)
    assert {("old-soc", "BESS1"), ("missing-awards", "2024-03-07")} <= daemon.open_alerts()
    assert "awards for 2024-03-07 are missing" in last_notes(daemon)
    assert "old reading, of 2024-03-06T15:00:00Z" in last_notes(daemon)
    daemon.poll(MIDNIGHT + 25 * HOUR)
    assert daemon.query("SELECT * FROM awards") == daemon.query("SELECT * FROM settlements") == []


def test_live_mode_bids_on_and_settles_from_the_inbox(daemon, inbox, prices):
    put(inbox / "awards/results.csv", SALE.replace(",20,", ",30,"))
    daemon.poll(GATE + 4 * HOUR)
    put(inbox / "awards/results.csv", SALE)
    put(inbox / "soc/a.csv", "Time UTC;Resource;SoC\n2024-03-07 05:55; bess1;0,5\n")
    daemon.poll(MIDNIGHT - 60)
    day = daemon.path / "site/2024-03-07"
    assert pd.read_csv(day / "real-time/20240307T0600Z/bids.csv")["mw"].tolist() == [20]
    assert daemon.memory()["measured"] == [MIDNIGHT, 50]
    assert (day / "awards/results.csv").read_text() == SALE
    assert not list(inbox.glob("*/*"))
    assert not {("old-soc", "BESS1"), ("missing-awards", "2024-03-07")} & daemon.open_alerts()

    put(inbox / "soc/b.csv", "time_utc,soc_mwh\n2024-03-07T06:00Z,50\n2024-03-07T06:55Z,30\n")
    daemon.poll(MIDNIGHT + HOUR - 60)
    assert daemon.memory()["discharged_mwh"] == pytest.approx(18 + 20 * 5 / 60)

    meter = "interval_start_utc,interval_end_utc,mw\n2024-03-07T06:00Z,2024-03-07T07:00Z,18\n"
    put(inbox / "meter/a.csv", meter)
    daemon.poll(MIDNIGHT + 27 * HOUR)
    daemon.poll(MIDNIGHT + 27 * HOUR + 10)
    assert ("unsettled", "2024-03-07") in daemon.open_alerts()
    put(inbox / "meter/a.csv", meter + "2024-03-07T07:00Z,2024-03-08T06:00Z,0\n")
    daemon.poll(MIDNIGHT + 27 * HOUR + 20)
    real_time_price = until(prices["real-time"], MIDNIGHT + HOUR)["price"].iloc[-4:].mean()
    [(profit,)] = daemon.query("SELECT profit FROM settlements")
    assert profit == pytest.approx(20 * 100 - 2 * real_time_price - 18 * 10)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("none-2024-03-07.csv", AWARDS),
        ("got-2024-03-06.xml", "<AwardSet><tradingDate>2024-03-07</tradingDate></AwardSet>"),
    ],
)
def test_results_that_award_nothing_still_count_for_their_day(daemon, inbox, name, content):
    put(inbox / "awards" / name, content)
    daemon.poll(GATE + 5 * HOUR)
    assert daemon.query("SELECT day FROM awards") == [("2024-03-07",)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("soc/a.csv", "time_utc,soc\n2024-03-06T15:00Z,50\n", "a fraction from 0 to 1"),
        ("soc/a.csv", "time_utc,SoC (%)\n2024-03-06T15:00Z,1\n", "needs a column named soc"),
        ("soc/a.csv", "time_utc,soc\n2024-03-06T21:00Z,0.5\n", "time zone"),
        ("soc/a.csv", "time_utc,resource,soc\n2024-03-06T15:00Z,B2,0.5\n", "Use BESS1"),
        ("awards/a.csv", SALE.replace("BESS1", "BESS2"), "no resource 'BESS2'"),
        ("awards/none.csv", AWARDS, "Put its day in its name"),
    ],
)
def test_a_bad_inbox_file_stays_and_is_reported(daemon, inbox, name, content, message):
    put(inbox / name, content)
    daemon.poll(DUE + 10)
    [(text,)] = daemon.query("SELECT text FROM alerts WHERE kind = 'bad-file'")
    assert message in text
    (inbox / name).unlink()
    daemon.poll(DUE + 20)
    assert "bad-file" not in dict(daemon.open_alerts())
