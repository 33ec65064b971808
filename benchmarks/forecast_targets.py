"""`ensemble` on every series of the reserves site: one day from cold, then each series in turn."""

import os
import sys
import time
from datetime import date

import numpy as np

import voltbid
from measure import site_file
from voltbid_forecasting.scores import score_forecasts

if __name__ == "__main__":
    os.environ["VOLTBID_CACHE"] = "off"
    first_day, last_day = date(2024, 2, 1), date.fromisoformat([*sys.argv, "2024-12-31"][1])
    desk = voltbid.Desk.open(site_file("ercot-houston-reserves"))
    voltbid.forecast(desk, first_day, first_day, "ensemble")
    print(f"one day from cold: {time.process_time():.1f} s of CPU, start-up included", flush=True)
    for target in ("day_ahead", "spread", "real_time", *desk.history.names("reserve:")):
        started = time.process_time()
        run = voltbid.forecast(desk, first_day, last_day, "ensemble", target)
        cpu_s = time.process_time() - started
        scores = score_forecasts(run.forecasts, desk.history[target])
        actual = desk.history[target].on(desk.market.clock.day_ahead_intervals(first_day, last_day))
        print(
            f"{target}: MAE {scores.mae:.2f}, {scores.relative_mae:.2f} of last week's, "
            f"90% band {scores.coverage_90:.1%}, "
            f"bias of the mean {np.nanmean(run.table()['mean'] - actual):+.2f}, "
            f"{sum(map(len, run.fallbacks.values()))} fallbacks, {cpu_s:.1f} s of CPU",
            flush=True,
        )
