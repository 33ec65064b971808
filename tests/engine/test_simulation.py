"""Days small enough to settle by hand."""

from datetime import date

import numpy as np
import pytest

from support import BATTERY, IDEAL, scripted, scripted_ledger, table, write_site
from voltbid import Curve, backtest

DAY, NEXT_DAY = date(2024, 1, 1), date(2024, 1, 2)
MARKET = {"name": "generic", "timezone": "UTC"}


def site(tmp_path, day_ahead=(), real_time=(), market=None, **tables):
    files = {
        "day-ahead": table(DAY, 60, price=padded(day_ahead, 48)),
        "real-time": table(DAY, 60, price=padded(real_time, 48)),
    }
    return write_site(tmp_path, files, market=MARKET | (market or {}), **tables)


def padded(values, size=24):
    return [*values, *[0.0] * (size - len(values))]


def bids_of(*mw):
    return lambda context: context.bids("BESS1", padded(mw))


def test_awards_settle_day_ahead_and_what_cannot_be_delivered_is_bought_back(tmp_path):
    path = site(tmp_path, [20, 100], [25, 300])
    ledger = scripted_ledger(path, DAY, day_ahead=bids_of(-50, 50))
    assert ledger["dispatch_mw"][:2].tolist() == pytest.approx([-50, 40.5])
    assert ledger["soc_mwh"][:2].tolist() == pytest.approx([45, 0])
    assert ledger["shortfall_mw"][:2].tolist() == pytest.approx([0, 9.5])
    assert ledger["profit"][:2].tolist() == pytest.approx([-1000, 5000 - 9.5 * 300 - 405])


def test_real_time_curves_clear_at_the_real_time_price(tmp_path):
    curve = Curve.from_blocks(buy=[(10, 30)], sell=[(50, 20)])
    path = site(tmp_path, [], [5, 30, 80, 30], storage=[IDEAL])
    ledger = scripted_ledger(path, DAY, real_time=lambda c: c.bids("BESS1", [curve]))
    assert ledger["dispatch_mw"][:4].tolist() == [-30, 0, 20, 0]
    assert ledger["profit"][:4].tolist() == [-150, 0, 1600, 0]


def test_limits_self_discharge_and_cycles(tmp_path):
    limits = {"min_soc": 0.2, "max_soc": 0.8, "initial_soc": 0.8, "discharge_power_mw": 20}
    path = site(tmp_path, storage=[IDEAL | limits | {"max_daily_cycles": 0.5}])
    ledger = scripted_ledger(path, DAY, day_ahead=bids_of(-50, 20, 20, 20))
    assert ledger["dispatch_mw"][:4].tolist() == pytest.approx([0, 20, 10, 0])
    path = site(tmp_path, storage=[IDEAL | limits | {"self_discharge_per_day": 0.1}])
    assert scripted_ledger(path, DAY)["soc_mwh"].iloc[-1] == pytest.approx(20 + 60 * 0.9)


def test_charge_carries_over_and_the_midnight_charge_is_an_estimate(tmp_path):
    seen = {}

    def day_ahead(context):
        seen[context.day] = context.soc_mwh(desk.site.storage[0])
        return context.bids("BESS1", [*[0] * 20, -40, 0, 0, 0])

    def real_time(context):
        """Take only 10 of the 40 MW awarded, which the morning's estimate cannot know."""
        return context.bids("BESS1", [context.awards().mw_at(context.intervals.start, "BESS1") / 4])

    desk = scripted(site(tmp_path, storage=[IDEAL]), day_ahead, real_time)
    ledger = backtest(desk, DAY, NEXT_DAY, ["scripted"]).runs["scripted"].ledger
    assert seen == {DAY: 0, NEXT_DAY: 40}
    assert ledger["soc_mwh"][[23, 24, 47]].tolist() == [10, 10, 20]


def test_a_real_time_bid_sees_nothing_after_its_gate(tmp_path):
    seen = []

    def real_time(context):
        measured_at, _ = context.measured_soc(desk.site.storage[0])
        last = max(measured_at, context.history["real_time"].end)
        seen.append((context.intervals.start - last, bool(context.awards(NEXT_DAY).mw)))

    desk = scripted(site(tmp_path, market={"real_time_gate_minutes": 75}), bids_of(-1), real_time)
    backtest(desk, DAY, NEXT_DAY, ["scripted"])
    assert {lead for lead, _ in seen[2:]} == {7200}
    # Results come at 13:30, so the 15:00 bid, due at 13:45, is the first to know them.
    assert [knows for _, knows in seen].index(True) == 15


def test_two_prices_never_reward_a_deviation(tmp_path):
    path = site(tmp_path, [50, 50], [20, 90], {"imbalance": "two-price"}, storage=[IDEAL])

    def real_time(context):
        return context.bids("BESS1", [-10 if context.intervals.start % 7200 == 0 else 10])

    assert scripted_ledger(path, DAY, real_time=real_time)["profit"][:2].tolist() == [-500, 500]


def test_the_connection_limits_storages_together_and_its_loss_is_paid(tmp_path):
    storages = [IDEAL | {"initial_soc": 1}, IDEAL | {"name": "B2", "initial_soc": 1}]
    connection = {"export_limit_mw": 45, "line_efficiency": 0.9}
    path = site(tmp_path, [], [100], storage=storages, connection=connection)
    ledger = scripted_ledger(
        path, DAY, real_time=lambda c: c.bids("BESS1", [50]) + c.bids("B2", [50])
    )
    assert ledger["dispatch_mw"][:2].tolist() == pytest.approx([25, 25])
    assert ledger["profit"][:2].sum() == pytest.approx(4500)


def test_a_storage_exceeds_its_own_grid_limit_only_towards_another(tmp_path):
    storages = [IDEAL | {"initial_soc": 1, "export_limit_mw": 10}, IDEAL | {"name": "B2"}]
    path = site(tmp_path, storage=storages)
    ledger = scripted_ledger(
        path, DAY, real_time=lambda c: c.bids("BESS1", [50]) + c.bids("B2", [-15])
    )
    assert ledger["dispatch_mw"][:2].tolist() == pytest.approx([25, -15])


def test_published_day_ahead_prices_cannot_be_traded_again(tmp_path):
    files = {"day-ahead": table(DAY, 60, price=padded([1, 500]))}
    path = write_site(tmp_path, files, market=MARKET, storage=[IDEAL | {"initial_soc": 1}])
    ledger = scripted_ledger(path, DAY, real_time=lambda c: c.bids("BESS1", [50]))
    assert not ledger["dispatch_mw"].any()


def test_the_summary_counts_undelivered_awards_and_divides_by_the_rating_as_built(tmp_path):
    path = site(tmp_path, [73], limits={"max_discharge_mw": 25})
    desk = scripted(path, bids_of(25), lambda context: context.bids("BESS1", [0]))
    figures = backtest(desk, DAY, DAY, "scripted").table().loc["scripted"]
    assert (figures["shortfall_mwh"], figures["deviation_mwh"]) == (0, 25)
    assert figures["profit_per_kw_year"] == pytest.approx(25 * 73 * 365 / 50_000)


def test_several_storages_each_have_their_rows(tmp_path):
    path = site(tmp_path, storage=[BATTERY, BATTERY | {"name": "B2"}])
    ledger = scripted_ledger(path, DAY, day_ahead=bids_of(-10))
    assert ledger["resource"].value_counts().to_dict() == {"BESS1": 24, "B2": 24}
    assert np.flatnonzero(ledger["dispatch_mw"]).tolist() == [0]
