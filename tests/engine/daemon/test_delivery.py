"""Bids on their way to the market."""

import ssl
import subprocess
import sys
import time
from datetime import date
from types import SimpleNamespace

import pytest

from daemon_support import DAY, DAY_AHEAD_DUE, DAY_AHEAD_GATE, Receiver, at, order, written
from support import registry_with
from voltbid import Bid, Curve, DeliveryChannel, InputError, Receipt, Submission
from voltbid.daemon.state.queue import DeliveryQueue
from voltbid.delivery.http import HttpDelivery, HttpOptions

HOURLY = {"name": "ercot", "real_time_gate_minutes": 15}
SUBMISSION = Submission("key", "Süd/1", "day-ahead", date(2024, 3, 7), 0, 0, 1, {"a.xml": b"<a/>"})


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server


@pytest.fixture
def site(live_site, receiver, monkeypatch):
    monkeypatch.setenv("GATEWAY_TOKEN", "s3cret")
    delivery = {"name": "http", "url": receiver.url, "token_env": "GATEWAY_TOKEN"}
    return live_site(daemon={"delivery": delivery}, market=HOURLY)


def states(daemon):
    sql = "SELECT state FROM deliveries WHERE stage = 'day-ahead' ORDER BY revision"
    return [state for (state,) in daemon.query(sql)]


def standing_mw(daemon):
    bids = daemon.position().open_bids.get(("day-ahead", date.fromisoformat(DAY)), ())
    return max((bid.curve.mw[-1] for bid in bids), default=None)


def test_a_bid_is_posted_once_with_its_files_key_and_token(daemon, site, receiver, cli):
    daemon.start(DAY_AHEAD_DUE, site)
    daemon.start(DAY_AHEAD_DUE + 10, site)
    [(headers, _)], [body] = receiver.posts(), receiver.bodies()
    assert (headers["Authorization"], headers["Idempotency-Key"]) == ("Bearer s3cret", body["key"])
    for name in ("bids.csv", "day-ahead-energy.xml"):
        assert receiver.file(name) == (daemon.path / f"site/{DAY}/day-ahead" / name).read_bytes()
    assert (states(daemon), standing_mw(daemon)) == (["accepted"], 20)
    shown = cli("explain", "site", "--day", DAY, "--out", daemon.path, "--json")[1]
    assert "[token]" in shown
    assert "s3cret" not in shown


@pytest.mark.parametrize("code", [202, 302, 401, 429, 503])
def test_it_is_tried_again_under_one_key_across_a_restart(daemon, site, receiver, code):
    receiver.codes += [code] * 2
    daemon.start(DAY_AHEAD_DUE, site)
    assert (("delivery-failing", "day-ahead") in daemon.open_alerts()) == (code != 202)
    daemon.poll(DAY_AHEAD_DUE + 10)
    daemon.start(DAY_AHEAD_DUE + 20, site)
    assert receiver.bodies() == receiver.bodies()[:1] * 3
    assert states(daemon) == ["accepted"]
    assert "delivery-failing" not in dict(daemon.open_alerts())


@pytest.mark.parametrize("is_restarted", [False, True])
@pytest.mark.parametrize(
    ("code", "state", "alert", "mw"),
    [
        (503, "undelivered", "undelivered-bid", None),
        (202, "sent", "unconfirmed-bid", 20),
        (None, "sent", "unconfirmed-bid", 20),
    ],
)
def test_nothing_is_sent_after_the_gate(
    daemon, site, receiver, is_restarted, code, state, alert, mw
):
    receiver.usual = code
    daemon.start(DAY_AHEAD_GATE - 10, site)
    receiver.usual = 200
    daemon.start(DAY_AHEAD_GATE, site) if is_restarted else daemon.poll(DAY_AHEAD_GATE)
    assert len(receiver.bodies()) == 1
    assert (states(daemon), standing_mw(daemon)) == ([state], mw)
    assert (alert, "day-ahead") in daemon.open_alerts()


def test_a_rejected_bid_does_not_stand_and_can_be_made_again(daemon, site, receiver):
    receiver.codes.append(422)
    daemon.start(DAY_AHEAD_DUE, site)
    daemon.poll(DAY_AHEAD_DUE + 10)
    assert (states(daemon), standing_mw(daemon)) == (["rejected"], None)
    assert "HTTP 422 <b>seen</b>" in daemon.alerts("rejected-bid")[0]
    order(daemon, "rebid")
    assert (states(daemon), standing_mw(daemon)) == (["rejected", "accepted"], 20)
    assert len({body["key"] for body in receiver.bodies()}) == 2
    assert "rejected-bid" not in dict(daemon.open_alerts())


