"""The commands and the page, in a market with no day-ahead auction and a day from 04:00."""

import json
from pathlib import Path

import pandas as pd
import pytest

from support import install
from voltbid.daemon.web.api import Api

EXAMPLE = Path(__file__).parents[3] / "examples" / "outside-stages"


def at(local_time):
    return int(pd.Timestamp(local_time, tz="America/Chicago").timestamp())


@pytest.fixture
def site(cli, tmp_path, monkeypatch):
    install(tmp_path / "installed", EXAMPLE)
    monkeypatch.syspath_prepend(tmp_path / "installed")
    assert cli("init", tmp_path / "site.toml", "--market", "lagoon", "--synthetic")[0] == 0
    return tmp_path / "site.toml"


def test_the_small_hours_belong_to_the_day_before(cli, site, daemon):
    assert [path.name for path in site.parent.glob("*.csv")] == ["synthetic-real-time-prices.csv"]
    daemon.start(at("2025-08-02 01:50"), site)
    daemon.poll(at("2025-08-02 01:59:30"))
    fleet = daemon.fleet
    shown = Api(fleet, lambda: daemon.now).site({"site": "site"})
    assert (shown["day"], shown["start"]) == ("2025-08-01", at("2025-08-01 04:00"))
    assert shown["prices"]["day_ahead"] == []
    assert shown["prices"]["real_time"][0][0] == shown["start"]

    out = ("--out", daemon.path)
    code, said, _ = cli("explain", "site", "--day", "2025-08-01", "--at", "02:00", *out)
    assert (code, "gate 2025-08-02 02:00 CDT: written" in said) == (0, True)
    [status] = json.loads(cli("status", "--json", *out)[1])["sites"]
    assert list(status["figures"]["prices_until"]) == ["real_time"]
