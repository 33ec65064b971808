import errno
import json
import os
import threading
from datetime import UTC, date, datetime

import pandas as pd
import pytest

from support import market_until, write_site
from voltbid import InputError
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.journal import Journal

GATE = int(datetime(2024, 3, 6, 16, tzinfo=UTC).timestamp())
DUE, HOUR = GATE - 1800, 3600
BIDS = "site/2024-03-07/day-ahead/bids.csv"
WRITTEN = [("written", "top-bottom", None)]


def test_a_cycle_runs_at_its_margin_and_only_once(make_site, daemon):
    site = make_site()
    daemon.start(DUE - 1, site)
    assert not daemon.files()
    daemon.poll(DUE)
    (daemon.path / BIDS).unlink()
    daemon.poll(DUE + 1)
    daemon.start(DUE + 2, site)
    assert BIDS not in daemon.files()
    assert daemon.day_ahead() == WRITTEN


def test_a_restart_meets_open_gates_and_records_closed_ones_as_missed(make_site, daemon, cli):
    site = make_site()
    daemon.start(DUE - 1, site)
    daemon.start(GATE + 24 * HOUR - 30, site)
    assert [status for status, *_ in daemon.day_ahead()] == ["missed", "written"]
    assert {name.rpartition("/")[0] for name in daemon.files() if "/bids." in name} == {
        "site/2024-03-08/day-ahead",
        "site/2024-03-07/real-time/20240307T1600Z",
    }
    assert daemon.query("SELECT count(*) FROM cycles WHERE status = 'missed'") == [(25,)]
    assert daemon.query("SELECT count(*) FROM alerts WHERE kind = 'missed-gate'") == [(2,)]


def test_bids_from_before_a_restore_are_not_made_again(make_site, daemon):
    (daemon.path / BIDS).parent.mkdir(parents=True)
    (daemon.path / BIDS).write_bytes(b"sent")
    daemon.start(DUE, make_site())
    assert daemon.files() == {BIDS: b"sent"}
    assert daemon.day_ahead()[0][0] == "failed"


def test_a_market_that_cannot_write_its_files_is_tried_until_the_gate(
    make_site, daemon, monkeypatch
):
    def refuse(*arguments):
        raise InputError("The listing lacks that day.")

    daemon.start(DUE - 1, make_site())
    with monkeypatch.context() as patch:
        patch.setattr("voltbid_adapters.markets.ercot.market.Ercot.bid_files", refuse)
        daemon.poll(GATE - 60)
        assert ("missed-gate", "day-ahead") in daemon.open_alerts()
    daemon.poll(GATE - 50)
    assert daemon.day_ahead() == WRITTEN


class Crash(BaseException):
    pass


@pytest.mark.parametrize("restart_at", [GATE - 1, GATE + 1])
@pytest.mark.parametrize(
    ("owner", "step"), [(Outbox, "stage"), (Journal, "stage"), (Outbox, "publish")]
)
def test_a_crash_after_any_step_never_bids_late_or_twice(
    make_site, daemon, monkeypatch, owner, step, restart_at
):
    site, original = make_site(), getattr(owner, step)

    def crash_after(*arguments):
        original(*arguments)
        raise Crash

    with monkeypatch.context() as patch:
        patch.setattr(owner, step, crash_after)
        with pytest.raises(Crash):
            daemon.start(DUE, site)
    was_out = step == "publish"
    assert (BIDS in daemon.files()) == was_out
    (daemon.path / BIDS).unlink(missing_ok=True)
    daemon.start(restart_at, site)
    assert (BIDS in daemon.files()) == (restart_at < GATE and not was_out)
    counts = was_out or restart_at < GATE
    assert daemon.day_ahead()[0][0] == ("written" if counts else "missed")
    assert bool(daemon.position().open_bids) == counts
    assert not list(daemon.path.glob(".staging/*/*"))


def test_bids_that_are_ready_only_after_the_gate_are_not_written(make_site, daemon, monkeypatch):
    stage = Outbox.stage

    def slow_disk(*arguments):
        stage(*arguments)
        daemon.now = GATE + 0.5

    monkeypatch.setattr(Outbox, "stage", slow_disk)
    daemon.start(DUE, make_site())
    assert not daemon.files()
    assert ("missed-gate", "day-ahead") in daemon.open_alerts()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("time.sleep(999)", "own missed its deadline"),
        ("os._exit(7)", "own crashed (exit code 7)"),
        ("raise SystemExit(3)", "own crashed"),
        ("1 / 0", "ZeroDivisionError"),
        ("return context.bids('BESS1', [51] * 24)", "outside -50 to 50 MW"),
        ("context.memory['x'] = {1}", "JSON cannot hold a set"),
    ],
)
def test_a_failed_strategy_falls_back_with_its_cause(make_site, daemon, fault, cause):
    code = f"def day_ahead(self, context):\n    context.memory['spoilt'] = 1\n    {fault}"
    deadline = {"deadline_s": 0.5} if "sleep" in fault else {}
    daemon.start(DUE, make_site(code=code, daemon=deadline | {"fallback_strategy": "top-bottom"}))
    [(status, strategy, recorded)] = daemon.day_ahead()
    assert (status, strategy) == ("written", "top-bottom")
    assert cause in recorded
    assert pd.read_csv(daemon.path / BIDS)["mw"].min() == -50
    assert daemon.open_alerts() == {("fallback", "day-ahead")}
    assert daemon.memory() == {}


