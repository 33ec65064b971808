"""The page in a real browser, and the routes behind it."""

import json
import re
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from daemon_support import (
    DAY,
    DAY_AHEAD_DUE,
    at,
    awards_csv,
    put,
    real_time_bids,
    soc_csv,
    unpack_release,
    wait_for,
)
from support import BATTERY
from voltbid.daemon.web.api import Api
from voltbid.daemon.web.server import Access, serving

TOKEN = "a-token-of-enough-length"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
JSON = {"Content-Type": "application/json"}
SITE = """<img src=x onerror=alert(1)> "Süd" & ../#?%20"""
STORAGE = "</script><b>'B'"


@contextmanager
def served(daemon, token=TOKEN):
    """Gives the port. Meanwhile the daemon acts on orders, as its scheduler would have it."""
    fleet, done = daemon.fleet, threading.Event()
    api = Api(fleet.services.store, daemon.path, fleet.runner_of, lambda: daemon.now)

    def take_orders():
        last = 0
        while not done.wait(0.02):
            for name, last in fleet.services.store.last_orders(last).items():  # noqa: B007, B020
                fleet.runner_of(name).hurry()

    (thread := threading.Thread(target=take_orders)).start()
    try:
        with serving(("127.0.0.1", 0), api.fleet, api, token) as port:
            yield port
    finally:
        done.set()
        thread.join()


def ask(port, path, body=None, **headers):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        content = json.dumps(body) if isinstance(body, dict) else body
        connection.request("GET" if body is None else "POST", path, content, headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser, tmp_path):
    """It fails the test on any script error, dialog or outside request, and leaves a screenshot."""
    page, complaints = browser.new_page(viewport={"width": 1400, "height": 900}), []
    page.set_default_timeout(60_000)
    page.on(
        "console", lambda line: "Content Security" in line.text and complaints.append(line.text)
    )
    page.on("pageerror", lambda error: complaints.append(error))
    page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda r: "//127.0.0.1:" in r.url or complaints.append(r.url))
    yield page
    page.screenshot(path=tmp_path / "page.png", full_page=True)
    page.close()
    assert not complaints


def sign_in(page, token=TOKEN):
    page.fill("[name=who]", "<i>Ann</i>")
    page.fill("[name=token]", token)
    page.click("#identity button")


def give(page, button, answer):
    page.fill("#why", "<u>why</u>")
    page.click(button)
    page.wait_for_selector(f"#answer:has-text('{answer}')")
    page.wait_for_selector("#why:enabled")


def test_a_trader_watches_and_acts_with_hostile_names(daemon, live_site, page):
    held = {"approval": True, "if_unanswered": "withhold", "inbox": "inbox"}
    site = live_site(
        None,
        name=SITE,
        storage=[BATTERY | {"name": STORAGE}],
        strategy={"name": "schedule"},
        forecast={"name": "recent-days"},
        daemon=held,
    )
    put(site.with_name("inbox") / "soc/<s>.csv", "<h1>no table\n")
    put(site.with_name("inbox") / "soc/a.csv", soc_csv((DAY_AHEAD_DUE - 120, 42)))
    daemon.start(DAY_AHEAD_DUE, site)
    daemon.poll(DAY_AHEAD_DUE + 60)
    with served(daemon) as port:
        page.goto(f"http://127.0.0.1:{port}/")
        row = page.inner_text("#sites tr:nth-child(2)")
        for part in (SITE, "to approve", "day-ahead 10:00", "42 MWh", "3 min", "bad-file"):
            assert part in row
        page.wait_for_selector("#sites :text('0:28:5')")
        page.click("#problems a")
        page.wait_for_selector("#reasons :text('was forecast at')")
        assert page.inner_text("h1") == SITE
        assert page.is_disabled("#pause")

        sign_in(page, "wrong")
        give(page, "#pause", "token is missing or wrong")
        sign_in(page)
        page.select_option("#override [name=stage]", "day-ahead")
        for field, value in {"start": f"{DAY}T03:00", "end": f"{DAY}T04:00", "mw": "-7"}.items():
            page.fill(f"#override [name={field}]", value)
        give(page, "#override button", "sets the day-ahead energy bids")
        page.wait_for_selector("#held :text('Revision 2')")
        give(page, "#held button:text('Approve')", "is approved")
        page.wait_for_selector("#cycle b:text('Revision 2 stands, with up to')")
        page.fill("#outage [name=power_mw]", "25")
        give(page, "#outage button", "25 MW to discharge left")
        give(page, "#pause", "is paused")
        page.wait_for_selector("#summary :text('paused')")
        assert page.locator("img, i, u, s, main h1 *").count() == 0
        assert STORAGE in page.inner_text("#in-force")
    assert daemon.query("SELECT DISTINCT who, why, state FROM orders") == [
        ("<i>Ann</i>", "<u>why</u>", "done")
    ]
    [bids] = (content for name, content in daemon.files().items() if "ahead.2/bids.csv" in name)
    assert b",-7" in bids


