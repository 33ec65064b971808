"""The page in a real browser, and the routes behind it."""

import json
import re
import signal
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from browser_support import SCREENS, assert_all_visible, chromium, drawn, number, watched_page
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
    api = Api(fleet, lambda: daemon.now)

    def take_orders():
        last = 0
        while not done.wait(0.02):
            for name, last in fleet.services.store.last_orders(last).items():  # noqa: B007, B020
                fleet.runner_of(name).hurry()

    (thread := threading.Thread(target=take_orders)).start()
    try:
        with serving(("127.0.0.1", 0), api, token) as port:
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
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser, tmp_path, request):
    with watched_page(
        browser, getattr(request, "param", "desktop"), tmp_path / "page.png"
    ) as shown:
        yield shown


def sign_in(page, token=TOKEN):
    page.fill("[name=who]", "<i>Ann</i>")
    page.fill("[name=token]", token)
    page.click("#identity button")


def give(page, button, answer):
    """With a double click, which must act once."""
    page.fill("#why", "<u>why</u>")
    page.dblclick(button)
    page.wait_for_selector(f"#answer:has-text('{answer}')")
    page.wait_for_selector("body[aria-busy=false]", state="attached")
    assert not re.search(r"\d\d:\d\d:\d\dZ", page.inner_text("body"))
    assert_all_visible(page)


def fill(page, form, **values):
    for name, value in values.items():
        page.locator(f"#{form} [name={name}]").last.fill(str(value))


@pytest.mark.parametrize("page", SCREENS, indirect=True)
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
        for part in (SITE, "to approve", "42 MWh", "3 min", "bad-file"):
            assert part in row
        assert row.count("day-ahead 6 Mar, 10:00, held") == 1
        assert_all_visible(page)
        page.click("#problems a")
        page.wait_for_selector("#reasons :text('was forecast at')")
        assert page.inner_text("h1") == SITE
        assert re.search(
            r"within 0:2[34]:\d\d: at 6 Mar, 09:55 they are withheld", page.inner_text("#held")
        )
        assert page.locator("#bid-table tr").count() == 1 + 24
        assert page.is_disabled("#pause")
        assert page.locator("#pause").bounding_box()["y"] < 400

        sign_in(page, "wrong")
        page.wait_for_selector("#signed:has-text('token is missing or wrong')")
        assert page.is_disabled("#pause")
        sign_in(page)
        for end, steps in (("05:00", [(-7, 9)]), ("04:00", [(20, 90), (-7, 5), (10, 60)])):
            page.select_option("#override [name=stage]", "day-ahead")
            for n, (mw, price) in enumerate(steps):
                if n:
                    page.click("#add-step")
                fill(page, "override", start=f"{DAY}T03:00", end=f"{DAY}T{end}", mw=mw, price=price)
            give(page, "#override [type=submit]", f"from 7 Mar, 03:00 to 7 Mar, {end}")
        assert "Override 2 takes its place from 7 Mar, 03:00" in page.inner_text("#in-force")
        page.click("#bid-table button:text('-7 up to 5, 10 from 60, 20 from 90')")
        assert "It was set by hand" in page.inner_text("#reasons")
        give(page, "#in-force button:text('Withdraw') >> nth=0", "Override 1 is withdrawn")
        give(page, "#rebid", "gate at 6 Mar, 10:00")
        page.wait_for_selector("#held :text('Revision 4')")
        exposure = number(re.search(r"cost ([\d,]+)", page.inner_text("#held .exposure"))[1])
        give(page, "#held button:text('Approve')", "is approved")
        page.wait_for_selector("#cycle b:text('Revision 4 stands, with up to')")
        daemon.poll(daemon.now + 60)
        assert 0 < exposure == round(daemon.status()["sites"][0]["figures"]["stress_loss"])
        assert "day-ahead 6 Mar, 10:00, written" in page.inner_text("#summary")

        fill(page, "outage", power_mw=25)
        give(page, "#outage button", "25 MW to discharge left")
        page.wait_for_selector("#summary .tag:text('outage')")
        assert page.locator("img, i, u, s, main h1 *").count() == 0
        assert STORAGE in page.inner_text("#in-force")
        give(page, "#held button:text('Decline')", "is withheld")
        page.click("#bid-table button >> nth=18")
        reasons = page.inner_text("#reasons")
        assert ("is derated to 25 MW" in reasons, "fallback" in reasons) == (True, False)
        give(page, "#pause", "is paused")
        page.wait_for_selector("#summary :text('paused')")
        give(page, "#resume", "bids again")
    kinds = "override override withdraw rebid approve outage decline pause resume"
    assert daemon.query("SELECT kind, who, why, state FROM orders") == [
        (kind, "<i>Ann</i>", "<u>why</u>", "done") for kind in kinds.split()
    ]


