"""Each publisher's feed gives its prices."""

import io
import sys
from contextlib import nullcontext
from datetime import date, timedelta
from itertools import pairwise
from types import SimpleNamespace

import pandas as pd
import pytest

from fetch_support import EUROPEAN_DAY, US_DAY, entsoe_answer, set_today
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


def test_entsoe_across_the_change_to_quarter_hours(fetch, serve, tmp_path, monkeypatch):
    set_today(monkeypatch, "2025-10-05")
    days = [day_rows(date(2025, 9, 30), "CET", 60), day_rows(date(2025, 10, 1), "CET", 15)]
    serve(entsoe_answer(*days))
    code, out, err = fetch("nordpool", "DE", "2025-09-30", "2025-10-01")
    assert (code, err) == (0, "")
    assert "added 120 intervals" in out
    assert read(tmp_path / "da", location="DE") == expected(days[0] + days[1])


@pytest.mark.parametrize("status", [200, 400])
def test_germany_is_fetched_from_entsoe_whatever_status_ends_the_list(
    fetch, serve, tmp_path, status
):
    rows = day_rows(EUROPEAN_DAY, "CET", 60)
    serve(entsoe_answer(rows, status=status))
    assert fetch("germany", None, EUROPEAN_DAY)[::2] == (0, "")
    assert read(tmp_path / "da", location="DE-LU") == expected(rows)


def test_empty_imbalance_prices_point_to_a_control_area(fetch, serve):
    urls = serve(entsoe_answer(status=400))
    code, _, err = fetch("germany", "DE-LU", EUROPEAN_DAY, real_time_prices="rt")
    assert (code, "DE_TENNET" in err) == (0, True)
    fetch("germany", "DE-LU", EUROPEAN_DAY, real_time_prices={"path": "b", "location": "DE_TENNET"})
    assert "10YDE-EON------1" in urls[-1]


def test_entsoe_imbalance_prices(fetch, serve, tmp_path):
    rows = day_rows(EUROPEAN_DAY, "CET", 15)

    def side(code):
        category = f"<imbalance_Price.category>{code}</imbalance_Price.category>"
        return a44_series(rows, amount="imbalance_Price.amount", tail=category)

    serve(lambda _: zipped(**{"a.xml": a44(side("A04"), side("A05"))}))
    assert fetch("nordpool", "DK1", EUROPEAN_DAY, real_time_prices="rt")[::2] == (0, "")
    assert read(tmp_path / "rt") == expected(rows)


def test_nyiso(fetch, serve, tmp_path, gridstatus):
    hours, runs = (day_rows(US_DAY, "America/New_York", minutes) for minutes in (60, 5))
    real_time = nyiso((row.end, row.price) for row in runs)
    latest = nyiso([(runs[-1].end + timedelta(days=2), 1)])

    def answer(url):
        if "damlbmp" in url:
            return nyiso((row.start, row.price) for row in hours)
        days = {f"20241103realtime_{kind}.csv": real_time for kind in ("zone", "gen")}
        return latest if url.endswith(".csv") else zipped(**days)

    serve(answer)
    assert fetch("nyiso", "N.Y.C.", US_DAY, day_ahead_prices="da", real_time_prices="rt")[::2] == (
        0,
        "",
    )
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


