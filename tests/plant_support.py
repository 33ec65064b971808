"""Sites with plants and loads: small ones to settle by hand, random ones, and the examples."""

import shutil
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from support import BATTERY, PLAIN_DAY, market_until, table, write_site
from voltbid import Site

DAY = date(2024, 1, 2)
EXAMPLES = Path(__file__).parents[1] / "examples"
PLANT = {"name": "Plant", "power_mw": 100, "output": "plant.csv", "forecast": "plant.csv"}
LOAD = {"name": "Load", "output": "load.csv", "forecast": "load.csv"}


def site_of(**tables):
    """A site that reads no file."""
    return Site(market={"name": "generic"}, **tables)


def small_site(folder, day_ahead=(), real_time=None, made=(), taken=(), market=None, **tables):
    """Hourly values from the start of ``DAY``, then zeros. The day before is the same."""

    def two_days(values):
        return table(DAY - timedelta(1), 60, value=2 * [*values, *[0.0] * (24 - len(values))])

    files = {
        "day-ahead": two_days(day_ahead),
        "real-time": two_days(day_ahead if real_time is None else real_time),
        "plant": two_days(made),
        "load": two_days(taken),
    }
    defaults = {"renewable": [PLANT] if made else [], "load": [LOAD] if taken else []}
    market = {"name": "generic", "timezone": "UTC"} | (market or {})
    defaults["checks"] = {"silence": ["identical"]}  # The two markets share invented prices.
    return write_site(folder, files, market=market, **defaults | tables)


def example(folder, name, last_day=PLAIN_DAY, days=30):
    """A copy of an example site, beside a short synthetic market."""
    write_site(folder / "demo" / "prices", market_until(last_day, days))
    shutil.copytree(EXAMPLES / "systems", folder / "systems", dirs_exist_ok=True)
    return shutil.copy(EXAMPLES / f"{name}.toml", folder)


def random_storage(random):
    return BATTERY | {
        "power_mw": random.uniform(10, 60),
        "charge_power_mw": random.uniform(10, 60),
        "charge_efficiency": random.uniform(0.8, 1),
        "discharge_efficiency": random.uniform(0.8, 1),
        "wear_cost": random.uniform(0, 5),
        "charge_cost": random.uniform(0, 2),
        "min_soc": 0.1,
        "initial_soc": random.uniform(0.1, 1),
        "self_discharge_per_day": random.choice([0.0, 0.3]),
    }


def random_case(seed, size):
    """A site that may have any feature but impact, with its prices and output."""
    random = np.random.default_rng(seed)
    policy = seed % 3
    connection = {
        "export_limit_mw": random.uniform(40, 150),
        "line_efficiency": random.choice([1.0, 0.9]),
    } | ({"sell_only": True} if policy == 2 else {"import_limit_mw": random.uniform(20, 100)})
    site = site_of(
        storage=[random_storage(random)],
        renewable=[PLANT | {"operating_cost": random.choice([0.0, 4.0])}],
        load=[LOAD],
        connection=connection,
        tax_credit={"per_mwh": 25, "policy": policy} if policy else None,
    )
    output_mw = {
        "Plant": random.uniform(-20, 100, size).clip(0),
        "Load": random.uniform(0, 30, size) * random.integers(2),
    }
    return site, random.normal(20, 45, size), output_mw
