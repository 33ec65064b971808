"""A live daemon and the mocks of operators' services: reconciling, awards, readings and secrets."""

import logging
import math
import runpy
from contextlib import ExitStack
from copy import deepcopy
from pathlib import Path

import httpx
import pytest
from cryptography.hazmat.primitives import serialization

from daemon_support import order, put
from service_support import DAY, in_turn, staged, write_strategy
from voltbid import InputError, format_utc
from voltbid.daemon.monitoring.logs import json_logs
from voltbid.daemon.web.api import Api
from voltbid.daemon.web.server import serving
from voltbid.delivery import RefusalError

TOKEN = "a-token-of-the-page-123"
STAGES = {"ercot": "day-ahead", "germany": "fcr", "nordpool": "day-ahead"}


@pytest.fixture
def live(tmp_path, daemon):
    with ExitStack() as stack:

        def open_market(market):
            stage = stack.enter_context(staged(market, tmp_path / "site"))
            stage.gate = stage.market.clock.auction_gate(STAGES[market], DAY)

            def at(now, step=daemon.poll):
                stage.now = now
                step(now)

            stage.poll = at
            stage.start = lambda now=0: at(now or stage.now, lambda t: daemon.start(t, stage.site))
            return stage

        yield open_market


def standing(daemon, stage):
    """By product and hour, the most MW, of the offers that count towards the position."""
    bids = daemon.position().open_bids[stage.gate.stage, DAY]
    hour = lambda bid: stage.market.clock.local(bid.start).hour  # noqa: E731
    return {(b.sells, hour(b)): max(map(abs, b.curve.mw)) for b in bids if any(b.curve.mw)}


def tamper(stage):
    """Move the first offer to another period. Returns where it was and where it is."""
    mock = stage.mock
    if "ercot" in stage.mocks:
        hours = mock.held["QDEMO.20260307.ASO.BESS1.Reg-Down"]
        [(start, curve)] = hours.items()
        for edge in curve[:2]:
            edge.text = edge.text.replace("T10", "T11").replace("T09", "T10")
        hours[start + 3600] = hours.pop(start)
        return ("regulation_down", 9), ("regulation_down", 10)
    if "regelleistung" in stage.mocks:
        next(iter(mock.bids.values()))["productName"] = "NEGPOS_04_08"
        return ("fcr", 0), ("fcr", 4)
    curves = next(iter(mock.orders.values()))["curves"]
    for one, other in zip(curves[12:16], curves[20:24], strict=True):
        one["curvePoints"], other["curvePoints"] = other["curvePoints"], one["curvePoints"]
    return ("energy", 3), ("energy", 5)


@pytest.mark.parametrize(
    ("market", "is_restarted"), [("ercot", True), ("germany", False), ("nordpool", False)]
)
def test_bids_that_come_or_go_behind_its_back_are_counted(daemon, live, market, is_restarted):
    stage = live(market)
    stage.start()
    own, subject = standing(daemon, stage), f"{stage.gate.stage} {DAY}"
    assert not {"foreign-bid", "vanished-bid", "market-unread"} & {*dict(daemon.open_alerts())}
    gone, come = tamper(stage)
    stage.start(stage.now + 10) if is_restarted else stage.poll(stage.gate.at - 110)
    assert {("foreign-bid", subject), ("vanished-bid", subject)} <= daemon.open_alerts()
    assert standing(daemon, stage) == {come if key == gone else key: mw for key, mw in own.items()}
    counts, periods = daemon.status()["sites"][0]["deliveries"], 4 if market == "nordpool" else 1
    assert (counts["foreign"], counts["vanished"]) == (periods, periods)
    order(daemon, "rebid", stage=stage.gate.stage)
    stage.poll(stage.gate.at + 310)
    assert standing(daemon, stage) == own
    assert not {"foreign-bid", "vanished-bid"} & {*dict(daemon.open_alerts())}


def test_a_bid_that_was_there_first_is_told_of_and_then_replaced(daemon, live):
    stage = live("nordpool")
    stage.start()
    daemon.stop()
    daemon.path = daemon.path.with_name("another")
    write_strategy(stage.site, scale=2)
    stage.start()
    assert "12 day-ahead bids" in daemon.alerts("foreign-bid")[0]
    assert standing(daemon, stage) == {("energy", 3): 8, ("energy", 18): 4, ("energy", 19): 4}
    assert len(stage.mock.orders) == 1


