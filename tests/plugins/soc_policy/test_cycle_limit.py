"""Pricing a daily cycle limit."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from support import BATTERY, IDEAL, PLAIN_DAY, storage, table, write_site
from voltbid import Desk
from voltbid.simulation.loop import run_strategy
from voltbid_forecasting.trading.chain import PricePaths
from voltbid_strategies.shared.recursion import charge_values


@pytest.mark.parametrize("cycles", [0.5, 1, 1.75, None])
@pytest.mark.parametrize(("power_mw", "tolerance"), [(50, 1e-9), (37, 0.01)])
def test_certain_prices_give_the_linear_programs_profit(cycles, power_mw, tolerance):
    """At 50 MW, every move is a whole number of segments."""
    battery = storage(power_mw=power_mw, charge_efficiency=0.75, discharge_efficiency=1)
    prices = np.random.default_rng(0).uniform(5, 150, 24)
    stored = np.hstack([np.tri(24) * 0.75, -np.tri(24)])
    half_full, empty = (
        -linprog(
            np.r_[prices, 10 - prices],
            np.vstack([stored, -stored, np.repeat([0, 1], 24)]),
            np.r_[np.full(24, 100 - soc_mwh), np.full(24, soc_mwh), left_mwh],
            bounds=(0, power_mw),
        ).fun
        for soc_mwh, left_mwh in ((50, 100 * (cycles or 99)), (0, 0 if cycles else 9900))
    )
    battery = battery.replace(max_daily_cycles=cycles)
    values = charge_values(battery, 1, PricePaths.certain(prices), np.zeros(25))
    assert values[0, -1, 12, 0] == pytest.approx(half_full - empty, abs=tolerance * half_full)


def test_the_limit_starts_anew_each_day():
    battery = storage(**IDEAL, max_daily_cycles=1)
    paths = PricePaths.certain(np.tile([10.0, 10, 50, 50], 4))
    once, twice = (charge_values(battery, 1, paths, np.zeros(25), day_starts=s) for s in ((), [8]))
    # A day earns 4,000 with its one cycle. Values are measured from a day that has spent it.
    assert (once[0, -1, 0, 0], twice[0, -1, 0, 0]) == pytest.approx((4000, 4000))
    assert (once[7, 0, -1, 0], twice[7, 0, -1, 0]) == pytest.approx((0, 1000))


@pytest.mark.parametrize("cycles", [1, 0.5])
@pytest.mark.parametrize(
    "strategy",
    [
        {"name": "soc-policy"},
        {"name": "soc-policy", "model": "independent"},
        {"name": "stacked"},
        {"name": "reference-points"},
        {"name": "joint-renewable"},
        {"name": "hybrid-storage"},
    ],
    ids=lambda table: " ".join(table.values()),
)
def test_the_days_allowance_is_kept_for_the_higher_peak(tmp_path, strategy, cycles):
    """Real time runs below the day-ahead price, which must not make the allowance lapse."""
    day = np.full(24, 20.0)
    day[[7, 8]], day[[18, 19]] = 100, 300
    start = pd.Timestamp("2024-03-09T06:00") - pd.Timedelta(days=30)
    noise = np.random.default_rng(0).normal(0, 2, 24 * 30)
    files = {
        "day-ahead": table(start, 60, price=np.tile(day, 30)),
        "real-time": table(start, 60, price=(0.8 * np.tile(day, 30) + noise).round(2)),
    }
    tables = {
        "market": {"name": "ercot", "real_time_minutes": 60},
        "storage": [BATTERY | {"max_daily_cycles": cycles}],
        "strategy": strategy,
        "forecast": {"name": "recent-days"},
    }
    desk = Desk.open(write_site(tmp_path, files, **tables))
    mw = run_strategy(desk, desk.bidder(), PLAIN_DAY, PLAIN_DAY).ledger["dispatch_mw"]
    assert mw[18:20].sum() == pytest.approx(90 * cycles, abs=1)
