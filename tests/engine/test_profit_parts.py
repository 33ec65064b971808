"""The physical profit and the profit on positions, on days worked out by hand."""

import json

import pytest

from co_optimised_support import FIRST_DAY, flat_files, write_co_optimised
from support import BATTERY, IDEAL, scripted, table, write_site
from voltbid import Curve, backtest


def figures_of(path, **functions):
    result = backtest(scripted(path, **functions), FIRST_DAY, FIRST_DAY, "scripted")
    return result.summary()["strategies"]["scripted"]


def test_a_sale_that_is_bought_back_is_a_position_and_no_physical_profit(tmp_path):
    files = {
        "day-ahead": table(FIRST_DAY, 60, price=[20, 100] + [0] * 46),
        "real-time": table(FIRST_DAY, 60, price=[25, 300] + [0] * 46),
    }
    storages = [BATTERY, IDEAL | {"name": "Empty"}]
    path = write_site(
        tmp_path,
        files,
        market={"name": "generic", "timezone": "UTC", "real_time_curves": True},
        storage=[each | {"initial_soc": 0} for each in storages],
        limits={"max_stress_loss": 1e9},
    )
    run = figures_of(
        path,
        day_ahead=lambda context: [
            *context.bids("BESS1", [-50, 40] + [0] * 22),
            *context.bids("Empty", [0, 10] + [0] * 22),
        ],
    )
    assert run["physical_profit"] == pytest.approx(-50 * 25 + 40 * (300 - 10))
    assert run["position_profit"] == pytest.approx(-50 * (20 - 25) + (40 + 10) * (100 - 300))
    assert run["by_resource"] == pytest.approx({"BESS1": -1000 + 4000 - 400, "Empty": -2000})
    assert (run["sold_day_ahead_mwh"], run["discharged_mwh"]) == pytest.approx((50, 40))


def test_real_time_reserve_awards_are_physical_and_the_day_ahead_premium_is_not(tmp_path):
    path = write_co_optimised(
        tmp_path,
        flat_files(FIRST_DAY, ahead={"rrs": 7}, now={"rrs": 3}),
        storage=[BATTERY | {"initial_soc": 0.5}],
        reserves={"max_mw": {"rrs": 10}},
        limits={"max_stress_loss": 1e9},
        checks={"silence": ["identical"]},
    )
    run = figures_of(
        path,
        day_ahead=lambda context: context.bids("BESS1", [10] * 24, "rrs"),
        real_time=lambda context: context.bids(
            "BESS1", [Curve.fixed(4)] * len(context.periods), "rrs"
        ),
    )
    assert run["physical_profit"] == pytest.approx(24 * 4 * 3)
    assert run["position_profit"] == pytest.approx(24 * 10 * (7 - 3))


def test_the_terminal_and_the_report_show_both_parts(cli, tmp_path):
    days = ("--from", "2024-03-07", "--to", "2024-03-07", "--strategy", "top-bottom")
    _, shown, _ = cli("backtest", write_site(tmp_path), *days, "--out", tmp_path / "out")
    run = json.loads((tmp_path / "out" / "summary.json").read_text())["strategies"]["top-bottom"]
    for text in (shown, (tmp_path / "out" / "report.html").read_text("utf-8")):
        assert f"{run['physical_profit']:,.0f}" in text.partition("Physical profit")[2][:80]
        assert f"{run['position_profit']:,.0f}" in text.partition("Profit on positions")[2][:80]
        assert "Sold day-ahead, MWh" in text