def test_an_untagged_bid_counts_and_is_never_deleted(daemon, live):
    stage = live("germany")
    stage.start()
    bid = deepcopy(next(iter(stage.mock.bids.values())))
    del bid["tag"]
    stage.mock.bids["a" * 20] = bid | {"id": "a" * 20}
    stage.poll(stage.now + 300)
    order(daemon, "rebid", stage="fcr")
    assert (standing(daemon, stage)["fcr", 0], len(stage.mock.bids)) == (2, 3)
    assert ("foreign-bid", f"fcr {DAY}") in daemon.open_alerts()


@pytest.mark.parametrize("mishap", ["lost", "down"])
def test_a_doubt_at_the_gate_is_settled_by_asking(daemon, live, mishap):
    stage = live("nordpool")
    stage.mock.mishap = in_turn(mishap)
    stage.start(stage.gate.at - 20)
    daemon.query("UPDATE deliveries SET state = 'sent' WHERE stage = 'day-ahead'")
    stage.start(stage.gate.at + 5)
    assert bool(standing(daemon, stage)) == (mishap == "lost")
    assert daemon.alerts("unconfirmed-bid")
    assert not {"unconfirmed-bid", "foreign-bid", "vanished-bid"} & {*dict(daemon.open_alerts())}


def test_ercots_verdict_may_follow_the_gate_and_its_awards_may_be_late(daemon, live):
    stage = live("ercot")
    stage.mock.verdict_delay_s, stage.mock.results_delay_s = 120, 7200
    stage.start(stage.gate.at - 60)
    states = "SELECT state, is_open FROM deliveries WHERE stage = 'day-ahead'"
    stage.poll(stage.gate.at + 10)
    assert daemon.query(states) == [("sent", 1)]
    stage.poll(stage.gate.at + 70)
    assert (daemon.query(states), daemon.alerts("unconfirmed-bid")) == ([("accepted", 0)], [])
    stage.mock.verdict_delay_s, due = 0, stage.market.clock.results_time(DAY)
    stage.poll(due + 3700)
    assert ("missing-awards", str(DAY)) in daemon.open_alerts()
    for late_s in (7200, 7210):
        stage.poll(due + late_s)
    won = {(each.product, each.mw) for each in daemon.position().awards[DAY].entries}
    assert won == {("energy", -4), ("energy", 2), ("rrs", 3), ("regulation_down", 2)}
    assert "missing-awards" not in dict(daemon.open_alerts())

    curves = stage.mock.held["QDEMO.20260307.TPO.BESS1"]
    assert len(curves) == 24
    curves.clear()
    stage.start(stage.now + 10)
    assert ("vanished-bid", f"plan {DAY}") in daemon.open_alerts()
    order(daemon, "rebid", stage="plan")
    assert (len(curves), "vanished-bid" in dict(daemon.open_alerts())) == (24, False)


def test_awards_that_are_refused_never_pass_for_none(daemon, live):
    stage = live("nordpool")
    stage.start()
    for point in next(iter(stage.mock.orders.values()))["curves"][12]["curvePoints"]:
        point["volume"] *= 100
    stage.poll(stage.market.clock.results_time(DAY))
    assert ("bad-results", f"day-ahead {DAY}") in daemon.open_alerts()
    assert DAY not in daemon.position().awards


def test_a_cancelled_tender_has_given_nothing_and_a_late_one_is_awaited(daemon, live):
    stage = live("germany")
    stage.start()
    due = stage.market.clock.results_time(DAY, "fcr")
    stage.mock.now = lambda: min(stage.now, due - 60)
    stage.poll(due)
    assert standing(daemon, stage)
    stage.mock.cancelled.add(f"fcr-{DAY}-cm-001")
    stage.poll(due + 30)
    assert ("fcr", DAY) not in daemon.position().open_bids
    assert {award.mw for award in daemon.position().awards[DAY].entries} == {0}
    assert not daemon.alerts("bad-results") + daemon.alerts("award-mismatch")


def test_results_that_the_market_withdraws_no_longer_count(daemon, live):
    stage = live("nordpool")
    stage.start()
    stage.poll(stage.market.clock.results_time(DAY))
    assert daemon.position().awards[DAY].entries
    stage.mock.price = lambda *period: math.nan
    stage.poll(stage.now + 900)
    assert (daemon.position().awards[DAY].entries, daemon.position().open_bids) == ((), {})
    assert [path.suffix for path in (daemon.path / f"site/{DAY}/awards").iterdir()] == [".csv"]


