"""Fetching as prices appear. The real gridstatus talks to a stand-in for ERCOT in this process."""

import io
import json
import socket
import urllib.error
import urllib.request
from datetime import date, timedelta
from email.message import Message
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit
from urllib.response import addinfourl

import pandas as pd
import pytest

from price_files import day_rows, ercot_day_ahead, ercot_real_time, reading_of, text, zipped
from support import write_site
from voltbid_adapters.readers.fetch import command

requests = pytest.importorskip("requests")
reports = pytest.importorskip("gridstatus").ercot
DAY, ZONE = date(2026, 6, 15), "America/Chicago"
RUNS, QUARTERS = reports.LMPS_BY_SETTLEMENT_POINT_RTID, 12301
RESERVE_RUNS = reports.REAL_TIME_CLEARING_PRICES_FOR_CAPACITY_BY_SCED_INTERVAL_RTID
DAY_AHEAD, NODES = 12331, reports.SETTLEMENT_POINTS_LIST_AND_ELECTRICAL_BUSES_MAPPING_RTID
KINDS = ("REGUP", "REGDN", "RRS", "ECRS", "NSPIN")


def at(clock, day=DAY):
    return pd.Timestamp(f"{day} {clock}", tz=ZONE)


def price_of(run):
    return 20 + run.value // 300_000_000_000 * 37 % 50


def run_files(run):
    stamp, price = f"{run:%m/%d/%Y %T},{'N' if run.dst() else 'Y'}", price_of(run)
    header = "SCEDTimestamp,RepeatedHourFlag,"
    yield RUNS, text(f"{header}SettlementPoint,LMP", [f"{stamp},LZ_WEST,{price}"])
    yield RESERVE_RUNS, text(f"{header}ASType,MCPC", [f"{stamp},{k},{price}" for k in KINDS])


def weighted(start, end):
    """Each run comes 15 seconds into its interval, so those belong to the run before."""
    starts = pd.date_range(start, end, freq="5min", inclusive="left")
    return [0.05 * price_of(t - timedelta(minutes=5)) + 0.95 * price_of(t) for t in starts]


class Ercot:
    """Lists each report's files up to ``now``, as ERCOT's site does, and notes every request."""

    def __init__(self):
        self.now, self.asked, self.files, self.broken = None, [], [], set()
        self.add(NODES, at("00:00", "2026-01-01"), "RESOURCE_NODE\nA\n")

    def add(self, report, stamp, content):
        self.files.append((report, stamp, content))

    def add_runs(self, start, end, but=()):
        for run in pd.date_range(start, end, freq="5min").difference(but):
            for report, content in run_files(run := run + timedelta(seconds=15)):
                self.add(report, run, content)

    def answer(self, url):
        query = parse_qs(urlsplit(url).query)
        if "reportTypeId" in query:
            self.asked.append((report := int(query["reportTypeId"][0]), "list"))
            listed = [
                {
                    "DocID": number,
                    "FriendlyName": f"R_{t:%Y%m%d_%H%M%S}{'' if t.dst() else '_xhr'}_csv",
                    "PublishDate": (t + timedelta(seconds=5)).isoformat(),
                    "ConstructedName": "report_csv.zip",
                }
                for number, (own, t, _) in enumerate(self.files)
                if own == report and t < self.now
            ]
            documents = [{"Document": each} for each in reversed(listed)]
            return json.dumps({"ListDocsByRptTypeRes": {"DocumentList": documents}}).encode()
        report, stamp, content = self.files[int(query["doclookupId"][0])]
        self.asked.append((report, stamp))
        if (report, stamp.floor("5min", ambiguous=bool(stamp.dst()))) in self.broken:
            raise urllib.error.HTTPError(url, 500, "", Message(), None)
        return zipped(**{"Settlement_Points.csv": content})


@pytest.fixture
def ercot(monkeypatch):
    service = Ercot()

    def send(_, request, **__):
        response = requests.Response()
        response.status_code, response.raw = 200, io.BytesIO(service.answer(request.url))
        return response

    def open_url(_, request, *__):
        return addinfourl(io.BytesIO(service.answer(request.full_url)), Message(), "", 200)

    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: pytest.fail("it reached the network"))
    monkeypatch.setattr(requests.Session, "send", send)
    monkeypatch.setattr(urllib.request.OpenerDirector, "open", open_url)
    monkeypatch.setattr(command, "time", SimpleNamespace(time=lambda: service.now.timestamp()))
    return service


