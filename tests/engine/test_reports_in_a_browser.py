"""Every control of each report, in Chromium, on a desktop and on a phone."""

import re
from datetime import date, timedelta

import pandas as pd
import pytest

import voltbid
from browser_support import SCREENS, assert_all_visible, chromium, drawn, number, watched_page
from co_optimised_support import files_until, write_co_optimised
from support import BATTERY, PLAIN_DAY, write_site
from voltbid.analysis import past_errors

HOSTILE = "</script><img src=x onerror=console.error(1)><b>Bold</b> & {{7*7}}"
LONG_DAY = date(2026, 11, 1)
DAYS = LONG_DAY - timedelta(1), LONG_DAY
ZONE = "America/Chicago"
WIDTHS_IN_PRINT = """addEventListener("beforeprint", () => {
  window.widths = [...document.querySelectorAll(".main-svg")].map((e) => e.width.baseVal.value);
})"""


class Reserves(voltbid.Strategy):
    def day_ahead(self, context):
        return context.bids("Two", [5] * context.intervals.size, "rrs")


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """By kind: its page, and the ledgers that it shows."""
    folder = tmp_path_factory.mktemp("reports")
    storages = [BATTERY | {"name": HOSTILE}, BATTERY | {"name": "Two", "initial_soc": 0.5}]
    outage = {"resource": "Two", "start": "2026-10-31T12:00", "end": "2026-10-31T14:00"}
    tables = {"name": HOSTILE, "storage": storages, "outage": [outage]}
    tables |= {"strategy": {"name": "schedule"}, "forecast": {"name": "recent-days"}}
    tables["market"] = {"name": "ercot", "real_time_bid_minutes": 60}
    site = write_co_optimised(folder, files_until(LONG_DAY, 18), **tables)
    desk = voltbid.Desk.open(site)
    run = voltbid.backtest(desk, *DAYS, ["schedule", Reserves])
    meter = run.runs["schedule"].ledger.assign(mw=lambda rows: 0.9 * rows["dispatch_mw"])
    (folder / "meter.csv").write_bytes(
        voltbid.csv_bytes(meter[["interval_start_utc", "resource", "mw"]])
    )
    review = voltbid.review(desk, *DAYS, folder / "meter.csv", strategy="top-bottom")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(past_errors, "PAST_DAYS", 0)
        outlook = voltbid.outlook(desk, LONG_DAY)
    outlook.unchanged = voltbid.Outlook(desk, "schedule", outlook._seen, outlook._errors)
    sites = [voltbid.backtest(desk.varied(name=name), *DAYS, Reserves) for name in (HOSTILE, "b")]
    shown = {
        "backtest": (run, {name: each.ledger for name, each in run.runs.items()}),
        "review": (review, {name: review.ledger(name) for name in ("actual", "voltbid")}),
        "outlook": (outlook, {"schedule": outlook._seen.ledger}),
        "portfolio": (
            voltbid.Portfolio(sites),
            {n: each.runs["Reserves"].ledger for n, each in enumerate(sites)},
        ),
    }
    for kind, (result, _) in shown.items():
        result.write(folder / kind)
    return {
        kind: ((folder / kind / "report.html").as_uri(), own) for kind, (_, own) in shown.items()
    }


def options(page, name):
    return page.locator(f"[name={name}] option").all_text_contents()


def chosen(page, name):
    return page.locator(f"[name={name}] :checked").text_content()


def choose_next(page, name):
    """False if there is nothing else to choose."""
    if len(labels := options(page, name)) > 1:
        page.select_option(
            f"[name={name}]", index=(labels.index(chosen(page, name)) + 1) % len(labels)
        )
    return len(labels) > 1


def assert_shows(page, ledger):
    """The day and the resource that the boxes name."""
    day, resource = chosen(page, "day"), chosen(page, "resource")
    days = ledger["interval_start_utc"].dt.tz_convert(ZONE).dt.strftime("%F")
    rows, power = ledger[(days == day) & (ledger["resource"] == resource)], drawn(page, "day-power")
    assert power.get("output", power.get("planned output"))[:-1] == pytest.approx(
        [*rows["dispatch_mw"]], abs=0.006
    )
    assert power["charge"] == pytest.approx([*rows["soc_mwh"]], abs=0.006)
    assert ("out of service" in power) == ((day, resource) == ("2026-10-31", "Two"))
    assert drawn(page, "day-money")["profit"][-1] == pytest.approx(rows["profit"].sum(), abs=0.2)
    total = number(page.locator("#day-takings td").last.text_content())
    assert total == pytest.approx(rows["profit"].sum(), abs=0.6)
    assert_all_visible(page)


