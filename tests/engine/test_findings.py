"""Each ordinary slip, made at a random place in clean data, is refused or warned of."""

import json
import re
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from price_files import day_rows, ercot_day_ahead, ercot_real_time, text, write
from support import BATTERY, market_until, write_site
from voltbid import Desk, InputError, backtest
from voltbid.data import read_prices
from voltbid.data.readers.misreads import MisreadError
from voltbid.data.synthetic import synthetic_market
from voltbid.testing import synthetic_desk

LAST_DAY = date(2024, 3, 12)
SITE = {"market": {"name": "ercot"}, "storage": [BATTERY]}
SERIES = st.sampled_from(["day-ahead", "real-time"])


def clean():
    files = market_until(LAST_DAY, 10)
    return {name: files[name] for name in ("day-ahead", "real-time")}


def warned_or_refused(open_desk):
    try:
        return open_desk().findings
    except MisreadError as error:
        return [each.finding for each in error.misreads]


def findings(folder, files=None, **tables):
    site = write_site(folder, clean() if files is None else files, **tables)
    return warned_or_refused(lambda: Desk.open(site))


def checks(found):
    return [finding.check for finding in found]


def of_frames(files, **tables):
    data = {f"{name.replace('-', '_')}_prices": frame for name, frame in files.items()}
    return warned_or_refused(lambda: Desk.from_frames(SITE | tables, **data))


def put(value):
    def slip(values, row, day):
        values[row] = value

    return slip


def zeros(values, row, day):
    values[row : row + day] = 0


def freeze(values, row, day):
    values[row : row + day] = values[row]


def repeat_a_day(values, row, day):
    values[row : row + day] = values[row - day : row]


def per_kwh_for_a_day(values, row, day):
    values[row : row + day] /= 1000


def drop_decimal_mark(values, row, day):
    values[row] = (abs(values[row]) + 30) * 1000


SLIPS = {
    **{f"{value}": (put(value), "placeholder") for value in (-999, -9999, 9999, 99999.9, 999999)},
    "too low": (put(-3000), "out-of-range"),
    "no decimal mark": (drop_decimal_mark, "out-of-range"),
    "zeros": (zeros, "zeros"),
    "frozen": (freeze, "frozen"),
    "a day twice": (repeat_a_day, "frozen"),
    "a day per kWh": (per_kwh_for_a_day, "scale"),
}


@pytest.mark.parametrize("kind", SLIPS)
@settings(max_examples=6)
@given(series=SERIES, place=st.floats(0, 1))
def test_a_slip_is_found_with_its_file_and_line(tmp_path, kind, series, place):
    (slip, check), files = SLIPS[kind], clean()
    values, day = files[series]["price"].to_numpy().copy(), 24 if series == "day-ahead" else 96
    row = day + int(place * (len(values) - 2 * day))
    slip(values, row, day)
    files[series]["price"] = values
    (finding,) = findings(tmp_path, files)
    assert (finding.check, finding.place) == (check, f"{tmp_path / series}.csv, line {row + 2}")
    assert checks(of_frames(files)) == [check]
    if check in ("zeros", "frozen"):
        assert Desk.open(tmp_path / "site.toml").findings == [finding]
        assert read_prices(tmp_path / f"{series}.csv").provenance.warnings == (str(finding),)
        return
    with pytest.raises(InputError, match=re.escape(str(finding))):
        Desk.open(tmp_path / "site.toml")
    if check != "out-of-range":
        with pytest.raises(InputError, match=re.escape(str(finding))):
            read_prices(tmp_path / f"{series}.csv")


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ("currency", ("USD", "CAD")),
        ("unit", ("$/MWh", "$/kWh")),
        ("node", ("HB_WEST", "HB_NORTH")),
        ("site", ("West", "North")),
        ("auction", ("1", "2")),
        ("kind", ("Day-ahead", "Real-time")),
    ],
)
@settings(max_examples=4)
@given(series=SERIES, place=st.floats(0, 1))
def test_another_series_that_starts_part_way_is_named(tmp_path, column, labels, series, place):
    files = clean()
    rows = np.arange(len(files[series]))
    files[series][column] = np.where(rows <= int(place * (len(rows) - 2)), *labels)
    try:
        (said,) = map(str, findings(tmp_path, files))
    except InputError as error:
        said = str(error)
    assert (f"{series}.csv" in said, labels[1] in said) == (True, True)


