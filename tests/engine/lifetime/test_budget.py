"""A yearly budget: how it is counted, priced and enforced."""

from datetime import date, timedelta

import numpy as np
import pytest
from scipy.optimize import linprog

from plant_support import example
from support import BATTERY, IDEAL, PLAIN_DAY, market_until, scripted, storage, table, write_site
from voltbid import Desk, InputError, backtest
from voltbid.bidding.budget import PRICES, demand_mwh
from voltbid.bidding.one_off import auction_cycle
from voltbid.physics.life import Spending
from voltbid.site.file import read_site

UTC_MARKET = {"name": "generic", "timezone": "UTC"}


def site_with(folder, budget, days=12, **tables):
    battery = BATTERY | {"budget": budget}
    return write_site(folder, market_until(PLAIN_DAY, days), storage=[battery], **tables)


def nearly_spent(cycles_left, day):
    return {"cycles": 100, "spent": 100 - cycles_left, "spent_by": str(day), "renews": "03-08"}


@pytest.mark.parametrize(
    ("budget", "message"),
    [
        ({}, "either cycles or throughput_mwh"),
        ({"cycles": 250, "throughput_mwh": 9}, "either cycles or throughput_mwh"),
        ({"cycles": 250, "renews": "02-29"}, 'that every year has, as "07-01"'),
        ({"cycles": 250, "spent": 9}, "spent and spent_by go together"),
    ],
)
def test_a_bad_budget_is_explained(tmp_path, budget, message):
    with pytest.raises(InputError, match=message):
        read_site(write_site(tmp_path, {}, storage=[BATTERY | {"budget": budget}]))


@pytest.mark.parametrize(
    ("budget", "spent_mwh", "assumed_mwh"),
    [
        ({"cycles": 365}, 100 * 90, 100 * 90),
        ({"throughput_mwh": 730, "renews": "04-11"}, 0, 0),
        ({"throughput_mwh": 730, "renews": "04-12"}, 728, 728),
        ({"cycles": 365, "spent": 20, "spent_by": "2025-04-11"}, 20 * 90, 0),
        ({"throughput_mwh": 1000, "spent": 450, "spent_by": "2025-04-01"}, 470, 20),
        ({"throughput_mwh": 365, "spent": 300, "spent_by": "2024-12-01"}, 100, 100),
    ],
)
def test_uncounted_days_spend_at_an_even_pace(budget, spent_mwh, assumed_mwh):
    battery = storage(budget=budget)
    spending = Spending.opening(battery, battery.budget, date(2025, 4, 11))
    assert (spending.total_mwh, spending.assumed_mwh) == pytest.approx((spent_mwh, assumed_mwh))


@pytest.mark.parametrize("seed", range(3))
def test_demand_is_that_of_a_linear_program(seed):
    prices = np.random.default_rng(seed).lognormal(3.5, 0.8, 24)
    stored = np.tril(np.ones((24, 24))) @ np.hstack([np.eye(24), -np.eye(24)])
    limits = np.vstack([stored, -stored]), [100] * 24 + [0] * 24
    expected = [
        linprog(np.append(prices, price + 3 - prices), *limits, bounds=(0, 50)).x[24:].sum()
        for price in PRICES[:16]
    ]
    found = demand_mwh(storage(**IDEAL | {"wear_cost": 3}), prices[None])[0, :16]
    assert found == pytest.approx(expected)


