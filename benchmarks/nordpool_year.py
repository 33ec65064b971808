"""A Nord Pool battery over 2024 on German prices, and its orders on the clock-change days."""

import json
import sys
import tempfile
from pathlib import Path

from measure import VOLTBID, data_folder, measure

SITE = """\
[market]
name = "nordpool"
day_ahead_minutes = {minutes}

[data]
day_ahead_prices = {day_ahead}
real_time_prices = {imbalance}

[[storage]]
name = "BESS1"
power_mw = 50
energy_mwh = 100
charge_efficiency = 0.9
discharge_efficiency = 0.9
wear_cost = 10
"""


def run(minutes: int, folder: Path) -> None:
    day_ahead, imbalance = (
        json.dumps(str(data_folder() / "prices" / f"germany-{name}.csv.gz"))
        for name in ("da", "imbalance")
    )
    site = folder / "germany.toml"
    site.write_text(SITE.format(minutes=minutes, day_ahead=day_ahead, imbalance=imbalance))
    for day in ("2024-03-31", "2024-10-27"):
        measure(VOLTBID, "bid", site, "--day", day, "--out", folder)
        order = json.loads((folder / "curve-order-BESS1.json").read_text())
        print(f"{minutes} minutes, {day}: {len(order['curves'])} curves")
    period = ("--from", "2024-01-01", "--to", "2024-12-31")
    measured = measure(VOLTBID, "backtest", site, *period, "--out", folder)
    print(measured.output, measured, flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        for minutes in sys.argv[1:] or ("15",):
            run(int(minutes), Path(out))
