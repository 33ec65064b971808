import gzip
import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from price_files import (
    EUROPEAN_DAYS,
    US_DAYS,
    a44,
    a44_series,
    caiso,
    day_rows,
    ercot_day_ahead,
    ercot_hour,
    ercot_real_time,
    ercot_reserves,
    expected,
    flag,
    miso,
    nyiso,
    read,
    reading_of,
    text,
    workbook,
    write,
    zipped,
)
from voltbid import InputError
from voltbid.plugins.registry import Registry

CHICAGO, NEW_YORK, PACIFIC = "America/Chicago", "America/New_York", "America/Los_Angeles"
BERLIN = "Europe/Berlin"
DAY = date(2024, 7, 2)


def comma(price):
    return f"{price:,.2f}".translate(str.maketrans(",.", ".,"))


def ercot_workbook(rows):
    header = ["Delivery Date", "Hour Ending", "Repeated Hour Flag", "Settlement Point"]
    body = [[*ercot_hour(r).split(","), flag(r), "HB_WEST", r.price] for r in rows]
    sheets = {"Jan": body[:9], "Feb": body[9:], "Mar": []}
    book = workbook(**{k: [[*header, "Settlement Point Price"], *v] for k, v in sheets.items()})
    return zipped(**{"rpt.xlsx": book})


def ercot_api(rows):
    names = ("deliveryDate", "hourEnding", "settlementPoint", "settlementPointPrice", "DSTFlag")
    data = [
        [f"{r.start:%F}", f"{r.start.hour + 1:02}:00", "HB_WEST", r.price, bool(r.start.fold)]
        for r in reversed(rows)
    ]
    return json.dumps({"_meta": {}, "fields": [{"name": name} for name in names], "data": data})


def ercot_bulk(rows):
    # A file for each interval around the change of clocks, and one for the rest.
    parts = [*([row] for row in rows[:14]), rows[14:]]
    inner = {f"{i}.zip": zipped(**{"a.csv": ercot_real_time(p)}) for i, p in enumerate(parts)}
    return zipped(**inner, **{"__MACOSX/._a": "\0"})


def nyiso_report(rows):
    lines = (f"{r.end:%Y/%m/%d %H:%M:%S},N.Y.C.,61761,{r.price},1" for r in rows)
    return text("RTD End Time Stamp,Zone Name,Zone PTID,RTD Zonal LBMP,RTD Zonal Losses", lines)


def caiso_xml(rows):
    items = "".join(
        f"<REPORT_DATA><DATA_ITEM>{item}</DATA_ITEM><RESOURCE_NAME>N1</RESOURCE_NAME>"
        f"<INTERVAL_START_GMT>{r.utc.isoformat()}</INTERVAL_START_GMT>"
        f"<INTERVAL_END_GMT>{r.utc_end.isoformat()}</INTERVAL_END_GMT><VALUE>{value}</VALUE>"
        "</REPORT_DATA>"
        for r in rows
        for item, value in (("LMP_CONG_PRC", 0), ("LMP_PRC", r.price))
    )
    return zipped(**{"a.xml": f'<OASISReport xmlns="urn:example">{items}</OASISReport>'})


def pjm(rows, market="da"):
    def stamp(t):
        return f"{t.month}/{t.day}/{t.year} {t.hour % 12 or 12}:{t:%M:%S %p}"

    return text(
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,type,"
        f"system_energy_price_{market},total_lmp_{market},row_is_current,version_nbr",
        (
            f"{stamp(r.utc)},{stamp(r.start)},51288,WESTERN HUB,HUB,5,{price},{current},1"
            for r in rows
            for price, current in ((r.price + 1, "False"), (r.price, "True"))
        ),
    )


def miso_five_minutes(rows):
    lines = [f"{r.start:%m/%d/%Y %H:%M},MINN.HUB,{r.price},0,0" for r in rows]
    header = "Weekly 5-Min LMP\n07/15/2024\n\n\nMKTHOUR_EST,PNODENAME,LMP,CON_LMP,LOSS_LMP"
    return text(header, [*lines, "MISO makes no warranties"])


