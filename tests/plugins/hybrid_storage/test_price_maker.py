"""The price maker against the simulator."""

import pytest

from stack_support import DAY, small_case, stack_site
from support import BATTERY, scripted
from voltbid import Desk, InputError, backtest, bid
from voltbid_strategies.hybrid_storage.offers import price_maker_bids
from voltbid_strategies.hybrid_storage.stack import Stack
from voltbid_strategies.hybrid_storage.tracking import Track, price_maker_curves

MAKER = {"name": "hybrid-storage", "price_maker": True, "gap": 0.25}


LIMITS = {
    "none": {},
    "own export": {"slow": {"export_limit_mw": 0}},
    "own import": {"slow": {"import_limit_mw": 0.25}},
    "shared": {"connection": {"import_limit_mw": 1, "export_limit_mw": 1.5}},
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("limit", LIMITS)
def test_the_simulator_pays_what_was_planned(tmp_path, limit, seed):
    desk, plan = small_case(tmp_path, seed, hours=4, storage=BATTERY, **LIMITS[limit])
    tracks = Track.of(plan, deployment_is_bid=True)

    def real_time(context):
        for s in desk.site.storage if context.intervals.end <= plan.bank.intervals.end else ():
            known = (context.awards(), 0.01, context.intervals, context.soc_mwh(s))
            yield from context.bids(s.name, price_maker_curves(s, tracks[s.name], *known))

    bids = list(price_maker_bids(plan, desk.market.rules))
    replay = scripted(desk.site.path, lambda context: bids, real_time)
    ledger = backtest(replay, DAY, DAY, ["scripted"]).runs["scripted"].ledger
    assert ledger["profit"].sum() == pytest.approx(plan.profit, rel=0.01)
    assert ledger["reserve_penalty"].sum() < 0.001 * plan.profit
    ends_mwh = [own.soc_mwh[-1] for own in plan.units.values()]
    assert ledger["soc_mwh"][-2:].tolist() == pytest.approx(ends_mwh, abs=0.02)


def two_storages(folder, **changes):
    units = [
        BATTERY | {"name": "slow", "power_mw": 4, "energy_mwh": 20, "initial_soc": 0.5},
        BATTERY | {"name": "fast", "power_mw": 40, "energy_mwh": 10, "initial_soc": 0.5},
    ]
    tables = {"demand": [110, 145, 245, 238], "storage": units, "strategy": MAKER}
    return Desk.open(stack_site(folder, **tables | changes))


def test_a_backtest_earns_its_plans_when_the_wind_forecast_holds(tmp_path):
    products = [{"name": name, "direction": name, "hold_hours": 0.5} for name in ("up", "down")]
    desk = two_storages(tmp_path, market={"reserve_products": products, "real_time_minutes": 30})
    run = backtest(desk, DAY, DAY.replace(day=2)).runs["hybrid-storage"]
    planned = sum(report.objective for report in run.solves)
    assert run.ledger["profit"].sum() == pytest.approx(planned, rel=0.01)
    assert run.ledger["reserve_revenue"].sum() > 0.05 * planned


def test_a_daily_bid_never_sees_the_realised_wind(tmp_path):
    calm, gusty = (bid(two_storages(tmp_path, wind=[mw]), DAY) for mw in (5, 60))
    assert calm.equals(gusty)
    assert set(calm["product"]) == {"energy", "up", "down"}


def test_wind_that_nobody_can_replace_is_refused_with_its_hour(tmp_path):
    desk = two_storages(tmp_path, forecast=[30, 110], wind=[30])
    intervals = desk.market.clock.day_ahead_intervals(DAY)
    with pytest.raises(InputError, match=r"at 2024-01-01T01:00:00Z wind falls 5 MW further"):
        Stack.read(desk.market.rules, desk.history, intervals, hindsight=True)