def test_the_budget_goes_to_the_best_days_and_lasts(tmp_path):
    """Each week has two days that pay 100, and five that pay 30. The budget covers the two."""
    first_day, days = date(2024, 1, 1), 7 * 12
    peaks = np.tile([40, 40, 40, 40, 40, 110, 110], 12)
    prices = np.full((days, 24), 10.0)
    prices[:, 18:20] = peaks[:, None]
    last_day = first_day + timedelta(days - 1)
    start = last_day - timedelta(13)
    renews = f"{start + timedelta(7 * 26):%m-%d}"
    budget = {"cycles": 104, "spent": 52, "spent_by": str(start), "renews": renews}
    files = {
        name: table(first_day, 60, price=prices.ravel()) for name in ("day-ahead", "real-time")
    }
    (tmp_path / "own.py").write_text(
        "import voltbid\nclass Own(voltbid.Strategy):\n"
        "    def day_ahead(self, context):\n"
        "        gain = 100 if context.day.weekday() > 4 else 30\n"
        "        mw = [-50] * 2 + [0] * 16 + [50] * 2 + [0] * 4\n"
        "        return context.bids('BESS1', mw) * (gain > self.site.storage[0].wear_cost)\n"
    )
    tables = {"market": UTC_MARKET, "strategy": {"name": "own", "file": "own.py"}}
    desk = Desk.open(
        write_site(
            tmp_path,
            files,
            storage=[IDEAL | {"budget": budget}],
            checks={"silence": ["identical"]},
            **tables,
        )
    )
    result = backtest(desk, start, last_day)
    assert result.daily()["own"].tolist() == pytest.approx(2 * ([0] * 5 + [10_000] * 2))
    assert result.summary()["strategies"]["own"]["life"]["BESS1"]["spent"] == pytest.approx(56)


def test_a_strategy_that_ignores_the_budget_is_stopped_until_it_renews(tmp_path):
    def churn(context):
        hour = context.history.clock.local(context.intervals.start).hour
        return context.bids("BESS1", [50 if hour % 4 > 1 else -50] * context.intervals.size)

    first_day = PLAIN_DAY - timedelta(2)
    path = site_with(tmp_path, nearly_spent(1.3, first_day) | {"renews": "03-07"})
    result = backtest(scripted(path, real_time=churn), first_day, PLAIN_DAY, "scripted")
    ledger = result.runs["scripted"].ledger.set_index("interval_start_utc")
    cycles = result.by_day(ledger["dispatch_mw"].clip(lower=0)) / 4 / 90
    assert cycles.iloc[:2].tolist() == pytest.approx([1.3, 0], abs=0.01)
    assert cycles.iloc[:2].sum() <= 1.3 + 1e-9
    assert cycles.iloc[2] > 5


@pytest.mark.parametrize(
    "strategy",
    [
        "top-bottom",
        "schedule",
        "price-quantity",
        "soc-policy",
        "stacked",
        "hybrid-storage",
        "reference-points",
        "joint-renewable",
    ],
)
def test_every_strategy_keeps_to_a_budget_while_it_fades(tmp_path, strategy):
    first_day = PLAIN_DAY - timedelta(1)
    changes = {
        "storage.budget": nearly_spent(0.9, first_day),
        "storage.ageing": {"model": "nmc", "initial_health": 0.8},
        "storage.initial_soc": 0.5,
    }
    has_plant = strategy in ("reference-points", "joint-renewable")
    path = example(tmp_path, "wind", days=40) if has_plant else site_with(tmp_path, {}, 40)
    result = backtest(Desk.open(path, changes), first_day, PLAIN_DAY, strategy, "recent-days")
    figures = result.summary()["strategies"][strategy]
    assert 0 < figures["cycles"] <= 0.9 + 1e-9
    assert figures["outage_cost"] == 0
    own = result.desk.site.storage[0]
    assert figures["wear_cost"] >= own.wear_cost * figures["cycles"] * 0.8 * own.usable_mwh
    assert figures["wear_cost"] <= 1.3 * (own.wear_cost + own.charge_cost) * own.usable_mwh


def test_one_bid_says_what_it_assumes_and_charges_more_for_less(tmp_path):
    def notes(budget):
        desk = Desk.open(site_with(tmp_path, budget))
        cycle = auction_cycle(desk.bidder("top-bottom"), desk.history, PLAIN_DAY)
        return [note for note in cycle.notes if "budget" in note.text]

    def price(spent):
        (note,) = notes({"cycles": 400, "spent": spent, "spent_by": str(PLAIN_DAY)})
        return float(note.text.split()[4])

    assert price(0) < price(300) < price(390)
    assert "spent evenly" in notes({"cycles": 250})[-1].text
