import json
import re
import shutil
from datetime import timedelta
from html import unescape

import pandas as pd
import pytest

from support import BATTERY, PLAIN_DAY, market_until, write_site
from voltbid import Desk, backtest
from voltbid.report.sections import risk_section, sources_section

HOSTILE = "</script><img src=x onerror=console.error(1)><b>Bold</b> & {{7*7}}"


@pytest.fixture
def report(cli, tmp_path):
    site = write_site(tmp_path, name=HOSTILE, storage=[BATTERY | {"name": HOSTILE}])
    period = ("--from", "2024-03-08", "--to", "2024-03-11")
    assert cli("backtest", site, *period, "--strategy", "schedule", "--out", tmp_path)[0] == 0
    cli("backtest", site, *period, "--strategy", "top-bottom", "--out", tmp_path / "baseline")
    return tmp_path / "report.html"


def test_the_answer_comes_first_and_is_set_against_the_baseline(report):
    profit, baseline = (
        pd.read_csv(report.parent / path / "ledger.csv")["profit"].sum()
        for path in ("schedule", "baseline/top-bottom")
    )
    page = report.read_text("utf-8")
    headings = re.findall("<h2>(.*)</h2>", page)
    assert headings[0] == f"schedule earned {round(profit):,} USD"
    assert headings[-2:] == ["Assumptions", "Fallbacks and data gaps"]
    assert f"Against top-bottom</dt><dd>{round(profit - baseline):+,}<" in unescape(page)
    lines = json.loads(re.search(r'"application/json">(.*?)</script>', page)[1])["data"]
    foresight = json.loads((report.parent / "summary.json").read_text())["perfect_foresight"]
    ends = [profit, baseline, foresight["day_ahead"], foresight["real_time"]]
    assert [line["y"][-1] for line in lines] == pytest.approx(ends, abs=0.01)


def test_in_a_browser_it_draws_offline_and_names_stay_text(report):
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not on PATH")
    complaints, requests = [], []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page()
        page.on("console", lambda line: line.type == "error" and complaints.append(line.text))
        page.on("pageerror", lambda error: complaints.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.as_uri(), timeout=120_000)
        assert page.inner_text("h1") == page.title() == HOSTILE
        assert page.locator("img, b").count() == 0
        assert page.locator(".js-plotly-plot").count() == page.locator(".chart").count() + 3
        page.select_option("[name=day]", label="2024-03-10")
        assert page.locator("[name=interval] option").count() == 23
        drawn_mw = page.evaluate("document.getElementById('day-power').data[1].y")
    ledger = pd.read_csv(report.parent / "schedule/ledger.csv")
    assert drawn_mw[:-1] == pytest.approx(ledger["dispatch_mw"][192 : 192 + 92].tolist(), abs=0.01)
    assert not complaints
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]


@pytest.mark.parametrize(
    ("days", "step", "bars"), [(1, "hour", 24), (14, "day", 14), (46, "week from", 7)]
)
def test_the_bars_suit_the_period_and_add_up_to_the_profit(tmp_path, days, step, bars):
    desk = Desk.open(write_site(tmp_path, market_until(PLAIN_DAY, 60)))
    result = backtest(desk, PLAIN_DAY - timedelta(days - 1), PLAIN_DAY, "top-bottom")
    (chart,) = sources_section(result, "USD").charts
    assert chart["layout"]["xaxis"]["title"]["text"] == step
    assert [len(trace["x"]) for trace in chart["data"]] == [bars] * len(chart["data"])
    drawn = sum(sum(trace["y"]) for trace in chart["data"])
    assert drawn == pytest.approx(result.daily().sum().item(), abs=0.1)


@pytest.mark.parametrize(
    ("profits", "titles"),
    [
        ([5], []),
        ([5] * 14, ["Profit by day"]),
        ([5] * 100, ["Profit by day"]),
        ([5] * 50 + [-40] + [5] * 49, ["Drawdown"]),
    ],
)
def test_a_drawdown_is_drawn_only_where_there_is_one_to_see(profits, titles):
    charts = risk_section(pd.DataFrame({"mine": profits}), "USD").charts
    assert [chart["layout"]["title"]["text"] for chart in charts] == titles
