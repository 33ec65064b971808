"""AEMO's reports as downloaded. Their rows are invented."""

import json
import zipfile

import pandas as pd
import pytest

from nem_support import DAY, FACTORS, SERVICES, START, WILD, nem_prices, nem_site
from support import BATTERY
from voltbid import Desk, InputError
from voltbid.bidding.one_off import real_time_cycle


def stamp(seconds):
    return f'"{pd.Timestamp(START + seconds + 36000, unit="s"):%Y/%m/%d %H:%M:%S}"'


def report(path, name, columns, rows):
    lines = ["C,NEMP.WORLD,REPORT,AEMO,PUBLIC", "I,OTHER,TABLE,1,A", "D,OTHER,TABLE,1,2"]
    lines += [
        f"I,{name},5,{columns}",
        *(f"D,{name},5,{row}" for row in rows),
        'C,"END OF REPORT",9',
    ]
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(f"PUBLIC_{len(archive.namelist())}.CSV", "\r\n".join(lines))
    return path


def test_one_dispatch_report_gives_the_energy_and_the_fcas_prices(tmp_path):
    columns = "SETTLEMENTDATE,REGIONID,INTERVENTION,RRP," + ",".join(
        f"{s.upper()}RRP" for s in SERVICES
    )
    rows = [
        f"{stamp(300 * n)},{region},{run},{80 + n + extra + run}," + ",".join(map(str, range(10)))
        for n in (1, 2, 3)
        for region, extra in (("NSW1", 0), ("SA1", 500))
        for run in (0, 1)
    ]
    report(tmp_path / "r.zip", "DISPATCH,PRICE", columns, rows)
    data = dict.fromkeys(("real_time_prices", "real_time_reserve_prices"), "r.zip")
    history = Desk.open(nem_site(tmp_path, files=nem_prices(days=1), data=data)).history
    assert (history["real_time"].start, history["real_time"].values.tolist()) == (
        START,
        [81, 82, 83],
    )
    assert [history[f"real_time_reserve:{name}"].values[0] for name in SERVICES] == [*range(10)]


@pytest.fixture
def market(tmp_path):
    site = nem_site(tmp_path, files=nem_prices(days=1), market={"duids": {"BESS1": "HILL1"}})
    return Desk.open(site).market


@pytest.mark.parametrize(
    ("name", "ends", "step_s"),
    [
        ("PREDISPATCH,REGION_PRICES", "DATETIME", 1800),
        ("P5MIN,REGIONSOLUTION", "INTERVAL_DATETIME", 300),
    ],
)
def test_an_archive_of_forecasts_keeps_each_runs_time(market, tmp_path, name, ends, step_s):
    for run in (0, 1):
        rows = [
            f"{region},{second},{50 + run + 9 * second},{stamp(run * 60 - 500)},{stamp(step_s)}"
            for region in ("QLD1", "NSW1")
            for second in (0, 1)
        ]
        report(tmp_path / "f.zip", name, f"REGIONID,INTERVENTION,RRP,LASTCHANGED,{ends}", rows)
    table = market.read_table(tmp_path / "f.zip")
    assert table.numbers("mean").tolist() == [50, 51]
    assert (table.times("published_at_utc") - START).tolist() == [-500, -440]
    assert (table.times("interval_start_utc") - START).tolist() == [0, 0]
    assert (table.times("interval_end_utc") - START).tolist() == [step_s] * 2


def unit_report(path, duid="HILL1"):
    """Twelve MW from the end of the first interval on, with 5 MW of one raise service."""
    rows = [
        f"{stamp(300 * n)},{unit},0,{12 * (n > 1)},12,5,0"
        for n in range(1, 289)
        for unit in (duid, f"{duid}0")
    ]
    columns = "SETTLEMENTDATE,DUID,INTERVENTION,INITIALMW,TOTALCLEARED,RAISE6SEC,LOWERREG"
    return report(path, "DISPATCH,UNIT_SOLUTION", columns, rows)


def test_a_units_dispatch_is_a_meter_file(market, tmp_path):
    table = market.read_table(unit_report(tmp_path / "u.zip"))
    assert table.numbers("mw").tolist() == [6] + [12] * 287
    assert (table.texts("resource")[0], table.numbers("raise6sec")[0]) == ("BESS1", 5)
    assert market.clock.day_of(table.times("interval_start_utc")[-1]) == DAY
    with pytest.raises(InputError, match="no rows for HILL1"):
        market.read_table(unit_report(tmp_path / "other.zip", "DALE1"))


def test_a_day_is_settled_and_reviewed_from_that_report(cli, tmp_path):
    files, storage = nem_prices(days=9), BATTERY | {"energy_mwh": 400, "initial_soc": 1}
    market = FACTORS | {"duids": {"BESS1": "HILL1"}}
    site = nem_site(tmp_path, WILD, True, files, market, storage=[storage])
    meter = ("--meter", unit_report(tmp_path / "u.zip"), "--out", tmp_path / "out")
    price, fcas = (files[name][288 * 9 :][:288] for name in ("real-time", "fcas"))
    margins = 0.9691 * price["price"].to_numpy() - 10
    profit = (12 * margins.sum() - 6 * margins[0] + 5 * fcas["raise6sec"].sum()) / 12
    assert cli("settle", site, "--day", DAY, *meter)[::2] == (0, "")
    assert pd.read_csv(tmp_path / "out/ledger.csv")["profit"].sum() == pytest.approx(profit)
    assert cli("review", site, "--from", DAY, "--to", DAY, *meter)[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["actual"] == pytest.approx(profit)
    assert sum(summary["attribution"].values()) == pytest.approx(
        summary["perfect_foresight"] - profit
    )


def test_predispatch_steers_a_bid_only_once_it_is_published(tmp_path):
    def highest_purchase(published_s):
        rows = [
            f"NSW1,0,{9000 if n in (3, 4) else 60},{stamp(published_s)},{stamp(1800 * n)}"
            for n in range(1, 49)
        ]
        folder = tmp_path / str(published_s)
        forecast = {"name": "file", "path": "f.zip"}
        site = nem_site(folder, forecast=forecast, strategy={"name": "stacked", "model": "markov"})
        columns = "REGIONID,INTERVENTION,RRP,LASTCHANGED,DATETIME"
        report(folder / "f.zip", "PREDISPATCH,REGION_PRICES", columns, rows)
        desk = Desk.open(site)
        [bid] = real_time_cycle(desk.bidder(), desk.history, START + 1800, {"BESS1": 5}).bids
        return max(price for price, mw in zip(*bid.curve, strict=True) if mw < 0)

    assert highest_purchase(60) > highest_purchase(1801) == highest_purchase(90_000)
