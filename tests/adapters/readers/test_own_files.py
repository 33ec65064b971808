import random
from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from price_files import US_DAYS, day_rows, expected, read, reading_of, text, workbook, write
from voltbid import InputError
from voltbid.data import decode_text

ZONE = "America/Chicago"
ROWS = day_rows(date(2024, 1, 12), ZONE, 60, days=2)
TIDY = text("interval_start_utc,price", (f"{r.utc:%FT%TZ},{r.price}" for r in ROWS))


def serial(moment):
    return (
        moment.replace(tzinfo=None).toordinal() - date(1899, 12, 30).toordinal()
    ) + moment.hour / 24


STAMPS = [
    lambda r: r.start.isoformat(),
    lambda r: f"{r.utc:%F %T.000} UTC",
    lambda r: f"{r.start:%F %H:%M%z}",
    lambda r: f"{r.start:%d.%m.%Y %H:%M}",
    lambda r: f"{r.start:%d/%m/%y %H:%M}",
    lambda r: f"{r.start.month}/{r.start.day}/{r.start:%Y %I:%M %p}",
    lambda r: f"{r.start:%Y/%m/%d %T}",
    lambda r: f"{r.start:%d %b %Y %H:%M}",
    lambda r: f"{r.start:%A, %B %d, %Y %I:%M:%S %p}",
    lambda r: f"{r.start:%Y%m%d%H%M}",
    lambda r: f"{r.start:%F %H:%M} - {r.end:%H:%M}",
    lambda r: f"{r.start:%m/%d/%Y %H:%M}".removesuffix(" 00:00"),
    lambda r: f"{r.utc.timestamp():.0f}",
    lambda r: f"{r.utc.timestamp() * 1000:.0f}",
    lambda r: f"{serial(r.start):.5f}",
]
NUMBERS = [
    str,
    lambda p: f"{p:,.2f}",
    lambda p: f"{p:.2f}".replace(".", ","),
    lambda p: f"{p:,.2f} €".translate(str.maketrans(",.", ".,")),
    lambda p: f"{p:,.2f}".translate(str.maketrans(",.", "\u00a0,")),
    lambda p: f"{p:,.2f}".replace(",", "'"),
    lambda p: f"${p:,.2f}" if p >= 0 else f"(${-p:,.2f})",
    lambda p: f"-${-p}" if p < 0 else f" {p} ",
    lambda p: f"{p} EUR/MWh" if p >= 0 else f"{-p}-",
    lambda p: f"{p:.6E}",
]


@given(
    stamp=st.sampled_from(STAMPS),
    number=st.sampled_from(NUMBERS),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.sampled_from(
        [("time", "price"), (" Time Stamp ", "PREIS (€/MWh)"), ("Date", "Höhe")]
    ),
    above=st.sampled_from([[], [["Prices"], []], [["Exported", "2024-02-01"], ["Rows", "48"]]]),
    below=st.sampled_from([[], [[], ["", ""]], [["Total", "12"]], [["Source: invented"]]]),
    seed=st.integers(0, 3),
)
def test_however_it_was_saved(
    tmp_path, stamp, number, separator, encoding, line_end, header, above, below, seed
):
    body = [[stamp(row), number(row.price)] for row in ROWS]
    if seed:
        body.append([])
        random.Random(seed).shuffle(body)
    lines = [
        separator.join(f'"{cell}"' if separator in cell else cell for cell in row)
        for row in [*above, header, *body, *below]
    ]
    path = write(tmp_path, line_end.join(lines).encode(encoding))
    assert read(path, timezone=ZONE) == expected(ROWS)


@pytest.mark.parametrize("stamp", STAMPS)
def test_each_spelling_of_a_time(tmp_path, stamp):
    path = write(tmp_path, text("time;price", (f"{stamp(r)};{r.price}" for r in ROWS)))
    assert read(path, timezone=ZONE) == expected(ROWS)


@pytest.mark.parametrize("day", US_DAYS)
@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time", lambda r: f"{r.start:%F %R}"),
        ("start,end", lambda r: f"{r.start:%F %R},{r.end:%F %R}"),
        ("interval_end", lambda r: f"{r.end:%F %R}"),
        ("Hour Ending", lambda r: f"{r.start:%F} {r.start.hour + 1}:00"),
        ("date,time", lambda r: f"{r.start:%F,%R}"),
        ("date,hour", lambda r: f"{r.start:%F},{r.start.hour}"),
        ("date,hour", lambda r: f"{r.start:%F},{r.start.hour + 1}"),
        ("date,HE", lambda r: f"{r.start:%F},{r.start.hour + 1}"),
        ("date,period", lambda r: f"{r.start:%F,%R}-{r.end:%R}"),
        ("date,end time", lambda r: f"{r.start:%F},{r.end:%R}"),
        ("year,month,day,hour", lambda r: f"{r.start:%Y,%m,%d},{r.start.hour + 1}.0"),
        (",local,time_utc", lambda r: f"7,{r.start:%F %R},{r.utc:%F %R}"),
    ],
)
def test_local_times_through_clock_changes(tmp_path, day, header, cells):
    rows = day_rows(day, ZONE, 60)
    lines = [f"{cells(row)},{row.price}" for row in rows]
    assert read(write(tmp_path, text(f"{header},value", lines)), timezone=ZONE) == expected(rows)


