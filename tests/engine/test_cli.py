import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from support import BATTERY, PLAIN_DAY, market_until, write_site
from voltbid import Desk

PERIOD = ("--from", "2024-03-06", "--to", "2024-03-07")


def test_neither_demo_nor_init_overwrites_a_site(cli, tmp_path):
    assert cli("init", tmp_path / "site.toml", "--market", "generic")[0] == 0
    written = (tmp_path / "site.toml").read_text()
    assert cli("init", tmp_path / "site.toml")[0] == 2
    assert cli("demo", "--out", tmp_path)[0] == 2
    assert (tmp_path / "site.toml").read_text() == written
    assert "day-ahead.csv: no such file" in cli("check", tmp_path / "site.toml")[2]


def test_a_backtest_writes_the_documented_files(cli, tmp_path):
    strategies = ("--strategy", "top-bottom", "--strategy", "schedule")
    code, out, _ = cli("backtest", write_site(tmp_path), *PERIOD, *strategies, "--out", tmp_path)
    assert code == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    for name in ("top-bottom", "schedule"):
        ledger, figures = pd.read_csv(tmp_path / name / "ledger.csv"), summary["strategies"][name]
        assert len(ledger) == 2 * 96
        assert ledger["interval_start_utc"][0] == "2024-03-06T06:00:00Z"
        assert figures["profit"] == pytest.approx(ledger["profit"].sum())
        assert 0 < figures["profit"] <= summary["perfect_foresight"]["day_ahead"]
        assert figures["profit_per_kw_year"] == pytest.approx(figures["profit"] / 50_000 * 365 / 2)
        assert f"{round(figures['profit']):,}" in out


def test_bids_use_the_given_charge(cli, tmp_path):
    def net_mwh(*soc):
        assert cli("bid", write_site(tmp_path), "--day", PLAIN_DAY, "--out", tmp_path, *soc)[0] == 0
        bids = pd.read_csv(tmp_path / "bids.csv")
        assert (
            ",".join(bids) == "interval_start_utc,interval_end_utc,stage,resource,product,mw,price"
        )
        return bids["mw"].sum()

    assert net_mwh("--soc", "1") == net_mwh("--soc", "BESS1=1") > net_mwh() + 80


def test_a_real_time_bid_says_when_its_awards_are_simulated(cli, tmp_path):
    site = write_site(tmp_path, strategy={"name": "schedule"})
    cli("bid", site, "--day", PLAIN_DAY, "--out", tmp_path)
    sale = pd.read_csv(tmp_path / "bids.csv").query("mw > 0").iloc[0]
    stage = ("--stage", "real-time", "--at", sale["interval_start_utc"], "--soc", "0.9")
    code, _, err = cli("bid", site, *stage, "--out", tmp_path)
    assert code == 0
    assert "awards are simulated" in err
    bid = pd.read_csv(tmp_path / "bids.csv").iloc[0]
    assert (bid["stage"], bid["interval_start_utc"], bid["mw"]) == ("real-time", *sale.iloc[[0, 5]])


def test_a_name_is_never_a_formula(cli, tmp_path):
    site = write_site(tmp_path, storage=[BATTERY | {"name": "=1+1,[red]"}])
    always_trades = "--strategy", "top-bottom"
    assert (
        "=1+1,[red]" in cli("bid", site, "--day", PLAIN_DAY, *always_trades, "--out", tmp_path)[1]
    )
    cli("backtest", site, *PERIOD, "--out", tmp_path)
    for file in ("bids.csv", "stacked/ledger.csv"):
        assert set(pd.read_csv(tmp_path / file)["resource"]) == {"'=1+1,[red]"}


def with_gap():
    files = market_until(PLAIN_DAY)
    files["real-time"].loc["2024-03-07 12:00"] = np.nan
    return files


