import json
from datetime import date, timedelta

import pandas as pd
import pytest

from price_files import (
    a44,
    a44_series,
    day_rows,
    ercot_day_ahead,
    ercot_real_time,
    expected,
    nyiso,
    read,
    reading_of,
    text,
    workbook,
    write,
)
from publisher_files import PUBLISHERS, elexon, nordpool_portal, omie, own_periods, spp
from voltbid import InputError
from voltbid.data import read_prices

HOURS = day_rows(date(2024, 7, 2), "America/Chicago", 60, days=2)
RUNS = day_rows(date(2024, 7, 2), "America/New_York", 5)


@pytest.mark.parametrize("name", PUBLISHERS)
def test_short_long_and_plain_days(tmp_path, name):
    writer, zone, days, minutes, settings = PUBLISHERS[name]
    for day in days:
        rows = day_rows(day, zone, minutes)
        found = read(write(tmp_path, writer(rows)), **settings)
        assert [(start, end, round(price, 2)) for start, end, price in found] == expected(rows)


def test_one_spp_interval_lasts_five_minutes(tmp_path):
    for row in RUNS[10:12]:
        assert read(write(tmp_path, spp([row])), location="NORTH") == expected([row])


def test_nyisos_look_ahead_prices_are_left_out(tmp_path):
    path = write(tmp_path, nyiso((r.end, r.price) for r in RUNS[:4] + RUNS[5:12:3]))
    assert read(path, location="N.Y.C.") == expected(RUNS[:4])
    (warning,) = reading_of(path, location="N.Y.C.").provenance.warnings
    assert "line 11: the last 3 rows are 15-minute look-ahead prices" in warning


@pytest.mark.parametrize("runs_a_file", [1, 2, 3])
def test_dispatch_runs_join_across_files_as_within_one(tmp_path, runs_a_file):
    stamps = ("11:25:17", "11:30:15", "11:35:19", "11:40:16")
    lines = [f"06/15/2026 {stamp},N,HB_WEST,{10 * n}" for n, stamp in enumerate(stamps, 1)]
    for first in range(0, 4, runs_a_file):
        header = "SCEDTimestamp,RepeatedHourFlag,SettlementPoint,LMP"
        write(tmp_path, text(header, lines[first : first + runs_a_file]), f"{first}.csv")
    prices = [price for *_, price in read(tmp_path)]
    assert prices == pytest.approx([20 - 10 * 15 / 300, 30 - 10 * 19 / 300, 40 - 10 * 16 / 300])


def sequence(number):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return f"<{tag}>{number}</{tag}>"


def currency(code):
    return f"<currency_Unit.name>{code}</currency_Unit.name>"


def test_two_auctions_in_two_files_never_mix(tmp_path):
    for number, rows in ((1, HOURS[:24]), (2, HOURS[24:])):
        write(tmp_path, a44(a44_series(rows, more=sequence(number))), f"{number}.xml")
    with pytest.raises(InputError, match=r"auction day-ahead 1, but .*auction day-ahead 2"):
        read(tmp_path)
    assert read(tmp_path, auction=1) == expected(HOURS[:24])


def test_day_ahead_and_real_time_files_never_mix(tmp_path):
    write(tmp_path, ercot_day_ahead(HOURS).replace("HB_WEST", "LZ_WEST"), "a.csv")
    write(tmp_path, ercot_real_time(day_rows(date(2024, 7, 4), "America/Chicago", 15)), "b.csv")
    with pytest.raises(InputError, match=r"holds day-ahead prices, but .* holds real-time prices"):
        read(tmp_path, location="LZ_WEST")


def test_two_currencies_never_mix(tmp_path):
    days = (
        a44_series(HOURS[:24], more=currency("EUR")),
        a44_series(HOURS[24:], more=currency("PLN")),
    )
    with pytest.raises(InputError, match="prices in PLN follow prices in EUR"):
        read(write(tmp_path, a44(*days)))
    for number, day in enumerate(days):
        write(tmp_path / "days", a44(day), f"{number}.xml")
    with pytest.raises(InputError, match=r"is in EUR, but .* is in PLN"):
        read(tmp_path / "days")