def test_no_order_reaches_another_site_or_goes_out_unasked(daemon, live_site, page):
    sites = [live_site(folder=name, name=name) for name in ("one", "two", "down")]
    sites[2].with_name("day-ahead.csv").unlink()
    daemon.watch(at("12:00"), *sites)
    with served(daemon) as port:
        page.goto(f"http://127.0.0.1:{port}/")
        page.wait_for_selector("#sites a")
        assert re.search(r"down\s+not started\s+site-down", page.inner_text("#sites"))
        page.focus("#sites a")
        daemon.poll(at("12:05"))
        page.evaluate("refresh()")
        assert page.evaluate("document.activeElement.textContent") == "one"
        page.keyboard.press("Enter")
        sign_in(page)
        fill(page, "outage", power_mw=25)
        page.evaluate("location.hash = 'site=two'")
        page.wait_for_selector("h1:text('two')")
        assert page.input_value("#outage [name=power_mw]") == ""

        page.evaluate("() => { window.confirm = (text) => !(window.asked = text) }")
        page.click("#outage button")
        assert "BESS1 of two fully out, from now" in page.evaluate("asked")
        assert daemon.query("SELECT * FROM orders") == []
        page.evaluate("() => { window.confirm = () => true }")
        give(page, "#outage button", "BESS1 is out from 7 Mar, 12:05")
        daemon.poll(at("12:07"))
        give(page, "#in-force button:text('End now')", "until 7 Mar, 12:07")
        page.fill("#day", "2024-03-06")
        page.wait_for_selector("#bid-table :text('There are no bids')")

        page.evaluate("location.hash = 'site=three'")
        page.wait_for_selector("#trouble:has-text('no such site')")
        assert not page.is_visible("#pause")
        page.click(".brand")
        page.wait_for_selector("#totals :text('USD')")
    page.evaluate("refresh()")
    assert set(page.locator("#sites [data-until]").all_text_contents()) == {"unknown"}


def test_lapsed_bids_and_outages_show_in_status(daemon, live_site, cli):
    outage = {"resource": "BESS1", "start": f"{DAY}T06:00", "end": f"{DAY}T08:00"}
    held = {"approval": True, "if_unanswered": "withhold"}
    daemon.start(DAY_AHEAD_DUE, live_site(daemon=held, outage=[outage]))
    daemon.poll(DAY_AHEAD_DUE + 1600)
    [site] = daemon.status()["sites"]
    assert [(each["kind"], each["text"][:41]) for each in site["notices"]] == [
        ("outage", "BESS1 is out from 2024-03-07T12:00:00Z un"),
        ("no bids", "The day-ahead bids for 2024-03-07 are not"),
    ]
    assert "site: BESS1 is out from" in cli("status", "site", "--out", daemon.path)[1]


def test_a_price_at_a_limit_or_the_cap_is_no_value_of_energy(daemon, live_site):
    code = """
    def day_ahead(self, context):
        steps = [([(20, 50)], [(40, 50)]), ([], [(100, 20), (5000, 30)]), ([], [(5000, 50)])]
        curves = [voltbid.Curve.from_blocks(*each) for each in steps]
        return context.bids("BESS1", curves + [0] * 21)
    """
    daemon.start(DAY_AHEAD_DUE, live_site(code, limits={"min_sell_price": 60}))
    api = Api(daemon.fleet, lambda: daemon.now)
    bids = api.bids({"site": "site", "stage": "day-ahead", "start": str(at("00:00"))})["bids"]
    limited, valued, capped = (" ".join(bid["reasons"]) for bid in bids[:3])
    assert re.search("which is limits.min_sell_price.* values a stored MWh at 22.22", limited)
    assert re.search(
        "stored MWh at 81.00.* 30 MW more above 5,000, which is the market.s cap", valued
    )
    assert ("the market's cap" in capped, "stored MWh" in capped) == (True, False)


def test_a_limit_far_from_the_forecast_is_no_value_of_energy(daemon, live_site):
    code = """
    def day_ahead(self, context):
        prices = -200, round(context.forecast().quantile(0.5)[1], 2), 900
        return context.bids("BESS1", [voltbid.Curve((p, p), (0, 5)) for p in prices] + [0] * 21)
    """
    daemon.start(DAY_AHEAD_DUE, live_site(code, forecast={"name": "recent-days"}))
    api = Api(daemon.fleet, lambda: daemon.now)
    bids = api.bids({"site": "site", "stage": "day-ahead", "start": str(at("00:00"))})["bids"]
    for bid, words in zip(bids, ("whatever the price", "a stored MWh", "a surprise"), strict=False):
        assert words in bid["reasons"][1]


def test_held_bids_have_their_outlook_and_a_settled_day_its_review(daemon, make_site, page):
    site = make_site(daemon={"approval": True, "if_unanswered": "send"})
    daemon.start(at("23:50", "2024-03-06"), site)
    for instant in (at("00:30", "2024-03-08"), at("09:31", "2024-03-08")):
        daemon.poll(instant)
    [(profit,)] = daemon.query("SELECT profit FROM settlements WHERE day = ?", DAY)
    with served(daemon) as port:
        for day, heading in (
            (DAY, f"earned {round(profit):,}"),
            ("2024-03-09", "top-bottom expects"),
        ):
            page.goto(f"http://127.0.0.1:{port}/#site=site&day={day}")
            while not page.locator("#analysis h2", has_text=heading).count():
                assert "could not" not in page.text_content("#analysis")
                page.evaluate("refresh()")
                page.wait_for_timeout(500)
            page.wait_for_selector("#day-takings th")
            assert_all_visible(page)
        shown = {
            label.text_content(): label.locator("+ dd").text_content()
            for label in page.locator("dt").all()
        }
        assert f"cost {shown['A spike could cost']} USD" in page.inner_text("#held")
        assert max(drawn(page, "day-power")["planned output"]) == max(
            drawn(page, "bid-chart")["energy"]
        )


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
