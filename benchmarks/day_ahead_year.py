"""Profit, time and memory of each day-ahead strategy over 2024 at the ERCOT sites."""

import sys

from measure import measure_backtest

if __name__ == "__main__":
    for site in sys.argv[1:] or ("ercot-houston", "ercot-west"):
        for strategy in ("top-bottom", "schedule", "price-quantity"):
            measured, summary = measure_backtest(site, 2024, strategy)
            run = summary["strategies"][strategy]
            print(
                f"{site} {strategy}: {run['profit']:,.0f}, "
                f"{run['capture_of_day_ahead']:.1%} of day-ahead perfect foresight; {measured}",
                flush=True,
            )
        print(f"{site} perfect foresight: {summary['perfect_foresight']}")