def test_results_that_another_portfolio_lacks_still_count(daemon, live):
    stage = live("nordpool")
    stage.start()
    stage.poll(stage.market.clock.results_time(DAY))
    won = daemon.position().awards[DAY].entries
    stage.site.write_text(stage.site.read_text().replace('"Demo"', '"Demo 2"'))
    stage.start(stage.now + 900)
    assert daemon.position().awards[DAY].entries == won != ()
    assert ("bad-results", f"day-ahead {DAY}") in daemon.open_alerts()
    name = f"fetched-day-ahead-{DAY}-trades.json"
    assert name in daemon.alerts("bad-results")[0]
    put(daemon.path / "site/inbox/awards" / name, "[]")
    stage.poll(stage.now + 900)
    assert daemon.position().awards[DAY].entries == ()
    assert "bad-results" not in dict(daemon.open_alerts())


@pytest.mark.parametrize("is_paused", [False, True])
def test_bids_that_an_outage_exposes_are_an_alert_only_if_they_stay(daemon, live, is_paused):
    stage = live("nordpool")
    write_strategy(stage.site, {"day-ahead": [("energy", [3], 500, -30), ("energy", [18], -5, 25)]})
    stage.site.write_text(stage.site.read_text().replace("initial_soc = 0.5", "initial_soc = 0.0"))
    stage.start()
    if is_paused:
        order(daemon, "pause")
    stage.now = daemon.now = stage.now + 60
    order(daemon, "outage", resource="BESS1", start=f"{DAY}T00:00", end=f"{DAY}T06:00")
    stage.poll(stage.now + 60)
    assert len(daemon.alerts("over-exposed")) == is_paused


def test_a_stage_that_no_delivery_takes_does_not_stand_and_sites_share_no_name(daemon, live):
    stage = live("germany")
    head, _, *rest = stage.site.read_text().split("[[daemon.delivery]]")
    stage.site.write_text("[[daemon.delivery]]".join([head, *rest]))
    stage.start(stage.market.clock.day_ahead_gate(DAY).at - 300)
    assert "Nothing stands. No delivery takes day-ahead" in daemon.alerts("rejected-bid")[0]
    twin = stage.site.with_name("twin.toml")
    twin.write_text(stage.site.read_text().replace('name = "site"', 'name = "twin"'))
    with pytest.raises(InputError, match="would undo each other's bids"):
        daemon.start(stage.now, stage.site, twin)


def page(daemon, stack):
    api = Api(daemon.fleet, lambda: daemon.now)
    port = stack.enter_context(serving(("127.0.0.1", 0), api, TOKEN))
    how = {"headers": {"Authorization": f"Bearer {TOKEN}"}, "params": {"site": "site"}}
    client = httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, **how)
    return stack.enter_context(client)


def test_a_controller_posts_its_readings_and_gets_the_plan(daemon, live):
    stage = live("nordpool")
    stage.start()
    stage.poll(stage.market.clock.results_time(DAY))
    start, now = stage.gate.intervals.start, format_utc(stage.now)
    with ExitStack() as stack:
        client = page(daemon, stack)

        def post(kind, rows, **more):
            return client.post("/api/readings", params={"kind": kind}, json=rows, **more)

        reading = {"time_utc": now, "soc": 0.4}
        assert post("soc", [reading], headers={"Authorization": "Bearer no"}).status_code == 401
        assert "out of range" in post("soc", [reading | {"soc": 40}]).json()["error"]
        assert "Did you mean 'soc'" in post("so", [reading]).json()["error"]
        for wrong in ([], {}, 5, [[]], [{"soc": None}]):
            assert [post(kind, wrong).status_code for kind in ("soc", "meter")] == [400] * 2
        assert post("soc", [reading]).json()["set_aside"] == []
        jump = {"time_utc": format_utc(stage.now + 1), "soc": 0.9}
        assert "cannot go from 40 MWh" in post("soc", [jump]).json()["set_aside"][0]
        assert daemon.query("SELECT max(at), soc_mwh FROM soc_readings") == [(stage.now, 40)]

        outage = {"resource": "BESS1", "start": f"{DAY}T18:00", "end": f"{DAY}T19:00"}
        assert post("outages", [outage | {"resource": "B"}]).status_code == 400
        assert post("outages", [outage]).status_code == 200
        stage.poll(start - 30)
        shown = client.get("/api/plan").json()
        planned = {row["interval_start_utc"]: row["planned_mw"] for row in shown["plan"]}
        assert [planned[format_utc(start + hour * 3600)] for hour in (3, 18, 19)] == [-4, 0, 2]
        assert [each["mw"] for each in shown["awards"]] == [-4] * 4 + [2] * 8
        assert format_utc(start) in {bid["interval_start_utc"] for bid in shown["bids"]}

        stage.poll(start + 90000)
        profits = []
        for mw in (0, 1):
            rows = [
                {"interval_start_utc": format_utc(start + n * 900), "mw": mw} for n in range(96)
            ]
            assert [post("meter", half).status_code for half in (rows[:48], rows[48:])] == [200] * 2
            stage.poll(stage.now + 10)
            profits += daemon.query("SELECT profit FROM settlements")
    assert len({*profits}) == 2


