"""The real libraries run here, with their downloads replaced by invented files."""

import io
import logging
import socket
import sys
from datetime import date, timedelta
from types import SimpleNamespace

import pandas as pd
import pytest

from price_files import (
    a44,
    a44_series,
    caiso,
    day_rows,
    ercot_day_ahead,
    ercot_real_time,
    ercot_reserves,
    expected,
    miso,
    nyiso,
    read,
    reading_of,
    text,
    workbook,
    write,
    zipped,
)
from support import write_site
from voltbid_adapters.readers.fetch import command

requests = pytest.importorskip("requests")
KEY = "invented-key-123"
US_DAY, EUROPEAN_DAY = date(2024, 11, 3), date(2024, 10, 27)


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*_, **__):
        pytest.fail("a test tried to reach the network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr("time.sleep", lambda _: None)
    monkeypatch.setenv("ENTSOE_API_KEY", KEY)
    monkeypatch.setenv("PJM_API_KEY", KEY)
    set_today(monkeypatch, "2024-11-05")


def set_today(monkeypatch, day):
    now = pd.Timestamp(f"{day} 18:00Z").timestamp()
    monkeypatch.setattr(command, "time", SimpleNamespace(time=lambda: now))


@pytest.fixture
def gridstatus():
    return pytest.importorskip("gridstatus")


@pytest.fixture
def serve(monkeypatch):
    """Answer each HTTP request with ``answer(url)``: content, or a status. Lists the URLs."""

    def install(answer):
        urls = []

        def send(_, request, **__):
            urls.append(request.url)
            response, content = requests.Response(), answer(request.url)
            response.url, response.headers["Content-Disposition"] = request.url, "prices.zip"
            response.status_code, content = (
                (content, b"") if isinstance(content, int) else (200, content)
            )
            response.headers["Content-Type"] = "text/xml"
            response.raw = io.BytesIO(content.encode() if isinstance(content, str) else content)
            return response

        monkeypatch.setattr(requests.Session, "send", send)
        return urls

    return install


@pytest.fixture
def fetch(cli, tmp_path):
    def run(market, location, first_day, last_day=None, **data):
        market = {"name": market, "location": location}
        site = write_site(tmp_path, {}, market=market, data=data or {"day_ahead_prices": "da"})
        return cli("fetch", site, "--from", first_day, "--to", last_day or first_day)

    return run


def entsoe_answer(*days):
    pytest.importorskip("entsoe")
    nothing = "<Acknowledgement_MarketDocument><text>No matching data found</text>"
    return lambda url: a44(*map(a44_series, days)) if days and "offset=0" in url else nothing


def test_entsoe_across_the_change_to_quarter_hours(fetch, serve, tmp_path, monkeypatch):
    set_today(monkeypatch, "2025-10-05")
    days = [day_rows(date(2025, 9, 30), "CET", 60), day_rows(date(2025, 10, 1), "CET", 15)]
    serve(entsoe_answer(*days))
    code, out, err = fetch("nordpool", "DE", "2025-09-30", "2025-10-01")
    assert (code, err) == (0, "")
    assert "added 120 intervals" in out
    assert read(tmp_path / "da", location="DE") == expected(days[0] + days[1])


def test_entsoe_imbalance_prices(fetch, serve, tmp_path):
    rows = day_rows(EUROPEAN_DAY, "CET", 15)

    def side(code):
        category = f"<imbalance_Price.category>{code}</imbalance_Price.category>"
        return a44_series(rows, amount="imbalance_Price.amount", tail=category)

    serve(lambda _: zipped(**{"a.xml": a44(side("A04"), side("A05"))}))
    assert fetch("nordpool", "DK1", EUROPEAN_DAY, real_time_prices="rt")[0] == 0
    assert read(tmp_path / "rt") == expected(rows)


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


def test_nyiso(fetch, serve, tmp_path, gridstatus):
    hours, runs = (day_rows(US_DAY, "America/New_York", minutes) for minutes in (60, 5))
    real_time = nyiso((row.end, row.price) for row in runs)
    latest = nyiso([(runs[-1].end + timedelta(days=2), 1)])

    def answer(url):
        if "damlbmp" in url:
            return nyiso((row.start, row.price) for row in hours)
        return latest if "current" in url else zipped(**{"20241103realtime_zone.csv": real_time})

    serve(answer)
    assert fetch("nyiso", "N.Y.C.", US_DAY, day_ahead_prices="da", real_time_prices="rt")[0] == 0
    assert read(tmp_path / "da") == expected(hours)
    assert read(tmp_path / "rt") == expected(runs)


def test_caiso(fetch, serve, tmp_path, gridstatus):
    rows = day_rows(US_DAY, "America/Los_Angeles", 60, days=2)
    urls = serve(lambda _: zipped(**{"a.csv": caiso(rows)}))
    assert fetch("caiso", "TH_NP15_GEN-APND", US_DAY, "2024-11-04")[0] == 0
    assert "node=TH_NP15_GEN-APND" in urls[0]
    assert read(tmp_path / "da") == expected(rows)


@pytest.fixture
def ercot(gridstatus, monkeypatch):
    """ERCOT's listing gives one document, whose URL is a local file."""

    def offer(documents):
        def find(_, report_type_id, **__):
            return SimpleNamespace(url=str(documents[report_type_id]))

        monkeypatch.setattr(gridstatus.Ercot, "_get_document", find)
        monkeypatch.setattr(gridstatus.Ercot, "_get_documents", lambda *a, **k: [find(*a, **k)])
        nodes = pd.DataFrame({"RESOURCE_NODE": []})
        monkeypatch.setattr(
            gridstatus.Ercot, "_get_settlement_point_mapping", lambda *_, **__: nodes
        )

    return offer


def test_ercot_recent_days(fetch, tmp_path, ercot):
    hours, quarters = (day_rows(US_DAY, "America/Chicago", minutes) for minutes in (60, 15))
    reports = {
        12331: ercot_day_ahead(hours).replace("HB_WEST", "LZ_WEST"),
        12301: ercot_real_time(quarters),
        12329: ercot_reserves(hours),
    }
    ercot({n: write(tmp_path, zipped(**{"a.csv": csv}), f"{n}.zip") for n, csv in reports.items()})
    folders = {"day_ahead_prices": "da", "real_time_prices": "rt", "reserve_prices": "as/*.csv"}
    assert fetch("ercot", "LZ_WEST", US_DAY, **folders)[::2] == (0, "")
    assert read(tmp_path / "da") == expected(hours)
    assert read(tmp_path / "rt") == expected(quarters)
    assert read(tmp_path / "as", column="regulation_up") == expected(hours)
    assert set(reading_of(tmp_path / "as", "all columns").columns["non_spin"]) == {4}


def test_ercot_older_days_come_from_the_yearly_workbook(fetch, serve, tmp_path, ercot):
    rows = day_rows(date(2024, 3, 9), "America/Chicago", 60, days=3)
    cells = [line.split(",") for line in ercot_day_ahead(rows).splitlines()]
    body = [[*row[:3], float(row[3]), row[4]] for row in cells[1:]]
    ercot({13060: "https://ercot.invalid/2024.zip"})
    urls = serve(lambda _: zipped(**{"a.xlsx": workbook(Mar=[cells[0], *body])}))
    assert fetch("ercot", "HB_WEST", "2024-03-10", "2024-03-11")[0] == 0
    assert len(urls) == 1
    assert read(tmp_path / "da") == expected(rows[24:])


def test_pjm(fetch, tmp_path, gridstatus, monkeypatch):
    rows = day_rows(US_DAY, "America/New_York", 60)
    parts = ("system_energy_price_da", "congestion_price_da", "marginal_loss_price_da")
    node = {"pnode_id": 51288, "pnode_name": "WESTERN HUB"}
    items = pd.DataFrame(
        {"datetime_beginning_utc": f"{row.utc:%FT%T}", "type": "HUB", "total_lmp_da": row.price}
        | node
        | dict.fromkeys(parts, 1.0)
        for row in rows
    )
    nodes = pd.DataFrame([node | {"voltage_level": None, "pnode_short_name": "WESTERN HUB"}])
    monkeypatch.setattr(gridstatus.PJM, "_fetch_data_miner_pages", lambda *_, **__: items)
    monkeypatch.setattr(gridstatus.PJM, "get_pnode_ids", lambda *_, **__: nodes)
    assert fetch("pjm", "51288", US_DAY)[::2] == (0, "")
    assert read(tmp_path / "da", location="51288") == expected(rows)


def test_miso(fetch, tmp_path, gridstatus, monkeypatch):
    hours, runs = (day_rows(US_DAY, -5, minutes) for minutes in (60, 5))
    lines = [f"{row.start:%m/%d/%Y %R},MINN.HUB,{row.price},0,0" for row in runs]
    week = text("a\nb\nc\nd\nMKTHOUR_EST,PNODENAME,LMP,CON_LMP,LOSS_LMP", [*lines, "The end"])
    read_csv = pd.read_csv

    def local_csv(url, **options):
        content = zipped(**{"a.csv": week}) if url.endswith("zip") else miso(hours).encode()
        return read_csv(io.BytesIO(content), **options)

    monkeypatch.setattr(pd, "read_csv", local_csv)
    nodes = pd.DataFrame([{"Node": "MINN.HUB", "Location Type": "Hub"}])
    monkeypatch.setattr(gridstatus.MISO, "_get_node_to_type_mapping", lambda *_: nodes)
    assert fetch("miso", "MINN.HUB", US_DAY, day_ahead_prices="da", real_time_prices="rt")[0] == 0
    assert read(tmp_path / "da") == expected(hours)
    assert read(tmp_path / "rt") == expected(runs)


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
