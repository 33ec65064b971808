import numpy as np
import pandas as pd
import pytest
from lxml import etree

from support import BATTERY, PLAIN_DAY, table, write_site

START = "2024-03-07T06:00"
AWARDS = """interval_start_utc,interval_end_utc,resource,product,mw,price
2024-03-07T06:00:00Z,2024-03-07T07:00:00Z,BESS1,energy,-50,
2024-03-07T08:00:00Z,2024-03-07T09:00:00Z,BESS1,energy,50,60
"""
RESERVE = "2024-03-07T07:00:00Z,2024-03-07T08:00:00Z,BESS1,rrs,10,"


@pytest.fixture
def run(cli, tmp_path):
    """Runs a command on a day at 20 day-ahead and 100 in real time."""

    def run(command, *more, awards=AWARDS, **tables):
        files = {
            "day-ahead": table(START, 60, price=[20.0] * 24),
            "real-time": table(START, 15, price=[100.0] * 96),
        }
        site = write_site(tmp_path, files, **tables)
        (tmp_path / "awards.csv").write_text(awards)
        given = ("--day", PLAIN_DAY, "--awards", tmp_path / "awards.csv", "--out", tmp_path)
        return cli(command, site, *given, *more)

    return run


def write_meter(folder, mw, minutes=15):
    table(START, minutes, mw=mw).to_csv(folder / "meter.csv")
    return folder / "meter.csv"


def profit(folder):
    return pd.read_csv(folder / "ledger.csv")["profit"].sum()


def test_what_the_storage_cannot_deliver_is_bought_back(run, tmp_path):
    code, out, err = run("settle")
    # 50 MWh bought give back 40.5, so 9.5 are bought in real time.
    assert profit(tmp_path) == pytest.approx(-50 * 20 + 50 * 60 - 9.5 * 100 - 40.5 * 10)
    assert code == 0
    assert "645.00" in out
    assert "Output is simulated" in out
    assert "fell short" in err


def test_the_opening_charge_and_reserves_count(run, tmp_path):
    _, _, err = run("settle", "--soc", "0.5", awards=f"{AWARDS}{RESERVE}7")
    assert profit(tmp_path) == pytest.approx(-50 * 20 + 50 * 60 - 50 * 10 + 10 * 7)
    assert not err


def test_a_strategy_may_take_the_real_time_decisions(cli, tmp_path):
    (tmp_path / "awards.csv").write_text(AWARDS.splitlines()[0])
    given = ("--day", PLAIN_DAY, "--awards", tmp_path / "awards.csv", "--strategy", "top-bottom")
    code, out, _ = cli("settle", write_site(tmp_path), *given)
    assert code == 0
    assert "top-bottom's real-time bids" in out


@pytest.mark.parametrize("minutes", [5, 15])
def test_metered_output_is_settled_even_where_the_model_could_not_give_it(run, tmp_path, minutes):
    mw = np.repeat([-50, 0, 48] + [0] * 21, 60 // minutes)
    meter = write_meter(tmp_path, [*mw, 30], minutes)
    code, out, _ = run("settle", "--meter", meter, awards=f"{AWARDS}{RESERVE}7")
    assert profit(tmp_path) == pytest.approx(-50 * 20 + 50 * 60 - 2 * 100 - 48 * 10 + 10 * 7)
    assert (code, "as metered" in out) == (0, True)


@pytest.mark.parametrize(
    ("mw", "minutes", "message"),
    [
        ([0] * 95, 15, "no reading for 1 intervals, first at 2024-03-08T05:45:00Z"),
        ([0] * 24, 60, "interval_end_utc"),
        ([0, 48000], 15, "line 3: 48000 MW is far outside"),
    ],
)
def test_a_wrong_meter_file_is_refused(run, tmp_path, mw, minutes, message):
    code, _, err = run("settle", "--meter", write_meter(tmp_path, mw, minutes))
    assert (code, message in err) == (2, True)
    assert not (tmp_path / "ledger.csv").exists()


def test_a_reserve_award_needs_a_price(run):
    code, _, err = run("settle", awards=AWARDS + RESERVE)
    assert (code, "rrs award at 2024-03-07T07:00:00Z has no price" in err) == (2, True)


def test_several_resources_get_a_total(run):
    _, out, _ = run("settle", storage=[BATTERY, BATTERY | {"name": "Idle"}])
    assert ["Profit", "645.00", "0.00", "645.00"] in [line.split() for line in out.splitlines()]


def test_the_operating_plan_follows_the_awards(run, tmp_path):
    code, _, _ = run("plan", "--soc", "0.2", "--strategy", "schedule")
    targets = etree.parse(tmp_path / "operating-plan.xml").findall(".//{*}targetBeginSOC")
    assert code == 0
    assert [each.text for each in targets] == ["20.0", "65.0", "65.0"] + ["9.4"] * 21


def test_a_market_without_an_operating_plan_says_so(run):
    code, _, err = run("plan", market={"name": "caiso", "timezone": "America/Chicago"})
    assert (code, "no operating plan" in err) == (2, True)
