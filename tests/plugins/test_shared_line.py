"""Storages share their line by the power that outages leave them."""

from datetime import timedelta

import numpy as np

from plant_support import DAY, small_site
from support import IDEAL
from voltbid import Desk
from voltbid_strategies.shared.connection import within_line

STORAGES = [IDEAL | {"name": name, "power_mw": 10, "energy_mwh": 20} for name in "AB"]
LINE = {"export_limit_mw": 10, "import_limit_mw": 10}


def outage(start, end, **keys):
    return {"resource": "A", "start": f"{DAY}T{start}:00:00", "end": f"{DAY}T{end}:00:00"} | keys


def test_the_line_goes_to_the_power_that_is_left(tmp_path):
    outages = [outage("01", "02"), outage("02", "03", power_mw=5), outage("03", "04", energy_mwh=0)]
    line = LINE | {"import_limit_mw": 18}
    desk = Desk.open(small_site(tmp_path, [9], storage=STORAGES, connection=line, outage=outages))
    day, before = (desk.market.clock.day_ahead_intervals(DAY - timedelta(n)) for n in (0, 1))
    a, b = (within_line(desk.history, desk.site, each, day) for each in desk.site.storage)
    np.testing.assert_allclose(a.discharge_mw[:5], [5, 0, 10 / 3, 0, 5])
    np.testing.assert_allclose(b.discharge_mw[:5], [5, 10, 20 / 3, 10, 5])
    np.testing.assert_allclose(b.charge_mw[:5], [9, 10, 10, 10, 9])
    assert within_line(desk.history, desk.site, desk.site.storage[0], before) == (9, 5, 0, 20)
