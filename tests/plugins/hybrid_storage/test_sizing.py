"""``voltbid study size``, on sites whose best capacity can be worked out by hand."""

import json
from dataclasses import replace
from datetime import date
from itertools import product

import numpy as np
import pandas as pd
import pytest

from stack_support import DAY, stack_site
from support import IDEAL, table, write_site
from voltbid import Desk
from voltbid_strategies.hybrid_storage.sizing.days import StudyDay, cluster_days, complete_days
from voltbid_strategies.hybrid_storage.sizing.search import Design, Search

PEAKS = [50, 50, 130, 50, 50, 50, 130, 50]
ONE_HOUR = IDEAL | {"name": "=Fast", "power_mw": 10, "energy_mwh": 10}
TWO_HOURS = IDEAL | {"name": "Slow", "power_mw": 5, "energy_mwh": 10}


def sizing(most_mwh, **daily_costs):
    tables = {
        name: {"annual_cost_per_mwh": 365 * cost, "max_energy_mwh": most_mwh}
        for name, cost in daily_costs.items()
    }
    return {"name": "hybrid-storage", "sizing_gap": 0, "sizing": tables}


@pytest.fixture
def taker(tmp_path):
    """Energy costs 10 but for one hour a day. A MW of export earns 60, and only 30 MW fit."""
    prices = np.full((len(PEAKS), 24), 10.0)
    prices[:, 18] = PEAKS
    return write_site(
        tmp_path,
        {"day-ahead": table(DAY, 60, price=prices.ravel())},
        market={"name": "generic", "timezone": "UTC"},
        storage=[ONE_HOUR, TWO_HOURS],
        connection={"export_limit_mw": 30},
        strategy=sizing(100, **{"=Fast": 20, "Slow": 15}),
    )


def test_clusters_give_real_days_and_their_shares(taker):
    days = complete_days(Desk.open(taker), False, None, None)
    assert cluster_days(days, 2, seed=0) == {date(2024, 1, 1): 0.75, date(2024, 1, 3): 0.25}


def test_it_sizes_a_price_taker_and_writes_the_three_tables(cli, taker, tmp_path):
    out = tmp_path / "out"
    options = ("--typical-days", 2, "--test-days", 3, "--workers", 2)
    code, shown, _ = cli("study", "size", taker, "--out", out, *options)
    summary = json.loads((out / "summary.json").read_text())
    assert code == 0
    assert summary["energy_mwh"] == pytest.approx({"=Fast": 30, "Slow": 0}, abs=0.05)
    assert summary["per_day"]["net_profit"] == pytest.approx(30 * (60 - 20), abs=1)
    assert "Net profit: 1,200" in shown
    typical = pd.read_csv(out / "typical-days.csv").set_index(["storage", "day"])
    assert typical.loc["'=Fast", "profit"].tolist() == pytest.approx([30 * 40, 30 * 120], abs=3)
    others = set(pd.read_csv(out / "out-of-sample.csv")["day"])
    assert len(others - set(summary["typical_days"])) == 3
    assert "Profit by storage and market" in (out / "report.html").read_text()


def test_grid_limits_change_the_plan_and_bring_transfers(cli, taker, tmp_path):
    options = ("--day", "2024-01-03", "--test-days", 0, "--workers", 1, "--grid-limit-mw", 0)
    only_slow = "strategy.sizing={Slow={annual_cost_per_mwh=5475,max_energy_mwh=100}}"
    assert cli("study", "size", taker, "--out", tmp_path, *options, "--set", only_slow)[0] == 0
    cases = pd.read_csv(tmp_path / "grid-limits.csv").set_index("case")
    assert len(cases) == 7
    figures = cases[["Slow energy_mwh", "transferred_mwh"]].round().T.to_dict("list")
    assert figures["as given"] == [40, 0]
    assert figures["import limit on Slow"] == [40, 20]
    assert figures["shared export limit"] == [0, 0]


def test_the_time_limit_still_gives_an_evaluated_plan(cli, taker, tmp_path):
    options = ("--day", "2024-01-01=3", "--day", "2024-01-03=1", "--time-limit-minutes", 0)
    _, shown, warned = cli("study", "size", taker, "--out", tmp_path, "--workers", 1, *options)
    assert f"Net profit: {15 * 60 - 200 - 150}" in shown
    assert "the time limit cut the search short" in warned


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--day", "1 May"), "--day 1 May: write 2024-06-30"),
        (("--day", "2024-01-01=-1"), "weight above zero"),
        (("--day", "2024-01-01=1", "--day", "2024-01-02"), "every day a weight"),
        (("--day", "2024-01-01", "--day", "2024-01-01"), "given twice"),
        (("--day", "2025-01-01"), "from 2025-01-01T00:00:00Z"),
        (("--typical-days", 3), "has 2 different days"),
        (("--from", "2024-01-05", "--to", "2024-01-02"), "Swap them"),
        (("--set", "strategy.name=schedule"), "annual_cost_per_mwh"),
    ],
)
def test_bad_input_is_explained(cli, taker, tmp_path, options, message):
    code, _, error = cli("study", "size", taker, "--out", tmp_path, "--workers", 1, *options)
    assert code == 2
    assert message in error


def three_hours_of_a_price_maker(folder):
    strategy = sizing(200, BESS1=12) | {"price_maker": True}
    storage = IDEAL | {"power_mw": 2, "energy_mwh": 2}
    desk = Desk.open(stack_site(folder, [40, 150, 250], storage=[storage], strategy=strategy))
    day = StudyDay.read(desk, DAY, price_maker=True)
    hours = replace(day.intervals, end=day.intervals.start + 3 * 3600)
    return Design.of(desk), day._replace(intervals=hours)


def test_a_cuts_slope_is_the_value_of_more_capacity(tmp_path):
    design, day = three_hours_of_a_price_maker(tmp_path)
    small, larger = (design.plan(day, (mwh,)) for mwh in (2, 3))
    slope = design.slopes(day, (2,), small.choices).item()
    assert slope == pytest.approx(larger.profit - small.profit)


def test_the_search_is_as_good_as_a_grid_although_profit_is_not_concave(tmp_path):
    design, day = three_hours_of_a_price_maker(tmp_path)
    searched, grid = (Search(design, [day], np.ones(1)) for _ in range(2))
    assert searched.run(600, print)
    profits = [grid.evaluate(mwh, "grid").net_profit for mwh in product(range(10, 201, 20))]
    assert np.diff(profits, 2).max() > 1
    assert searched.best.net_profit >= 0.99 * max(profits)


def test_reserves_are_sized_within_the_sites_qualification(tmp_path):
    files = {"day-ahead": table(DAY, 60, price=[10.0] * 48)}
    files["reserves"] = table(DAY, 60, up=[7.0] * 48)
    product = {"name": "up", "direction": "up", "hold_hours": 0.1}
    path = write_site(
        tmp_path,
        files,
        market={"name": "generic", "timezone": "UTC", "reserve_products": [product]},
        storage=[TWO_HOURS],
        reserves={"max_mw": {"up": 3}},
        strategy=sizing(100, Slow=1) | {"end_soc": 0.5},
    )
    desk = Desk.open(path)
    plan = Design.of(desk).plan(StudyDay.read(desk, DAY, False), (100.0,))
    assert plan.profit == pytest.approx(3 * 7 * 24)
