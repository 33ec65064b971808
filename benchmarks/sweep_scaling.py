"""A 24-case sweep over half a year, on one process and on two."""

import tempfile
from pathlib import Path

from measure import VOLTBID, measure, site_file

CASES = (
    *("--from", "2024-01-01", "--to", "2024-06-30"),
    *("--vary", "storage.energy_mwh=50,100,200"),
    *("--vary", "storage.wear_cost=0,5,10,20"),
    *("--vary", "strategy.name=top-bottom,schedule"),
    *("--set", "forecast.name=recent-days"),
)

if __name__ == "__main__":
    seconds, tables = {}, set()
    for workers in (1, 2):
        with tempfile.TemporaryDirectory() as out:
            site = site_file("ercot-houston")
            run = measure(VOLTBID, "sweep", site, *CASES, "--workers", workers, "--out", out)
            tables.add(Path(out, "sweep.csv").read_bytes())
        seconds[workers] = run.wall_s
        print(f"--workers {workers}: {run.wall_s:.1f} s", flush=True)
    print(f"{seconds[1] / seconds[2]:.2f} times as fast; identical tables: {len(tables) == 1}")
