import json
import random
import subprocess
import sys
import time
from datetime import date, timedelta
from pathlib import Path

import pandas as pd
import pytest

from support import LONG_DAY, SHORT_DAY, market_until
from voltbid import Desk
from voltbid.daemon.files.outbox import Outbox
from voltbid.simulation.ledger import ledger_csv
from voltbid.simulation.loop import run_strategy

DAY = timedelta(1)
# Its bids depend on its memory, the charge, the latest price and tomorrow's awards.
STATEFUL = """
def day_ahead(self, context):
    soc_mwh = context.soc_mwh(self.site.storage[0])
    context.memory["bias"] = context.memory.get("bias", 0) / 3 + soc_mwh / 7
    curve = voltbid.Curve((10, 30 + context.memory["bias"]), (-9, 9))
    return context.bids("BESS1", [curve] * context.intervals.size)

def real_time(self, context):
    last = context.history["real_time"].values[-1].item()
    mean = context.memory["mean"] = 0.9 * context.memory.get("mean", last) + 0.1 * last
    mean += 5 - context.soc_mwh(self.site.storage[0]) / 10
    curve = voltbid.Curve.from_blocks([(mean - 2, 30)], [(mean + 2, 30)])
    return context.bids("BESS1", [curve] * context.intervals.size)
"""
TRADING = {
    "strategy": {"name": "schedule", "real_time": "trade"},
    "forecast": {"name": "recent-days"},
}


def backtest_files(path, first_day, last_day):
    """Every cycle's files and the ledger, from the backtest's own loop."""
    desk, files = Desk.open(path), {}
    bidder, outbox = desk.bidder(), Outbox(Path(), desk.site.name, durable=False)
    cycle = bidder.cycle

    def recorded(gate, *arguments):
        made = cycle(gate, *arguments)
        files.update({f"{outbox.gate_folder(gate)}/{n}": c for n, c in bidder.files(made).items()})
        return made

    bidder.cycle = recorded
    return files, run_strategy(desk, bidder, first_day, last_day).ledger


@pytest.mark.parametrize(
    ("change", "tables"),
    [
        (SHORT_DAY, TRADING),
        (LONG_DAY, TRADING),
        (SHORT_DAY, {"code": STATEFUL, "market": {"name": "nyiso"}}),
        (LONG_DAY, {"code": STATEFUL, "market": {"name": "nyiso"}}),
    ],
)
def test_a_replay_equals_the_backtest_across_a_clock_change(cli, make_site, daemon, change, tables):
    site = make_site(market_until(change + 2 * DAY, days=24), **tables)
    period = change - DAY, change + DAY
    code, _, errors = cli(
        "daemon", site, "--out", daemon.path, "--replay", "{}..{}".format(*period)
    )
    assert (code, errors) == (0, "")
    expected, ledger = backtest_files(site, *period)
    files = daemon.files()
    assert {n: c for n, c in files.items() if "/plan/" not in n and "ledger" not in n} == expected
    hours = len(list((daemon.path / f"site/{change}/real-time").iterdir()))
    assert hours == (23 if change == SHORT_DAY else 25)
    days = [files[name].splitlines()[1:] for name in sorted(files) if name.endswith("ledger.csv")]
    assert [row for day in days for row in day] == ledger_csv(ledger).splitlines()[1:]
    [status] = json.loads(cli("status", "--out", daemon.path, "--json")[1])["sites"]
    assert status["profit"] == pytest.approx(ledger["profit"].sum(), abs=1e-6)
    assert ledger["dispatch_mw"].abs().sum() > 100


def test_a_shared_site_replays_unchanged(cli, real_data, daemon):
    site = real_data.parent / "sites" / "ercot-houston.toml"
    arguments = ("--replay", f"{LONG_DAY}..{LONG_DAY}", "--set", "forecast.name=recent-days")
    assert cli("daemon", site, "--out", daemon.path, *arguments)[0] == 0
    ledger = pd.read_csv(daemon.path / f"ercot-houston/{LONG_DAY}/ledger.csv")
    assert len(ledger) == 100
    assert daemon.day_ahead("ercot-houston") == [("written", "stacked", None)]


