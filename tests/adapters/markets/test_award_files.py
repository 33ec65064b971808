import json

import numpy as np
import pytest

from support import BATTERY, LONG_DAY, PLAIN_DAY, hourly_awards
from voltbid import InputError
from voltbid.exchange.award_files import awards_csv

HEADER = "interval_start_utc,interval_end_utc,resource,product,mw,price"
HOUR = "2024-03-07T08:00:00Z,2024-03-07T09:00:00Z"
STORAGES = [BATTERY, BATTERY | {"name": "=2+2"}]


@pytest.fixture
def read_bytes(tmp_path, market_for):
    def read_bytes(content, name="ercot", day=PLAIN_DAY):
        (tmp_path / "awards.csv").write_bytes(content)
        market = market_for({"name": name, "timezone": "America/Chicago"}, storage=STORAGES)
        return market.read_awards(tmp_path / "awards.csv", day)

    return read_bytes


@pytest.fixture
def read(read_bytes):
    return lambda *rows, name="ercot": read_bytes("\n".join([HEADER, *rows]).encode(), name)


@pytest.mark.parametrize("name", ["ercot", "bare"])
def test_every_market_reads_our_award_table(read, name):
    awards = read(
        f"{HOUR},BESS1,energy,-12.5,21.5",
        "2024-03-08T04:00:00Z,2024-03-08T06:00:00Z,'=2+2,energy,50,",
        name=name,
    )
    assert awards.mw_of("BESS1").tolist() == [0, 0, -12.5] + [0] * 21
    assert awards.mw_of("=2+2").tolist() == [0] * 22 + [50, 50]
    prices = awards.prices_of("energy", lambda product, intervals: np.full(intervals.size, 7.0))
    assert prices.tolist() == [7, 7, 21.5] + [7] * 21


def test_a_table_without_rows_awards_nothing(read):
    assert read().mw == {}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (f"{HOUR},,energy,1,", "names no resource.*BESS1"),
        (f"{HOUR},BESS1,regulation-up,1,", "Did you mean 'regulation_up'"),
        (f"{HOUR},BESS1,energy,1,", "already has.*line 2"),
        (f"{HOUR},'=2+2,energy,50.1,", "beyond what =2.2 can give .-50 to 50 MW"),
        (f"{HOUR},BESS1,rrs,-1,", "0 to 100 MW"),
        (f"{HOUR},'=2+2,energy,1,31", "priced at 31 here, and at 30"),
        (f"{HOUR},'=2+2,energy,lots,", "'lots'"),
        (f"{HOUR},'=2+2,energy,,", "number"),
        ("2024-03-07T05:00:00Z,2024-03-07T06:00:00Z,BESS1,energy,1,", "for 2024-03-06, not"),
        ("2024-03-08T05:00:00Z,2024-03-08T07:00:00Z,BESS1,energy,1,", "for 2024-03-08, not"),
        ("2024-03-07T10:00:00Z,2024-03-07T10:15:00Z,BESS1,energy,1,", "day_ahead_minutes"),
        ("2024-03-07T10:00:00Z,2024-03-07T10:00:00Z,BESS1,energy,1,", "does not end after"),
        ("soon,2024-03-07T10:00:00Z,BESS1,energy,1,", "'soon'"),
    ],
)
def test_a_wrong_award_is_refused_by_its_line(read, row, message):
    with pytest.raises(InputError, match=f"awards.csv, line 3.*{message}"):
        read(f"{HOUR},BESS1,energy,5,30", row)


RECORD = dict(zip(HEADER.split(","), [*HOUR.split(","), "BESS1", "energy", -12.5], strict=False))
SPREADSHEET = (
    "Awards;;;;\r\n\r\nMW;Interval Start UTC;Interval End UTC;Resource;Product\r\n"
    "-12,5;07.03.2024 08:00;07.03.2024 09:00; BESS1 ;Energy\r\n;;;;\r\n"
)


@pytest.mark.parametrize("name", ["ercot", "nordpool", "pjm"])
@pytest.mark.parametrize(
    "content",
    [
        json.dumps({"awards": [RECORD]}).encode(),
        json.dumps([RECORD | {"price": None}]).encode("utf-8-sig"),
        SPREADSHEET.encode("utf-16"),
        SPREADSHEET.replace("07.03.", "07/03/").encode(),
        SPREADSHEET.replace("07.03.", "3/7/").replace("BESS1", "bess1").encode(),
    ],
    ids=["json", "json list", "spreadsheet", "day first", "month first"],
)
def test_it_reads_the_same_however_it_was_saved(read_bytes, name, content):
    awards = read_bytes(content, name)
    per_hour = awards.intervals.size // 24
    assert awards.mw_of("BESS1")[::per_hour].tolist() == [0, 0, -12.5] + [0] * 21
    assert awards.prices == {}


@pytest.mark.parametrize("content", [b"[]", b'{"awards": []}'])
def test_an_empty_list_awards_nothing(read_bytes, content):
    assert read_bytes(content).mw == {}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b'{"error": "not yet published"}', "holds no list of records"),
        (f"{HEADER},stage\n{HOUR},BESS1,energy,1,30,day-ahead".encode(), "bids, not awards"),
        (SPREADSHEET.replace("07.03.", "08/04/").encode(), "month first. Write dates as"),
        (SPREADSHEET.replace("-12,5", "1.250").encode(), "separator. Add a fourth decimal"),
        (b"<AwardSet/>", "is XML.*'pjm'"),
    ],
)
def test_what_is_not_an_award_file_is_never_read_as_no_awards(read_bytes, content, message):
    with pytest.raises(InputError, match=message):
        read_bytes(content, "pjm")


def test_a_missing_file_is_named(tmp_path, market_for):
    with pytest.raises(InputError, match=r"Cannot read .*nowhere.xml"):
        market_for("ercot").read_awards(tmp_path / "nowhere.xml", PLAIN_DAY)


def test_written_awards_read_back_on_the_long_day(read_bytes, market_for):
    intervals = market_for("ercot").clock.day_ahead_intervals(LONG_DAY)
    mw = {("=2+2", "energy"): np.arange(25) - 12.125, ("BESS1", "rrs"): np.arange(25.0)}
    awards = hourly_awards(LONG_DAY, intervals, mw, {"rrs": [None, *range(24)]})
    read_back = read_bytes(awards_csv(awards), day=LONG_DAY)
    np.testing.assert_equal((read_back.mw, read_back.prices), (awards.mw, awards.prices))


def test_an_accent_may_be_one_character_or_two(tmp_path, market_for):
    (tmp_path / "awards.csv").write_text(f"{HEADER}\n{HOUR},Su\u0308d,energy,1,", "utf-8")
    market = market_for("ercot", storage=[BATTERY | {"name": "S\u00fcd"}])
    assert market.read_awards(tmp_path / "awards.csv", PLAIN_DAY).mw_of("S\u00fcd").sum() == 1
