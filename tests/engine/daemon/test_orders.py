"""Outages, overrides, new bids and approvals."""

import json

import pytest

from daemon_support import (
    DAY,
    DAY_AHEAD_DUE,
    DAY_AHEAD_GATE,
    at,
    awards_csv,
    order,
    put,
    real_time_bids,
    soc_csv,
    written,
)
from voltbid import Curve, InputError

EVENING = {"start": f"{DAY}T18:00", "end": f"{DAY}T19:00"}
HELD = {"approval": True, "if_unanswered": "withhold"}


@pytest.fixture
def selling(daemon, live_site):
    """Starts a minute before a sale of 20 MW, with its first quarter bid for."""

    def start(**tables):
        put(daemon.path / "site/inbox/awards/a.csv", awards_csv(("energy", 20, [18])))
        put(daemon.path / "site/inbox/soc/a.csv", soc_csv((at("17:58"), 80)))
        daemon.watch(at("17:59"), live_site(**tables))
        assert real_time_bids(daemon, "18:00")["mw"].iloc[0] == 20

    return start


def plan(daemon):
    return (daemon.path / f"site/{DAY}/plan/operating-plan.xml").read_text()


def test_an_outage_is_declared_changed_and_ended_without_a_restart(daemon, selling):
    selling()
    before = plan(daemon)
    derate = order(daemon, "outage", resource="BESS1", power_mw=5, id="trip")
    assert "has 5 MW to charge, 5 MW to discharge left" in derate["outcome"]
    assert real_time_bids(daemon, "18:00", ".2")["mw"].tolist() == [5]
    assert plan(daemon) != before
    assert "short of up to 15 MW" in daemon.alerts("stranded-awards")[0]

    daemon.now = at("18:10")
    order(daemon, "outage", id="trip", power_mw=12)
    daemon.watch(at("18:14"), *(file.path for file in daemon.fleet.files))
    assert real_time_bids(daemon, "18:15")["mw"].tolist() == [12]

    daemon.now = at("18:20")
    order(daemon, "outage", resource="BESS1", end="now")
    daemon.poll(at("18:29"))
    assert real_time_bids(daemon, "18:30")["mw"].tolist() == [20]
    daemon.poll(at("18:30"))
    assert "stranded-awards" not in dict(daemon.open_alerts())


def test_an_outage_comes_by_a_file_and_a_bad_file_changes_nothing(daemon, selling):
    selling()
    folder, table = daemon.path / "site/inbox/outages", '[[outage]]\nresource = "BESS1"\n'
    put(folder / "bad.toml", table + table.replace("BESS1", "BESS2"))
    daemon.poll(at("17:59:10"))
    assert "outage[2]" in daemon.alerts("bad-file")[0]
    assert daemon.query("SELECT * FROM outages") == []
    put(folder / "a.toml", f'{table}start = {DAY}T17:55:00\nforced = true\nwho = "SCADA"\n')
    daemon.poll(at("17:59:20"))
    assert not real_time_bids(daemon, "18:00", ".2")["mw"].any()
    assert ">OUT<" in plan(daemon)
    assert daemon.query("SELECT who, state FROM orders") == [("SCADA", "done")]


def test_an_edit_is_taken_up_and_a_bad_one_leaves_the_last_good_running(daemon, selling, live_site):
    selling()
    before = plan(daemon)
    live_site(limits={"max_discharge_mw": 8})
    daemon.tend(at("17:59:10"))
    assert real_time_bids(daemon, "18:00", ".2")["mw"].tolist() == [8]
    assert plan(daemon) != before
    bad_edits = {
        "18:14": {"limits": {"max_dischrge_mw": 9}},
        "18:29": {"code": None, "strategy": {"name": "schedule", "colour": 1}},
        "18:44": {"market": {"name": "ercot"}},
    }
    for minute, tables in bad_edits.items():
        live_site(**tables)
        daemon.tend(at(minute))
        assert ("bad-edit", "") in daemon.open_alerts()
    assert [real_time_bids(daemon, f"18:{m}")["mw"].item() for m in (15, 30, 45)] == [8] * 3
    live_site()
    daemon.tend(at("18:50"))
    assert "bad-edit" not in dict(daemon.open_alerts())