def gridstatus(rows):
    lines = (f"{r.start},{r.start},{r.end},REAL_TIME_15_MIN,N1,Node,{r.price},1" for r in rows)
    return text("Time,Interval Start,Interval End,Market,Location,Location Type,LMP,Loss", lines)


def entsoe_old(rows):
    wall = [(r.start.replace(tzinfo=None), r.utc_end - r.utc, r.price) for r in rows]
    if len(rows) == 23:
        wall.insert(2, (wall[1][0] + wall[1][1], wall[1][1], ""))
    return text(
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"',
        (f'"{t:%d.%m.%Y %H:%M} - {t + step:%d.%m.%Y %H:%M}","{p}","EUR"' for t, step, p in wall),
    )


def entsoe_new(rows):
    def stamp(t):
        return f"{t:%d/%m/%Y %H:%M:%S}" + f" ({t:%Z})" * (t.hour in (1, 2))

    return text(
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)",'
        '"Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"',
        (
            f'"{stamp(r.start)} - {stamp(r.end)}","BZN|DE-LU","Sequence {n}","{price}","",""'
            for r in rows
            for n, price in ((1, r.price), (2, 4))
        ),
    )


def smard_english(rows):
    def stamp(t):
        return f"{t:%b} {t.day}, {t.year} {t.hour % 12 or 12}:{t:%M %p}"

    zones = ("Belgium", "Germany/Luxembourg", "DE/AT/LU")
    return text(
        "\ufeffStart date;End date;" + ";".join(f"{z} [€/MWh] Original resolutions" for z in zones),
        (f"{stamp(r.start)};{stamp(r.end)};1.00;{r.price:,.2f};-" for r in rows),
    )


def smard_old(rows):
    lines = (f"{r.start:%d.%m.%Y;%H:%M};{r.end:%H:%M};{comma(r.price)}" for r in rows)
    return text("Datum;Anfang;Ende;Deutschland/Luxemburg [€/MWh] Originalauflösungen", lines)


def energinet_json(rows):
    records = [
        {"TimeUTC": f"{r.utc:%FT%T}", "TimeDK": f"{r.start:%FT%T}", "PriceArea": area}
        | {"DayAheadPriceDKK": 7.5, "DayAheadPriceEUR": price}
        for r in reversed(rows)
        for area, price in (("DK1", r.price), ("DK2", 1))
    ]
    return json.dumps({"total": len(records), "dataset": "DayAheadPrices", "records": records})


def aemo(rows):
    lines = (f"SA1,{r.end:%Y/%m/%d %H:%M:%S},1500.5,{r.price},TRADE" for r in rows)
    return text("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE", lines)


def aemo_report(rows):
    return text(
        "C,NEMP.WORLD,DISPATCHIS,AEMO\nI,DISPATCH,CASE_SOLUTION,2,SETTLEMENTDATE,RUNNO\n"
        'D,DISPATCH,CASE_SOLUTION,2,"2024/01/01 00:05:00",1\n'
        "I,DISPATCH,PRICE,5,SETTLEMENTDATE,REGIONID,INTERVENTION,RRP",
        (
            f'D,DISPATCH,PRICE,5,"{r.end:%Y/%m/%d %H:%M:%S}",SA1,{run},{r.price + run}'
            for r in rows
            for run in (0, 1)
        ),
    )