@pytest.mark.parametrize("order", ["newest first", "sorted by the clock"])
def test_repeated_quarter_hours_in_other_orders(tmp_path, order):
    rows = day_rows(US_DAYS[1], ZONE, 15)
    lines = [f"{row.start:%F %R},{row.price}" for row in rows]
    lines = lines[::-1] if order == "newest first" else sorted(lines, key=lambda line: line[:16])
    assert read(write(tmp_path, text("time,price", lines)), timezone=ZONE) == expected(rows)


def test_workbook_with_notes_and_typed_cells(tmp_path):
    body = [[None, r.start.date(), time(r.start.hour), r.price] for r in ROWS]
    body[3][3] = str(body[3][3]).replace(".", ",")
    top = [["Prices"], [], [None, "Date", "Time", "Price"], [None, None, None, "$/MWh"]]
    book = workbook(Notes=[["Exported", datetime.fromisoformat("2024-02-01")]], Data=top + body)
    assert read(write(tmp_path, book), timezone=ZONE) == expected(ROWS)


def test_sheets_that_disagree_need_a_choice(tmp_path):
    def sheet(extra):
        return [
            ["time_utc", "price"],
            *([r.utc.replace(tzinfo=None), r.price + extra] for r in ROWS),
        ]

    path = write(tmp_path, workbook(DA=sheet(0), RT=sheet(1)))
    with pytest.raises(InputError, match=r"sheet DA, line 2 and .*sheet RT.*--sheet"):
        read(path)
    assert read(path, sheet="da") == expected(ROWS)


def test_what_pandas_saves(tmp_path):
    series = pd.Series([r.price for r in ROWS], pd.DatetimeIndex([r.start for r in ROWS]))
    frame = series.astype("float32").to_frame("price")
    for content in (series.to_csv(), series.to_csv(header=False), frame.to_parquet()):
        assert read(write(tmp_path, content)) == expected(ROWS)


def test_a_tidy_file_gives_all_its_value_columns(tmp_path):
    lines = (f"{r.utc:%FT%TZ},{r.price},{'' if i else 3},checked" for i, r in enumerate(ROWS))
    path = write(tmp_path, text("interval_start_utc,wind_mw,solar_mw,remarks", lines))
    columns = reading_of(path, "all columns").columns
    assert list(columns) == ["wind_mw", "solar_mw"]
    assert np.isnan(columns["solar_mw"]).sum() == len(ROWS) - 1


def test_values_that_look_like_dates_or_labels_stay_values(tmp_path):
    names = ["day_ahead_load", "zone", "hour"]
    lines = (f"{r.utc:%FT%TZ},45000,1.5,{r.start.hour}" for r in ROWS)
    path = write(tmp_path, text(",".join(["interval_start_utc", *names]), lines))
    assert list(reading_of(path, "all columns", location="HB_WEST").columns) == names


@pytest.mark.parametrize("hour", ["{1}", "HE {1}", "{0:02}:00"])
def test_a_row_a_day_and_a_column_an_hour(tmp_path, hour):
    header = ",".join(["Date", *(hour.format(each, each + 1) for each in range(24))])
    days = ROWS[:24], ROWS[24:]
    lines = (",".join([f"{day[0].start:%F}", *(str(r.price) for r in day)]) for day in days)
    assert read(write(tmp_path, text(header, lines)), timezone=ZONE) == expected(ROWS)


@pytest.mark.parametrize("first", ["2024-01-12T06:00Z,A,inf", "never,A,5", "never,A,n/a"])
def test_a_damaged_first_row_is_not_taken_for_the_header(tmp_path, first):
    lines = [first, *(f"{r.utc:%FT%TZ},A,{r.price}" for r in ROWS[1:])]
    with pytest.raises(InputError, match="line 2"):
        read(write(tmp_path, text("time,node,price", lines)))


def test_names_that_differ_only_in_punctuation_stay_apart(tmp_path):
    lines = [f"{r.utc:%FT%TZ},A1,{r.price},7" for r in ROWS]
    lines += [f"{r.utc:%FT%TZ},A-1,8,9" for r in ROWS]
    path = write(tmp_path, text("time,node,+ price,- price", lines))
    assert read(path, location="A1", column="+ price") == expected(ROWS)
    assert {price for *_, price in read(path, location="A-1", column="- price")} == {9}
    with pytest.raises(InputError, match="several locations"):
        read(path, location="a 1", column="+ price")