def test_an_override_holds_for_its_intervals_and_is_recorded(daemon, selling, cli):
    selling()
    span = {"start": f"{DAY}T18:00", "end": f"{DAY}T18:30"}
    order(daemon, "override", **span, points=[[100, 0], [200, 35]], why="a storm")
    for minute in ("18:14", "18:29"):
        daemon.poll(at(minute))
    for bids in (real_time_bids(daemon, "18:00", ".2"), real_time_bids(daemon, "18:15")):
        assert bids[["price", "mw"]].to_numpy().tolist()[-1] == [200, 35]
    assert real_time_bids(daemon, "18:30")["mw"].tolist() == [20]
    shown = cli("explain", "site", "--day", DAY, "--out", daemon.path)[1]
    assert f"Override by Ann at {DAY} 17:59 CST (a storm): done" in shown


def test_a_withdrawn_override_gives_the_gate_back_to_the_strategy(daemon, selling):
    selling()
    order(daemon, "withdraw", id=order(daemon, "override", **EVENING, mw=3)["id"])
    assert [real_time_bids(daemon, "18:00", n)["mw"].item() for n in (".2", ".3")] == [3, 20]


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({"mw": 51}, "outside -50 to"),
        ({"points": [[10, 20], [20, 10]]}, "fall"),
        ({"mw": 1, "resource": "BESS2"}, "Choose from: BESS1"),
        ({"mw": 1, "product": "gold"}, "gold"),
        ({"mw": 1, "stage": "day-ahead"}, "have closed"),
        ({"mw": 1, "end": f"{DAY}T18:20"}, "edges of periods"),
        ({"mw": 1, "end": f"{DAY}T17:00"}, "end"),
    ],
)
def test_an_override_that_is_no_valid_bid_is_refused(daemon, selling, form, message):
    selling()
    files, answer = daemon.files(), order(daemon, "override", **EVENING | form)
    assert (answer["state"], daemon.files()) == ("refused", files)
    assert message in answer["outcome"]


@pytest.mark.parametrize(
    ("limits", "most_mw"),
    [
        ({"max_discharge_mw": 30}, 30),
        ({"max_daily_cycles": 0.1}, 36),
        ({"max_stress_loss": 0}, 25),
    ],
)
def test_an_override_cannot_pass_the_owners_limits(daemon, selling, limits, most_mw):
    selling(limits=limits)
    put(daemon.path / "site/inbox/soc/b.csv", soc_csv((at("17:59"), 80)))
    put(daemon.path / "site/inbox/awards/a.csv", awards_csv(("energy", 24, [18, 19, 20])))
    daemon.poll(at("17:59"))
    answer = order(daemon, "override", **EVENING, mw=50)
    assert answer["state"] == "refused" or "It is cut" in answer["outcome"]
    [(bids,)] = daemon.query("SELECT bids FROM cycles")
    assert Curve(*json.loads(bids)[0][4]).mw_at(500) <= most_mw


def test_an_override_needs_a_reason(daemon, selling):
    selling()
    with pytest.raises(InputError, match="say why"):
        order(daemon, "override", **EVENING, mw=1, why=" ")


def test_bidding_again_uses_the_latest_data_and_counts_in_memory_once(daemon, live_site):
    code = """
    def real_time(self, context):
        context.memory["gates"] = context.memory.get("gates", 0) + 1
        return context.bids("BESS1", [context.soc_mwh(self.site.storage[0]) / 10])
    """
    put(daemon.path / "site/inbox/soc/a.csv", soc_csv((at("17:00"), 50)))
    daemon.start(at("17:59"), live_site(code))
    put(daemon.path / "site/inbox/soc/a.csv", soc_csv((at("17:59"), 70)))
    order(daemon, "rebid")
    assert [real_time_bids(daemon, "18:00", n)["mw"].item() for n in ("", ".2")] == [5, 7]
    assert daemon.memory() == {"gates": 1}
    daemon.now = at("18:00:01")
    assert "still open" in order(daemon, "rebid")["outcome"]


