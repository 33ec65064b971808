import json
import shutil
import sys
import threading
import time

import pandas as pd
import pytest

from support import PLAIN_DAY, market_until, write_site
from voltbid.analysis.sweep import pack, run_case
from voltbid.plugins.registry import Registry

PERIOD = ("--from", "2024-03-06", "--to", "2024-03-07")
CASES_24 = (
    *("--vary", "storage.energy_mwh=50,100,200"),
    *("--vary", "storage.wear_cost=0,5,10,20"),
    *("--vary", "strategy.name=top-bottom,schedule"),
)
CRASHING = """
import os
from voltbid import Strategy

class Crashing(Strategy):
    def day_ahead(self, context):
        if self.site.storage[0].energy_mwh == 50:
            os._exit(9)
"""


@pytest.fixture
def site(tmp_path):
    return write_site(
        tmp_path / "in", market_until(PLAIN_DAY, 20), forecast={"name": "recent-days"}
    )


def sweep(cli, site, out, *arguments):
    code, printed, err = cli("sweep", site, *PERIOD, "--out", out, *arguments)
    return code, printed + err, pd.read_csv(out / "sweep.csv")


def test_serial_processes_and_dask_agree_though_a_worker_is_killed(cli, site, tmp_path):
    distributed = pytest.importorskip("distributed")
    code, _, serial = sweep(cli, site, tmp_path / "serial", *CASES_24, "--workers", "1")
    assert code == 0
    assert serial["rank"].tolist() == list(range(1, 25))
    assert serial["profit"].is_monotonic_decreasing
    assert sweep(cli, site, tmp_path / "processes", *CASES_24, "--workers", "2")[2].equals(serial)

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        victim, done_at_kill = cluster.workers[0].process.process, []

        def kill_midway():
            deadline = time.monotonic() + 120
            while (done := len(list(tmp_path.glob("dask/cases/*.json")))) < 4:
                if time.monotonic() > deadline:
                    return
                time.sleep(0.01)
            victim._process.kill()
            done_at_kill.append(done)

        killer = threading.Thread(target=kill_midway)
        killer.start()
        address = cluster.scheduler_address
        on_dask = sweep(cli, site, tmp_path / "dask", *CASES_24, "--scheduler", address)[2]
        killer.join()
    assert done_at_kill[0] < 24
    assert on_dask.equals(serial)


def test_a_case_is_a_backtest_and_needs_no_shared_disk(cli, site, tmp_path):
    cli("backtest", site, *PERIOD, "--set", "storage.energy_mwh=70", "--out", tmp_path)
    case = pack(site, {"storage.energy_mwh": 70}, PLAIN_DAY.replace(day=6), PLAIN_DAY, Registry())
    shutil.rmtree(site.parent)
    assert run_case(case) == json.loads((tmp_path / "summary.json").read_text())


def test_it_resumes_and_redoes_only_what_changed(cli, site, tmp_path):
    def resumed(values):
        arguments = ("--vary", f"storage.energy_mwh={values}", "--workers", "1")
        return sweep(cli, site, tmp_path, *arguments)[1]

    assert "already" not in resumed("50,100")
    assert "2 of 3 cases were already" in resumed("50,100,200")
    prices = site.parent / "day-ahead.csv"
    prices.write_text(prices.read_text().replace(".1", ".2"))
    assert "already" not in resumed("50")


def test_a_bad_or_crashing_case_loses_no_other(cli, tmp_path):
    (tmp_path / "crashing.py").write_text(CRASHING)
    site = write_site(tmp_path, strategy={"name": "crashing", "file": "crashing.py"})
    code, printed, table = sweep(cli, site, tmp_path, "--vary", "storage.energy_mwh=50,-1,100")
    assert code == 1
    assert table["storage.energy_mwh"].tolist() == [100, 50, -1]
    assert table["rank"].notna().tolist() == [True, False, False]
    assert "its process died" in printed
    assert "energy_mwh = -1" in printed


def test_a_misspelt_key_is_bad_input(cli, site, tmp_path):
    code, _, err = cli(
        "sweep", site, *PERIOD, "--vary", "storage.energy=1,2", "--out", tmp_path / "o"
    )
    assert code == 2
    assert "Did you mean 'energy_mwh'?" in err
    assert not (tmp_path / "o").exists()


def test_an_edited_plugin_is_run_again(cli, tmp_path, monkeypatch):
    (info := tmp_path / "edited-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: edited\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[voltbid]\nedited = edited_plugin\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    site = write_site(tmp_path / "site", strategy={"name": "edited"})
    options = ("--from", PLAIN_DAY, "--to", PLAIN_DAY, "--workers", 1, "--out", tmp_path / "out")
    profits = []
    for mw in (-1, -3):
        (tmp_path / "edited_plugin.py").write_text(
            "import voltbid\n"
            "class Edited(voltbid.Strategy):\n"
            f"    def day_ahead(self, context): return context.bids('BESS1', [{mw}] * 24)\n"
            "@voltbid.hookimpl\n"
            "def register_strategies(): return {'edited': Edited}\n"
        )
        assert cli("sweep", site, *options)[0] == 0
        del sys.modules["edited_plugin"]
        profits.append(pd.read_csv(tmp_path / "out" / "sweep.csv")["profit"].item())
    assert profits[1] == pytest.approx(3 * profits[0])
    assert profits[0] < 0


def test_a_linked_folder_with_a_glob_is_found_and_each_currency_has_its_ranks(cli, tmp_path):
    write_site(tmp_path / "real")
    data = {"day_ahead_prices": "linked/day*.csv", "real_time_prices": "linked/real*.csv"}
    tables = {"data": data, "strategy": {"name": "top-bottom"}}
    site = write_site(tmp_path / "site", {}, **tables)
    site.with_name("linked").symlink_to(tmp_path / "real")
    varied = ("--vary", "market.currency=USD,EUR", "--vary", "storage.power_mw=10,50")
    period = ("--from", "2024-03-07", "--to", "2024-03-07", "--workers", 1)
    assert cli("sweep", site, *period, *varied, "--out", tmp_path / "out")[0] == 0
    table = pd.read_csv(tmp_path / "out" / "sweep.csv")
    assert [*zip(table["currency"], table["rank"], strict=True)] == [
        (currency, rank) for currency in ("EUR", "USD") for rank in (1, 2)
    ]
