"""A year of daily perfect-foresight solves, beside energypylinear.

    python benchmarks/daily_foresight.py PYTHON_WITH_ENERGYPYLINEAR

energypylinear is under the GPL, so it is only ever run, from an environment of its own. It puts
all losses on charging and has no wear cost, so both are given that battery. Each day starts empty.
"""

import json
import sys
import tempfile
from datetime import date
from pathlib import Path

from measure import measure, site_file

FIRST_DAY, LAST_DAY = date(2024, 1, 1), date(2024, 12, 31)
BATTERY = {
    "storage.charge_efficiency": 0.81,
    "storage.discharge_efficiency": 1.0,
    "storage.wear_cost": 0,
}


def ours(series: str) -> float:
    from voltbid import Desk, daily_foresight

    unused = {"data.real_time_prices": None} if series == "day_ahead" else {}
    desk = Desk.open(site_file("ercot-houston"), BATTERY | unused)
    return daily_foresight(desk, FIRST_DAY, LAST_DAY, series).sum()


def theirs(prices_file: str, minutes: int) -> float:
    import energypylinear

    profit = 0.0
    for prices in json.loads(Path(prices_file).read_text()):
        battery = energypylinear.Battery(
            power_mw=50,
            capacity_mwh=100,
            efficiency_pct=0.81,
            electricity_prices=prices,
            freq_mins=minutes,
        )
        flows = battery.optimize(verbose=False).results
        profit += (flows["site-export_power_mwh"] - flows["site-import_power_mwh"]) @ prices
    return profit


def compare(their_python: str, series: str) -> None:
    from voltbid import Desk, days_between

    desk = Desk.open(site_file("ercot-houston"))
    prices_by_time = desk.history[series]
    step_s = prices_by_time.step_s
    days = map(desk.market.clock.day_ahead_intervals, days_between(FIRST_DAY, LAST_DAY))
    with tempfile.NamedTemporaryFile("w") as prices:
        json.dump([prices_by_time.on(day.with_step(step_s)).tolist() for day in days], prices)
        prices.flush()
        # A run of a second or so is easily disturbed, so ours is the median of three.
        own_runs = sorted(measure(sys.executable, __file__, "--ours", series) for _ in range(3))
        runs = {
            "Voltbid": own_runs[1],
            "energypylinear": measure(
                their_python, __file__, "--theirs", prices.name, step_s // 60
            ),
        }
    for name, run in runs.items():
        print(f"{series}, {name}: profit {float(run.output.split()[-1]):,.0f}; {run}")
    print(f"{runs['energypylinear'].wall_s / runs['Voltbid'].wall_s:.1f} times as fast")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--ours", series]:
            print(ours(series))
        case ["--theirs", prices_file, minutes]:
            print(theirs(prices_file, int(minutes)))
        case [their_python]:
            for series in ("real_time", "day_ahead"):
                compare(their_python, series)
        case _:
            sys.exit(__doc__)
