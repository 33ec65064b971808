"""A year of stacked as whole processes: from an empty cache, again, and beside another version.

    python benchmarks/backtest_speed.py [OTHER_VOLTBID_PROGRAM]

Compiled code is kept from a short first run of each program, as it is after any first use.
"""

import os
import sys
import tempfile
from pathlib import Path

from measure import VOLTBID, Measurement, measure, site_file

ENERGY, RESERVES = "ercot-houston-2025", "ercot-houston-2025-reserves"
YEAR = "2025-01-01", "2025-12-04"


def timed(program: object, cache: Path, site: str, days: tuple[str, str]) -> Measurement:
    os.environ["VOLTBID_CACHE"] = str(cache)
    period, out = ("--from", days[0], "--to", days[1]), ("--out", cache.with_name("out"))
    return measure(program, "backtest", site_file(site), *period, "--strategy=stacked", *out)


def main(folder: Path, other: str | None) -> None:
    for program in filter(None, (VOLTBID, other)):
        timed(program, folder / "first", RESERVES, (YEAR[0], YEAR[0]))
    for site in (ENERGY, RESERVES):
        if other:
            print(
                f"{site}, the other version: {timed(other, folder / f'other {site}', site, YEAR)}"
            )
        for label in ("from an empty cache", "again"):
            print(f"{site}, {label}: {timed(VOLTBID, folder / site, site, YEAR)}", flush=True)
    changed = timed(VOLTBID, folder / ENERGY, ENERGY, (YEAR[0], "2025-12-03"))
    print(f"{ENERGY}, again to another last day: {changed}")
    for first_year in (2025, 2021):
        days = f"{first_year}-01-01", YEAR[1]
        print(f"From {first_year}: {timed(VOLTBID, folder / str(first_year), ENERGY, days)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), next(iter(sys.argv[1:]), None))
