"""stacked: the time that a year takes, its risk setting in a storm, and reserves beside baselines.

Give the case: time, storm or reserves. Site names after it replace its usual ones.
"""

import sys
import time
from datetime import date
from pathlib import Path

import voltbid
from measure import measure_backtest, site_file
from soc_policy_year import TEST_YEARS
from voltbid.simulation.loop import run_strategy

RESERVE_SITE, RESERVE_DAYS = "ercot-houston-reserves", (date(2024, 2, 1), date(2024, 12, 31))
RISKS, STORM_DAYS = (0, 0.1, 0.5, 1), (date(2021, 2, 1), date(2021, 2, 28))


def show_time(site: str) -> None:
    measured, summary = measure_backtest(site, TEST_YEARS[site], "stacked")
    run = summary["strategies"]["stacked"]
    print(f"{site}: {run['profit']:,.0f}, {run['capture_of_real_time']:.1%}; {measured}")


def show_storm(site: str) -> None:
    for risk in RISKS:
        show_run(f"{site}, risk {risk}", site, STORM_DAYS, name="stacked", risk=risk)


def show_reserves(site: str) -> None:
    show_run("stacked", site, RESERVE_DAYS, name="stacked")
    show_run("stacked, energy only", site, RESERVE_DAYS, name="stacked", reserves=False)
    baseline = str(Path(__file__).with_name("single_reserve.py").resolve())
    for product in voltbid.Desk.open(site_file(site)).market.products:
        show_run(product, site, RESERVE_DAYS, name="single", file=baseline, product=product)


def show_run(label: str, site: str, days: tuple[date, date], **strategy: object) -> None:
    started = time.process_time()
    desk = voltbid.Desk.open(site_file(site), {f"strategy.{k}": v for k, v in strategy.items()})
    ledger = run_strategy(desk, desk.bidder(), *days).ledger
    local = ledger["interval_start_utc"].dt.tz_convert(desk.market.clock.zone)
    daily = ledger["profit"].groupby(local.dt.date).sum()
    is_dear = ledger["real_time_price"] > ledger["day_ahead_price"]
    sold_mw = ledger["day_ahead_mw"].clip(lower=0) * is_dear
    covered = ledger["dispatch_mw"].clip(0, sold_mw).sum() / max(sold_mw.sum(), 1)
    print(
        f"{label}: {daily.sum():,.0f}; worst day {daily.min():,.0f}, "
        f"worst 5% {daily.nsmallest(len(daily) // 20).mean():,.0f}, "
        f"{covered:.0%} of sales delivered when real time was dearer; "
        f"reserves {ledger['reserve_revenue'].sum():,.0f}, "
        f"penalties {ledger['reserve_penalty'].sum():,.0f}; "
        f"{time.process_time() - started:.0f} s of CPU"
    )


CASES = {
    "time": (show_time, ["ercot-houston", "nyiso-nyc"]),
    "storm": (show_storm, ["ercot-houston"]),
    "reserves": (show_reserves, [RESERVE_SITE]),
}

if __name__ == "__main__":
    case, *sites = sys.argv[1:] or ["time"]
    if case not in CASES:
        sys.exit(f"There is no case {case!r}. Choose from: {', '.join(CASES)}.")
    show, usual_sites = CASES[case]
    for site in sites or usual_sites:
        show(site)