@pytest.mark.parametrize("again", ["2024-03-07..2024-03-08", "2024-03-08..2024-03-08"])
def test_a_finished_replay_can_be_lengthened(cli, make_site, daemon, folder_at, tmp_path, again):
    site, whole = make_site(code=STATEFUL, market={"name": "nyiso"}), folder_at(tmp_path / "whole")
    cli("daemon", site, "--out", whole.path, "--replay", "2024-03-07..2024-03-08")
    cli("daemon", site, "--out", daemon.path, "--replay", "2024-03-07..2024-03-07")
    taken = daemon.path / "site/2024-03-07/real-time/20240308T0400Z/bids.csv"
    content = taken.read_bytes()
    taken.unlink()
    assert cli("daemon", site, "--out", daemon.path, "--replay", again)[0] == 0
    assert not taken.exists()
    taken.write_bytes(content)
    assert daemon.files() == whole.files()
    for table in ("tallies", "settlements", "positions"):
        assert set(daemon.query(f"SELECT * FROM {table}")) == set(
            whole.query(f"SELECT * FROM {table}")
        )


def test_sigkill_at_seeded_moments_changes_no_byte(cli, make_site, daemon, folder_at, tmp_path):
    site = make_site(code=STATEFUL, forecast={"name": "recent-days"})
    arguments, whole = ("daemon", site, "--replay", "2024-03-08..2024-03-11"), tmp_path / "whole"
    cli(*arguments, "--out", whole)
    expected, draw = folder_at(whole).files(), random.Random(5)
    command = [Path(sys.executable).with_name("voltbid"), *arguments, "--out", daemon.path]
    for folders in sorted(draw.sample(range(1, 60), 3)):
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while len(list(daemon.path.glob("site/*/real-time/*"))) < folders:
                assert process.poll() is None
                time.sleep(0.005)
            time.sleep(draw.uniform(0, 0.01))
            process.kill()
        assert daemon.files().items() <= expected.items()
    assert cli(*arguments, "--out", daemon.path)[0] == 0
    assert daemon.files() == expected
    assert daemon.query("PRAGMA integrity_check") == [("ok",)]
    same = "SELECT stage, period_start, status, bids, files FROM cycles ORDER BY 1, 2"
    assert daemon.query(same) == folder_at(whole).query(same)
    assert not list(daemon.path.glob(".staging/*/*"))


def test_sites_at_one_location_share_a_forecast_and_stay_in_their_folders(cli, make_site, daemon):
    code = """
    def day_ahead(self, context):
        context.note(f"{os.getpid()} {id(context.forecast())}")
    """
    first = make_site(code=code, forecast={"name": "recent-days"})
    second = first.with_name("other.toml")
    second.write_text('name = "../x\'; DROP TABLE sites"\n' + first.read_text())
    day = date(2024, 3, 12)
    assert cli("daemon", first, second, "--out", daemon.path, "--replay", f"{day}..{day}")[0] == 0
    [one, other] = daemon.query("SELECT notes, forecasts FROM cycles WHERE stage = 'day-ahead'")
    assert one == other
    assert len(list(daemon.path.glob(f"*/{day}/day-ahead/bids.csv"))) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--replay", "2024-03-07"), "write two days"),
        (("--replay", "2024-03-08..2024-03-07"), "Swap them"),
        (("--replay", "2024-03-07..2024-04-01"), "have no value"),
        (("--replay", "2024-03-07..2024-03-07", "--set", "strategy.dys=1"), "'days'"),
        (("--set", "strategy.name=nonesuch"), "not among the strategies"),
        (("--set", "data.day_ahead_prices=gone.csv"), "no such file"),
        (("--set", "daemon.fallback_strategy=nonesuch"), "is not installed"),
        (("--listen", "web"), "give a port"),
        (("SITE",), "are both named"),
    ],
)
def test_bad_input_is_refused_before_any_bid(cli, make_site, daemon, arguments, message):
    site = make_site()
    arguments = [site if each == "SITE" else each for each in arguments]
    code, _, errors = cli("daemon", site, "--out", daemon.path, *arguments)
    assert code == 2
    assert message in errors.splitlines()[-1]
    assert not daemon.files()


def test_a_folder_keeps_to_its_own_kind_of_run(cli, make_site, daemon):
    command = ("daemon", make_site(), "--out", daemon.path)
    cli(*command, "--replay", "2024-03-07..2024-03-07")
    assert "holds a replay of site for" in cli(*command, "--replay", "2024-03-06..2024-03-07")[2]
    assert "would mix their profits" in cli(*command)[2]
