import json
import re
from datetime import timedelta
from html import unescape

import pandas as pd
import pytest

from germany_support import DAY as GERMAN_DAY
from germany_support import german_site
from plant_support import PLANT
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


def test_a_plants_profit_is_not_the_storages_per_kw(cli, tmp_path):
    files = market_until(PLAIN_DAY, 20)
    files["plant"] = files["day-ahead"].clip(0, 80)
    site = write_site(tmp_path, files, renewable=[PLANT], strategy={"name": "top-bottom"})
    period = ("--from", PLAIN_DAY, "--to", PLAIN_DAY)
    said = cli("backtest", site, *period, "--out", tmp_path / "out")[1]
    [run] = json.loads((tmp_path / "out/summary.json").read_text())["strategies"].values()
    assert run["by_resource"]["Plant"] > 1000
    assert run["profit_per_kw_year"] == pytest.approx(run["by_resource"]["BESS1"] / 50_000 * 365)
    assert re.search(rf"storage alone +{run['profit_per_kw_year']:,.2f}", said)


def test_germanys_report_has_each_product_and_nothing_of_real_time(tmp_path):
    desk = Desk.open(german_site(tmp_path, strategy={"name": "schedule"}))
    result = backtest(desk, GERMAN_DAY, GERMAN_DAY, "stacked")
    run = result.summary()["strategies"]["stacked"]
    reserves = sum(run["by_product"].get(name, 0) for name in ("afrr_up", "afrr_down"))
    assert reserves == pytest.approx(run["cash_flows"]["afrr reserves"])
    assert sum(run["by_market"].values()) == pytest.approx(run["profit"])
    text = re.sub("<script.*?</script>", "", result.files()["report.html"].decode(), flags=re.S)
    assert re.findall("real.time (?!prices|market)|schedule", text.lower()) == []
    assert "Of TB2" in text
