import os
from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from price_files import day_rows, ercot_day_ahead, expected, read, reading_of, text, write
from support import registry_with, write_site
from voltbid import Desk, InputError, Settings
from voltbid.data import PriceReader, Reading

ZONE = "America/Chicago"
HOURS = day_rows(date(2024, 1, 12), ZONE, 60, days=2)
QUARTERS = day_rows(date(2024, 1, 14), ZONE, 15)


def tidy(rows, name="price"):
    return text(f"interval_start_utc,{name}", (f"{r.utc:%FT%TZ},{round(r.price, 2)}" for r in rows))


def at(location, rows):
    return text("time,node,price", (f"{r.utc:%FT%TZ},{location},{r.price}" for r in rows))


def test_a_folder_joins_layouts_overlaps_and_resolutions(tmp_path):
    folder = tmp_path / "prices [old]"
    write(folder, ercot_day_ahead(HOURS[:30]), "b.csv")
    write(folder, tidy(HOURS[20:], "Preis"), "a.csv")
    write(folder, tidy(QUARTERS), "c.csv")
    for clutter in (".DS_Store", "~$a.xlsx", "Thumbs.db"):
        write(folder, b"\0\1", clutter)
    for path in (folder, folder / "*.csv", folder / "**"):
        assert read(path, location="HB_WEST") == expected(HOURS + QUARTERS)


@pytest.mark.parametrize(
    "rows", [HOURS + QUARTERS, QUARTERS + day_rows(date(2024, 1, 15), ZONE, 60, days=2)]
)
def test_one_file_changes_resolution(tmp_path, rows):
    assert read(write(tmp_path, tidy(rows))) == expected(rows)


@given(gaps=st.sets(st.integers(0, 143), max_size=25))
def test_missing_rows_are_gaps(tmp_path, gaps):
    # The first two quarter-hours stay, or nothing could show where the resolution changes.
    rows = [row for i, row in enumerate(HOURS + QUARTERS) if i not in gaps - {48, 50, 51}]
    assert read(write(tmp_path, tidy(rows))) == expected(rows)


def test_files_of_one_row_take_their_length_from_each_other(tmp_path):
    path = write(tmp_path, tidy(QUARTERS[:1]), "0.csv")
    with pytest.raises(InputError, match="--minutes"):
        read(path)
    assert read(path, minutes=15) == expected(QUARTERS[:1])
    for index in (1, 3):
        write(tmp_path, tidy([QUARTERS[index]]), f"{index}.csv")
    assert read(tmp_path) == expected([QUARTERS[i] for i in (0, 1, 3)])


def stamped(path, seconds):
    os.utime(path, (seconds, seconds))


@pytest.mark.parametrize("changed", [[4], [4, 8], [4, 5, 40], range(30, 60)])
def test_a_later_file_corrects_an_earlier_one(tmp_path, changed):
    right = [row._replace(price=i) if i in changed else row for i, row in enumerate(QUARTERS)]
    stamped(write(tmp_path / "da", tidy(QUARTERS), "prices.csv"), 100)
    stamped(write(tmp_path / "da", tidy(right[i] for i in changed), "correction.csv"), 200)
    assert read(tmp_path / "da") == expected(right)
    desk = Desk.open(write_site(tmp_path, {}, data={"day_ahead_prices": "da"}))
    assert [(c.start, c.old, c.new) for c in desk.corrections] == [
        (QUARTERS[i].utc.timestamp(), QUARTERS[i].price, i) for i in changed
    ]
    assert desk.corrections[0].old_place.endswith(f"prices.csv, line {changed[0] + 2}")
    (finding,) = desk.findings
    assert finding.check == "correction"
    assert finding.place.endswith(f"correction.csv, line {len(changed) + 1}")


def test_files_that_came_together_go_by_name(tmp_path):
    for seconds, (name, price) in enumerate([("a-10.csv", 3), ("a-2.csv", 2), ("a.csv", 1)]):
        rows = [row._replace(price=price) for row in HOURS[:2]]
        stamped(write(tmp_path, tidy(rows), name), 100 + seconds / 10)
    changes = reading_of(tmp_path).trace.corrections
    assert [(change.old, change.new) for change in changes] == [(1, 2), (2, 3)] * 2


def test_a_conflict_within_one_file_is_an_error(tmp_path):
    write(tmp_path, tidy(HOURS), "a.csv")
    write(tmp_path, tidy([*HOURS[:5], HOURS[4]._replace(price=1)]), "b.csv")
    with pytest.raises(InputError, match=r"b\.csv, line 6 and .*b\.csv, line 7: 2024-01-12T10"):
        read(tmp_path)