@pytest.mark.parametrize("minutes", [5, 15])
def test_ercot_real_time_reserves_and_dispatch_runs(
    cli, tmp_path, ercot, gridstatus, monkeypatch, minutes
):
    set_today(monkeypatch, "2026-06-17")
    rows = day_rows(date(2026, 6, 14), "America/Chicago", minutes, days=3)
    reports = gridstatus.ercot
    if minutes == 5:
        runs = [(f"{row.start + timedelta(seconds=15):%m/%d/%Y %T},N", row.price) for row in rows]
        timing, energy = "SCEDTimestamp,RepeatedHourFlag", reports.LMPS_BY_SETTLEMENT_POINT_RTID
        reserves = reports.REAL_TIME_CLEARING_PRICES_FOR_CAPACITY_BY_SCED_INTERVAL_RTID
        prices = text(f"{timing},SettlementPoint,LMP", (f"{t},LZ_WEST,{p}" for t, p in runs))
        # Each run's first 15 seconds belong to the run before.
        right = [0.05 * a.price + 0.95 * b.price for a, b in pairwise(rows)][287:575]
    else:
        runs = [
            (f"{r.start:%m/%d/%Y},{r.start.hour + 1},{r.start.minute // 15 + 1},N", r.price)
            for r in rows
        ]
        timing, energy = "DeliveryDate,DeliveryHour,DeliveryInterval,RepeatedHourFlag", 12301
        reserves = reports.REAL_TIME_CLEARING_PRICES_FOR_CAPACITY_15_MIN_RTID
        prices, right = ercot_real_time(rows), [row.price for row in rows[96:192]]
    kinds = ("REGUP", "REGDN", "RRS", "ECRS", "NSPIN")
    capacity = text(f"{timing},ASType,MCPC", (f"{t},{k},{p}" for t, p in runs for k in kinds))
    files = {energy: prices, reserves: capacity}
    ercot({n: write(tmp_path, zipped(**{"a.csv": csv}), f"{n}.zip") for n, csv in files.items()})
    market = {"name": "ercot", "location": "LZ_WEST", "real_time_minutes": minutes}
    data = {"real_time_prices": "rt", "real_time_reserve_prices": "as"}
    site = write_site(tmp_path, {}, market=market, data=data)
    assert cli("fetch", site, "--from", "2026-06-15", "--to", "2026-06-15")[::2] == (0, "")
    assert reading_of(tmp_path / "rt").columns["price"] == pytest.approx(right)
    assert reading_of(tmp_path / "as", "all columns").columns["ecrs"] == pytest.approx(right)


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


@pytest.mark.parametrize(("key", "age"), [("real_time_prices", 186), ("day_ahead_prices", 731)])
def test_pjm_is_not_asked_for_days_that_it_cannot_filter(fetch, serve, gridstatus, key, age):
    urls, day = serve(lambda _: 500), date(2024, 11, 5) - timedelta(age)
    code, _, err = fetch("pjm", "51288", day - timedelta(40), day, **{key: "old"})
    assert (code, urls, f"before {day + timedelta(1)} only for all nodes" in err) == (2, [], True)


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
    assert fetch("miso", "MINN.HUB", US_DAY, day_ahead_prices="da", real_time_prices="rt")[::2] == (
        0,
        "",
    )
    assert read(tmp_path / "da") == expected(hours)
    assert read(tmp_path / "rt") == expected(runs)


def test_openelectricity_stamps_end_their_intervals(fetch, tmp_path, monkeypatch):
    def get_market(network, metrics, interval, first, last, grouping):
        stamps = pd.date_range(first, last, freq="5min", tz="Etc/GMT-10")
        results = [
            SimpleNamespace(
                columns=SimpleNamespace(region=region),
                data=[
                    SimpleNamespace(timestamp=t, value=extra + t.hour + t.minute) for t in stamps
                ],
            )
            for region, extra in (("SA1", 500.0), ("NSW1", 0.0))
        ]
        return SimpleNamespace(data=[SimpleNamespace(results=results)])

    library = SimpleNamespace(
        OEClient=lambda api_key: nullcontext(SimpleNamespace(get_market=get_market)),
        MarketMetric=SimpleNamespace(PRICE="price"),
    )
    monkeypatch.setitem(sys.modules, "openelectricity", library)
    monkeypatch.setenv("OPENELECTRICITY_API_KEY", "invented")
    assert fetch("nem", "NSW1", "2024-11-01", real_time_prices="rt")[::2] == (0, "")
    prices = pd.read_csv(tmp_path / "rt/fetched-2024-11-01.csv")
    assert (len(prices), prices["interval_start_utc"][0]) == (288, "2024-10-31T18:00:00Z")
    assert prices["price"][[0, 287]].tolist() == [4 + 5, 4 + 0]
