"""A day's price bands bind the daemon through restarts, edits, overrides and failures."""

import pandas as pd
import pytest

from bands_support import DAY, FREE_CURVES, banded_site
from daemon_support import order

LIVE = {"mode": "live", "quiet_s": 0}
FAILING = "import voltbid\nclass Own(voltbid.Strategy):\n    price_bands = None\n"


def at(text):
    return pd.Timestamp(text, tz="UTC").timestamp()


def prices(daemon, pattern):
    path = max((daemon.path / f"site/{DAY}").glob(pattern))
    return {*pd.read_csv(path)["price"]}


def test_a_replay_equals_the_hand_sum(cli, tmp_path):
    site = banded_site(tmp_path)
    assert cli("daemon", site, "--replay", f"{DAY}..{DAY}", "--out", tmp_path / "s")[0] == 0
    ledger = pd.read_csv(tmp_path / f"s/site/{DAY}/ledger.csv")
    assert ledger["profit"].sum() == pytest.approx(2302.5)


def test_bands_outlast_a_restart_with_another_strategy_and_bind_an_override(daemon, tmp_path):
    daemon.start(at("2024-03-06 12:01"), banded_site(tmp_path, daemon=LIVE))
    assert prices(daemon, "bands/bands.csv") == {0, 20, 40, 1000, -100, 50, 80, 200}
    site = banded_site(tmp_path, FREE_CURVES.replace("80, 200", "81, 201"), daemon=LIVE)
    site.write_text(site.read_text().replace('"own"', '"other"'))
    daemon.start(at(f"{DAY} 00:59:10"), site)
    assert prices(daemon, "real-time/*/bids.csv") == {20, 50, 80}
    span = {"start": f"{DAY}T02:00", "end": f"{DAY}T03:00"}
    answer = order(daemon, "override", **span, points=[[170, 0], [170, 9]])
    assert answer["outcome"].endswith("Its MW go into the day's price bands, within the charge.")
    daemon.poll(at(f"{DAY} 01:59:10"))
    assert prices(daemon, "real-time/*/bids.csv") == {200}


def test_the_bands_of_a_safe_bid_bind_the_day_too(daemon, tmp_path):
    daemon.start(at("2024-03-06 12:01"), banded_site(tmp_path, FAILING, daemon=LIVE))
    fixed = prices(daemon, "bands/bands.csv")
    daemon.start(at(f"{DAY} 00:59:10"), banded_site(tmp_path, daemon=LIVE))
    assert prices(daemon, "real-time/*/bids.csv") <= fixed
    assert str(DAY) in daemon.position().memory["voltbid:bands"]
