"""Strategies and forecasters at a site that has no day-ahead prices."""

from datetime import date, timedelta

import numpy as np
import pytest

from support import SHORT_DAY, market_until, write_site
from voltbid import Desk, History, InputError
from voltbid.simulation.foresight import perfect_foresight
from voltbid.simulation.loop import run_strategy
from voltbid_strategies.shared.charge_value.timeline import Timeline
from voltbid_strategies.soc_policy.strategy import SocPolicy

LAST_DAY = date(2024, 3, 12)


def open_desk(folder, **tables):
    prices = market_until(LAST_DAY, days=70)["real-time"]
    files = {"real-time": prices, "reserves": (prices[::4].abs() / 9).set_axis(["rrs"], axis=1)}
    return Desk.open(write_site(folder, files, **tables))


def bare(history):
    kept = {name: history[name] for name in ("real_time", "reserve:rrs")}
    return History(history.clock, kept, history.at)


class BarePolicy(SocPolicy):
    def real_time(self, context):
        context.history = bare(context.history)
        return super().real_time(context)


@pytest.mark.parametrize("model", ["markov", "independent"])
def test_soc_policy_earns_part_of_what_foresight_does(tmp_path, model):
    desk = open_desk(tmp_path)
    bidder = desk.bidder("soc-policy")
    bidder.strategy = BarePolicy(desk.market, BarePolicy.Options(model=model))
    days = SHORT_DAY - timedelta(3), SHORT_DAY + timedelta(1)
    run = run_strategy(desk, bidder, *days)
    best = perfect_foresight(desk.site, desk.history, "real_time", *days)
    assert 0 < run.ledger["profit"].sum() < best.objective
    assert not [note for note in run.notes if note.kind != "info"]


def test_the_reference_is_each_hours_last_price_that_was_known_at_the_gate(tmp_path):
    history, day = bare(open_desk(tmp_path).history), date(2024, 3, 6)
    older, newer = history.by_day("real_time", day - timedelta(2), day - timedelta(1))
    gate = history.clock.day_ahead_gate(day).at
    for at in (gate, gate + 30 * 3600):
        reference = Timeline.of(history.as_of(at), day, day).day_ahead[::4]
        assert reference == pytest.approx([*newer[:10], *older[10:]])


@pytest.mark.parametrize("target", ["real_time", "reserve:rrs"])
@pytest.mark.parametrize("name", ["arima-copula", "lear", "ensemble"])
def test_forecasters_need_no_day_ahead_driver(tmp_path, name, target):
    desk = open_desk(tmp_path, forecast={"name": name, "error_days": 14})
    view = bare(desk.history).as_of(desk.history.clock.day_ahead_gate(SHORT_DAY).at)
    issued = desk.issuer().latest(view, SHORT_DAY, target)
    assert not issued.fallback
    assert issued.forecast.mean.shape == (23,)
    assert np.isfinite(issued.forecast.quantiles).all()


def test_every_other_strategy_refuses_the_site(tmp_path):
    desk = open_desk(tmp_path)
    for name in desk.registry.registrations("strategies").keys() - {"soc-policy", "safe-bid"}:
        with pytest.raises(InputError, match=r"needs day-ahead prices.*Choose soc-policy"):
            desk.bidder(name)