def test_a_failure_names_the_strategy_that_was_chosen_for_the_site(tmp_path, daemon):
    too_few = {"real-time": market_until(date(2024, 3, 7), days=4)["real-time"]}
    daemon.start(GATE - 60, write_site(tmp_path / "site", too_few, daemon={"quiet_s": 0}))
    [(cause,)] = daemon.query("SELECT cause FROM cycles WHERE stage = 'real-time'")
    assert cause.startswith("stacked failed: ")


@pytest.mark.parametrize("fallback", ["top-bottom", "safe-bid"])
def test_a_fallback_delivers_awards_within_a_limit_lowered_since(make_site, daemon, fallback):
    code = """
    def day_ahead(self, context):
        return context.bids("BESS1", [-40] + [0] * 23)
    def real_time(self, context):
        os._exit(1)
    """
    daemon.start(DUE, make_site(code=code))
    lowered = {"limits": {"max_charge_mw": 30}, "daemon": {"fallback_strategy": fallback}}
    daemon.start(GATE + 14 * HOUR - 60, make_site(code=code, **lowered))
    bids = pd.read_csv(daemon.path / "site/2024-03-07/real-time/20240307T0600Z/bids.csv")
    assert bids["mw"].tolist() == [-30]
    [(cause,)] = daemon.query("SELECT cause FROM cycles WHERE strategy = ?", fallback)
    assert "own crashed" in cause


def test_a_strategy_that_was_only_slow_keeps_its_caches(make_site, daemon, tmp_path):
    os.mkfifo(tmp_path / "go")
    code = f"""
    is_warm = False
    def real_time(self, context):
        if not self.is_warm:
            pathlib.Path({str(tmp_path / "go")!r}).read_text()
            self.is_warm = True
    """
    daemon.start(GATE + HOUR - 60, make_site(code=code, daemon={"deadline_s": 2}))
    assert daemon.open_alerts() == {("fallback", "real-time")}
    daemon.poll(GATE + 2 * HOUR - 60)
    assert "still at work" in daemon.query("SELECT cause FROM cycles")[1][0]
    (tmp_path / "go").write_text("")
    [late] = daemon.fleet.services.pool._late
    assert late._connection.poll(30)
    daemon.poll(GATE + 3 * HOUR - 60)
    assert daemon.query("SELECT strategy FROM cycles")[1:] == [("safe-bid",), ("own",)]
    assert not daemon.open_alerts()


def test_real_time_goes_on_during_a_long_day_ahead_cycle(make_site, daemon, tmp_path):
    os.mkfifo(tmp_path / "go")
    code = f"""
    def day_ahead(self, context):
        context.memory["day"] = pathlib.Path({str(tmp_path / "go")!r}).read_text()
    def real_time(self, context):
        context.memory["hour"] = 1
    """
    daemon.start(DUE - 1, make_site(code=code, market={"name": "ercot", "day_ahead_gate": "10:20"}))
    day_ahead = threading.Thread(target=daemon.poll, args=(GATE - 300,))
    day_ahead.start()
    with (tmp_path / "go").open("w") as go:
        daemon.poll(GATE - 20)
        assert daemon.query("SELECT stage, strategy FROM cycles") == [("real-time", "own")]
        go.write("done")
    day_ahead.join()
    assert daemon.memory() == {"hour": 1, "day": "done"}


@pytest.mark.parametrize("full", ["database", "files"])
def test_a_full_disk_loses_nothing_and_the_cycle_is_tried_again(
    make_site, daemon, monkeypatch, webhook, full
):
    site = make_site(daemon={"alerts": [{"name": "webhook", "url": webhook.url}]})
    daemon.start(GATE - HOUR - 60, site)
    before, store = (
        (daemon.files(), daemon.query("SELECT * FROM cycles")),
        daemon.fleet.services.store,
    )

    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        if full == "files":
            patch.setattr(os, "fsync", no_space)
        else:
            store.run("PRAGMA max_page_count = 1")
            store.run("CREATE TEMP TRIGGER fill BEFORE INSERT ON cycles BEGIN "
                      "INSERT INTO documents VALUES ('', zeroblob(99999)); END")  # fmt: skip
        daemon.poll(DUE)
    assert (daemon.files(), daemon.query("SELECT * FROM cycles")) == before
    store.run("DROP TRIGGER IF EXISTS fill")
    store.run("PRAGMA max_page_count = 99999")
    daemon.poll(DUE + 10)
    daemon.stop()
    assert daemon.day_ahead() == WRITTEN
    assert daemon.query("PRAGMA integrity_check") == [("ok",)]
    assert [(each["kind"], each["is_cleared"]) for each in webhook.received] == [
        ("storage", False),
        ("storage", True),
    ]