def test_hours_may_overlap_their_quarters_only_as_their_mean(tmp_path):
    means = [sum(row.price for row in QUARTERS[i : i + 4]) / 4 for i in range(0, 96, 4)]
    hours = day_rows(date(2024, 1, 14), ZONE, 60)
    write(tmp_path, tidy(QUARTERS), "quarters.csv")
    averaged = [row._replace(price=round(mean, 2)) for row, mean in zip(hours, means, strict=True)]
    write(tmp_path, tidy(HOURS + averaged), "hours.csv")
    assert read(tmp_path) == expected(HOURS + QUARTERS)
    write(tmp_path, tidy(hours), "hours.csv")
    with pytest.raises(InputError, match=r"hours\.csv.*quarters\.csv.*60 and 15 minutes overlap"):
        read(tmp_path)


def test_files_of_different_locations_never_mix(tmp_path):
    write(tmp_path, at("A", HOURS[:24]), "a.csv")
    write(tmp_path, at("B", HOURS[24:]), "b.csv")
    write(tmp_path, "", "failed download.csv")
    with pytest.raises(InputError, match=r"holds A, but .* holds B"):
        read(tmp_path)
    reading = reading_of(tmp_path, location="B")
    assert len(reading.starts) == 24
    assert [text.split()[0] for text in reading.provenance.warnings] == ["Skipped:"] * 2


def test_currencies_never_mix(tmp_path):
    write(tmp_path, tidy(HOURS[:24], "Price (€/MWh)"), "a.csv")
    write(tmp_path, tidy(HOURS[24:], "price_dkk"), "b.csv")
    with pytest.raises(InputError, match=r"a\.csv is in EUR, but .*b\.csv is in DKK"):
        read(tmp_path)


def test_gaps_give_one_warning_a_file(tmp_path):
    write(tmp_path, tidy(HOURS))
    lines = (f"{r.utc:%FT%TZ},1,2" for r in HOURS[:5] + HOURS[6:20] + HOURS[30:])
    write(tmp_path, text("interval_start_utc,wind,load", lines), "features.csv")
    data = {"day_ahead_prices": "prices.csv", "day_ahead_features": "features.csv"}
    warnings = Desk.open(write_site(tmp_path, {}, data=data)).warnings
    (warning,) = (each for each in warnings if "features.csv" in each)
    assert "2 columns: 2 missing values in short gaps" in warning
    assert "20 missing values in long gaps" in warning
    assert "first: 2024-01-12T11:00:00Z" in warning


def test_an_hourly_real_time_price_is_not_known_within_its_hour(tmp_path):
    write(tmp_path, tidy(HOURS))
    data = {"day_ahead_prices": "prices.csv", "real_time_prices": "prices.csv"}
    site = write_site(tmp_path, {}, data=data, checks={"silence": ["identical"]})
    history = Desk.open(site).history
    start, end, _ = expected(HOURS)[5]
    for name in ("real_time", "spread"):
        assert history.as_of(end - 1)[name].end == start
        assert history.as_of(end)[name].end == end


def test_a_site_reads_with_its_entrys_settings_and_its_markets_location(tmp_path):
    lines = (f"{r.start:%d/%m/%Y %R};{r.price};HB_WEST" for r in HOURS[:24])
    write(tmp_path, text("Time;Price;Hub", lines))
    entry = {"path": "prices.csv", "timezone": ZONE, "day_first": True}

    def prices_at(location):
        market = {"name": "ercot", "location": location}
        site = write_site(tmp_path, {}, market=market, data={"day_ahead_prices": entry})
        return Desk.open(site).history["day_ahead"].values.tolist()

    assert prices_at("HB_WEST") == [row.price for row in HOURS[:24]]
    with pytest.raises(InputError, match="has no location 'HB_NORTH', only HB_WEST"):
        prices_at("HB_NORTH")


class Flat(PriceReader):
    class Options(Settings):
        level: float

    def recognises(self, document):
        return document.text.startswith("time,flat")

    def read(self, document, wanted, options):
        starts = document.tables[0].times("time")
        yield Reading(starts, starts + 3600, {"flat": starts * 0 + options.level})


def test_a_plugin_reader_comes_first_and_has_its_own_options(tmp_path):
    write(tmp_path, tidy(HOURS).replace("interval_start_utc,price", "time,flat"))
    site = write_site(tmp_path, {}, data={"day_ahead_prices": {"path": "prices.csv", "level": 4}})
    desk = Desk.open(site, registry=registry_with(price_readers={"flat": Flat}))
    assert set(desk.history["day_ahead"].values) == {4}


def test_prices_command(cli, tmp_path):
    rows = HOURS[:3] + HOURS[5:] + QUARTERS
    code, out, err = cli("prices", write(tmp_path, tidy(rows)))
    assert (code, out) == (0, tidy(rows))
    assert "60 minutes (46 from 2024-01-12T06:00:00Z), 15 minutes (96 from" in err
    assert "1, 2 h in all: 2024-01-12T09:00:00Z to 2024-01-12T11:00:00Z" in err
    path = write(tmp_path, ercot_day_ahead(HOURS))
    assert cli("prices", path, "--location", "HB_WEST")[1] == tidy(HOURS)
    assert cli("prices", path)[:2] == (2, "")