@pytest.mark.parametrize("day", US_DAYS[:2])
def test_a_row_a_day_lasts_its_local_day(tmp_path, day):
    days = [day_rows(day + timedelta(offset), ZONE, 60) for offset in range(-2, 3)]
    path = write(tmp_path, text("date,gas", (f"{hours[0].start:%F},3" for hours in days)))
    whole = [hours[0]._replace(end=hours[-1].end, price=3) for hours in days]
    assert read(path, timezone=ZONE) == expected(whole)


def test_short_rows_keep_their_place(tmp_path):
    lines = [f"{r.utc:%FT%TZ},{r.price}" + ",note" * (i % 5 != 2) for i, r in enumerate(ROWS)]
    assert read(write(tmp_path, text("time,price,remark", lines))) == expected(ROWS)
    lines[7] += "x"
    with pytest.raises(InputError, match="line 9"):
        read(write(tmp_path, text("time,price,remark", lines)))


def test_two_encodings_in_one_file_are_refused(tmp_path):
    lines = [f"{r.utc:%FT%TZ},Süd,{r.price}" for r in ROWS]
    content = text("time,node,price", lines[:9]).encode() + "\n".join(lines[9:]).encode("cp1252")
    with pytest.raises(InputError, match="line 2 is UTF-8, but others are not"):
        read(write(tmp_path, content), location="Süd")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
def test_short_texts_with_few_accents_keep_them(encoding):
    for name in ("Süd", "Größe", "Österreich", "Île-de-France", "Tromsø", "Ü1", "€"):
        for row in ("{};5", "{};5,20 €", "Ort;Preis in €\n{};€5\n", 'name = "{}"\n'):
            for written in (row.format(name), row.format(name) * 40):
                assert decode_text(written.encode(encoding), "file") == written


def test_a_price_column_is_chosen_only_for_prices(tmp_path):
    lines = (f"{r.utc:%FT%TZ},5,{r.price}" for r in ROWS)
    path = write(tmp_path, text("time,output,price", lines))
    assert read(path) == expected(ROWS)
    with pytest.raises(InputError, match="several value columns: output, price"):
        reading_of(path, "one column")


T0, T1 = "2024-02-01T00:00Z", "2024-02-01T01:00Z"
AMBIGUOUS = [
    ("time,price\n2024-02-01 00:00,1.5\n2024-02-01 01:00,2", "--timezone", {"timezone": "UTC"}),
    ("utc,price\n01/02/2024 00:00,1.5\n01/02/2024 01:00,2", "--day-first", {"day_first": True}),
    (f"time;price\n{T0};1,500\n{T1};2", "--decimal", {"decimal": ","}),
    (f"time;price\n{T0};1.500\n{T1};2", "--decimal", {"decimal": "."}),
    (f"time,da price,rt price\n{T0},1.5,7\n{T1},2,7", "--column", {"column": "DA_Price"}),
    (f"time,A,B\n{T0},1.5,7\n{T1},2,7", "--column", {"location": "A"}),
    (f"time,node,price\n{T0},A,1.5\n{T0},B,7\n{T1},A,2", "--location", {"location": "a"}),
    (f"time,x,price\n{T0},A,1.5\n{T0},B,7\n{T1},A,2\n{T1},B,7", "--location", {"location": "A"}),
    (f"time,market,price\n{T0},DA,1.5\n{T0},RT,7\n{T1},DA,2", "--auction", {"auction": "DA"}),
    (f"a,b,price\n{T0},{T1},1.5\n{T1},{T1},2", "--time-column", {"time_column": "a"}),
    ("date_utc,hour,price\n2024-02-01,1,1.5\n2024-02-01,2,2", "--stamps", {"stamps": "end"}),
    (f"time,price (ct/kWh)\n{T0},0.15\n{T1},0.2", "--scale", {"scale": 10}),
]


@pytest.mark.parametrize(("content", "flag", "settings"), AMBIGUOUS)
def test_an_ambiguity_names_the_setting_that_settles_it(tmp_path, content, flag, settings):
    path = write(tmp_path, content)
    with pytest.raises(InputError, match=flag):
        read(path)
    start = int(datetime.fromisoformat(T0).timestamp())
    assert read(path, **settings) == [(start, start + 3600, 1.5), (start + 3600, start + 7200, 2)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{T1},about 5", "line 4: 'about 5' in column price cannot be read"),
        (f"{T1},inf", "line 4: 'inf'"),
        (f"{T1},#DIV/0!", "line 4: '#DIV/0!'"),
        (f"{T1},12,5", "line 4 has more cells than the header"),
        (f'{T1},"12', "line 4: a cell runs over other rows"),
        ("yesterday,n/a", "line 4: 'yesterday' in column interval_start_utc"),
        (",5", "line 4: '' in column interval_start_utc"),
        ("2024-02-30T00:00Z,5", "line 4: '2024-02-30T00:00Z'"),
        ("2024-02-01T25:00Z,5", "line 4: '2024-02-01T25:00Z'"),
        ("0024-02-01T00:00:00Z,5", "line 4: .* is not between 1971 and 2199"),
        ("2024-01-12T06:00Z,5", "line 2 and .*line 4: 2024-01-12T06:00:00Z appears twice"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, message):
    lines = TIDY.splitlines()
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "\n".join([*lines[:3], line, *lines[3:]])))


