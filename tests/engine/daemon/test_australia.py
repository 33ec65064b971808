"""An Australian battery under the daemon."""

import json

import pandas as pd
import pytest

from daemon_support import order, put, soc_csv
from nem_support import DAY, FACTORS, START, effective, nem_prices, nem_site, refusals
from support import IDEAL

LIVE = {"mode": "live", "quiet_s": 0}
NOON = START - 16 * 3600 + 60
STEADY = """
import voltbid
class Own(voltbid.Strategy):
    def price_bands(self, context):
        return {("BESS1", "energy"): voltbid.PriceBands([-900], [4000])}

    def real_time(self, context):
        return context.bids("BESS1", [voltbid.Curve.from_blocks([(-900, 5)], [(4000, 5)])])
"""


@pytest.fixture
def running(daemon, tmp_path):
    """From the daily gate to the first period's, with a charge that no price has moved."""

    def start(settings=(), **tables):
        files = nem_prices(days=8)
        files["real-time"] = files["real-time"].clip(-100, 1000)
        tables |= {"storage": [IDEAL | {"initial_soc": 0.5}], "daemon": LIVE | dict(settings)}
        daemon.start(NOON, nem_site(tmp_path, STEADY, files=files, market=FACTORS, **tables))
        put(daemon.path / "site/inbox/soc/a.csv", soc_csv((START - 60, 50)))
        meet(daemon, 0)

    return start


def meet(daemon, *periods):
    for period in periods:
        daemon.poll(START + 300 * period - 50)


def rebids(daemon):
    """By the UTC time of the period, with any revision."""
    paths = sorted((daemon.path / f"site/{DAY}/real-time").glob("*/bids.json"))
    return {path.parent.name[9:]: json.loads(path.read_text()) for path in paths}


def reason(document):
    given = document["energyBids"][0]["rebidExplanation"]
    return given["category"], given["reason"]


def test_it_rebids_for_news_and_after_a_gap_and_says_why(daemon, running):
    running()
    meet(daemon, 1, 2)
    assert list(rebids(daemon)) == ["1800Z"]
    order(daemon, "outage", resource="BESS1", start=f"{DAY}T20:00", end=f"{DAY}T21:00")
    meet(daemon, 3)
    span = {"start": f"{DAY}T04:20", "end": f"{DAY}T04:25"}
    order(daemon, "override", **span, mw=12, why="a test of the inverters")
    meet(daemon, 4, 5, 6, 8)
    sent = rebids(daemon)
    assert list(sent) == ["1800Z", "1815Z", "1820Z", "1825Z", "1840Z"]
    assert reason(sent["1815Z"])[0] == "P"
    assert "GEN capacity 0MW from period 193" in reason(sent["1815Z"])[1]
    assert reason(sent["1820Z"])[0] == "F"
    assert "a test of the inverters" in reason(sent["1820Z"])[1]
    assert effective(sent["1820Z"]["energyBids"][0], 5) == [(-969.1, 12)]
    daily = json.loads((daemon.path / f"site/{DAY}/bands/bids.json").read_text())
    for document in sent.values():
        assert refusals(document, True, tuple(FACTORS.values())) == []
        assert [b["prices"] for b in document["energyBids"]] == [
            b["prices"] for b in daily["energyBids"]
        ]
    assert not daemon.alerts("job-failed") + daemon.alerts("fallback")


def test_a_live_day_is_settled_from_its_meter(daemon, running):
    running()
    starts = pd.date_range(pd.Timestamp(START, unit="s", tz="UTC"), periods=288, freq="5min")
    meter = pd.DataFrame({"interval_start_utc": starts, "mw": [12, -6] + [0] * 286})
    put(daemon.path / "site/inbox/meter/a.csv", meter.to_csv(index=False))
    daemon.poll(START + 86400 + 600)
    prices = nem_prices(days=8)["real-time"]["price"].clip(-100, 1000)[starts].tolist()
    assert daemon.query("SELECT profit FROM settlements") == [
        (pytest.approx(0.9691 * prices[0] - 0.975 * prices[1] / 2),)
    ]
