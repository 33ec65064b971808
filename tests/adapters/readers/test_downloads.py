"""Invented files in the layouts that people download, each with the quirk of its publisher."""

import json
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from price_files import day_rows, expected, nyiso, read, reading_of, text, workbook, write
from voltbid import InputError
from voltbid.data import read_prices

BERLIN, JUNE = "Europe/Berlin", date(2025, 6, 3)
SPRING, AUTUMN = date(2025, 3, 30), date(2025, 10, 26)
EPEX_TITLE = "# 01/11/2025 10:45:02 AM: Prices - Auction - germany_luxembourg - Currency: EUR"


def epex(rows, minutes, title=EPEX_TITLE):
    parts = [f" Q{n + 1}" for n in range(60 // minutes)] if minutes < 60 else [""]
    names = [f"Hour {hour}{part}" for hour in (1, 2, "3A", "3B", *range(4, 25)) for part in parts]
    days = {}
    for row in rows:
        hour = f"3{'AB'[row.start.fold]}" if row.start.hour == 2 else row.start.hour + 1
        name = f"Hour {hour}{parts[row.start.minute // minutes]}"
        days.setdefault(f"{row.start:%d/%m/%Y}", {})[name] = row.price
    lines = [
        ",".join([day, *(str(cells.get(name, "")) for name in names), "1", "9"])
        for day, cells in reversed(days.items())
    ]
    return text(f"{title}\nDelivery day,{','.join(names)},Minimum,Baseload", lines)


@pytest.mark.parametrize("minutes", [60, 30, 15])
@pytest.mark.parametrize("day", [SPRING, AUTUMN, JUNE])
def test_epex_auction_prices(tmp_path, day, minutes):
    rows = day_rows(day - timedelta(1), BERLIN, minutes, days=3)
    assert read(write(tmp_path, epex(rows, minutes)), location="DE") == expected(rows)


def test_epex_files_of_other_things_are_refused(tmp_path):
    rows = day_rows(JUNE, BERLIN, 60)
    with pytest.raises(InputError, match="has no location 'FR', only DE-LU"):
        read(write(tmp_path, epex(rows, 60)), location="FR")
    with pytest.raises(InputError, match="volumes"):
        read(write(tmp_path, epex(rows, 60, EPEX_TITLE.replace("Prices", "Volumes"))))


def test_epex_intraday_auctions_stay_apart(tmp_path):
    rows = day_rows(JUNE, BERLIN, 15)
    write(tmp_path, epex(rows, 15), "prices_IDA1_2025.csv")
    write(tmp_path, epex(rows[48:], 15), "prices_IDA3_2025.csv")
    columns = reading_of(tmp_path, "all columns").columns
    assert columns["ida1"].tolist() == [row.price for row in rows]
    assert np.isnan(columns["ida3"]).tolist() == [True] * 48 + [False] * 48
    with pytest.raises(InputError, match=r"holds auction ida1, but .* ida3"):
        read(tmp_path)
    assert read(tmp_path, auction="ida1") == expected(rows)


@pytest.mark.parametrize("settings", [{}, {"column": "Slot 1"}])
def test_one_part_of_a_day_never_passes_for_the_day(tmp_path, settings):
    header = ",".join(["Date", *(f"Slot {n}" for n in range(1, 49))])
    path = write(tmp_path, text(header, [f"2025-06-0{day}" + ",7" * 48 for day in (1, 2)]))
    with pytest.raises(InputError, match="like Slot N seem to be parts of the day"):
        read(path, timezone="UTC", **settings)


@pytest.mark.parametrize(
    ("style", "minutes"), [("{0.start:%R}", 15), ("{0.start:%R}-{0.end:%R}", 60)]
)
def test_columns_that_are_named_by_their_times(tmp_path, style, minutes):
    rows = day_rows(JUNE, BERLIN, minutes)
    header, line = ",".join(map(style.format, rows)), ",".join(str(row.price) for row in rows)
    path = write(tmp_path, text(f"Date,{header}", [f"{JUNE},{line}"]))
    assert read(path, timezone=BERLIN) == expected(rows)


def test_an_index_with_no_trades_has_no_price(tmp_path):
    lines = [f"APXMIDP,2025-06-03,{n},{cells}" for n, cells in enumerate(("8,5", "0,0", "0,5"), 1)]
    header = "dataProvider,settlementDate,settlementPeriod,price,volume"
    path = write(tmp_path, text(header, lines))
    np.testing.assert_array_equal(reading_of(path).columns["price"], [8, np.nan, 0])
    assert reading_of(path, column="volume").columns["price"].tolist() == [5, 0, 5]


def nemweb(table, header, lines):
    return text(f"C,NEMP.WORLD\nI,{table},1,{header}", (f"D,{table},1,{each}" for each in lines))


@pytest.mark.parametrize(
    ("table", "end", "minutes"),
    [
        ("TRADING,PRICE", "2021/10/01 00:00:00", 30),
        ("TRADING,PRICE", "2021/10/01 00:30:00", 5),
        ("DISPATCH,PRICE", "2021/09/30 12:00:00", 5),
    ],
)
def test_the_length_of_one_aemo_interval(tmp_path, table, end, minutes):
    path = write(tmp_path, nemweb(table, "SETTLEMENTDATE,REGIONID,RRP", [f"{end},SA1,33"]))
    end_s = datetime.strptime(f"{end}+1000", "%Y/%m/%d %H:%M:%S%z").timestamp()
    assert read(path) == [(end_s - 60 * minutes, end_s, 33)]


@pytest.mark.parametrize("above", ["", "sep=,\n", "My download\n\n"])
def test_aemo_unit_output(tmp_path, above):
    rows = day_rows(JUNE, 10, 5)[:3]
    lines = [
        f"{row.end:%Y/%m/%d %T},{unit},{mw}"
        for row in rows
        for unit, mw in (("PV1", row.price), ("WIND1", 2))
    ]
    path = write(
        tmp_path, above + nemweb("DISPATCH,UNIT_SCADA", "SETTLEMENTDATE,DUID,SCADAVALUE", lines)
    )
    assert read(path, location="PV1", column="SCADAVALUE") == expected(rows)
    with pytest.raises(InputError, match="holds power or energy"):
        read_prices(path, location="PV1")


@pytest.mark.parametrize("rows_a_file", [1, 2, 5, 14])
def test_a_repeated_hour_that_is_split_over_files(tmp_path, rows_a_file):
    rows = day_rows(date(2025, 11, 2), "America/New_York", 5)[9:37]
    for first in range(0, len(rows), rows_a_file):
        part = rows[first : first + rows_a_file]
        write(tmp_path, nyiso((row.end, row.price) for row in part), f"{first}.csv")
    assert read(tmp_path, location="N.Y.C.") == expected(rows)


def test_a_correction_within_the_repeated_hour_stays_one(tmp_path):
    rows = day_rows(date(2025, 11, 2), "America/New_York", 5)[9:16]
    write(tmp_path, nyiso((row.end, row.price) for row in rows), "1.csv")
    write(tmp_path, nyiso([(rows[-1].end, 7)]), "2.csv")
    assert read(tmp_path, location="N.Y.C.") == expected([*rows[:-1], rows[-1]._replace(price=7)])


def test_pvgis(tmp_path):
    rows = day_rows(JUNE, "UTC", 60)
    records = [{"time": f"{r.start:%Y%m%d:%H}11", "P": r.price, "T2m": 9} for r in rows]
    lines = [",".join(map(str, each.values())) for each in records]
    legend = ["", "P: power (W)", "", "Some institute, 2001-2025"]
    for content in (
        text("Slope: 30 deg.\ntime,P,T2m", [*lines, *legend]),
        json.dumps({"outputs": {"hourly": records}}),
    ):
        path = write(tmp_path, content)
        assert read(path, column="P") == expected(rows)
        assert reading_of(path, column="P").provenance.column == "P (W)"


@pytest.mark.parametrize(
    ("header", "style", "settings"),
    [
        ("Month,Day,Hour", "%m,%d,%H", {}),
        ("Month,Day,Hour", "%m.0,%d.0,%H.0", {}),
        ("Year,Month,Day,Hour", "20%m,%m,%d,%H", {}),
        ("time", "%d %b %Hh", {"time_format": "%d %b %Hh"}),
    ],
)
def test_a_typical_year_is_placed_in_the_year_that_is_set(tmp_path, header, style, settings):
    rows = day_rows(date(2025, 2, 28), -7, 60, days=2)
    path = write(tmp_path, text(f"{header},AC", (f"{r.start:{style}},{r.price}" for r in rows)))
    assert read(path, timezone="UTC-7", year=2025, **settings) == expected(rows)
    if "Year" not in header:
        with pytest.raises(InputError, match=r"no year\. Set year"):
            read(path, timezone="UTC-7", **settings)


def test_a_leap_day_has_no_place_in_another_year(tmp_path):
    path = write(tmp_path, text("time,AC", ["2024-02-28T23:00Z,1", "2024-02-29T00:00Z,1"]))
    with pytest.raises(InputError, match=r"line 3: .* is not a day of 2025"):
        read(path, year=2025)


def test_a_stated_time_format(tmp_path):
    rows, style = day_rows(AUTUMN, BERLIN, 15), "%Hh%M %d%m%Y"
    lines = [f"{row.start:{style}};{row.price}" for row in rows]
    path = write(tmp_path, text("when;price", lines))
    with pytest.raises(InputError, match="Set time_format"):
        read(path, timezone=BERLIN)
    assert read(path, timezone=BERLIN, time_format=style) == expected(rows)
    path = write(tmp_path, text("when;price", [*lines[:8], "noon;4", *lines[8:]]))
    with pytest.raises(InputError, match="line 10: 'noon' in column when is not written as %H"):
        read(path, timezone=BERLIN, time_format=style)


@pytest.mark.parametrize("minutes", [60, 15])
def test_a_meter_that_calls_the_hour_after_the_jump_two(tmp_path, minutes):
    rows = day_rows(date(2025, 3, 8), "America/Los_Angeles", minutes, days=3)
    lines = [
        f"{r.start:%F,%R},{r.start + timedelta(minutes=minutes - 1):%R},{r.price}" for r in rows
    ]
    lines = [line.replace(",03:", ",02:") if "03-09" in line else line for line in lines]
    path = write(tmp_path, text("DATE,START TIME,END TIME,USAGE", lines))
    assert read(path, timezone="America/Los_Angeles") == expected(rows)


def test_the_advised_offset_is_the_zones_own(tmp_path):
    rows = day_rows(SPRING, 1, 60)
    path = write(tmp_path, text("time,price", (f"{r.start:%F %R},{r.price}" for r in rows)))
    with pytest.raises(InputError, match=r'winter time all year.*: Set timezone = "UTC\+01:00"'):
        read(path, timezone=BERLIN)
    assert read(path, timezone="UTC+01:00") == expected(rows)


def test_esett(tmp_path):
    rows = day_rows(AUTUMN, BERLIN, 15)
    lines = [f"{r.start:%d.%m.%Y/%R};{r.utc:%d.%m.%Y/%R};SE3;{r.price}" for r in rows]
    path = write(tmp_path, text("Date/Time CET/CEST;Date/Time UTC;MBA;Sales Price", lines))
    assert read(path, location="SE3") == expected(rows)
    with pytest.raises(InputError, match="has no location 'SE4'"):
        read(path, location="SE4")


def test_a_row_of_units_leaves_names_that_need_none(tmp_path):
    lines = ["-,-,W,C", "2025-06-03,00:00,5,9", "2025-06-03,01:00,6,9"]
    path = write(tmp_path, text("Date,Time,Output (W),Air", lines))
    reading = reading_of(path, "all columns", timezone="UTC")
    assert [*reading.columns] == ["Output (W)", "Air [C]"]


def test_swedish_totals_are_left_out(tmp_path):
    rows = day_rows(JUNE, BERLIN, 60)
    lines = [*(f"{r.start:%F %T};{r.price}" for r in rows), "Summa;9", "Medel;1"]
    assert read(write(tmp_path, text("Datum;Pris", lines)), timezone=BERLIN) == expected(rows)


@pytest.mark.parametrize("margin", [[], [None]])
@pytest.mark.parametrize(
    "extra", [(None, None, None), ("Note", "Status", "ok"), (None, "Note", "ok")]
)
def test_nord_pools_workbook_with_two_header_rows(tmp_path, margin, extra):
    rows = day_rows(AUTUMN, BERLIN, 15)
    sheet = [
        ["Delivery Start (CET)", "Delivery End (CET)", "NO1", "NO2"],
        [None, None, "Price (EUR)", "Price (EUR)"],
        *([f"{r.start:%d.%m.%Y %T}", f"{r.end:%d.%m.%Y %T}", 1, r.price] for r in rows),
    ]
    sheet = [[*margin, *row, extra[min(n, 2)]] for n, row in enumerate(sheet)]
    assert read(write(tmp_path, workbook(Sheet=sheet)), location="NO2") == expected(rows)


def test_ieso_keeps_standard_time(tmp_path):
    rows = day_rows(JUNE, -5, 60)
    hours = "".join(
        f"<HourlyPriceComponents><PricingHour>{n}</PricingHour><ZonalPrice>{row.price}</ZonalPrice>"
        "</HourlyPriceComponents>"
        for n, row in enumerate(rows, 1)
    )
    lines = [f"{JUNE},{n},{row.price},1" for n, row in enumerate(rows, 1)]
    for content in (
        f'<Document docID="DAHourlyOntarioZonalPrice"><DeliveryDate>{JUNE}</DeliveryDate>{hours}'
        "</Document>",
        text("\\\\A title,,,\nDate,Hour,HOEP,OR 30 Min", lines),
        text("Date,Hour,Ontario Demand,Other", lines),
    ):
        assert read(write(tmp_path, content), timezone="America/Toronto") == expected(rows)


def test_a_title_about_an_unused_clock_is_no_finding(tmp_path):
    lines = [f"{r.utc:%F %R},{r.start:%F %R},{r.price}" for r in day_rows(JUNE, BERLIN, 60)]
    header = "# Units: time in UTC, local_time in Europe/Berlin\ntime,local_time,electricity"
    path = write(tmp_path, text(header, lines))
    reading = read_prices(path, time_column="time", timezone="UTC")
    assert reading.starts[0] == datetime(2025, 6, 2, 22, tzinfo=UTC).timestamp()
    assert not reading.provenance.warnings


@pytest.mark.parametrize("products", [("DCH", "DCL"), ("DCL",)])
def test_reserve_prices_with_a_row_for_each_product(tmp_path, products):
    rows = day_rows(JUNE, "UTC", 240)
    lines = [
        f"{product},Response,{r.start:%FT%T},{r.end:%FT%T},500,{r.price + n}"
        for n, product in enumerate(products)
        for r in rows
    ]
    header = "auctionProduct,serviceType,deliveryStart,deliveryEnd,clearedVolume,clearingPrice"
    reading = reading_of(write(tmp_path, text(header, lines)), "all columns", timezone="UTC")
    assert {name: values.tolist() for name, values in reading.columns.items()} == {
        product: [row.price + n for row in rows] for n, product in enumerate(products)
    }