@pytest.fixture
def fetch(cli, tmp_path, ercot):
    def run(now, minutes=5, first_day=None, **data):
        market = {"name": "ercot", "location": "LZ_WEST", "real_time_minutes": minutes}
        site = write_site(tmp_path, {}, market=market, data={"real_time_prices": "rt"} | data)
        ercot.now, today = now, now.date()
        ercot.asked.clear()
        return cli("fetch", site, "--from", first_day or today, "--to", today + timedelta(1))

    return run


def held(folder):
    return reading_of(folder).columns["price"]


def test_a_new_interval_costs_a_list_and_a_file_for_each_report(fetch, ercot, tmp_path):
    ercot.add_runs(at("23:50", DAY - timedelta(1)), at("02:00"))
    rows = day_rows(DAY, ZONE, 60)
    ercot.add(DAY_AHEAD, at("13:00", DAY - timedelta(1)), ercot_day_ahead(rows).replace("HB", "LZ"))
    data = {"real_time_reserve_prices": "as", "day_ahead_prices": "da"}
    assert fetch(at("00:56"), **data)[0] == 0
    for clock in ("01:01", "01:06"):
        assert fetch(at(clock), **data)[1].count("added 1 intervals") == 2
        assert len(ercot.asked) == 4
    right = weighted(at("00:00"), at("01:10"))
    assert held(tmp_path / "rt") == pytest.approx(right)
    assert reading_of(tmp_path / "as", "all columns").columns["ecrs"] == pytest.approx(right)
    (tmp_path / "rt" / ".fetch.json").write_text("[")
    assert (fetch(at("01:11"))[0], len(ercot.asked)) == (0, 3)


def test_a_new_quarter_hour_costs_two_requests(fetch, ercot, tmp_path):
    rows = day_rows(DAY, ZONE, 15)[:6]
    for row in rows:
        ercot.add(QUARTERS, pd.Timestamp(row.end).tz_convert(ZONE), ercot_real_time([row]))
    fetch(at("01:16"), 15)
    assert "added 1 intervals" in fetch(at("01:31"), 15)[1]
    assert len(ercot.asked) == 2
    assert held(tmp_path / "rt").tolist() == [row.price for row in rows]


def test_a_hole_comes_last_and_ever_more_rarely_until_it_is_published(fetch, ercot, tmp_path):
    hole = pd.date_range(at("00:20"), at("00:40"), freq="5min")
    ercot.add_runs(at("23:50", DAY - timedelta(1)), at("04:00"), but=hole)
    fetch(at("01:01"))
    lists = []
    for now in pd.date_range(at("01:06"), at("02:21"), freq="5min"):
        assert fetch(now)[0] == 0
        assert ercot.asked[1][1] > now - timedelta(minutes=5)
        assert len(ercot.asked) <= 6
        lists.append(ercot.asked.count((RUNS, "list")))
    assert [index for index, count in enumerate(lists) if count == 2] == [0, 2, 6, 14]
    ercot.add_runs(hole[0], hole[-1])
    fetch(at("03:41"))
    assert held(tmp_path / "rt") == pytest.approx(weighted(at("00:00"), at("03:45")))


def test_one_bad_file_holds_up_no_other_day_feed_or_later_price(fetch, ercot, tmp_path):
    yesterday = DAY - timedelta(1)
    ercot.add_runs(at("23:30", yesterday), at("02:00"))
    ercot.broken = {(RUNS, at("00:20"))}
    code, _, err = fetch(at("00:41"), first_day=yesterday, real_time_reserve_prices="as")
    assert (code, "HTTP status 500" in err) == (1, True)
    assert held(tmp_path / "rt") == pytest.approx(weighted(at("23:35", yesterday), at("00:00")))
    assert len(reading_of(tmp_path / "as", "all columns").starts) == 5 + 9
    fetch(at("00:46"))
    assert held(tmp_path / "rt")[-2:] == pytest.approx(weighted(at("00:40"), at("00:50")))
    ercot.broken.clear()
    assert fetch(at("01:01"))[0] == 0
    assert held(tmp_path / "rt") == pytest.approx(weighted(at("23:35", yesterday), at("01:05")))


def test_the_repeated_hour_is_fetched_as_it_comes(fetch, ercot, tmp_path):
    midnight = at("00:00", "2026-11-01")
    ercot.add_runs(midnight - timedelta(minutes=10), midnight + timedelta(hours=4))
    for minutes in (56, 66, 116, 126, 186):
        fetch(midnight + timedelta(minutes=minutes))
        right = weighted(midnight, midnight + timedelta(minutes=minutes + 4))
        assert held(tmp_path / "rt") == pytest.approx(right)
