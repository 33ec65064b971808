"""Every strategy's ledger and CPU time for a month, here and in another checkout.

    python benchmarks/compare_ledgers.py OTHER_CHECKOUT [STRATEGY ...]

Use it to show that a change of structure changed no result.
"""

import os
import sys
import tempfile
from pathlib import Path

import pandas as pd

from measure import VOLTBID, measure, site_file
from voltbid.plugins.registry import Registry

SITES = ("ercot-houston-reserves", "ercot-west-solar")
PERIOD = ("--from", "2024-08-01", "--to", "2024-08-31")
PACKAGES = ("engine", "forecasting", "plugins", "adapters")


def run(checkout: Path, site: str, strategy: str) -> tuple[pd.DataFrame, float]:
    os.environ["PYTHONPATH"] = os.pathsep.join(str(checkout / each) for each in PACKAGES)
    with tempfile.TemporaryDirectory() as out:
        arguments = (site_file(site), *PERIOD, "--strategy", strategy, "--out", out)
        cpu_s = measure(VOLTBID, "backtest", *arguments).cpu_s
        return pd.read_csv(Path(out, strategy, "ledger.csv"), index_col=[0, 1]), cpu_s


def main() -> None:
    other, here = Path(sys.argv[1]).resolve(), Path(__file__).resolve().parents[1]
    for site in SITES:
        for strategy in sys.argv[2:] or Registry().registrations("strategies"):
            (before, before_s), (after, after_s) = (run(c, site, strategy) for c in (other, here))
            largest = (after[before.columns] - before).abs().max(axis=None)
            print(
                f"{site} {strategy}: profit {before['profit'].sum():,.2f} there and "
                f"{after['profit'].sum():,.2f} here, largest difference in a cell {largest:.6f}, "
                f"{before_s:.1f} s there and {after_s:.1f} s here",
                flush=True,
            )


if __name__ == "__main__":
    main()
