"""The days, the key and the invented answers that the tests of fetch share."""

from datetime import date
from types import SimpleNamespace

import pandas as pd
import pytest

from price_files import (
    a44,
    a44_series,
)
from voltbid_adapters.readers.fetch import command

requests = pytest.importorskip("requests")
KEY = "invented-key-123"
US_DAY, EUROPEAN_DAY = date(2024, 11, 3), date(2024, 10, 27)


def set_today(monkeypatch, day):
    now = pd.Timestamp(f"{day} 18:00Z").timestamp()
    monkeypatch.setattr(command, "time", SimpleNamespace(time=lambda: now))


def entsoe_answer(*days, status=200):
    pytest.importorskip("entsoe")
    nothing = status, "<Acknowledgement_MarketDocument><text>No matching data found</text>"
    return lambda url: a44(*map(a44_series, days)) if days and "offset=0" in url else nothing