@pytest.mark.parametrize(
    ("files", "tables", "message"),
    [
        (
            None,
            {"storage": [BATTERY | {"wear_cots": 1}]},
            "storage[1].wear_cots. Did you mean 'wear_cost'?",
        ),
        (None, {"storage": [BATTERY | {"charge_efficiency": 90}]}, "percentage. Write 0.9."),
        (None, {"storage": [BATTERY | {"power_mw": -1}]}, "storage[1].power_mw = -1"),
        (None, {"storage": [BATTERY, BATTERY]}, "2 resources are named 'BESS1'"),
        (None, {"market": {"name": "ercott"}}, "Did you mean 'ercot'?"),
        (None, {"market": {"name": "ercot", "time_zone": "UTC"}}, "Did you mean 'timezone'?"),
        (None, {"market": {"name": "generic"}}, "[market]: timezone is missing"),
        (None, {"market": {"name": "generic", "timezone": "Texas"}}, "unknown time zone"),
        (
            None,
            {"strategy": {"name": "schedule", "end_sock": 1}},
            "[strategy]: unknown key end_sock",
        ),
        (None, {"forecast": {"name": "arima"}}, "Did you mean 'arima-copula'?"),
        (market_until(PLAIN_DAY, 20), {}, "28 complete days are needed"),
        (
            with_gap(),
            {},
            "real-time.csv: 1 of the intervals to settle have no value, from 2024-03-07T12:00",
        ),
    ],
)
def test_bad_input_gets_one_message_and_no_output(cli, tmp_path, files, tables, message):
    site = write_site(tmp_path, files, **tables)
    code, _, err = cli("backtest", site, *PERIOD, "--out", tmp_path / "out")
    assert code == 2
    assert message in err
    assert err.count("Error:") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--day", "7/3/2024"), "Write it as 2024-06-30"),
        (("--day", "2024-03-07", "--soc", "50"), "a fraction from 0 to 1"),
        (("--day", "2025-03-07"), "too little history"),
        (("--stage", "real-time"), "Add --at"),
        (("--stage", "real-time", "--at", "2024-03-10T02:30"), "falls in a clock change"),
        ((), "needs --day"),
    ],
)
def test_bad_arguments(cli, tmp_path, arguments, message):
    code, _, err = cli("bid", write_site(tmp_path), *arguments, "--out", tmp_path / "out")
    assert code == 2
    assert message in err


def test_set_overrides_the_site(cli, tmp_path):
    overrides = ("--set", "storage.power_mw=7", "--set", "strategy.name=top-bottom")
    site = write_site(tmp_path, strategy={"name": "schedule", "end_soc": 0.5})
    assert cli("bid", site, "--day", PLAIN_DAY, "--out", tmp_path, *overrides)[0] == 0
    assert pd.read_csv(tmp_path / "bids.csv")["mw"].min() == -7


def test_an_option_goes_to_the_strategy_that_runs_where_the_site_names_none(cli, tmp_path):
    site, day = write_site(tmp_path), ("--day", PLAIN_DAY, "--out", tmp_path)
    assert Desk.open(site, {"strategy.risk": 0.5}).bidder().strategy.options.risk == 0.5
    for end_soc, sign in ((0, 1), (1, -1)):
        chosen = ("--strategy", "schedule", "--set", f"strategy.end_soc={end_soc}", "--soc", 0.5)
        assert cli("bid", site, *day, *chosen)[0] == 0
        assert sign * pd.read_csv(tmp_path / "bids.csv")["mw"].sum() > 20
    assert "unknown key end_sock" in cli("bid", site, *day, "--set", "strategy.end_sock=1")[2]


def test_the_version_and_whole_summaries(cli):
    assert cli("--version")[:2] == (0, f"Voltbid {version('voltbid')}\n")
    assert "at one site or a portfolio." in " ".join(cli("--help")[1].split())


def test_an_out_that_is_a_file_is_refused_before_any_work(cli, tmp_path):
    (tmp_path / "out").touch()
    code, _, err = cli("backtest", "no-site.toml", *PERIOD, "--out", tmp_path / "out")
    assert (code, "is a file" in err) == (2, True)


def test_help_imports_no_heavy_library():
    program = (
        "import sys; from voltbid.cli.main import build_app, Registry; build_app(Registry());"
        "print({'numpy', 'pandas', 'pydantic', 'pyomo'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_a_closed_pipe_does_not_stop_the_files(tmp_path):
    unread, written = os.pipe()
    os.close(unread)
    arguments = ("value", write_site(tmp_path), "--day", str(PLAIN_DAY), "--out", tmp_path)
    done = subprocess.run([Path(sys.executable).with_name("voltbid"), *arguments], stdout=written)
    os.close(written)
    assert done.returncode == 0
    assert (tmp_path / "values.csv").exists()