@pytest.mark.parametrize("series", ["day-ahead", "real-time"])
@pytest.mark.parametrize("factor", [10, 1000])
def test_a_wrong_unit_in_either_series_names_its_scale(tmp_path, series, factor):
    files = clean()
    files[series] /= factor
    found = findings(tmp_path, files)
    assert set(checks(found)) == {"scale"}
    assert all(f"{series}.csv, line" in each.place for each in found)
    assert f"scale = {factor} " in found[-1].cure


def test_both_series_per_kwh():
    assert checks(of_frames({name: each / 1000 for name, each in clean().items()})) == ["scale"] * 2


def test_swapped_and_identical_series():
    day_ahead, real_time = (market_until(LAST_DAY)[name] for name in ("day-ahead", "real-time"))
    for first, second, check in (
        (real_time, day_ahead, "swapped"),
        (real_time.resample("h").mean(), day_ahead, "swapped"),
        (real_time, real_time, "identical"),
        (day_ahead, day_ahead.resample("15min").ffill(), "identical"),
    ):
        assert checks(of_frames({"day-ahead": first, "real-time": second})) == [check]


def test_files_named_like_each_other(tmp_path):
    day_ahead, real_time = clean().values()
    files = {"rt_prices": real_time.resample("h").mean(), "DAM": day_ahead}
    data = {"day_ahead_prices": "rt_prices.csv", "real_time_prices": "DAM.csv"}
    assert checks(findings(tmp_path, files, data=data)) == ["swapped"]


def test_day_ahead_prices_among_the_real_time_ones(tmp_path):
    files = clean()
    files["real-time"].iloc[200:296] = files["day-ahead"].to_numpy()[50:74].repeat(4, axis=0)
    (finding,) = findings(tmp_path, files)
    assert (finding.check, finding.place[-23:]) == ("identical", "real-time.csv, line 202")


@pytest.mark.parametrize("series", ["day-ahead", "real-time"])
def test_local_times_written_as_utc(series):
    files = market_until(LAST_DAY)
    files[series].index -= pd.Timedelta(hours=6)
    (finding,) = of_frames({name: files[name] for name in ("day-ahead", "real-time")})
    assert finding.problem.endswith(f"6 hours {'later' if series == 'real-time' else 'earlier'}")


def test_a_report_of_the_other_market_is_refused(tmp_path):
    hours, quarters = (day_rows(LAST_DAY, "America/Chicago", minutes) for minutes in (60, 15))
    write(tmp_path, ercot_day_ahead(hours).replace("HB_WEST", "LZ_WEST"), "da.csv")
    write(tmp_path, ercot_real_time(quarters), "rt.csv")
    market = {"name": "ercot", "location": "LZ_WEST"}
    swapped = {"day_ahead_prices": "rt.csv", "real_time_prices": "da.csv"}
    with pytest.raises(InputError, match=r"rt\.csv holds real-time prices.*swapped"):
        findings(tmp_path, {}, market=market, data=swapped)
    alone = findings(tmp_path, {}, market=market, data={"day_ahead_prices": "rt.csv"})
    assert checks(alone) == ["swapped"]


def test_currencies_and_locations_are_compared(tmp_path):
    def labelled(*headers, nodes=("A", "A")):
        pairs = zip(clean().items(), headers, nodes, strict=True)
        return {n: f.set_axis([h], axis=1).assign(node=node) for (n, f), h, node in pairs}

    assert checks(findings(tmp_path, labelled("price_eur", "price"))) == ["currency"]
    assert checks(findings(tmp_path, labelled("price", "price_usd", nodes="AB"))) == ["location"]
    assert not findings(tmp_path, labelled("Price ($/MWh)", "price_usd"))
    in_euros = {"name": "ercot", "currency": "EUR"}
    assert checks(findings(tmp_path, labelled("$/MWh", "price"), market=in_euros)) == ["currency"]
    with pytest.raises(InputError, match="are in USD and EUR"):
        findings(tmp_path, labelled("price_usd", "Price (€/MWh)"))