def own(header, more=""):
    return text(header, (f"{r.start:%F %R},{r.price}{more}" for r in HOURS))


def records(rows, key="price"):
    return [{"start": r.start.isoformat(), key: r.price} for r in rows]


COUNTED_ON = text(
    "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
    (f"11/03/2024,{hour:02}:00,HB_WEST,{hour},N" for hour in range(1, 26)),
)
REFUSED = {
    "cents": (own("Timestamp,Preis in Cent pro kWh"), "per kWh or in cents"),
    "öre": (own("Timestamp,Pris (öre)"), "per kWh or in cents"),
    "a unit column": (own("Timestamp,Price,Unit", ",EUR / kWh"), "line 2: 'EUR / kWh'"),
    "cents a MWh": (own("Timestamp,Price (cents/MWh)"), "scale = 0.01"),
    "two signs": (own("Timestamp,Price", " €") + "2024-07-04 00:00,$5", r"line 50: .*\$ follow"),
    "two codes": (own("Timestamp,Price,ccy", ",EUR") + "2024-07-04 00:00,5,TRY", "TRY follow"),
    "another sign": (own("Timestamp,Price (EUR)", " PLN"), "line 2: prices in PLN follow"),
    "hour 25": (COUNTED_ON, "line 26.*autumn clock change"),
    "periods": (own_periods(HOURS[:24]), "numbers the periods.*minutes"),
    "period 49": (elexon([HOURS[0]] * 49), "line 50: '49'.*not one of that day's"),
    "two systems": (omie(HOURS[:24]), "several locations: ES, PT"),
    "two lists": (json.dumps({"buy": records(HOURS), "sell": records(HOURS)}), "buy, sell"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_unclear_is_refused(tmp_path, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, content), timezone="America/Chicago")


def test_a_list_that_is_left_out_is_named(tmp_path):
    path = write(tmp_path, json.dumps({"prices": records(HOURS), "load": records(HOURS[1:], "mw")}))
    assert read(path) == expected(HOURS)
    assert "load, which has other keys, is left out" in read_prices(path).provenance.warnings[0]


@pytest.mark.parametrize(
    ("header", "zone", "is_doubted"),
    [
        ("Timestamp EST", "America/Chicago", True),
        ("time_cet", "Europe/London", True),
        ("Time (PT)", "America/Denver", True),
        ("Time (GMT)", "America/Chicago", True),
        ("Time (Central)", "America/New_York", True),
        ("Time Europe/Berlin", "America/Chicago", True),
        ("Local time (New York)", "America/Chicago", True),
        ("Time (Europe/Oslo)", "Europe/Berlin", False),
        ("Time (Central European)", "Europe/Berlin", False),
        ("Time (Eastern European)", "Europe/Helsinki", False),
        ("Timestamp EST", "America/New_York", False),
        ("Timestamp EST", "UTC-5", False),
        ("Time CDT", "America/Chicago", False),
        ("Zeit (MESZ)", "Europe/Berlin", False),
        ("Time CST", "Asia/Shanghai", False),
    ],
)
def test_a_clock_in_the_header_is_held_against_the_setting(tmp_path, header, zone, is_doubted):
    reading = read_prices(write(tmp_path, own(f"{header},Price")), timezone=zone)
    assert [each.endswith("[time-zone]") for each in reading.provenance.warnings] == [
        True
    ] * is_doubted


DOUBTED = {
    "a column of zones": (own("Time,Price,TZ", ",UTC"), {}, "time-zone"),
    "a title in UTC": ("All times in UTC\n" + own("Time,Price"), {}, "time-zone"),
    "when it was made": ("Export time 2024-07-05 10:00 UTC\n" + own("Time,Price"), {}, None),
    "a central hub": ("Real-time prices at the Eastern hub\n" + own("Time,Price"), {}, None),
    "two sites": (own("Time,Price,Site", ",A") + "2024-07-04 00:00,5,B", {}, "location"),
    "two markets": (own("Time,Price,Type", ",DAM") + "2024-07-04 00:00,5,RTM", {}, "swapped"),
    "two tariffs": (own("Time,Price,Type", ",peak") + "2024-07-04 00:00,5,base", {}, None),
    "a load": (own("Time,Load (MW)"), {}, "scale"),
    "a load that is asked for": (own("Time,Load (MW)"), {"column": "Load (MW)"}, None),
    "another column's clock": (
        "Units: time in Chicago,utc_time in UTC\n"
        + own("time,power,utc_time", ",2024-07-04 05:00"),
        {"column": "power", "time_column": "time"},
        None,
    ),
    "scaled twice": (own("Time,Price (EUR/MWh)"), {"scale": 10}, "scale"),
    "cents as euros": (own("Time,Price (EUR/kWh)"), {"scale": 10}, "scale"),
    "cents": (own("Time,price_ct_per_kwh"), {"scale": 10}, None),
    "an exchange rate": (own("Time,Price (EUR/MWh)"), {"scale": 1.1}, None),
    "zone C": (own("Time,Zone C ($/MWh)", " USD"), {}, None),
    "preliminary": (
        nordpool_portal(HOURS).replace("{", '{"areaStates": [{"state": "Preliminary"}], ', 1),
        {"location": "NO1"},
        "preliminary",
    ),
}


@pytest.mark.parametrize("name", DOUBTED)
def test_what_a_file_says_of_itself_is_held_against_how_it_is_read(tmp_path, name):
    content, settings, check = DOUBTED[name]
    path, settings = write(tmp_path, content), {"timezone": "America/Chicago", **settings}
    if check in ("scale", "swapped", "location"):
        with pytest.raises(InputError, match=rf"\[{check}\]"):
            read_prices(path, **settings)
        assert not read_prices(path, silence=[check], **settings).provenance.warnings
        return
    reading = read_prices(path, **settings)
    found = [each.rpartition(" ")[2] for each in reading.provenance.warnings]
    assert found == [f"[{check}]"] * bool(check)


@pytest.mark.parametrize("orient", ["columns", "split", "records", "table", "series", "lines"])
def test_json_as_pandas_saves_it(tmp_path, orient):
    frame = pd.DataFrame({"price": [r.price for r in HOURS]}, [r.utc for r in HOURS])
    frame = frame.reset_index(names="time") if orient in ("records", "lines") else frame
    options = {"series": {}, "lines": {"orient": "records", "lines": True}}
    saved = frame["price"] if orient == "series" else frame
    content = saved.to_json(date_format="iso", **options.get(orient, {"orient": orient}))
    assert read(write(tmp_path, content)) == expected(HOURS)


@pytest.mark.parametrize("setting", [{"auction": "1"}, {"sheet": "May"}, {"stamps": "start"}])
def test_a_setting_without_effect_is_named(tmp_path, setting):
    path = write(tmp_path, ercot_day_ahead(HOURS))
    (warning,) = read_prices(path, location="HB_WEST", **setting).provenance.warnings
    assert f"{next(iter(setting))} is set for it, but changes nothing" in warning


def test_a_stray_cell_is_named(tmp_path):
    rows = [["time", "price"], *([r.start.isoformat(), r.price] for r in HOURS)]
    rows += [[]] * 3000 + [{"XFD": "x"}]
    with pytest.raises(InputError, match="cell XFD3050 lies far from the table"):
        read(write(tmp_path, workbook(Prices=rows)))


def test_an_end_in_utc_outranks_a_local_time_of_either_edge(tmp_path):
    lines = (f"{r.end:%F %R},{r.utc_end:%F %R},{r.price}" for r in HOURS)
    assert read(write(tmp_path, text("Interval,UTCIntervalEnd,Price", lines))) == expected(HOURS)


def test_a_minute_late_start_is_the_start_of_its_hour(tmp_path):
    minute = timedelta(minutes=1)
    lines = (f"{r.utc + minute:%FT%RZ},{r.utc_end:%FT%RZ},{r.price}" for r in HOURS)
    assert read(write(tmp_path, text("start,end,price", lines))) == expected(HOURS)
