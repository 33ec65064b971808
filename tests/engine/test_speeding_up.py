"""Neither the cache, the cores nor the recursion may change a result."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from support import BATTERY, market_until, table, write_site
from voltbid import Desk, InputError, Strategy, backtest, backtesting, daily_foresight
from voltbid.report.backtest import run_baseline
from voltbid.simulation import stored_runs
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.loop import run_strategy
from voltbid_forecasting.probabilistic import DensityForecaster

DAY = date(2024, 3, 12)
PERIOD = DAY - timedelta(4), DAY


@pytest.fixture
def processes_for_any_period(monkeypatch):
    monkeypatch.setattr(backtesting, "_DAYS_WORTH_A_PROCESS", 0)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    files = market_until(DAY, 50)
    del files["real-time"]
    data = {"day_ahead_prices": "day-ahead.csv"}
    market = {"name": "ercot", "real_time_minutes": 60}
    return write_site(tmp_path_factory.mktemp("site"), files, data=data, market=market)


def figures(site, *strategies, **overrides):
    result = backtest(Desk.open(site, overrides), *PERIOD, strategies, "recent-days")
    ledgers = [run.ledger for run in (result.runs | run_baseline(result).runs).values()]
    best = [
        each.profit.to_json(double_precision=15, date_format="iso")
        for each in result.perfect_foresight.values()
    ]
    return result.summary(), [ledger.to_csv() for ledger in ledgers], best


@pytest.mark.usefixtures("processes_for_any_period")
def test_a_backtest_is_the_same_on_any_cores_and_from_any_cache(site, tmp_path, monkeypatch):
    monkeypatch.setenv("VOLTBID_CORES", "1")
    expected = figures(site, "schedule", "reference-points")
    monkeypatch.setenv("VOLTBID_CORES", "3")
    assert figures(site, "schedule", "reference-points") == expected
    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path))
    assert figures(site, "schedule", "reference-points") == expected
    entries = list(tmp_path.rglob("*.*"))
    assert len(entries) >= 3
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-9])
    assert figures(site, "schedule", "reference-points") == expected
    monkeypatch.setattr(stored_runs, "perfect_foresight", None)
    monkeypatch.setattr(stored_runs, "run_strategy", None)
    assert figures(site, "schedule", "reference-points") == expected


def test_a_stored_run_is_whole_and_follows_all_that_it_depends_on(tmp_path, monkeypatch):
    def run(overrides):
        desk = Desk.open(site, {"forecast.name": "recent-days"} | overrides)
        return backtest(desk, DAY, DAY, "schedule").runs["schedule"]

    def check(found, expected):
        pd.testing.assert_frame_equal(found.ledger, expected.ledger, check_exact=True)
        for name in ("forecaster", "real_time_samples", "notes", "solves"):
            assert getattr(found, name) == getattr(expected, name)
        [cycle], [original] = found.auction_cycles, expected.auction_cycles
        assert cycle[:4] == original[:4]
        assert (cycle.forecasts[0].forecast.mean == original.forecasts[0].forecast.mean).all()

    site = write_site(tmp_path, market_until(DAY, 50))
    cases = [
        {},
        {"storage.wear_cost": 1},
        {"forecast.name": "lear"},
        {"strategy.name": "schedule", "strategy.deviation_cost": 500},
    ]
    expected = [run(case) for case in cases]
    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path / "cache"))
    for case, each in zip(cases, expected, strict=True):
        check(run(case), each)
    assert len({each.ledger["profit"].sum() for each in expected}) >= 3
    monkeypatch.setattr(stored_runs, "run_strategy", None)
    for case, each in zip(cases, expected, strict=True):
        check(run(case), each)


@pytest.mark.parametrize(
    ("strategy", "overrides"),
    [
        ("stacked", {"strategy.model": "markov", "market.real_time_gate_minutes": 75}),
        ("schedule", {"storage.ageing.model": "lfp", "storage.budget.cycles": 100}),
    ],
)
def test_a_run_to_another_last_day_bids_only_the_weeks_that_differ(
    tmp_path, monkeypatch, strategy, overrides
):
    site = write_site(tmp_path, market_until(DAY, 70))
    overrides = overrides | {"strategy.name": strategy, "forecast.name": "recent-days"}
    first_day, bid_from = DAY - timedelta(9), []

    def run(last_day):
        return backtest(Desk.open(site, overrides), first_day, last_day).runs[strategy]

    def watched(desk, bidder, day, *rest):
        bid_from.append(day)
        return run_strategy(desk, bidder, day, *rest)

    expected = run(DAY)
    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path / "cache"))
    run(DAY - timedelta(1))
    monkeypatch.setattr(stored_runs, "run_strategy", watched)
    found = run(DAY)
    assert bid_from == [first_day + timedelta(7)]
    pd.testing.assert_frame_equal(found.ledger, expected.ledger, check_exact=True)
    for name in ("real_time_samples", "notes", "solves"):
        assert getattr(found, name) == getattr(expected, name)
    assert [c[:4] for c in found.auction_cycles] == [c[:4] for c in expected.auction_cycles]


def test_a_plugin_from_elsewhere_runs_every_time(site, tmp_path, monkeypatch):
    class Counter(Strategy):
        def day_ahead(self, context):
            calls.append(context.day)

    calls = []
    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path))
    for _ in range(2):
        backtest(Desk.open(site), DAY, DAY, Counter)
    assert calls == [DAY, DAY]


def test_a_cached_benchmark_follows_the_site_and_its_prices(site, tmp_path, monkeypatch):
    def both(overrides):
        result = backtest(Desk.open(site, overrides), DAY, DAY, Strategy)
        [baseline] = run_baseline(result).runs.values()
        return result.perfect_foresight["day_ahead"].objective, baseline.ledger["profit"].sum()

    outage = {"resource": "BESS1", "start": "2024-03-12T05:00Z", "end": "2024-03-13T00:00Z"}
    prices = pd.read_csv(site.with_name("day-ahead.csv"), index_col=0)
    cases = [{}, {"storage.wear_cost": 1}, {"outage": [outage]}]
    expected = [both(case) for case in cases]
    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path))
    assert [both(case) for case in cases] == expected
    assert len(set(expected)) == 3
    moved = {"data.day_ahead_prices": str(tmp_path / "prices.csv")}
    prices.to_csv(tmp_path / "prices.csv")
    assert both(moved) == expected[0]
    (2 * prices).to_csv(tmp_path / "prices.csv")
    assert np.greater(both(moved), expected[0]).all()


@pytest.mark.usefixtures("processes_for_any_period")
def test_a_class_from_a_script_runs_in_its_own_process(site, monkeypatch):
    class Recorder(Strategy):
        def day_ahead(self, context):
            seen.append(context.day)

    seen, shown = [], []
    monkeypatch.setenv("VOLTBID_CORES", "2")
    backtest(Desk.open(site), *PERIOD, ["top-bottom", Recorder], on_day=shown.append)
    assert (len(seen), len(shown)) == (5, 10)


def test_work_done_ahead_leaves_the_forecasts_and_the_baseline_that_are_needed(
    site, tmp_path, monkeypatch
):
    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path))
    desk = Desk.open(site, {"forecast": {"name": "lear", "windows": [28], "error_days": 14}})
    backtesting._Task(desk.market, desk.history, None, (DAY, DAY)).assist(["schedule"], True)
    monkeypatch.setattr(DensityForecaster, "distribution", lambda *_: pytest.fail("not cached"))
    result = backtest(desk, DAY, DAY, "schedule")
    assert not result.runs["schedule"].auction_cycles[0].forecasts[0].fallback
    monkeypatch.setattr(stored_runs, "run_strategy", None)
    assert run_baseline(result).runs


def test_a_wrong_number_of_cores_is_refused(site, monkeypatch):
    monkeypatch.setenv("VOLTBID_CORES", "all")
    with pytest.raises(InputError, match="VOLTBID_CORES is 'all'"):
        backtest(Desk.open(site), *PERIOD, "top-bottom")


@pytest.mark.parametrize("seed", range(12))
def test_the_recursion_equals_the_integer_program(tmp_path, seed):
    random = np.random.default_rng(seed)
    prices = random.normal(random.choice([-20, 30]), 50, 24).round(random.choice([-1, 2]))
    battery = BATTERY | {
        "charge_power_mw": random.uniform(5, 120),
        "discharge_efficiency": random.choice([0.7, 1.0]).item(),
        "wear_cost": 10 * (seed % 2),
        "charge_cost": seed % 3,
        "min_soc": 0.1,
        "initial_soc": random.uniform(0.1, 1),
        "auxiliary_mw": 0.5,
    }
    derate = {"resource": "BESS1", "start": "2024-03-12T05:00Z", "end": "2024-03-12T09:00Z"}
    path = write_site(
        tmp_path,
        {"day-ahead": table(DAY, 60, price=prices)},
        market={"name": "generic", "timezone": "UTC"},
        storage=[battery],
        outage=[derate | {"power_mw": 3}],
        fee=[{"name": "grid", "per_mwh": 2, "direction": "import"}],
    )
    # A cycle limit that is never reached changes only the method.
    desks = (Desk.open(path, limit) for limit in ({}, {"storage.max_daily_cycles": 100}))
    quick, slow = (perfect_foresight(d.site, d.history, "day_ahead", DAY, DAY) for d in desks)
    assert slow.objective - 1e-5 <= quick.objective
    assert quick.objective <= slow.objective + abs(slow.objective) * (slow.report.gap + 1e-6) + 1
    assert quick.profit.sum() == pytest.approx(quick.objective)


@pytest.mark.parametrize("overrides", [{}, {"storage.max_daily_cycles": 1}])
def test_daily_foresight_solves_each_day_on_its_own(site, overrides):
    desk = Desk.open(site, overrides)
    daily = daily_foresight(desk, "2024-03-09", "2024-03-11", "day_ahead")
    assert daily.index.tolist() == [date(2024, 3, day) for day in (9, 10, 11)]
    for day, profit in daily.items():
        alone = perfect_foresight(desk.site, desk.history, "day_ahead", day, day)
        assert profit == pytest.approx(alone.objective)
    with pytest.raises(InputError, match="Give 'real_time' or 'day_ahead'"):
        daily_foresight(desk, DAY, DAY, "spread")