@pytest.mark.parametrize("kind", ["backtest", "review", "outlook"])
def test_after_each_choice_the_charts_stay_and_equal_the_ledger(browser, reports, tmp_path, kind):
    address, ledgers = reports[kind]
    with watched_page(browser, "desktop", tmp_path / "page.png") as page:
        page.goto(address)
        page.wait_for_selector("#day-takings th")
        assert page.locator("img, b").count() == 0
        assert HOSTILE in page.inner_text("body")
        for screen in SCREENS.values():
            page.set_viewport_size(screen["viewport"])
            assert_all_visible(page)
            for name in ("day", "resource", "strategy", "day", "resource"):
                if choose_next(page, name):
                    assert_shows(page, ledgers[chosen(page, "strategy")])
            for name in ("stage", "interval", "stage", "interval") * bool(options(page, "stage")):
                choose_next(page, name)
                listed = page.locator("#day-bids td:first-child").all_text_contents()
                assert set(drawn(page, "day-curves")) == set(listed)
            page.wait_for_timeout(150)  # Plotly resizes its charts a moment after a change.
            assert_all_visible(page)


def test_a_bid_meets_its_own_price_and_the_view_survives_going_back(browser, reports, tmp_path):
    address, ledgers = reports["backtest"]
    with watched_page(
        browser, "desktop", tmp_path / "page.png", ("file:", "data:", "about:")
    ) as page:
        page.goto(address)
        for name, label in {
            "strategy": "Reserves",
            "resource": "Two",
            "day": str(LONG_DAY),
        }.items():
            page.select_option(f"[name={name}]", label=label)
        page.select_option("[name=stage]", label="real-time")
        page.select_option("[name=interval]", index=3)
        row = ledgers["Reserves"].query("resource == 'Two'").iloc[96 + 4 * 3]
        met = number(page.locator("#day-bids tr:has-text('rrs') td").last.text_content())
        hour = ledgers["Reserves"].query("resource == 'Two'").iloc[96 + 12 : 96 + 16]
        assert met == pytest.approx(hour["real_time_price:rrs"].mean(), abs=0.01)
        assert drawn(page, "day-reserves")["rrs"][3] == row["day_ahead_mw:rrs"] == 5
        assert options(page, "interval")[1:3] == ["01:00 GMT-5", "01:00 GMT-6"]
        hints = page.evaluate("document.getElementById('day-power').data[1].text")
        assert (
            hints[4 * 3] == f"{pd.Timestamp(row['interval_start_utc']).tz_convert(ZONE):%R} GMT-6"
        )

        page.goto("about:blank")
        page.go_back()
        page.wait_for_selector("#day-bids th")
        assert_shows(page, ledgers[chosen(page, "strategy")])

        page.evaluate(WIDTHS_IN_PRINT)
        assert (
            len(re.findall(rb"/Type /Page\b", page.pdf(path=tmp_path / "a4.pdf", format="A4"))) > 3
        )
        assert set(page.evaluate("widths")) == {680}
        assert_all_visible(page)


def test_a_portfolio_shows_the_sum_of_its_sites(browser, reports, tmp_path):
    address, ledgers = reports["portfolio"]
    with watched_page(browser, "desktop", tmp_path / "page.png") as page:
        page.goto(address)
        total = sum(ledger["profit"].sum() for ledger in ledgers.values())
        assert f"{total:,.0f}" in page.inner_text("table")
        assert_all_visible(page)


def test_a_swipe_on_a_chart_scrolls_the_page(browser, reports, tmp_path):
    with watched_page(browser, "phone", tmp_path / "page.png") as page:
        page.goto(reports["portfolio"][0])
        assert (HOSTILE in page.inner_text("table"), page.locator("img, b").count()) == (True, 0)
        assert_all_visible(page)
        chart = page.locator(".chart").first
        chart.scroll_into_view_if_needed()
        before, box = page.evaluate("scrollY"), chart.bounding_box()
        finger = page.context.new_cdp_session(page)
        for kind, up in (
            ("touchStart", 0),
            *(("touchMove", 20 * n) for n in range(1, 7)),
            ("touchEnd", None),
        ):
            points = [] if up is None else [{"x": 200, "y": box["y"] + 200 - up}]
            finger.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        page.wait_for_function(f"() => scrollY > {before} + 50")


@pytest.mark.parametrize(
    "command",
    [
        ("sweep", "--vary", "storage.energy_mwh=100,200"),
        ("study", "lifetime", "--short-history"),
        ("study", "wear", "--short-history", "--cost", 0, "--cost", 20),
    ],
    ids=["sweep", "lifetime", "wear"],
)
def test_a_study_fits_each_screen(browser, cli, tmp_path, command):
    ageing = {"model": "table", "health_by_cycles": [[4000, 0.6]]}
    site = write_site(
        tmp_path,
        storage=[BATTERY | {"name": HOSTILE, "ageing": ageing}],
        finance={"years": 10, "discount_rate": 0.07, "capital_cost": 5e6},
        strategy={"name": "top-bottom"},
    )
    period = ("--from", PLAIN_DAY, "--to", PLAIN_DAY, "--workers", 1)
    code, _, err = cli(*command, site, *period, "--out", tmp_path / "out")
    assert code == 0, err
    with watched_page(browser, "desktop", tmp_path / "page.png") as page:
        page.goto((tmp_path / "out" / "report.html").as_uri())
        assert (page.locator(".chart").count() > 0, page.locator("img, b").count()) == (True, 0)
        for screen in SCREENS.values():
            page.set_viewport_size(screen["viewport"])
            page.wait_for_timeout(150)
            assert_all_visible(page)
