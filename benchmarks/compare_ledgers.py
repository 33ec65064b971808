"""Every strategy's ledger on a few days of each kind of site, against those recorded earlier.

    python benchmarks/compare_ledgers.py FOLDER [STRATEGY ...]

The first run records the ledgers in FOLDER. Run it again after a change of structure, to show that
the change moved no result.
"""

import sys
from datetime import date
from pathlib import Path

import pandas as pd

from measure import UNLIKE_STORAGES, site_file
from voltbid import Desk, InputError
from voltbid.plugins.registry import Registry
from voltbid.simulation.loop import run_strategy

AUGUST = date(2024, 8, 19), date(2024, 8, 21)
CASES = {
    "earlier rules": ("ercot-houston-reserves", AUGUST, {}),
    "both rules": ("ercot-2026", (date(2025, 12, 4), date(2025, 12, 6)), {}),
    "quarters": ("ercot-2026", (date(2026, 1, 25),) * 2, {"market.real_time_minutes": 15}),
    "plant": ("ercot-west-solar", AUGUST, {}),
    "two storages": ("ercot-houston-reserves", AUGUST, {"storage": UNLIKE_STORAGES}),
    "germany": ("germany", (date(2025, 3, 29), date(2025, 3, 31)), {}),
}


def main() -> None:
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for case, (site, days, settings) in CASES.items():
        desk = Desk.open(site_file(site), settings)
        for strategy in sys.argv[2:] or Registry().registrations("strategies"):
            try:
                ledger = run_strategy(desk, desk.bidder(strategy), *days).ledger
            except InputError:
                print(f"{case}, {strategy}: refused")
                continue
            if not (path := folder / f"{case} {strategy}.parquet").exists():
                ledger.to_parquet(path)
            before, after = (each.select_dtypes(float) for each in (pd.read_parquet(path), ledger))
            largest = (after.fillna(0) - before.fillna(0)).abs().max(axis=None, skipna=False)
            print(
                f"{case}, {strategy}: profit {before['profit'].sum():,.2f} then and "
                f"{after['profit'].sum():,.2f} now, largest difference in a cell {largest:.6f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
