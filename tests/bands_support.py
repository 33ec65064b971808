"""An invented market with price bands, and a strategy of free curves."""

from datetime import date

import numpy as np

from support import IDEAL, table, write_site

DAY = date(2024, 3, 7)
STAGE = {"bands": {"gate": "12:30", "count": 4}}
MARKET = {
    "name": "generic",
    "timezone": "UTC",
    "real_time_minutes": 60,
    "price_floor": -100,
    "price_cap": 1000,
    "mw_decimals": 0,
    "stages": [STAGE],
}
FREE_CURVES = """
import voltbid
class Own(voltbid.Strategy):
    def price_bands(self, context):
        return {("BESS1", "energy"): voltbid.PriceBands((0, 20, 40), (50, 80, 200))}

    def real_time(self, context):
        context.memory.clear()
        curve = voltbid.Curve.from_blocks([(21, 10.9)], [(52, 5), (79, 15)])
        return context.bids("BESS1", [curve])
"""


def banded_site(folder, code=FREE_CURVES, **tables):
    prices = np.full(24 * 9, 45.0)
    prices[6 * 24 : 6 * 24 + 5] = 20.5, 15, 51, 79.5, 90
    files = {"real-time": table("2024-03-01", 60, price=prices)}
    tables = {"market": MARKET, "storage": [IDEAL | {"initial_soc": 0.5}]} | tables
    path = write_site(folder, files, strategy={"name": "own", "file": "own.py"}, **tables)
    path.with_name("own.py").write_text(code)
    return path