def test_a_rejected_real_time_bid_is_left_out_of_the_projected_charge(daemon, site, receiver):
    receiver.codes.append(400)
    daemon.start(at("11:44"), site)
    assert not daemon.position().standing
    daemon.poll(at("12:44"))
    assert min(daemon.position().standing) == at("13:00")


def test_when_a_revision_is_rejected_the_accepted_one_stands(daemon, site, receiver):
    daemon.start(DAY_AHEAD_DUE, site)
    receiver.codes.append(422)
    order(daemon, "override", stage="day-ahead", start=f"{DAY}T18:00", end=f"{DAY}T19:00", mw=7)
    assert written(daemon, "day-ahead.2")["mw"].max() == 7
    assert (states(daemon), standing_mw(daemon)) == (["accepted", "rejected"], 20)


def test_an_earlier_revision_never_follows_a_later_one(daemon, site, receiver):
    receiver.codes.append(503)
    daemon.start(DAY_AHEAD_DUE, site)
    order(daemon, "override", stage="day-ahead", start=f"{DAY}T18:00", end=f"{DAY}T19:00", mw=7)
    daemon.poll(DAY_AHEAD_DUE + 10)
    assert [body["revision"] for body in receiver.bodies()] == [1, 2]
    assert (states(daemon), standing_mw(daemon)) == (["replaced", "accepted"], 7)


def test_a_paused_site_sends_nothing_that_still_waits(daemon, site, receiver):
    receiver.codes.append(503)
    daemon.start(DAY_AHEAD_DUE, site)
    order(daemon, "pause")
    assert len(receiver.bodies()) == 1
    order(daemon, "resume")
    assert states(daemon) == ["accepted"]


def test_a_crash_before_the_verdict_is_stored_repeats_the_key(daemon, site, receiver, monkeypatch):
    receiver.plan_code = 503
    with monkeypatch.context() as patch:
        patch.setattr(DeliveryQueue, "finish", lambda *arguments: sys.exit())
        with pytest.raises(SystemExit):
            daemon.start(DAY_AHEAD_DUE, site)
    daemon.start(DAY_AHEAD_DUE + 10, site)
    assert receiver.bodies() == receiver.bodies()[:1] * 2
    assert states(daemon) == ["accepted"]


def test_paper_sends_nothing(daemon, live_site, receiver):
    delivery = {"name": "http", "url": receiver.url}
    daemon.start(DAY_AHEAD_DUE, live_site(daemon={"mode": "paper", "delivery": delivery}))
    assert (standing_mw(daemon), receiver.requests) == (20, [])


@pytest.mark.parametrize(
    ("ending", "state"),
    [("exit 0", "accepted"), ("exit 65", "rejected"), ("exit 75", "sent"), ("exit 1", "written")],
)
def test_a_command_gets_the_files_and_answers_by_its_exit_code(daemon, live_site, ending, state):
    script = '[ $VOLTBID_STAGE = plan ] || cp "$2/bids.csv" "$1"; '
    script += f'echo "$VOLTBID_SITE $VOLTBID_GATE"; {ending}'
    copy, name = daemon.path.with_name("a copy; $HOME"), "$(reboot) `x`"
    delivery = {"name": "command", "command": ["sh", "-c", script, "sh", str(copy)]}
    daemon.start(DAY_AHEAD_DUE, live_site(daemon={"delivery": delivery}, market=HOURLY, name=name))
    assert states(daemon) == [state]
    [(detail,)] = daemon.query("SELECT detail FROM deliveries WHERE stage = 'day-ahead'")
    assert f"{name} 2024-03-06T16:00:00Z" in detail
    assert [copy.read_bytes()] == [c for n, c in daemon.files().items() if n.endswith("d/bids.csv")]


def test_a_command_and_its_children_are_stopped_at_their_limit(daemon, live_site, tmp_path):
    script = f"(sleep 1; touch {tmp_path}/late) & sleep 99"
    delivery = {"name": "command", "command": ["sh", "-c", script], "timeout_s": 0.2}
    daemon.start(DAY_AHEAD_DUE, live_site(daemon={"delivery": delivery}, market=HOURLY))
    time.sleep(1.2)
    assert not (tmp_path / "late").exists()
    assert "stopped after 0.2 s" in daemon.alerts("delivery-failing")[0]