@pytest.mark.parametrize("mode", ["paper", "live"])
def test_the_first_releases_state_shows_on_the_page(daemon, page, mode):
    daemon.start(at("11:59:30"), unpack_release(mode, daemon))
    with served(daemon, token=None) as port:
        page.goto(f"http://127.0.0.1:{port}/")
        page.click("#sites a")
        page.wait_for_selector("#reasons :text('hybrid-storage made it')")
        assert "Read-only" in page.inner_text("#read-only")
        for chart in ("prices", "awards", "charge"):
            assert page.locator(f"#{chart} .scatterlayer path").count() >= 1
        gates = json.loads(ask(port, f"/api/site?site=site&day={DAY}")[1])["gates"]
        for gate in gates:
            query = f"site=site&stage={gate['stage']}&start={gate['period_start']}"
            assert all(b["reasons"] for b in json.loads(ask(port, f"/api/bids?{query}")[1])["bids"])
        assert len(gates) == 14
        page.select_option("#gate", index=0)
        page.wait_for_selector("#cycle :text('6 Mar')")
        assert page.locator("#curve .scatterlayer path.js-line").count() == 1


@pytest.fixture
def port(daemon, live_site):
    put(daemon.path / "site/inbox/awards/a.csv", awards_csv(("energy", 20, [18])))
    put(daemon.path / "site/inbox/soc/a.csv", soc_csv((at("18:10"), 80)))
    daemon.start(at("18:14"), live_site())
    with served(daemon) as number:
        yield number


def test_only_a_request_with_the_token_from_no_other_site_acts(daemon, port):
    span = {"start": f"{DAY}T18:15", "end": f"{DAY}T18:30"}
    body = {"site": "site", "kind": "override", "who": "Ann", "why": "a test", "mw": 4, **span}
    refused = [
        (401, body, JSON),
        (401, body, JSON | {"Cookie": f"token={TOKEN}"}),
        (403, body, JSON | BEARER | {"Origin": "http://other.invalid"}),
        (403, body, JSON | BEARER | {"Sec-Fetch-Site": "same-site"}),
        (415, body, BEARER | {"Content-Type": "text/plain"}),
        (400, "[1]", JSON | BEARER),
        (400, body | {"who": ""}, JSON | BEARER),
        (400, body | {"mw": float("nan")}, JSON | BEARER),
        (404, body | {"site": "other"}, JSON | BEARER),
        (413, body | {"why": "x" * 70_000}, JSON | BEARER),
    ]
    codes = [ask(port, "/api/orders", content, **headers)[0] for _, content, headers in refused]
    assert codes == [code for code, *_ in refused]
    assert daemon.query("SELECT * FROM orders") == []
    assert ask(port, "/api/orders", body | {"mw": 99}, **JSON, **BEARER)[0] == 422
    assert ask(port, "/api/orders", body, **JSON, **BEARER)[0] == 200
    wait_for(lambda: any(".2/" in name for name in daemon.files()))
    assert real_time_bids(daemon, "18:15", ".2")["mw"].tolist() == [4]


def test_reading_needs_the_token_under_a_foreign_name_and_bad_queries_are_explained(port):
    assert (
        ask(port, "/api/fleet")[0] == ask(port, "/api/fleet", Host="x.invalid", **BEARER)[0] == 200
    )
    assert ask(port, "/api/fleet", Host="x.invalid")[0] == 401
    for query in ("site?site=site&day=soon", "site?site=site&day=9999-12-31", "bids?site=site"):
        assert ask(port, f"/api/{query}")[0] == 400


@pytest.mark.parametrize(
    ("is_on_loopback", "token", "is_action", "code"),
    [(False, TOKEN, False, 401), (False, None, False, 403), (True, None, True, 403)],
)
def test_off_loopback_and_without_a_token_little_is_allowed(is_on_loopback, token, is_action, code):
    assert Access(is_on_loopback, token).objection({"host": "localhost"}, is_action)[0] == code


def test_metrics_have_charge_data_age_and_delivery(port):
    families = text_string_to_metric_families(ask(port, "/metrics")[1])
    values = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
    values = {frozenset(key) - {"site"}: value for key, value in values.items()}
    assert values[frozenset({"voltbid_charge_mwh", "BESS1"})] == 80
    assert values[frozenset({"voltbid_position_mw"})] == 20
    assert values[frozenset({"voltbid_data_age_seconds", "soc:BESS1"})] == 240
    assert values[frozenset({"voltbid_data_age_seconds", "real_time"})] == 840
    assert values[frozenset({"voltbid_deliveries_total", "rejected"})] == 0


def test_the_demo_serves_a_fleet_that_has_traded_and_takes_an_order():
    command = [Path(sys.executable).with_name("voltbid"), "demo-daemon", "--listen", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            invitations = (re.search(r":(\d+) .* token (\w+)", line) for line in process.stdout)
            port, token = next(filter(None, invitations)).groups()
            sites = json.loads(ask(int(port), "/api/fleet")[1])["sites"]
            assert [site["days_settled"] > 0 for site in sites] == [True, True]
            body = {"site": sites[0]["name"], "kind": "outage", "resource": "BESS1", "who": "Ann"}
            _, reply = ask(int(port), "/api/orders", body, **JSON, Authorization=f"Bearer {token}")
            query = f"/api/order?site=Synthetic+north&id={json.loads(reply)['id']}"
            wait_for(lambda: "BESS1 is out" in ask(int(port), query)[1])
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()


@pytest.mark.parametrize("name", ["voltbid.service", "Dockerfile", "compose.yaml"])
def test_each_way_to_deploy_serves_the_page(name):
    text = (Path(__file__).parents[3] / "deploy" / name).read_text()
    assert re.search(r"voltbid daemon .* --listen \S*9464", text)
    assert "VOLTBID_TOKEN" in text
