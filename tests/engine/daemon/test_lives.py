"""Ageing and a yearly budget under the daemon."""

from datetime import UTC, datetime

import pandas as pd
import pytest

from support import BATTERY

MIDNIGHT = int(datetime(2024, 3, 7, 6, tzinfo=UTC).timestamp())
HOUR = 3600
BUDGET = {"throughput_mwh": 1000, "spent": 977, "spent_by": "2024-03-07"}
AGEING = {"model": "nmc", "initial_health": 0.9}
SELLING = """
def real_time(self, context):
    return context.bids("BESS1", [50] * context.intervals.size)
"""


def test_live_readings_spend_the_budget_and_a_restart_keeps_the_count(make_site, daemon):
    battery = BATTERY | {"budget": BUDGET, "ageing": AGEING}
    path = make_site(code=SELLING, storage=[battery], daemon={"mode": "live"})
    daemon.has_telemetry = False
    daemon.start(MIDNIGHT + HOUR - 400, path)
    readings = daemon.path / "site/inbox/soc/a.csv"
    readings.parent.mkdir(parents=True, exist_ok=True)
    readings.write_text("time_utc,soc_mwh\n2024-03-07T06:00Z,50\n2024-03-07T06:50Z,30\n")
    daemon.poll(MIDNIGHT + HOUR - 60)
    life = daemon.position().lives["BESS1"]
    assert life.spending.total_mwh == pytest.approx(977 + 18)
    assert life.fade.duty.moved_soc == pytest.approx(20 / 90)
    offered_mw = [
        pd.read_csv(each)["mw"].max() for each in daemon.path.glob("site/*/real-time/*/bids.csv")
    ]
    assert offered_mw == [1000 - 977 - 18], "one hour is bid, with what is left of the budget"
    daemon.start(MIDNIGHT + HOUR, path)
    assert daemon.position().lives["BESS1"] == life
