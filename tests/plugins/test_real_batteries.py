"""Every strategy, on a battery with outages, fees, tapers and an owner's limits."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from support import BATTERY, LONG_DAY, PLAIN_DAY, SHORT_DAY, market_until, table, write_site
from voltbid import Desk, backtest
from voltbid.plugins.registry import Registry
from voltbid.simulation.loop import run_strategy

STRATEGIES = list(Registry().registrations("strategies"))
DAY, HOUR = timedelta(1), pd.Timedelta(hours=1)
QUICK = {"name": "recent-days", "days": 3}
REAL = BATTERY | {
    "initial_soc": 0.5,
    "auxiliary_mw": 0.4,
    "charge_taper": {"from_soc": 0.8, "end_share": 0.3},
    "discharge_taper": {"from_soc": 0.1, "end_share": 0.5},
}
WIND = {
    "name": "Wind",
    "power_mw": 80,
    "scale": 80,
    "output": {"path": "output.csv", "column": "wind"},
}
FEES = [
    {"name": "grid", "direction": "import", "by_time": {"07:00": 3, "21:00": 1}},
    {"name": "exchange", "direction": "both", "per_mwh": 0.2},
]


def all_bids(desk, strategy, first_day, last_day):
    bidder, cycles = desk.bidder(strategy), []
    cycle = bidder.cycle
    bidder.cycle = lambda *given: cycles.append(cycle(*given)) or cycles[-1]
    run = run_strategy(desk, bidder, first_day, last_day)
    return [(each.gate.at, bid) for each in cycles for bid in each.bids], run


def random_outages(seed, day):
    """Planned, a derate of power and energy, one of the plant, and last a forced one."""
    random, start = np.random.default_rng(seed), pd.Timestamp(day - DAY, tz="America/Chicago")
    kinds = [{}, {"power_mw": 20, "energy_mwh": 60}, {"resource": "Wind"}, {"forced": True}]
    starts = [start + pd.Timedelta(minutes=5 * n) for n in random.integers(0, 480, len(kinds))]
    return [
        {"resource": "BESS1", "start": str(at), "end": str(at + random.integers(3, 9) * HOUR)}
        | kind
        for at, kind in zip(starts, kinds, strict=True)
    ]


@pytest.mark.parametrize(("seed", "day"), [(1, SHORT_DAY), (2, LONG_DAY)])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_outages_are_respected_and_never_foreseen(tmp_path, strategy, seed, day):
    files = market_until(day, 20)
    shares = {"regulation_up": 0.2, "regulation_down": 0.1}
    scarcity = files["day-ahead"]["price"].clip(lower=0)
    files["reserves"] = pd.DataFrame({name: scarcity * s for name, s in shares.items()}).round(2)
    outages = random_outages(10 * STRATEGIES.index(strategy) + seed, day)

    def run_with(outages):
        tables = {"storage": [REAL], "renewable": [WIND], "fee": FEES, "forecast": QUICK}
        desk = Desk.open(write_site(tmp_path, files, outage=outages, **tables))
        return all_bids(desk, strategy, day - DAY, day)

    bids, run = run_with(outages)
    ledger = run.ledger
    assert ledger.filter(like="cash:").sum(axis=1).to_numpy() == pytest.approx(ledger["profit"])
    assert not [note for note in run.notes if "were cut" in note.text], "it did not plan for them"
    assert ledger.query("resource == 'BESS1'")["dispatch_mw"].any()
    for outage in outages:
        start, end = (pd.Timestamp(outage[key]) for key in ("start", "end"))
        known_at, most_mw = start.timestamp() * ("forced" in outage), outage.get("power_mw", 0)
        rows = ledger[
            (ledger["resource"] == outage["resource"])
            & ledger["interval_start_utc"].between(start - HOUR / 4, end, inclusive="neither")
        ]
        assert rows["dispatch_mw"].abs().max() <= most_mw + 1e-6
        assert rows["soc_mwh"].max() <= outage.get("energy_mwh", 100) + 1e-6
        assert known_at or rows["day_ahead_mw"].abs().max() <= most_mw + 1e-6
        for at, bid in bids:
            is_within = bid.start < end.timestamp() and bid.end > start.timestamp()
            if bid.resource == outage["resource"] and is_within and at >= known_at:
                assert max(map(abs, bid.curve.mw)) <= most_mw * (1 + (bid.product != "energy"))
    announced_at = pd.Timestamp(outages[-1]["start"]).timestamp()
    unaware, _ = run_with(outages[:-1])
    assert [b for b in bids if b[0] < announced_at] == [b for b in unaware if b[0] < announced_at]


SMALL = BATTERY | {"power_mw": 10, "energy_mwh": 20, "wear_cost": 5}
HUMPS = [
    31,
    27,
    23,
    21,
    25,
    30,
    42,
    56,
    51,
    43,
    37,
    34,
    32,
    33,
    36,
    41,
    53,
    81,
    108,
    99,
    71,
    51,
    41,
    35,
]


def repeating(folder, prices, strategy, days=1, real_time=None, files=(), **tables):
    """The backtest of a day that is like all the days before it."""
    tables = {"market": {"name": "generic", "timezone": "UTC"}, "storage": [SMALL]} | tables
    both = {"day-ahead": prices, "real-time": real_time or prices, **dict(files)}
    both = {
        name: table("2024-02-06", 60, price=np.tile(each, 30 + days)) for name, each in both.items()
    }
    tables["checks"] = {"silence": ["identical"]}  # Known prices are the point.
    desk = Desk.open(write_site(folder, both, forecast=QUICK, **tables))
    result = backtest(desk, PLAIN_DAY, PLAIN_DAY + (days - 1) * DAY, strategy)
    return result.summary()["strategies"][strategy], result


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_what_may_not_be_bought_is_not_sold(tmp_path, strategy):
    spiked = [*HUMPS[:18], 900, *HUMPS[19:]]
    figures, _ = repeating(tmp_path, HUMPS, strategy, 1, spiked, limits={"max_buy_price": 15})
    assert (figures["profit"], figures["day_ahead_revenue"]) == (0, 0)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_limit_that_leaves_one_cheap_hour_is_planned_for(tmp_path, strategy):
    figures, result = repeating(tmp_path, HUMPS, strategy, limits={"max_buy_price": 22})
    ledger = result.runs[strategy].ledger
    assert ledger["dispatch_mw"].clip(upper=0).tolist() == [0] * 3 + [-10] + [0] * 20
    assert ledger["day_ahead_mw"].clip(lower=0).sum() <= 8.1
    kept = figures["closing_charge_mwh"] * 0.9 * (108 - 5)
    assert figures["profit"] + kept == pytest.approx(8.1 * (108 - 5) - 10 * 21, rel=0.06)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_plant_stops_where_it_would_lose_money(tmp_path, strategy):
    prices, sun = [*HUMPS[:10], -60, -60, -60, -10, *HUMPS[14:]], [0] * 8 + [8] * 9 + [0] * 7
    plant = {"name": "PV", "power_mw": 10, "output": "sun.csv", "forecast": "sun.csv"}
    tables = {"renewable": [plant], "tax_credit": {"per_mwh": 25, "policy": 1}}
    tables["storage"] = [SMALL | {"power_mw": 1, "energy_mwh": 2}]
    _, result = repeating(tmp_path, prices, strategy, files={"sun": sun}, **tables)
    made_mw = result.runs[strategy].ledger.query("resource == 'PV'")["dispatch_mw"]
    assert made_mw[9:15].tolist() == pytest.approx([8, 0, 0, 0, 8, 8], abs=1e-3)


@pytest.mark.parametrize("strategy", sorted({*STRATEGIES} - {"top-bottom"}))
def test_charge_is_bought_before_midnight_to_be_sold_after_it(tmp_path, strategy):
    prices = [101, 112, 78, 61, *[44] * 17, 23, 11, 9]
    figures, result = repeating(tmp_path, prices, strategy, days=2)
    best = 10 * 112 + 8 * 101 - 18 * 5 - (10 * 9 + 10 * 11 + 20 / 9 * 23)
    assert result.perfect_foresight["day_ahead"].objective == pytest.approx(best)
    assert figures["profit"] + figures["closing_charge_cost"] == pytest.approx(best, rel=0.04)


def test_end_soc_takes_the_place_of_the_closing_value(tmp_path):
    prices, chosen = [101, 112, 78, 61, *[44] * 17, 23, 11, 9], {"name": "schedule", "end_soc": 0}
    figures, _ = repeating(tmp_path, prices, "schedule", days=2)
    assert figures["closing_charge_mwh"] == pytest.approx(20, abs=0.01)
    desk = Desk.open(tmp_path / "site.toml", {f"strategy.{k}": v for k, v in chosen.items()})
    assert backtest(desk, PLAIN_DAY, PLAIN_DAY + DAY).table()["cycles"].item() == 0


@pytest.mark.parametrize("strategy", sorted({*STRATEGIES} - {"top-bottom"}))
@pytest.mark.parametrize(
    "tables",
    [
        {"fee": [{"name": "grid", "direction": "import", "by_time": {"00:00": 90, "09:00": 0}}]},
        {"fee": [{"name": "grid", "direction": "export", "by_time": {"18:00": 70, "20:00": 0}}]},
        {"outage": [{"resource": "BESS1", "start": "2024-03-07T18:00", "end": "2024-03-08T00:00"}]},
        {"storage": [SMALL | {"discharge_taper": {"from_soc": 0.8, "end_share": 0.1}}]},
    ],
    ids=["import fee", "export fee", "outage", "taper"],
)
def test_with_known_prices_it_comes_close_to_perfect_foresight(tmp_path, strategy, tables):
    figures, result = repeating(tmp_path, HUMPS, strategy, **tables)
    best = result.perfect_foresight["real_time"].objective
    assert 0.9 * best - figures["closing_charge_cost"] <= figures["profit"] <= best + 1e-6
