"""How the time and memory of reading grow with ten times the rows, or the files.

Each case runs in a process of its own, on synthetic files, after one small read to warm it up.
Memory is the peak of what Python, NumPy and Arrow allocated, in a second, traced read.
"""

import json
import multiprocessing
import sys
import tempfile
import time
import tracemalloc
from datetime import date
from pathlib import Path

import pyarrow as pa

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import price_files
import publisher_files
from voltbid.data import read_prices

CHICAGO = "America/Chicago"


def tidy(rows):
    return price_files.text("time,price", (f"{r.utc:%FT%TZ},{r.price % 97:.2f}" for r in rows))


def a44(rows):
    days = (rows[first : first + 96] for first in range(0, len(rows), 96))
    return price_files.a44(*map(price_files.a44_series, days))


def nested_json(rows):
    days = (publisher_files.nordpool_api(rows[n : n + 96]) for n in range(0, len(rows), 96))
    return json.dumps([json.loads(day)[1] for day in days])


CASES = {
    "own CSV": (tidy, 365, None),
    "ERCOT CSV": (price_files.ercot_real_time, 120, None),
    "nested JSON": (nested_json, 120, None),
    "A44 XML": (a44, 120, None),
    "a file an hour": (tidy, 12, 4),
}
"""The writer, the usual number of days of quarter-hours, and the rows of each file."""


def measure(warm_up, path, location):
    read_prices(warm_up, location=location)
    seconds = []
    for _ in range(3):
        began = time.process_time()
        read_prices(path, location=location)
        seconds.append(time.process_time() - began)
    pa.set_memory_pool(pool := pa.proxy_memory_pool(pa.default_memory_pool()))
    tracemalloc.start()
    read_prices(path, location=location)
    return min(seconds), (tracemalloc.get_traced_memory()[1] + pool.max_memory()) / 1e6


def main():
    print(f"{'':16}{'CPU s':>16}{'ratio':>7}{'MB':>16}{'ratio':>7}")
    for name, (writer, days, rows_a_file) in CASES.items():
        figures = []
        for factor in (1, 10):
            rows = price_files.day_rows(date(2014, 1, 1), CHICAGO, 15, days * factor)
            with tempfile.TemporaryDirectory() as folder:
                size = rows_a_file or len(rows)
                for first in range(0, len(rows), size):
                    price_files.write(
                        Path(folder, "all"), writer(rows[first : first + size]), str(first)
                    )
                warm_up = price_files.write(Path(folder), writer(rows[:96]))
                location = "LZ_WEST" if name == "ERCOT CSV" else None
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    figures.append(pool.apply(measure, (warm_up, Path(folder, "all"), location)))
        cells = (f"{a:8.2f}{b:8.2f}{b / a:7.1f}" for a, b in zip(*figures, strict=True))
        print(f"{name:16}{''.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
