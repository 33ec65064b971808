"""The ``aemo`` delivery against its mock, by hand and under the daemon."""

import base64
import json
from datetime import timedelta

import pytest

from nem_support import refusals
from service_support import DAY, staged
from voltbid import InputError

STRATEGY = """
import voltbid
class Own(voltbid.Strategy):
    def price_bands(self, context):
        return {("BESS1", "energy"): voltbid.PriceBands([-900], [4000 + context.day.day])}

    def real_time(self, context):
        return context.bids("BESS1", [voltbid.Curve.from_blocks([(-900, 1)], [(4000, 1)])])
"""


@pytest.fixture
def stage(tmp_path):
    with staged("nem", tmp_path / "site") as stage:
        stage.site.with_name("own.py").write_text(STRATEGY)
        stage.posts = lambda: [each for each in stage.requests if each.method == "POST"]
        yield stage


def going_wrong(stage, *mishaps):
    """One for each of the next submissions."""
    left = list(mishaps)

    def mishap(request):
        stage.requests.append(request)
        return left.pop(0) if left and request.method == "POST" else None

    stage.mock.mishap = mishap


def test_submit_sends_the_daily_bid_and_a_rebid_but_no_new_prices(
    stage, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("voltbid.delivery.folder._PAUSE_S", 0.01)
    monkeypatch.setattr("voltbid.cli.submit.time", type("", (), {"time": lambda: stage.now}))
    daily, rebid = tmp_path / "daily", tmp_path / "rebid"
    assert (cli("submit", stage.site, "--test")[0], stage.posts()) == (0, [])
    assert cli("bid", stage.site, "--day", DAY, "--out", daily)[::2] == (0, "")
    going_wrong(stage, "lost")
    for _ in range(2):
        assert cli("submit", stage.site, daily)[::2] == (0, "")
    document = json.loads((daily / "bids.json").read_text())
    assert json.loads(stage.posts()[0].body) == document
    assert list(stage.mock.bids.values()) == document["energyBids"]

    stage.now += 17 * 3600
    at = ("--stage", "real-time", "--at", f"{DAY}T05:11", "--soc", 0.5, "--out", rebid)
    assert cli("bid", stage.site, *at, "--bands", daily / "bands.csv")[::2] == (0, "")
    assert cli("submit", stage.site, rebid)[::2] == (0, "")
    assert cli("bid", stage.site, *at, "--set", "market.export_loss_factor=0.9")[0] == 0
    code, _, error = cli("submit", stage.site, rebid)
    assert (code, "Prices cannot change after 12:30" in error) == (1, True)


def test_an_echo_of_the_credentials_is_hidden(stage, cli):
    basic = base64.b64encode(f"trader:{stage.secrets[0]}".encode()).decode()
    stage.mock.answer = lambda request: (401, {"you sent": request.headers["Authorization"]}, {})
    code, said, error = cli("submit", stage.site, "--test")
    assert (code, "credentials were refused" in error, basic in said + error) == (1, True, False)


def test_the_daemon_rebids_after_a_refusal_and_keeps_to_the_prices_that_aemo_took(stage, daemon):
    clock = stage.market.clock

    def poll(now):
        stage.now = now
        daemon.poll(now)

    def meet(day, *periods):
        before = len(stage.posts())
        for period in periods:
            poll(clock.day_start(day) + 300 * period - 50)
        return [json.loads(each.body) for each in stage.posts()[before:]]

    daemon.start(stage.now, stage.site)
    [daily] = (json.loads(each.body) for each in stage.posts() if b"-daily-" in each.body)
    going_wrong(stage, None, "spoilt")
    assert [len(meet(DAY, n)) for n in (0, 1, 2, 4, 5, 6)] == [1, 0, 0, 1, 1, 0]
    assert len(daemon.alerts("rejected-bid")) >= 1

    # AEMO refuses tomorrow's prices, so today's stay.
    stage.mock.mishap = lambda request: "spoilt" if b"-daily-" in request.body else None
    poll(clock.first_gate(DAY + timedelta(1)).at - 1200)
    going_wrong(stage)
    [rebid] = meet(DAY + timedelta(1), 0)
    assert rebid["referenceId"] in stage.mock.submissions
    assert rebid["energyBids"][0]["prices"] == daily["energyBids"][0]["prices"]
    assert refusals(rebid, True, (0.97, 0.98), cap=20_300) == []
    for kind in ("job-failed", "market-unread", "foreign-bid", "vanished-bid"):
        assert not daemon.alerts(kind)


def test_a_rebid_by_someone_else_is_found_counted_and_replaced(stage, daemon):
    start = stage.market.clock.day_start(DAY)
    daemon.start(stage.now, stage.site)
    stage.now = start - 50
    daemon.poll(stage.now)
    own = json.loads(stage.posts()[-1].body)
    theirs = json.loads(stage.posts()[-1].body) | {"referenceId": "web", "transactionId": "1"}
    for period in theirs["energyBids"][0]["energyPeriods"]:
        period["maxAvail"] = 50
    stage.now += 20
    assert stage.mock.submit(theirs)["errors"] == []
    stage.now = start + 10
    daemon.poll(stage.now)
    assert ("foreign-bid", f"real-time {DAY}") in daemon.open_alerts()
    assert daemon.position().standing[start]["BESS1"].mw[-1] == 50
    # The next gate's bids are as before, and must go all the same.
    stage.now = start + 250
    daemon.poll(stage.now)
    held = stage.mock.bids[str(DAY), "BESS1", "ENERGY", "GEN"]["energyPeriods"][1]
    assert held == own["energyBids"][0]["energyPeriods"][1]
    assert "foreign-bid" not in dict(daemon.open_alerts())
    assert daemon.status()["sites"][0]["deliveries"]["foreign"] == 1


def test_an_address_in_the_environment_is_not_shown(stage, daemon, monkeypatch):
    url = stage.mock.settings()["url"]
    monkeypatch.setenv("AEMO_URL", url)
    stage.site.write_text(stage.site.read_text().replace(f'url = "{url}"', 'url_env = "AEMO_URL"'))
    twin = stage.site.with_name("twin.toml")
    twin.write_text(stage.site.read_text().replace('name = "site"', 'name = "twin"'))
    with pytest.raises(InputError, match="would undo each other's bids") as refusal:
        daemon.start(stage.now, stage.site, twin)
    assert url not in str(refusal.value)


@pytest.mark.parametrize("then", [(None, "down"), (None, None, "spoilt")])
def test_bids_that_aemo_took_are_never_called_rejected_for_being_sent_again(stage, daemon, then):
    """After a lost reply, AEMO cannot be asked for the reference, or refuses the new one."""
    left = ["lost", *then]
    stage.mock.mishap = lambda request: left.pop(0) if left else None
    stage.now += 70
    daemon.start(stage.now, stage.site)
    daemon.poll(stage.now + 10)
    assert (left, len(stage.mock.submissions)) == ([], 1)
    assert daemon.query("SELECT state FROM deliveries WHERE stage = 'bands'") == [("sent",)]
