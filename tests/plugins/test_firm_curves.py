"""Behind an early gate, curves offer only what the charge allows, however earlier ones clear."""

import pytest

from support import PLAIN_DAY, market_until, write_site
from voltbid import Desk, backtest


@pytest.mark.parametrize(
    "strategy", ["soc-policy", "stacked", "reference-points", "joint-renewable", "hybrid-storage"]
)
def test_nothing_falls_short_behind_an_early_gate(tmp_path, strategy):
    market = {"name": "ercot", "dispatches_within_charge": False}
    market |= {"real_time_gate_minutes": 75, "real_time_bid_minutes": 60}
    tables = {"market": market, "forecast": {"name": "recent-days"}}
    desk = Desk.open(write_site(tmp_path, market_until(PLAIN_DAY, 20), **tables))
    ledger = backtest(desk, PLAIN_DAY, PLAIN_DAY, strategy).runs[strategy].ledger
    assert ledger["dispatch_mw"].max() > 10
    assert ledger["shortfall_mw"].max() < 0.01
