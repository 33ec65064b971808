"""``reference-points`` in the bid cycle."""

import pytest

from plant_support import DAY, example, small_site
from support import BATTERY, IDEAL, PLAIN_DAY
from voltbid import Desk, InputError, backtest

QUICK = {"name": "recent-days", "days": 1}


def ledger_of(path, day=DAY, **options):
    overrides = {f"strategy.{key}": value for key, value in options.items()}
    desk = Desk.open(path, {"strategy.name": "reference-points", "forecast": QUICK} | overrides)
    return backtest(desk, day, day).runs["reference-points"].ledger


@pytest.mark.parametrize(
    ("initial_mwh", "capacity_mwh", "soc_range"), [(20, 200, (0, 70)), (60, 80, (30, 100))]
)
def test_a_lower_reservoir_neither_runs_dry_nor_spills(
    tmp_path, initial_mwh, capacity_mwh, soc_range
):
    path = small_site(tmp_path, [1, 1, 90, 90], storage=[IDEAL | {"initial_soc": 0.5}])
    reservoir = {"capacity_mwh": capacity_mwh, "initial_mwh": initial_mwh}
    soc_mwh = ledger_of(path, lower_reservoir=reservoir)["soc_mwh"]
    assert (soc_mwh.min(), soc_mwh.max()) == pytest.approx(soc_range)


def test_curves_take_a_spike_and_a_dip_that_the_plan_did_not_expect(tmp_path):
    day_ahead, storage = [30] * 24, BATTERY | {"initial_soc": 0.5}
    path = small_site(tmp_path, day_ahead, [30, -80, 900], [20] * 3, storage=[storage])
    mw = (
        ledger_of(path, day_ahead="none", end_value=25).groupby("resource")["dispatch_mw"].agg(list)
    )
    assert mw["BESS1"][:3] == [0, -50, 50]
    assert mw["Plant"][:3] == [20, 0, 20]


def test_without_real_time_curves_it_follows_its_plan(tmp_path):
    path = small_site(tmp_path, [10, 90], [500, 0], market={"real_time_curves": False})
    assert ledger_of(path, horizon_days=1)["dispatch_mw"][:2].tolist() == pytest.approx([-50, 40.5])


def test_it_ends_the_day_where_it_is_told_to(tmp_path):
    path = small_site(tmp_path, [10] * 20 + [90] * 4)
    assert ledger_of(path, end_soc=0.4)["soc_mwh"].iloc[-1] == pytest.approx(40, abs=0.01)


@pytest.mark.parametrize("day_ahead", ["quantities", "curves"])
@pytest.mark.parametrize("name", ["solar", "prosumer"])
def test_the_examples_storage_earns_and_keeps_within_the_connection(tmp_path, name, day_ahead):
    path = example(tmp_path, name)
    ledger, connection = (
        ledger_of(path, PLAIN_DAY, day_ahead=day_ahead),
        Desk.open(path).site.connection,
    )
    net_mw = ledger.groupby("interval_start_utc")["dispatch_mw"].sum()
    low_mw, high_mw = connection.site_range_mw
    assert net_mw.between(low_mw - 1e-6, high_mw + 1e-6).all()
    assert ledger.query("resource == 'BESS1'")["profit"].sum() > 0


def test_it_refuses_to_trade_only_in_a_real_time_market_that_has_no_prices(tmp_path):
    path = small_site(tmp_path, data={"day_ahead_prices": "day-ahead.csv"})
    with pytest.raises(InputError, match="no real-time prices"):
        ledger_of(path, day_ahead="none")


def test_it_refuses_several_storages(tmp_path):
    with pytest.raises(InputError, match=r"exactly one.*joint-renewable"):
        ledger_of(small_site(tmp_path, storage=[IDEAL, IDEAL | {"name": "B2"}]))
