"""Outside plugins, installed as their users would install them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import PLAIN_DAY, install, write_site

PROJECT = Path(__file__).parents[2]
PERIOD = ("--from", PLAIN_DAY, "--to", PLAIN_DAY)


def profit(out, strategy):
    return json.loads((out / "summary.json").read_text())["strategies"][strategy]["profit"]


@pytest.mark.parametrize(
    ("kind", "name", "strategy"),
    [("strategy", "evening-peak", "evening-peak"), ("forecaster", "history", "schedule")],
)
def test_a_new_plugin_installs_passes_its_tests_and_backtests(
    cli, tmp_path, monkeypatch, kind, name, strategy
):
    package, installed = tmp_path / "peak", tmp_path / "installed"
    assert cli(f"new-{kind}", name, "--out", package)[0] == 0
    assert len(next(package.rglob(f"{kind}.py")).read_text().splitlines()) <= 20
    install(installed, package)
    tested = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"],
        cwd=package,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(installed), *sys.path])},
        capture_output=True,
        text=True,
    )
    assert "2 passed" in tested.stdout
    monkeypatch.syspath_prepend(installed)
    site = write_site(tmp_path, strategy={"name": "schedule"})
    assert cli("backtest", site, *PERIOD, f"--{kind}", name, "--out", tmp_path)[0] == 0
    assert profit(tmp_path, strategy) > 0


@pytest.mark.parametrize("name", ["schedule", "../up", "2fast", "two words"])
def test_a_name_that_cannot_serve_is_refused(cli, tmp_path, name):
    assert cli("new-strategy", name, "--out", tmp_path / "new")[0] == 2
    assert not (tmp_path / "new").exists()


def test_the_example_strategy_bids_in_the_example_market(cli, tmp_path, monkeypatch):
    examples = PROJECT / "examples"
    install(tmp_path / "installed", examples / "outside-strategy", examples / "outside-market")
    monkeypatch.syspath_prepend(tmp_path / "installed")
    site = write_site(tmp_path, market={"name": "island"}, strategy={"name": "spike-catcher"})
    assert cli("check", site)[0] == 0
    assert (
        cli("backtest", site, "--from", "2024-03-01", "--to", PLAIN_DAY, "--out", tmp_path)[0] == 0
    )
    assert profit(tmp_path, "spike-catcher") > 0
    assert cli("bid", site, "--day", PLAIN_DAY, "--strategy", "schedule", "--out", tmp_path)[0] == 0
    offers = json.loads((tmp_path / "offers.json").read_text())
    assert offers[0]["from"] == "2024-03-07T00:00:00-06:00"
    assert all(mw == round(mw) for offer in offers for _, mw in offer["points"])
    replay = ("--replay", f"{PLAIN_DAY}..{PLAIN_DAY}", "--out", tmp_path / "state")
    assert cli("daemon", site, *replay)[0] == 0
    assert cli("backtest", site, *PERIOD, "--out", tmp_path)[0] == 0
    replayed = tmp_path / "state" / "site" / str(PLAIN_DAY) / "ledger.csv"
    assert replayed.read_text() == (tmp_path / "spike-catcher" / "ledger.csv").read_text()


def test_the_wheel_holds_every_source_file(tmp_path):
    install(tmp_path, PROJECT)
    for folder in ("engine", "forecasting", "plugins", "adapters"):
        files = [path for path in (PROJECT / folder).rglob("*") if path.is_file()]
        wanted = [path.relative_to(PROJECT / folder) for path in files]
        assert Path(wanted[0].parts[0], "py.typed") in wanted
        assert all((tmp_path / p).exists() for p in wanted if "__pycache__" not in p.parts)
