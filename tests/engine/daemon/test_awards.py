"""Awards are facts: they are taken whatever they say, and compared with the bids."""

import pandas as pd
import pytest

from daemon_support import DAY, DAY_AHEAD_DUE, at, awards_csv, prices, put, real_time_bids, soc_csv
from support import BATTERY

RESULTS = at("14:05", "2024-03-06")
AS_BID = ("energy", -10, [0]), ("energy", 20, [18])
WITH_RESERVES = """
def day_ahead(self, context):
    yield from context.bids("BESS1", [-10] + [0] * 17 + [20] + [0] * 5)
    yield from context.bids("BESS1", [0] * 10 + [5] + [0] * 13, "rrs")
"""


def deliver(daemon, *awards, name="a.csv"):
    put(daemon.path / "site/inbox/awards" / name, awards_csv(*awards))
    daemon.poll(max(RESULTS, daemon.now + 10))
    return {kind for kind, subject in daemon.open_alerts() if DAY in subject}


def test_awards_that_fit_the_bids_raise_nothing_and_a_duplicate_counts_once(live_site, daemon):
    daemon.start(DAY_AHEAD_DUE, live_site())
    assert deliver(daemon, *AS_BID) == deliver(daemon, *AS_BID, name="copy.csv") == set()
    assert pd.read_csv(daemon.path / f"site/{DAY}/plan/awards.csv")["mw"].max() == 20


@pytest.mark.parametrize("is_running", [True, False])
def test_awards_beyond_a_lowered_limit_are_taken_and_replanned(live_site, daemon, is_running):
    code = "def day_ahead(self, context):\n    return context.bids('BESS1', [0] * 23 + [50])"
    full = [BATTERY | {"initial_soc": 1}]
    daemon.watch(DAY_AHEAD_DUE, live_site(code, storage=full))
    plan = daemon.path / f"site/{DAY}/plan/operating-plan.xml"
    assert "<hsl>50.0<" in plan.read_text()
    site = live_site(code, storage=full, limits={"max_discharge_mw": 10, "max_charge_mw": 10})
    daemon.tend(RESULTS - 60) if is_running else daemon.watch(RESULTS - 60, site)
    assert plan.read_text().count("<hsl>10.0<") == 24
    assert deliver(daemon, ("energy", 50, [23])) == {"stranded-awards"}
    assert "short of up to 40 MW" in daemon.alerts("stranded-awards")[0]
    assert pd.read_csv(plan.with_name("awards.csv"))["mw"].max() == 50
    put(daemon.path / "site/inbox/soc/a.csv", soc_csv((at("22:58"), 100)))
    daemon.poll(at("22:59"))
    assert real_time_bids(daemon, "23:00")["mw"].tolist() == [10]


@pytest.mark.parametrize(
    ("awards", "message"),
    [
        (
            [("energy", 50, range(24))],
            "50 MW of energy at 2024-03-07T06:00:00Z, where it bid -10",
        ),
        (AS_BID[:1], "has 0 MW of energy at 2024-03-08T00:00:00Z, where it bid 20"),
    ],
)
def test_awards_that_no_clearing_of_the_bids_gives_are_alerted(live_site, daemon, awards, message):
    daemon.start(DAY_AHEAD_DUE, live_site())
    assert deliver(daemon, *awards) == {"award-mismatch"}
    assert message in daemon.alerts("award-mismatch")[0]
    assert deliver(daemon, *AS_BID) == set()


def test_energy_awards_alone_do_not_answer_reserve_offers(live_site, daemon):
    files = prices()
    files["reserves"] = files["day-ahead"].rename(columns={"price": "rrs"}).abs()
    daemon.start(DAY_AHEAD_DUE, live_site(WITH_RESERVES, files))
    assert deliver(daemon, *AS_BID) == {"award-mismatch"}
    assert "offered rrs, and the results have no row" in daemon.alerts("award-mismatch")[0]
    assert deliver(daemon, ("rrs", 5, [10]), name="reserves.csv") == set()