@pytest.mark.parametrize(
    ("changes", "check", "words"),
    [
        ({"power_mw": 5000}, "rating", "last 1.2 minutes"),
        ({"energy_mwh": 100_000}, "rating", "last 2,000 hours"),
        ({"charge_efficiency": 0.08}, "rating", "not the loss"),
        ({"wear_cost": 20_000}, "rating", "per MWh"),
        ({"power_mw": 0.09, "energy_mwh": 0.18}, "bid-step", "only 0 of its 0.09 MW (0%)"),
        ({"power_mw": 0.25, "energy_mwh": 0.5}, "bid-step", "only 0.2 of its 0.25 MW (80%)"),
    ],
)
def test_ratings_that_make_no_sense(changes, check, words):
    (finding,) = of_frames(clean(), storage=[BATTERY | changes])
    assert (finding.check, words in str(finding)) == (check, True)


@pytest.mark.parametrize("energy_mwh", [100, 100_000])
def test_a_battery_in_kw_is_refused_unless_silenced(tmp_path, energy_mwh):
    storage = [BATTERY | {"power_mw": 50_000, "energy_mwh": energy_mwh}]
    with pytest.raises(InputError, match=r"50,000 MW is more than any.*divide kW"):
        Desk.open(write_site(tmp_path, clean(), storage=storage))
    assert not findings(tmp_path, storage=storage, checks={"silence": ["rating"]})


OUTAGE = {"resource": "BESS1", "start": "2024-03-05T00:00:00", "end": "2024-03-06T00:00:00"}


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"reserves": {"max_mw": {"rrs": 5}}}, "reserves.max_mw"),
        ({"limits": {"max_charge_mw": 25_000}}, "limits.max_charge_mw = 25000"),
        ({"outage": [OUTAGE | {"energy_mwh": 8000}]}, "outage[1].energy_mwh = 8000"),
        (
            {"data": {"day_ahead_prices": {"path": "day-ahead.csv", "location": "HB_WEST"}}},
            "data.day_ahead_prices.location",
        ),
    ],
)
def test_a_key_that_changes_nothing(tmp_path, tables, key):
    (finding,) = findings(tmp_path, **tables)
    assert (finding.check, finding.problem.partition(" has no effect")[0]) == ("no-effect", key)


@pytest.mark.parametrize(
    ("table", "header", "scale"),
    [
        ({"load": [{"name": "L", "output": "own.csv"}]}, "Load (kW)", 0.001),
        ({"load": [{"name": "L", "output": "own.csv"}]}, "energy_mwh", 4),
        ({"load": [{"name": "L", "output": "own.csv"}]}, "load_mw", None),
        ({"load": [{"name": "L", "output": "own.csv", "scale": 0.001}]}, "load_kw", None),
        ({"availability": [{"resource": "BESS1", "energy_mwh": "own.csv"}]}, "MWh", None),
        ({"fee": [{"name": "grid", "direction": "both", "series": "own.csv"}]}, "ct/kWh", 10),
    ],
)
def test_any_series_in_another_unit_names_its_scale(tmp_path, table, header, scale):
    own = pd.DataFrame({header: 3.0}, clean()["real-time"].index)
    found = findings(tmp_path, clean() | {"own": own}, **table)
    assert [each.cure.split(" in ")[0] for each in found] == [f"Set scale = {scale}"] * bool(scale)


def test_a_location_that_no_file_names_has_no_effect(cli, tmp_path):
    site = write_site(tmp_path, clean(), market={"name": "ercot", "location": "HB_WEST"})
    assert not Desk.open(site).findings
    _, _, err = cli(
        *("sweep", site, "--from", LAST_DAY, "--to", LAST_DAY, "--workers", 1, "--out", tmp_path),
        *("--vary", "market.location=HB_WEST,NOWHERE", "--set", "strategy.name=top-bottom"),
        *("--set", "forecast.name=recent-days"),
    )
    assert "no data file names a location" in err
    assert "--vary market.location: every value gives the same profit" in err


