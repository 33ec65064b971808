"""What a backtest's pieces depend on, as keys for the cache."""

import sys
from datetime import date
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from voltbid.caching import content_key
from voltbid.desk import Desk

_PACKAGES = ("voltbid", "voltbid_adapters", "voltbid_forecasting", "voltbid_strategies")
_SOURCE_KEY = content_key(
    sys.version,
    pd.__version__,
    *(Path(spec.origin).parent for spec in map(find_spec, _PACKAGES) if spec and spec.origin),
)


def is_built_in(plugin: object) -> bool:
    """Only then is it known what code, and which files, its results depend on."""
    return type(plugin).__module__.partition(".")[0] in _PACKAGES


def period_key(desk: Desk, first_day: date, last_day: date) -> str:
    """It leaves out the site's strategy and forecaster, which are what an analyst varies."""
    site, history, days = desk.site, desk.history, (first_day, last_day)
    own = site.model_dump(exclude={"strategy", "forecast"}), site.storage_as_built
    series = (part for name in history.names() for part in (name, *history[name]))
    return content_key(_SOURCE_KEY, days, own, desk.market.rules, history.outages, *series)
