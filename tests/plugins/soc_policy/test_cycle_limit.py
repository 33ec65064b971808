"""Pricing a daily cycle limit."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from support import BATTERY, PLAIN_DAY, storage, table, write_site
from voltbid import Desk
from voltbid.simulation.loop import run_strategy
from voltbid_strategies.shared.charge_value.cycle_limit import cycle_limited_values
from voltbid_strategies.shared.charge_value.interface import PriceStates


@pytest.mark.parametrize("cycles", [0.5, 1, 1.75, None])
@pytest.mark.parametrize(("power_mw", "tolerance"), [(50, 1e-9), (37, 0.01)])
def test_certain_prices_give_the_linear_programs_profit(cycles, power_mw, tolerance):
    """At 50 MW, every move is a whole number of segments."""
    battery = storage(power_mw=power_mw, charge_efficiency=0.75, discharge_efficiency=1)
    prices = np.random.default_rng(0).uniform(5, 150, 24)
    price_states = PriceStates(prices[:, None], np.ones((24, 1, 1)), np.ones(1), np.zeros((1, 24)))
    stored = np.hstack([np.tri(24) * 0.75, -np.tri(24)])
    best = linprog(
        np.r_[prices, 10 - prices],
        np.vstack([stored, -stored, np.repeat([0, 1], 24)]),
        np.r_[np.full(48, 50), 100 * (cycles or 99)],
        bounds=(0, power_mw),
    )
    value = cycle_limited_values(battery, 1, price_states, cycles)[0, 12, -1, 0]
    assert value == pytest.approx(-best.fun, rel=tolerance)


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