def test_a_finding_reaches_screen_summary_and_report_until_it_is_silenced(cli, tmp_path):
    files = clean()
    files["day-ahead"].iloc[30:60] = 0
    site = write_site(
        tmp_path, files, strategy={"name": "top-bottom"}, forecast={"name": "recent-days"}
    )
    command = ("backtest", site, "--from", LAST_DAY, "--to", LAST_DAY, "--out", tmp_path)
    (finding,) = Desk.open(site).findings
    assert cli(*command)[2].count(str(finding)) == 1
    assert json.loads((tmp_path / "summary.json").read_text())["findings"] == [finding._asdict()]
    first_section = (tmp_path / "report.html").read_text("utf-8").split("<section")[1]
    assert "line 32: 30 hours of price" in first_section
    assert "see the 1 finding above" in cli("check", site)[1]
    assert cli(*command, "--set", "checks.silence=zeros")[::2] == (0, "")
    code, _, err = cli(*command, "--set", "checks.silence=zero")
    assert (code, "Did you mean 'zeros'?" in err) == (2, True)


def test_a_market_may_have_real_time_prices_alone(tmp_path):
    files = {"real-time": market_until(LAST_DAY, 40)["real-time"]}
    desk = Desk.open(write_site(tmp_path, files, forecast={"name": "recent-days"}))
    assert (desk.bidder().name, desk.findings) == ("stacked", [])
    ledger = backtest(desk, LAST_DAY, LAST_DAY).runs["stacked"].ledger
    assert ledger["dispatch_mw"].any()
    assert not ledger["day_ahead_mw"].any()


def test_a_plants_stuck_meter_is_found_but_not_its_nights(tmp_path):
    index = clean()["day-ahead"].index
    mw = np.random.default_rng(0).uniform(1, 9, len(index)).round(2) * (index.hour < 10)
    plant = [{"name": "PV", "power_mw": 10, "output": "pv.csv"}]

    def found():
        return findings(
            tmp_path, clean() | {"pv": pd.DataFrame({"mw": mw}, index)}, renewable=plant
        )

    assert not found()
    mw[50:80] = 4
    assert checks(found()) == ["frozen"]


def test_a_real_price_of_all_nines_is_no_placeholder(tmp_path):
    prices = [80, 2500, 8700, 9999, 9000, 700]
    lines = (f"2024-01-01T0{hour}:00Z,{price}" for hour, price in enumerate(prices))
    assert not read_prices(write(tmp_path, text("time,price", lines))).provenance.warnings


@pytest.mark.parametrize("days", [2, 9, 40, 400])
def test_synthetic_data_gives_no_finding(days):
    market = synthetic_market(LAST_DAY - pd.Timedelta(days=days), LAST_DAY)
    files = {name: market[name] for name in ("day-ahead", "real-time")}
    assert not of_frames(files)
    assert not synthetic_desk().findings


def test_real_sites_give_no_finding(real_data):
    def prices(name):
        return str(real_data / "prices" / f"{name}.csv.gz")

    pairs = [(f"ercot-{n}-da", f"ercot-{n}-rt") for n in ("houston", "west", "houston-2025")]
    pairs += [(f"nyiso-{n}-da", f"nyiso-{n}-rt") for n in ("nyc", "longil", "north", "west")]
    pairs += [("ercot-hubavg-da", "ercot-hubavg-sced"), ("germany-da", "germany-imbalance")]
    for day_ahead, real_time in pairs:
        data = {"day_ahead_prices": prices(day_ahead), "real_time_prices": prices(real_time)}
        if "hubavg" in day_ahead:
            data["reserve_prices"] = prices("ercot-reserves-da")
            data["real_time_reserve_prices"] = prices("ercot-reserves-rt")
        market = {"name": day_ahead.split("-")[0].replace("germany", "nordpool")}
        assert not Desk.from_frames(SITE | {"market": market, "data": data}).findings


def test_no_real_series_gives_a_finding(real_data):
    for path in (real_data / "prices").glob("*.csv.gz"):
        for column in pd.read_csv(path, nrows=1).columns[1:]:
            assert not read_prices(path, column=column).provenance.warnings
