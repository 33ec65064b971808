"""What fetch does with any feed: gaps, failures, keys and unsuitable sites."""

import logging
import socket
import sys
from datetime import date

import pytest

from fetch_support import EUROPEAN_DAY, KEY, US_DAY, entsoe_answer, requests
from price_files import (
    a44,
    a44_series,
    day_rows,
    expected,
    read,
    write,
)


def test_a_feed_that_is_down_is_given_up(fetch, serve):
    urls = serve(lambda _: 401)
    assert (fetch("nordpool", "DK1", "2024-01-01", "2024-10-31")[0], len(urls)) == (1, 3)


def test_a_published_placeholder_is_kept_and_named(fetch, serve, tmp_path):
    rows = day_rows(EUROPEAN_DAY, "CET", 60)
    rows[5] = rows[5]._replace(price=-9999)
    serve(entsoe_answer(rows))
    code, out, err = fetch("nordpool", "DK1", EUROPEAN_DAY)
    assert (code, "added 25" in out, "[placeholder]" in err) == (0, True, True)
    assert fetch("nordpool", "DK1", EUROPEAN_DAY)[::2] == (0, "")


def test_only_what_is_lacking_is_fetched(fetch, serve, tmp_path):
    rows = day_rows(date(2024, 10, 1), "CET", 60, days=3)
    own = [row._replace(price=1.0) for row in rows[:30]]
    write(tmp_path / "da", a44(a44_series(own)), "own.xml")
    period = ("nordpool", "DE-LU", "2024-10-01", "2024-10-03")
    serve(entsoe_answer(rows[:60]))
    assert "lacks all or part of 1 of the days, from 2024-10-03" in fetch(*period)[2]
    urls = serve(entsoe_answer(rows))
    assert "added 12 intervals" in fetch(*period)[1]
    # The library adds a day on each side.
    assert "periodStart=202410012200" in urls[0]
    urls.clear()
    assert "added 0 intervals" in fetch(*period)[1]
    assert not urls
    assert read(tmp_path / "da", location="DE-LU") == expected(own + rows[30:])


def test_the_key_is_never_shown(fetch, serve, caplog):
    caplog.set_level(logging.DEBUG)
    urls = serve(lambda _: 401)
    code, out, err = fetch("nordpool", "DK1", EUROPEAN_DAY)
    assert KEY in urls[0]
    assert code == 1
    assert "401" in err
    assert KEY not in out + err + caplog.text


def test_unpublished_days_are_only_a_warning(fetch, serve):
    serve(entsoe_answer())
    code, _, err = fetch("nordpool", "DK1", "2024-11-06", "2024-11-09")
    assert code == 0
    assert "4 of the days" in err


@pytest.mark.parametrize("last_day", ["2024-11-01", "2024-11-03"])
@pytest.mark.parametrize("status", [401, 404, 429, 503])
@pytest.mark.parametrize(("market", "location"), [("caiso", "NODE"), ("nyiso", "WEST")])
def test_a_failure_is_named_by_its_status(
    fetch, serve, gridstatus, market, location, status, last_day
):
    serve(lambda _: status)
    code, _, err = fetch(market, location, "2024-11-01", last_day)
    assert (code, f"HTTP status {status}" in err, "published" in err) == (1, True, False)


def test_a_file_that_is_still_to_come_is_no_failure(fetch, serve, gridstatus):
    serve(lambda _: 404)
    code, _, err = fetch("nyiso", "WEST", "2024-11-06")
    assert (code, "not published yet" in err) == (0, True)


def test_every_request_has_a_deadline(fetch, gridstatus, monkeypatch):
    timeouts = []

    def send(_, request, timeout=None, **__):
        timeouts.append(timeout)
        raise requests.Timeout

    def connect(address, timeout, *_):
        timeouts.append(socket.getdefaulttimeout())
        raise TimeoutError

    monkeypatch.setattr(requests.Session, "send", send)
    monkeypatch.setattr(socket, "create_connection", connect)
    for market in ("caiso", "nyiso", "miso"):
        timeouts.clear()
        code, _, err = fetch(market, "WEST", US_DAY)
        assert (code, "Timeout" in err, set(timeouts)) == (1, True, {120})


def test_what_was_fetched_is_checked(fetch, serve):
    serve(entsoe_answer([row._replace(price=0) for row in day_rows(EUROPEAN_DAY, "CET", 60)]))
    assert (
        "fetched-2024-10-27.csv, line 2: the last 25 hours"
        in fetch("nordpool", "DK1", EUROPEAN_DAY)[2]
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"day_ahead_prices": "prices.csv"}, "no price folder to fill"),
        ({"day_ahead_prices": {"path": "da", "fetch": False}}, "no price folder to fill"),
        ({"day_ahead_prices": {"path": "da", "fetch": "epex"}}, "there is no feed 'epex'"),
        ({"day_ahead_prices": {"path": "da", "scale": 10}}, "scale would also apply"),
        ({"day_ahead_prices": "da", "real_time_prices": "da"}, "share a folder"),
    ],
)
def test_unsuitable_sites(fetch, data, message):
    code, _, err = fetch("nordpool", "DK1", US_DAY, **data)
    assert code == 2
    assert message in err


def test_a_missing_library_or_key_is_named(fetch, monkeypatch):
    monkeypatch.setitem(sys.modules, "entsoe", None)
    assert "voltbid[entsoe]" in fetch("nordpool", "DK1", US_DAY)[2]
    monkeypatch.delenv("ENTSOE_API_KEY")
    assert "Set ENTSOE_API_KEY" in fetch("nordpool", "DK1", US_DAY)[2]
