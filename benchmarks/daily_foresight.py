"""A year of daily perfect-foresight solves, beside energypylinear.

    python benchmarks/daily_foresight.py PYTHON_WITH_ENERGYPYLINEAR

energypylinear is under the GPL, so it is only ever run, from an environment of its own. It puts
all losses on charging and has no wear cost, so both are given that battery. Each day starts empty.
"""

import json
import sys
import tempfile
from collections.abc import Iterator, Sequence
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


def compare(their_python: str, series: str) -> tuple[str, ...]:
    from voltbid import Desk, days_between

    desk = Desk.open(site_file("ercot-houston"))
    prices_by_time = desk.history[series]
    step_s = prices_by_time.step_s
    days = map(desk.market.clock.day_ahead_intervals, days_between(FIRST_DAY, LAST_DAY))
    with tempfile.NamedTemporaryFile("w") as prices:
        json.dump([prices_by_time.on(day.with_step(step_s)).tolist() for day in days], prices)
        prices.flush()
        # A run of a second or so is easily disturbed, so ours is the median of three.
        command, cold = (sys.executable, __file__, "--ours", series), {"VOLTBID_CACHE": "off"}
        own = sorted(measure(*command, env=cold) for _ in range(3))[1]
        other = measure(their_python, __file__, "--theirs", prices.name, step_s // 60)
    profit, their_profit = (float(run.output.split()[-1]) for run in (own, other))
    seconds = f"{own.wall_s:.2f}", f"{other.wall_s:.0f}", f"{other.wall_s / own.wall_s:.0f}"
    return f"{step_s // 60}", *seconds, f"{profit / their_profit - 1:z.2%}"


def table(their_python: str) -> Iterator[Sequence[str]]:
    yield "Minutes", "Seconds", "energypylinear", "Times as fast", "More profit"
    for series in ("day_ahead", "real_time"):
        yield compare(their_python, series)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--ours", series]:
            print(ours(series))
        case ["--theirs", prices_file, minutes]:
            print(theirs(prices_file, int(minutes)))
        case [their_python]:
            for row in table(their_python):
                print(*row, sep=" | ", flush=True)
        case _:
            sys.exit(__doc__)