@pytest.mark.parametrize(
    ("answer", "state"), [(Receipt("accepted"), "accepted"), (True, "written")]
)
def test_a_plugin_delivers_through_the_hook(daemon, live_site, monkeypatch, answer, state):
    seen = []

    class Mine(DeliveryChannel):
        def send(self, submission, seconds_left):
            seen.append((submission.stage, submission.revision, seconds_left))
            return answer

    registry = registry_with(deliveries={"mine": Mine})
    monkeypatch.setattr("voltbid.daemon.fleet.Registry", lambda: registry)
    daemon.start(DAY_AHEAD_DUE, live_site(daemon={"delivery": {"name": "mine"}}, market=HOURLY))
    assert [stage for stage, *_ in seen[:2]] == ["plan", "day-ahead"]
    assert (seen[1], states(daemon)) == (("day-ahead", 1, 1799), [state])


def test_a_client_certificate_is_shown_and_the_servers_is_checked(tmp_path):
    for name in ("server", "client"):
        request = f"req -x509 -newkey ed25519 -nodes -keyout {name}.key -out {name}.pem -days 2"
        names = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
        command = ["openssl", *request.split(), *names]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "client.pem")
    tls.load_cert_chain(tmp_path / "server.pem", tmp_path / "server.key")
    tls.verify_mode = ssl.CERT_REQUIRED
    trust = {"authority": tmp_path / "server.pem"}
    own = {"certificate": tmp_path / "client.pem", "private_key": tmp_path / "client.key"}
    with Receiver(tls) as receiver:
        for options in (trust, own):
            with pytest.raises(OSError, match=r"(?i)certificate|reset|pipe|EOF"):
                HttpDelivery(HttpOptions(url=receiver.url, **options)).send(SUBMISSION, 30)
        options = HttpOptions(url=receiver.url, file="*.xml", **trust, **own)
        assert HttpDelivery(options).send(SUBMISSION, 30).state == "accepted"
    [(headers, body)] = receiver.requests
    assert (body, headers["Voltbid-Site"]) == (b"<a/>", "S%C3%BCd%2F1")


@pytest.mark.parametrize(
    ("delivery", "message"),
    [
        ({"name": "htp"}, "Did you mean 'http'"),
        ({"name": "http", "url": "http://gateway.invalid/"}, "use an https:// address"),
        ({"name": "http", "url": "https://x.invalid", "token_env": "UNSET_1"}, "variable UNSET_1"),
        ({"name": "http", "url": "https://x.invalid", "certificate": "no.pem"}, "cannot be used"),
        ({"name": "command", "command": "./send --live"}, "as a list"),
        ({"name": "command", "command": ["./send"]}, "not a program that can be run"),
    ],
)
def test_a_delivery_that_could_never_work_is_refused(daemon, live_site, delivery, message):
    # At this hour no gate is due, so nothing would be sent.
    with pytest.raises(InputError, match=message):
        daemon.start(at("03:05"), live_site(daemon={"delivery": delivery}))


def test_by_file_a_gate_without_one_needs_nothing_sent_only_if_nothing_is_bid(receiver):
    delivery = HttpDelivery(HttpOptions(url=receiver.url, file="*.xml"))
    delivery.market = SimpleNamespace(rules=SimpleNamespace(bands=None))
    empty = SUBMISSION._replace(files={"bids.csv": b""})
    bidding = empty._replace(bids=[Bid("BESS1", "energy", 0, 3600, Curve.fixed(5))])
    assert delivery.send(empty, 5).state == "accepted"
    assert delivery.send(bidding, 5)[:2] == ("rejected", "file = '*.xml' leaves out bids.csv.")
    delivery.market.rules.bands = "the market holds the same bids"
    assert (delivery.send(bidding, 5).state, receiver.requests) == ("accepted", [])


def test_a_file_that_is_posted_alone_and_listed_as_rejected_does_not_stand(receiver):
    receiver.usual, receiver.reply = 207, '{"rejected": ["a.xml"]}'
    receipt = HttpDelivery(HttpOptions(url=receiver.url, file="*.xml")).send(SUBMISSION, 5)
    assert receipt.left_out == ["a.xml"]
