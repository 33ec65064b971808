"""Small synthetic sites on the simulated market."""

from datetime import date

import numpy as np

from support import IDEAL, table, write_site
from voltbid import Desk, Intervals
from voltbid_strategies.hybrid_storage.bank import Bank, Unit
from voltbid_strategies.hybrid_storage.price_maker import PriceMakerModel
from voltbid_strategies.hybrid_storage.stack import Stack

DAY = date(2024, 1, 1)
CAP = 100


def generator(name, energy, reserve, real_time):
    """Each offer is ``(mw, price)``."""
    offers = {"energy": energy, "up": reserve, "down": reserve, "real_time": real_time}
    return {"name": name} | {kind: {"mw": mw, "price": p} for kind, (mw, p) in offers.items()}


GENERATORS = [
    generator("cheap", (100, 20), (10, 4), (10, 25)),
    generator("middling", (100, 50), (10, 8), (10, 55)),
    generator("dear", (100, 90), (20, 15), (40, 95)),
]


def stack_site(
    folder, demand=(150,), forecast=(30,), wind=None, required=(15,), market=None, **tables
):
    """Each series repeats to fill two days. Without ``wind``, the forecast comes true."""
    series = {
        "demand": demand,
        "forecast": forecast,
        "wind": wind or forecast,
        "required": required,
    }
    columns = {
        name: [values[t % len(values)] for t in range(48)] for name, values in series.items()
    }
    keys = {"demand": "demand", "wind_forecast": "forecast", "wind": "wind"}
    keys |= {"up_requirement": "required", "down_requirement": "required"}
    rules = {"name": "stack", "timezone": "UTC", "generators": GENERATORS}
    rules |= {key: {"path": "system.csv", "column": column} for key, column in keys.items()}
    rules = {key: value for key, value in (rules | (market or {})).items() if value is not None}
    tables = {"market": rules, "storage": [IDEAL | {"initial_soc": 0.5}]} | tables
    return write_site(folder, {"system": table(DAY, 60, **columns)}, **tables)


def small_case(folder, seed, hours, storage=IDEAL, slow=None, **tables):
    """A desk, and its best plan for the first hours. Without losses, that has whole numbers."""
    random = np.random.default_rng(seed)

    def draw(low, high, size=hours):
        return random.integers(low, high + 1, size).tolist()

    rivals = [
        generator(f"g{n}", (6, price), (2, *draw(1, 30, 1)), (2, price + 5 * draw(0, 1, 1)[0]))
        for n, price in enumerate((draw(10, 30, 1)[0], draw(40, 80, 1)[0]))
    ]
    units = [
        storage | {"name": "slow", "power_mw": 1, "energy_mwh": 2} | (slow or {}),
        storage | {"name": "fast", "power_mw": 3, "energy_mwh": 4},
    ]
    path = stack_site(
        folder,
        demand=draw(6, 13),
        forecast=draw(2, 5),
        wind=draw(0, 7),
        required=draw(1, 4),
        market={"generators": rivals, "price_cap": CAP},
        storage=[unit | {"initial_soc": 0.5, "wear_cost": 2, "charge_cost": 2} for unit in units],
        **tables,
    )
    desk = Desk.open(path)
    start = desk.market.clock.day_start(DAY)
    intervals = Intervals(start, start + 3600 * hours, 3600)
    units = tuple(Unit(s, s.initial_soc_mwh, s.initial_soc_mwh) for s in desk.site.storage)
    bank = Bank(units, desk.site, DAY, intervals)
    stack = Stack.read(desk.market.rules, desk.history, intervals, hindsight=True)
    return desk, PriceMakerModel(bank, stack, desk.market.rules.reserve_products).solve(60, 0)