@pytest.mark.parametrize("market", ["ercot", "germany"])
def test_planted_secrets_are_in_no_output_or_stored_file(
    daemon, live, cli, capsys, caplog, monkeypatch, tmp_path, market
):
    stage = live(market)
    secrets = [*stage.secrets, TOKEN]
    if market == "ercot":
        path, password = stage.mock.folder / "key.pem", "planted pass&word"
        key = serialization.load_pem_private_key(path.read_bytes(), None)
        secrets += [password, *path.read_text().splitlines()[1:-2]]
        locked = serialization.BestAvailableEncryption(password.encode())
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        path.write_bytes(key.private_bytes(*form, locked))
        secrets += path.read_text().splitlines()[1:-2]
        monkeypatch.setenv("KEY_PASSWORD", password)
        text = stage.site.read_text().replace("\nqse", '\nkey_password_env = "KEY_PASSWORD"\nqse')
        stage.site.write_text(text)

    def echo(request):
        said = request.headers["Authorization"] or ""
        secrets.append(said.partition(" ")[2] or TOKEN)
        raise RefusalError(status, f"{said} {request.body[:300].decode()}")

    caplog.set_level(logging.DEBUG)
    with json_logs("info"), ExitStack() as stack:
        stage.start()
        stage.poll(stage.market.clock.day_ahead_gate(DAY).at - 600)
        shown = [capsys.readouterr().err]
        for mock in stage.mocks.values():
            secrets += mock.tokens
            mock.answer = echo
        for status in (400, 401):
            order(daemon, "outage", resource="BESS1", power_mw=status - 400, id=str(status))
            stage.poll(stage.now + 40)
        client, stored = page(daemon, stack), ("--out", daemon.path)
        shown += [client.get(route).text for route in ("/api/fleet", "/api/site", "/metrics", "/")]
        shown += cli("submit", stage.site, "--test")[1:] + cli("status", "--json", *stored)[1:]
    shown += cli("explain", "site", "--day", DAY, "--json", *stored)[1:]
    assert cli("backup", tmp_path / "copy", *stored)[0] == 0
    files = [*daemon.path.rglob("*"), *(tmp_path / "copy").rglob("*")]
    texts = [each.read_bytes().decode("latin-1") for each in files if each.is_file()]
    everything = "\n".join([*shown, caplog.text, *texts])
    assert daemon.alerts("delivery-failing")
    assert ("[token]" in everything and "[password]" in everything) == (market == "germany")
    assert [secret for secret in secrets if secret in everything] == []


@pytest.mark.parametrize("market", STAGES)
def test_a_live_day_goes_from_bid_to_settled_profit_through_trouble(tmp_path, market):
    """The benchmark's week, cut to a day of fixed offers, with restarts for its kills."""
    harness = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "live_week.py"))
    week, site = harness["Week"](market, tmp_path, days=1), tmp_path / "site.toml"
    site.write_text(f'"{market}"')
    write_strategy(site)
    own = {"strategy": {"name": "own", "file": "own.py"}, "storage.initial_soc": 0.5}
    week.run(harness["InProcess"], own, kills=1)
    [(day, profit)] = week.query("SELECT day, profit FROM settlements")
    assert profit == pytest.approx(week.profit(week.days[0]), abs=0.005)
    assert (day, abs(profit) > 1, any(week.awards())) == (str(week.days[0]), True, True)
    places, wrong = week.differences()
    assert (places > 0, wrong) == (True, [])
    assert {"lost", "kill", "spoilt", "down"} <= week.troubles.keys()
    kinds = {kind for (kind,) in week.query("SELECT kind FROM alerts")}
    assert not kinds & {"job-failed", "foreign-bid", "vanished-bid", "award-mismatch", "unsettled"}