LAYOUTS = {
    "ercot day-ahead": (ercot_day_ahead, CHICAGO, 60, {"location": "HB_WEST"}),
    "ercot real-time": (ercot_real_time, CHICAGO, 15, {"location": "LZ_WEST"}),
    "ercot workbook": (ercot_workbook, CHICAGO, 60, {}),
    "ercot api": (ercot_api, CHICAGO, 60, {}),
    "ercot zip of zips": (ercot_bulk, CHICAGO, 15, {"location": "lz west"}),
    "ercot reserves": (ercot_reserves, CHICAGO, 60, {"column": "REGUP"}),
    "nyiso day-ahead": (
        lambda rows: nyiso([(r.start, r.price) for r in rows], "%m/%d/%Y %H:%M"),
        *(NEW_YORK, 60, {"location": "NYC"}),
    ),
    "nyiso real-time": (
        lambda rows: gzip.compress(nyiso((r.end, r.price) for r in rows).encode()),
        *(NEW_YORK, 5, {"location": "61761"}),
    ),
    "nyiso report": (nyiso_report, NEW_YORK, 5, {}),
    "caiso day-ahead": (caiso, PACIFIC, 60, {}),
    "caiso 15-minute": (lambda rows: caiso(rows, "RTPD", "PRC"), PACIFIC, 15, {}),
    "caiso 5-minute": (lambda rows: caiso(rows, "RTM", "VALUE"), PACIFIC, 5, {}),
    "caiso xml": (caiso_xml, PACIFIC, 60, {}),
    "pjm day-ahead": (pjm, NEW_YORK, 60, {"location": "WESTERN HUB"}),
    "pjm real-time": (lambda rows: pjm(rows, "rt"), NEW_YORK, 5, {"location": "51288"}),
    "miso hourly": (miso, -5, 60, {"location": "MINN.HUB"}),
    "miso 5-minute": (miso_five_minutes, -5, 5, {}),
    "gridstatus": (gridstatus, PACIFIC, 15, {}),
    "entsoe old": (entsoe_old, BERLIN, 60, {"location": "DE"}),
    "entsoe new": (entsoe_new, BERLIN, 15, {"location": "DE_LU", "auction": 1}),
    "entsoe xml": (lambda rows: a44(a44_series(rows)), BERLIN, 15, {"location": "DE-LU"}),
    "smard english": (smard_english, BERLIN, 15, {"location": "DE-LU"}),
    "smard old": (smard_old, BERLIN, 60, {}),
    "energinet json": (energinet_json, BERLIN, 15, {"location": "DK1"}),
    "aemo": (aemo, 10, 5, {}),
    "aemo half-hourly": (aemo, 10, 30, {}),
    "aemo report": (aemo_report, 10, 5, {}),
}


