"""The example wind and solar sites over 2024 at ERCOT West: storage's value, and what CVaR does.

Give site or case names to run only those.
"""

import sys
import time
from datetime import date
from pathlib import Path

from measure import PAPERS_TERMS, data_folder
from voltbid import Desk
from voltbid.backtesting import check_period
from voltbid.bidding.cycle import Bidder
from voltbid.simulation.loop import run_strategy

EXAMPLES = Path(__file__).parents[1] / "examples"
YEAR = date(2024, 1, 1), date(2024, 12, 31)
# Round figures above each fleet's peak, so that the plant's 100 MW stand for the whole fleet.
FLEET_MW = {"wind": 38_000, "solar": 25_000}
CASES = {
    "alone": {"storage": []},
    "joint": {},
    "joint-cvar": {"strategy.risk": "cvar"},
    "reference-points": {"strategy.name": "reference-points"},
}


def on_real_data(plant: str) -> dict[str, object]:
    """The overrides that move an example site to ERCOT West."""
    prices, column = data_folder() / "prices", f"{plant}_mw"
    return {
        "data.day_ahead_prices": str(prices / "ercot-west-da.csv.gz"),
        "data.real_time_prices": str(prices / "ercot-west-rt.csv.gz"),
        "renewable.output": {"path": str(prices / "ercot-wind-solar.csv.gz"), "column": column},
        "renewable.forecast": {
            "path": str(prices / "ercot-wind-solar-forecast.csv.gz"),
            "column": column,
        },
        "renewable.scale": 100 / FLEET_MW[plant],
        "renewable.bad_readings": "estimate",
    }


def figures(desk: Desk, bidder: Bidder) -> str:
    started = time.process_time()
    check_period(desk, *YEAR)
    ledger = run_strategy(desk, bidder, *YEAR).ledger
    days = ledger["interval_start_utc"].dt.tz_convert(desk.market.clock.zone).dt.date
    daily = ledger["profit"].groupby(days).sum()
    worst = daily.nsmallest(round(0.05 * len(daily)))
    return (
        f"profit {daily.sum():,.0f}, a day {daily.mean():,.0f}, worst 5% of days "
        f"{worst.mean():,.0f}, worst day {worst.min():,.0f}; "
        f"{time.process_time() - started:.0f} s of CPU"
    )


if __name__ == "__main__":
    asked, issuer = sys.argv[1:], None
    for case in [each for each in CASES if each in asked] or CASES:
        for plant in [each for each in FLEET_MW if each in asked] or FLEET_MW:
            desk = Desk.open(
                EXAMPLES / f"{plant}.toml", on_real_data(plant) | PAPERS_TERMS | CASES[case]
            )
            bidder = desk.bidder()
            # Every case has the same prices, and so can share their forecasts.
            issuer = bidder.issuer = issuer or bidder.issuer
            print(f"{plant} {case}: {figures(desk, bidder)}", flush=True)
