"""Invented price files in operators' layouts, written from a known series with zoneinfo alone."""

import io
import zipfile
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from voltbid.data import DataSource
from voltbid.data.readers.loading import read_source
from voltbid.plugins.registry import Registry

US_DAYS = date(2024, 3, 10), date(2024, 11, 3), date(2024, 7, 2)
EUROPEAN_DAYS = date(2024, 3, 31), date(2024, 10, 27), date(2024, 7, 2)


class Row(NamedTuple):
    start: datetime
    end: datetime
    """Both on the local clock."""
    price: float

    @property
    def utc(self):
        return self.start.astimezone(UTC)

    @property
    def utc_end(self):
        return self.end.astimezone(UTC)


def day_rows(day, zone, minutes, days=1):
    """Every interval of local days, each with its own price, some negative and some over 1,000."""
    clock = ZoneInfo(zone) if isinstance(zone, str) else timezone(timedelta(hours=zone))
    first, last = (
        datetime.combine(each, time(), clock).astimezone(UTC)
        for each in (day, day + timedelta(days))
    )
    step = timedelta(minutes=minutes)
    return [
        Row(*((first + n * step).astimezone(clock) for n in (i, i + 1)), round(i * 61.37 - 99.5, 2))
        for i in range((last - first) // step)
    ]


def expected(rows):
    return [(int(row.start.timestamp()), int(row.end.timestamp()), row.price) for row in rows]


def text(header, lines):
    return "\n".join([header, *lines, ""])


def write(folder, content, name="prices.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    import openpyxl

    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


@cache
def _readers():
    return [reader() for reader in Registry().load_all("price_readers").values()]


def reading_of(path, content="price", **settings):
    return read_source(DataSource(path=path, **settings), _readers(), content)


def read(path, **settings):
    """Each row's start, end and price."""
    reading = reading_of(path, **settings)
    columns = reading.starts, reading.ends, reading.columns["price"]
    return list(zip(*(column.tolist() for column in columns), strict=True))


def ercot_hour(row):
    return f"{row.start:%m/%d/%Y},{row.start.hour + 1:02}:00"


def flag(row):
    return "NY"[row.start.fold]


def ercot_day_ahead(rows):
    return text(
        "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
        (
            f"{ercot_hour(r)},{point}, {price},{flag(r)}"
            for r in rows
            for point, price in (("HB_NORTH", 1), ("HB_WEST", r.price))
        ),
    )


def ercot_real_time(rows):
    return text(
        "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointType,"
        "SettlementPointPrice,DSTFlag",
        (
            f"{r.start:%m/%d/%Y},{r.start.hour + 1},{r.start.minute // 15 + 1},LZ_WEST,{kind},"
            f"{price},{flag(r)}"
            for r in rows
            for kind, price in (("LZ", r.price), ("LZEW", 7))
        ),
    )


def ercot_reserves(rows):
    kinds = ("REGUP", "REGDN", "RRS", "ECRS", "NSPIN")
    return text(
        "DeliveryDate,HourEnding,AncillaryType,MCPC,DSTFlag",
        (
            f"{ercot_hour(r)},{kind},{index or r.price},{flag(r)}"
            for r in rows
            for index, kind in enumerate(kinds)
        ),
    )


def nyiso(stamps_and_prices, style="%m/%d/%Y %H:%M:%S"):
    return text(
        '"Time Stamp","Name","PTID","LBMP ($/MWHr)","Marginal Cost Losses ($/MWHr)",'
        '"Marginal Cost Congestion ($/MWHr)"',
        (
            f'"{stamp:{style}}","{name}",{number},{value},0.5,0'
            for stamp, price in stamps_and_prices
            for name, number, value in (("CAPITL", 61757, 3), ("N.Y.C.", 61761, price))
        ),
    )


def caiso(rows, run="DAM", column="MW"):
    style = "%Y-%m-%dT%H:%M:%S-00:00"
    return text(
        f"INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,NODE,MARKET_RUN_ID,LMP_TYPE,{column}",
        (
            f"{r.utc:{style}},{r.utc_end:{style}},{r.start:%F},TH_NP15_GEN-APND,{run},{kind},{value}"
            for kind in ("MCC", "LMP", "MCE", "MCL", "MGHG")
            for r in reversed(rows)
            for value in [r.price if kind == "LMP" else 2]
        ),
    )


def miso(rows):
    return text(
        f"Day Ahead Market ExPost LMPs\n{rows[0].start:%m/%d/%Y}\n\n"
        ",,,All Hours-Ending are Eastern Standard Time (EST)\n"
        "Node,Type,Value," + ",".join(f"HE {hour}" for hour in range(1, 25)),
        (
            f"{node},Hub,{kind},"
            + ",".join(str(r.price) if (node, kind) == ("MINN.HUB", "LMP") else ".76" for r in rows)
            for node in ("ILLINOIS.HUB", "MINN.HUB")
            for kind in ("LMP", "MCC", "MLC")
        ),
    )


def a44_series(rows, curve="A01", more="", area="10Y1001A1001A82H", amount="price.amount", tail=""):
    points = "\n".join(
        f"<Point><position>{i + 1}</position><{amount}>{r.price}</{amount}>{tail}</Point>"
        for i, r in enumerate(rows)
        if curve == "A01" or i == 0 or r.price != rows[i - 1].price
    )
    minutes = (rows[0].utc_end - rows[0].utc).seconds // 60
    return (
        f"<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID>{more}"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType>"
        f"<Period><timeInterval><start>{rows[0].utc:%FT%H:%MZ}</start>"
        f"<end>{rows[-1].utc_end:%FT%H:%MZ}</end></timeInterval>"
        f"<resolution>PT{minutes}M</resolution>\n{points}</Period></TimeSeries>\n"
    )


def a44(*series):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<Publication_MarketDocument xmlns="urn:example">\n'
        f"<type>A44</type>{''.join(series)}</Publication_MarketDocument>"
    )