def test_a_paused_site_writes_nothing_and_resumes_at_the_open_gate(make_site, daemon, cli):
    site = make_site()
    daemon.start(GATE - 2 * HOUR + 1, site)
    assert cli("pause", site, "--out", daemon.path)[0] == 0
    daemon.start(DUE, site)
    assert not daemon.files()
    assert "PAUSED" in cli("status", "--out", daemon.path)[1]
    assert cli("resume", "site", "--out", daemon.path)[0] == 0
    daemon.poll(DUE + 10)
    assert daemon.query("SELECT stage, status FROM cycles ORDER BY gate_at") == [
        ("real-time", "paused"),
        ("day-ahead", "written"),
    ]
    assert not daemon.open_alerts()
    assert "Did you mean 'site'?" in cli("pause", "sight", "--out", daemon.path)[2]


def test_a_second_daemon_is_refused(make_site, daemon, cli):
    daemon.start(DUE, site := make_site())
    code, _, errors = cli("daemon", site, "--out", daemon.path)
    assert code == 2
    assert "Another daemon is running" in errors


def test_a_strategy_that_refuses_stops_a_new_site_but_not_one_that_trades(make_site, daemon):
    broken = {"strategy": {"name": "schedule", "colour": 1}}
    with pytest.raises(InputError, match="unknown key colour"):
        daemon.start(DUE - 1, make_site(**broken))
    daemon.start(DUE - 1, make_site())
    daemon.start(DUE, make_site(**broken))
    assert "unknown key colour" in daemon.day_ahead()[0][2]


def test_explain_shows_what_was_known_forecast_and_bid(make_site, daemon, cli):
    site = make_site(strategy={"name": "schedule"}, forecast={"name": "recent-days"})
    day = date(2024, 3, 12)
    cli("daemon", site, "--out", daemon.path, "--replay", f"{day}..{day}")
    explain = ("explain", site, "--out", daemon.path, "--day")
    record = json.loads(cli(*explain, day, "--json")[1])
    cycle = record["cycles"][0]
    [forecast] = [record["documents"][digest] for digest in cycle["forecasts"]]
    assert forecast["issued_at"] == cycle["gate_at"] == cycle["known"]["series_end"]["real_time"]
    assert set(record["inputs"][cycle["inputs"]]) == {
        str(site.with_name(name).resolve()) for name in ("day-ahead.csv", "real-time.csv")
    }
    text = cli(*explain, day)[1]
    for part in (
        "Day-ahead gate 2024-03-11 10:00 CDT: written",
        "schedule (",
        "optimal",
        f"{forecast['mean'][19]:.2f} ({forecast['q05'][19]:.2f} to",
        "24 written by schedule",
        f"profit {round(record['settlement']['profit']):,}",
    ):
        assert part in text
    assert "Real-time gate 2024-03-12 14:00 CDT" in cli(*explain, day, "--at", "14:30")[1]
    assert f"Choose a day from {day} to {day}" in cli(*explain, "2024-01-01")[2]


def test_a_forecast_that_is_refused_gives_way_to_the_simple_one(make_site, daemon):
    code = """
    def day_ahead(self, context):
        return context.bids("BESS1", (context.forecast().mean < 900) * -1.0)
    """
    site = make_site(
        market_until(date(2024, 3, 12), days=45),
        code,
        forecast={"name": "file", "path": "forecast.csv"},
    )
    hours = pd.date_range("2024-03-07T06:00Z", periods=24, freq="h", name="interval_start_utc")
    table = pd.DataFrame({"mean": [30.0] * 23 + [99999]}, hours)
    table.assign(published_at_utc="2024-03-06T12:00Z").to_csv(site.with_name("forecast.csv"))
    daemon.start(DUE, site)
    [(status, strategy, cause)] = daemon.day_ahead()
    assert (status, strategy) == ("written", "own")
    assert cause.endswith("It bid on the forecast of recent-days.")
    assert pd.read_csv(daemon.path / BIDS)["mw"].tolist() == [-1] * 24


def test_bids_are_verified_at_the_prices_that_their_strategy_expected(make_site, daemon):
    """After a dear week, its purchases back its sales only at the prices of its own forecast."""
    code = """
    def day_ahead(self, context):
        context.forecast()
        buy = voltbid.Curve.from_blocks(buy=[(200, 50)])
        return context.bids("BESS1", [buy] * 2 + [0] * 16 + [40] * 2 + [0] * 4)
    """
    prices = market_until(date(2024, 3, 12), days=45)["day-ahead"].copy()
    prices.loc["2024-03-02T06:00Z":"2024-03-05T05:00Z"] += 400
    forecast = {"name": "recent-days", "days": 1}
    daemon.start(DUE, make_site({"day-ahead": prices}, code, forecast=forecast, ideal=False))
    assert daemon.day_ahead() == [("written", "own", None)]
    assert pd.read_csv(daemon.path / BIDS)["mw"].max() == 40
