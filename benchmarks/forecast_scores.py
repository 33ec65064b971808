"""Each forecaster's day-ahead scores over a site's test period, and what `schedule` earns with it.

Arguments narrow the run to some sites, some forecasters, or both.
"""

import os
import re
import sys
import tempfile

from measure import VOLTBID, measure, measure_backtest, site_file

TEST_PERIODS = {
    "epf-de": ("2016-01-04", "2017-12-31"),
    "epf-fr": ("2015-01-04", "2016-12-31"),
    "epf-np": ("2016-12-27", "2018-12-24"),
    "ercot-houston": ("2024-01-01", "2024-12-31"),
    "ercot-west": ("2024-01-01", "2024-12-31"),
}
FORECASTERS = ("ensemble", "lear", "arima-copula", "recent-days", "historical")


def report(site: str, forecaster: str, folder: str) -> None:
    # The forecast starts from an empty cache, and the backtest reuses its work.
    os.environ["VOLTBID_CACHE"] = folder
    first_day, last_day = TEST_PERIODS[site]
    options = ("--from", first_day, "--to", last_day, "--out", f"{folder}/forecast.csv")
    measured = measure(VOLTBID, "forecast", site_file(site), "--forecaster", forecaster, *options)
    scores = re.findall(r"(MAE|CRPS|90% band)(?! relative)\D*([\d.]+%?)", measured.output)
    print(f"{site} {forecaster}:", *(" ".join(s) + "," for s in scores), measured, flush=True)
    if site.startswith("ercot"):
        measured, summary = measure_backtest(site, 2024, "schedule", ("--forecaster", forecaster))
        capture = summary["strategies"]["schedule"]["capture_of_day_ahead"]
        print(f"  schedule: {capture:.2%} of day-ahead perfect foresight; {measured}", flush=True)


if __name__ == "__main__":
    chosen = sys.argv[1:]
    if unknown := set(chosen) - {*TEST_PERIODS, *FORECASTERS}:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {[*TEST_PERIODS, *FORECASTERS]}.")
    for site in [each for each in TEST_PERIODS if each in chosen] or TEST_PERIODS:
        for forecaster in [each for each in FORECASTERS if each in chosen] or FORECASTERS:
            with tempfile.TemporaryDirectory() as folder:
                report(site, forecaster, folder)