@pytest.mark.parametrize("kind_of_day", range(3), ids=["short", "long", "plain"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_reads_back_what_was_written(tmp_path, name, kind_of_day):
    written, zone, minutes, settings = LAYOUTS[name]
    rows = day_rows((EUROPEAN_DAYS if zone == BERLIN else US_DAYS)[kind_of_day], zone, minutes)
    path = write(tmp_path, written(rows), "download")
    assert read(path, **settings) == expected(rows)
    assert reading_of(path, **settings).provenance.layout.lower().startswith(name[:4].strip())


@pytest.mark.parametrize("name", [name for name in LAYOUTS if "reserves" not in name])
def test_another_location_is_never_read_in_its_place(tmp_path, name):
    written, zone, minutes, settings = LAYOUTS[name]
    path = write(tmp_path, written(day_rows(DAY, zone, minutes)[:24]))
    with pytest.raises(InputError, match="has no location 'FR', only"):
        read(path, **settings | {"location": "FR"})


@pytest.mark.parametrize("name", ["ercot day-ahead", "smard english", "miso hourly"])
def test_several_locations_need_a_choice(tmp_path, name):
    written, zone, minutes, _ = LAYOUTS[name]
    with pytest.raises(InputError, match=r"several locations: .*--location"):
        read(write(tmp_path, written(day_rows(DAY, zone, minutes))))


def test_ercot_reserves_have_the_markets_product_names(tmp_path):
    rows = day_rows(DAY, CHICAGO, 60)
    products = {
        each["name"] for each in Registry().load("markets", "ercot").defaults["reserve_products"]
    }
    wide = text(
        "Delivery Date,Hour Ending,Repeated Hour Flag,REGDN,REGUP ,RRS,NSPIN,ECRS",
        (f"{ercot_hour(r)},N,1,{r.price},2,4,3" for r in rows),
    )
    for content in (wide, ercot_reserves(rows)):
        columns = reading_of(write(tmp_path, content), "all columns", location="HB_WEST").columns
        assert set(columns) == products
        firsts = [columns[name][0] for name in ("regulation_down", "rrs", "ecrs", "non_spin")]
        assert firsts == [1, 2, 3, 4]


def test_ercot_energy_weighted_zone_has_its_own_name(tmp_path):
    path = write(tmp_path, ercot_real_time(day_rows(DAY, CHICAGO, 15)))
    assert {price for *_, price in read(path, location="LZ_WEST_EW")} == {7}


@pytest.mark.parametrize("layout", ["nyiso", "gridstatus"])
def test_off_grid_runs_are_time_weighted(tmp_path, layout):
    rows = day_rows(US_DAYS[1], NEW_YORK, 5)
    first, zone = rows[0].utc, rows[0].start.tzinfo
    # Extra runs, in both passes of the repeated hour, and a late one in place of 03:05.
    ends_s = sorted({*range(300, 90001, 300), 130, 4000, 7655, 7790, 14830} - {14700})
    prices = np.random.default_rng(1).integers(-50, 500, len(ends_s))
    ends = [(first + timedelta(seconds=each)) for each in ends_s]
    if layout == "nyiso":
        content = nyiso(zip((end.astimezone(zone) for end in ends), prices, strict=True))
    else:
        frame = pd.DataFrame({"Interval End": ends, "Location": "N.Y.C.", "LMP": prices})
        frame["Interval Start"] = frame["Interval End"] - timedelta(minutes=5)
        content = frame.to_parquet()
    by_second = np.repeat(prices, np.diff(ends_s, prepend=0))
    got = read(write(tmp_path, content), location="N.Y.C.")
    assert [row[:2] for row in got] == [row[:2] for row in expected(rows)]
    assert [row[2] for row in got] == pytest.approx(by_second.reshape(-1, 300).mean(axis=1))


def test_ercot_dispatch_runs_hold_until_the_next(tmp_path):
    lines = [
        f"07/02/2024 00:{t},N,HB_WEST,{p}" for t, p in (("00:15", 1), ("05:30", 3), ("10:10", 9))
    ]
    content = text("SCEDTimestamp,RepeatedHourFlag,SettlementPoint,LMP", lines)
    start, end, price = read(write(tmp_path, content))[0]
    assert (start, end) == expected(day_rows(DAY, CHICAGO, 5))[1][:2]
    assert price == pytest.approx(0.1 * 1 + 0.9 * 3)


def test_dates_that_a_spreadsheet_rewrote_are_not_guessed(tmp_path):
    content = "deliveryDate,hourEnding,settlementPointPrice\n02/07/2024,01:00,5"
    with pytest.raises(InputError, match="day first or month first"):
        read(write(tmp_path, content))


def test_a03_curves_repeat_omitted_prices(tmp_path):
    rows = [r._replace(price=float(i // 5)) for i, r in enumerate(day_rows(DAY, BERLIN, 60))]
    assert read(write(tmp_path, a44(a44_series(rows, "A03")))) == expected(rows)
    as_a01 = a44(a44_series(rows, "A03").replace("A03", "A01"))
    assert read(write(tmp_path, as_a01)) == expected(rows[::5])


@pytest.mark.parametrize(
    ("tag", "values", "choice"),
    [
        ("classificationSequence_AttributeInstanceComponent.position", "12", "2"),
        ("contract_MarketAgreement.type", ("A01", "A07"), "intraday"),
        ("mRID", "12", "PT15M"),
    ],
)
def test_several_auctions_need_a_choice(tmp_path, tag, values, choice):
    both = [day_rows(DAY, BERLIN, minutes) for minutes in (60, 15)]
    series = (a44_series(r, more=f"<{tag}>{v}</{tag}>") for r, v in zip(both, values, strict=True))
    path = write(tmp_path, a44(*series))
    with pytest.raises(InputError, match=r"several auctions: .*--auction"):
        read(path)
    assert read(path, auction=choice) == expected(both[1])


def test_an_operators_clock_outranks_the_setting(tmp_path):
    rows = day_rows(DAY, -5, 60)
    reading = reading_of(write(tmp_path, miso(rows)), location="MINN.HUB", timezone=NEW_YORK)
    assert reading.starts[0] == rows[0].start.timestamp()
    assert "timezone is not used" in reading.provenance.warnings[0]


def test_column_names_any_other_column(tmp_path):
    path = write(tmp_path, aemo(day_rows(DAY, 10, 30)))
    with pytest.raises(InputError, match="is a file of prices"):
        reading_of(path, "one column")
    assert set(reading_of(path, "one column", column="totaldemand").columns["value"]) == {1500.5}