def test_a_price_in_the_skipped_hour_is_refused(tmp_path):
    path = write(tmp_path, text("time,price", (f"2024-03-10 0{h}:00,1" for h in range(5))))
    with pytest.raises(InputError, match=r"line 4: .* clocks skip in America/Chicago"):
        read(path, timezone=ZONE)
    assert len(read(path, timezone="UTC-6")) == 5


def test_the_repeated_hour_is_never_guessed_silently(tmp_path):
    lines = [f"{row.start:%F %R},{row.price}" for row in day_rows(US_DAYS[1], ZONE, 60)]
    once = reading_of(write(tmp_path, text("time,price", lines[:2] + lines[3:])), timezone=ZONE)
    assert "appears once" in once.provenance.warnings[0]
    with pytest.raises(InputError, match="does not say which is first"):
        read(write(tmp_path, text("time,price", lines[2:] + lines[:2])), timezone=ZONE)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time_zone": "UTC"}, "Did you mean 'timezone'"),
        ({"timezone": "Texas"}, "unknown time zone"),
    ],
)
def test_bad_settings(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, TIDY), **settings)


def test_one_unreadable_time_mentions_the_format(tmp_path):
    with pytest.raises(InputError, match=r"line 3: 'noon'.*Write a time such as.*Set time_format"):
        read(write(tmp_path, TIDY.replace(f"{ROWS[1].utc:%FT%TZ}", "noon")))


@pytest.mark.parametrize("totals", ["9,Total", "9,Summa", "9,Mean"])
def test_totals_may_be_labelled_in_any_column(tmp_path, totals):
    lines = [*(f"{r.price},{r.utc:%FT%TZ}" for r in ROWS), totals]
    assert read(write(tmp_path, text("price,time", lines))) == expected(ROWS)


def test_a_location_named_like_totals_keeps_its_rows(tmp_path):
    lines = (f"{r.utc.timestamp():.0f},Total,{r.price}" for r in ROWS)
    assert read(write(tmp_path, text("time,area,price", lines))) == expected(ROWS)


def test_a_unit_in_every_cell_counts_as_in_the_header(tmp_path):
    def saved(header, unit, last=None):
        units = [unit] * (len(ROWS) - 1) + [last or unit]
        lines = (f"{r.utc:%FT%TZ},{r.price} {each}" for r, each in zip(ROWS, units, strict=True))
        return write(tmp_path, text(f"time,{header}", lines))

    for header, unit in (("Usage", "kWh"), ("Usage", "MWh"), ("Air", "°C")):
        reading = reading_of(saved(header, unit), "one column")
        assert reading.provenance.column == f"{header} [{unit}]"
        assert reading.columns["value"].tolist() == [row.price for row in ROWS]
    with pytest.raises(InputError, match=r"per kWh or in cents.*scale = 10 "):
        read(saved("Price", "ct/kWh"))
    for unclear in (("Load (MW)", "kW"), ("Price (EUR/MWh)", "ct/kWh"), ("Usage", "kWh", "MWh")):
        with pytest.raises(InputError, match=r"line 2: .* cannot be read"):
            reading_of(saved(*unclear), "one column")


def test_lines_are_counted_through_cells_of_several(tmp_path):
    lines = [f'{r.utc:%FT%TZ},"first\nsecond",{r.price}' for r in ROWS]
    assert read(write(tmp_path, text("time,remark,price", lines))) == expected(ROWS)
    with pytest.raises(InputError, match="line 8: 'x'"):
        read(write(tmp_path, text("time,remark,price", [*lines[:3], f"{T0},,x"])))


@pytest.mark.parametrize(
    ("above", "header"),
    [("Site,North,", "time,price (EUR/MWh),"), ("Forecast", "time,50%,90%")],
)
def test_a_header_with_units_is_neither_data_nor_a_row_of_units(tmp_path, above, header):
    lines = (f"{r.utc:%FT%TZ},{r.price}," for r in ROWS)
    path = write(tmp_path, text(f"{above}\n{header}", lines))
    assert read(path, column=header.split(",")[1]) == expected(ROWS)