def test_held_bids_leave_only_when_approved_and_an_override_needs_approval_again(daemon, live_site):
    daemon.start(DAY_AHEAD_DUE, site := live_site(daemon=HELD))
    order(daemon, "override", **EVENING, stage="day-ahead", mw=7)
    daemon.start(DAY_AHEAD_DUE + 10, site)
    assert not [name for name in daemon.files() if "day-ahead" in name]
    assert not daemon.position().open_bids
    assert ("awaiting-approval", "day-ahead") in daemon.open_alerts()
    assert order(daemon, "approve", revision=1)["state"] == "refused"
    assert order(daemon, "approve", revision=2)["state"] == "done"
    [folder] = (daemon.path / "site" / DAY).glob("day-ahead*")
    assert written(daemon, folder.name)["mw"].max() == 7
    assert "awaiting-approval" not in dict(daemon.open_alerts())


@pytest.mark.parametrize(
    ("action", "late_s", "status"),
    [("send", -300, "written"), ("withhold", -300, "withheld"), ("send", 1, "withheld")],
)
def test_with_no_answer_the_stated_action_is_taken(daemon, live_site, action, late_s, status):
    daemon.start(DAY_AHEAD_DUE, site := live_site(daemon=HELD | {"if_unanswered": action}))
    daemon.poll(DAY_AHEAD_GATE - 301)
    assert daemon.day_ahead()[0][0] == "held"
    daemon.start(DAY_AHEAD_GATE + late_s, site)
    assert daemon.day_ahead()[0][0] == status
    assert (f"site/{DAY}/day-ahead/bids.csv" in daemon.files()) == (status == "written")
    assert len(daemon.alerts("unanswered")) == 1


def test_declined_bids_stay_withheld_through_an_outage(daemon, live_site):
    daemon.start(DAY_AHEAD_DUE, live_site(daemon=HELD | {"if_unanswered": "send"}))
    order(daemon, "decline")
    order(daemon, "outage", resource="BESS1", power_mw=5)
    daemon.poll(DAY_AHEAD_GATE - 200)
    assert daemon.day_ahead() == [("withheld", "own", "Declined by Ann.")]


def test_the_commands_leave_orders_that_a_stopped_daemon_finds(daemon, selling, cli, monkeypatch):
    selling()
    daemon.stop()
    monkeypatch.setenv("VOLTBID_OUT", str(daemon.path))
    monkeypatch.setattr("time.time", lambda: at("17:59:10"))
    span = ("--start", f"{DAY}T18:00", "--end", f"{DAY}T19:00", "--who", "Bo")
    assert (
        "is not running" in cli("outage", "site", "--resource", "BESS1", "--power-mw", 9, *span)[1]
    )
    assert (
        cli("override", "site", *span, "--point", "50:0", "--point", "60:30", "--why", "x")[0] == 0
    )
    assert "write PRICE:MW" in cli("override", "site", *span, "--point", "50", "--why", "x")[2]
    daemon.watch(at("17:59:20"), *(file.path for file in daemon.fleet.files))
    assert real_time_bids(daemon, "18:00", ".2")["mw"].max() == 9
    assert "BESS1 has 9 MW to charge" in cli("outage", "site")[1]
    for command in (("outage", "site"), ("status",), ("explain", "site", "--day", DAY)):
        assert f"from {DAY} 18:00 CST until {DAY} 19:00 CST" in cli(*command)[1]
    assert "Bo: x" in cli("override", "site")[1]
