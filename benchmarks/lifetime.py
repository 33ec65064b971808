"""The lifetime study on Houston's 2025: its time, its error, and what a yearly budget earns.

Give the case: time, error or budget. A strategy may follow it, in place of stacked.
"""

import sys
from datetime import date
from tempfile import TemporaryDirectory

import voltbid
from measure import VOLTBID, measure, measure_backtest, site_file
from voltbid.analysis.lifetime.appraisal import appraise
from voltbid.analysis.lifetime.trials import TrialRunner
from voltbid.simulation.ageing import life_table
from voltbid.simulation.loop import run_strategy

SITE, DAYS = "ercot-houston-2025", (date(2025, 1, 1), date(2025, 12, 31))
PROJECT = {
    "storage.ageing.model": "lfp",
    "finance.years": 20,
    "finance.discount_rate": 0.07,
    "finance.capital_cost": 25e6,
}
CYCLES = 250


def show_time(strategy: str) -> None:
    backtest, _ = measure_backtest(SITE, DAYS[0].year, strategy)
    print(f"One year without ageing: {backtest}")
    settings = [word for key, value in PROJECT.items() for word in ("--set", f"{key}={value}")]
    options = ("--from", DAYS[0], "--to", DAYS[1], "--strategy", strategy, "--workers", 1)
    with TemporaryDirectory() as out:
        arguments = (site_file(SITE), *options, *settings, "--out", out)
        study = measure(VOLTBID, "study", "lifetime", *arguments)
    print(f"Twenty years, in one process: {study}; {study.cpu_s / backtest.cpu_s:.1f} times")


def show_error(strategy: str) -> None:
    """Each year is backtested with its fade, from the health at which the last one ended."""
    desk = voltbid.Desk.open(site_file(SITE), PROJECT)
    years = appraise(TrialRunner(desk, *DAYS, strategy))[0].years.iloc[1:]
    health, total = 1.0, 0.0
    for year, studied in years.iterrows():
        changes = PROJECT | {"storage.ageing.initial_health": health}
        desk = voltbid.Desk.open(site_file(SITE), changes)
        ledger = run_strategy(desk, desk.bidder(strategy), *DAYS).ledger
        lives = life_table(ledger, desk.site.storage[0], desk.market.clock)
        health, revenue = float(lives["health"].iloc[-1]), ledger.eval("profit + wear_cost").sum()
        total += revenue
        print(
            f"Year {year}: {revenue:,.0f} in full, and the study is "
            f"{studied['revenue'] / revenue - 1:+.2%} off; {100 * health:.2f} MWh against "
            f"{studied['closing_capacity_mwh']:.2f}",
            flush=True,
        )
    print(f"All years: {years['revenue'].sum() / total - 1:+.2%}")


def show_budget(strategy: str) -> None:
    for label, changes in {
        "No limit": {},
        "Yearly budget": {"storage.budget.cycles": CYCLES},
        "Equal daily limit": {"storage.max_daily_cycles": CYCLES / 365},
    }.items():
        desk = voltbid.Desk.open(site_file(SITE), changes)
        ledger = run_strategy(desk, desk.bidder(strategy), *DAYS).ledger
        storage, hours = desk.site.storage[0], desk.market.rules.real_time_minutes / 60
        cycle_mwh = storage.usable_mwh * storage.discharge_efficiency
        cycles = ledger["dispatch_mw"].clip(lower=0) * hours / cycle_mwh
        early = cycles[ledger["interval_start_utc"] < f"{DAYS[0].year}-09-01"]
        print(
            f"{label}: {ledger['profit'].sum():,.0f} from {cycles.sum():.1f} cycles, "
            f"{early.sum():.0f} of them before September",
            flush=True,
        )


CASES = {"time": show_time, "error": show_error, "budget": show_budget}

if __name__ == "__main__":
    case, strategy = [*sys.argv[1:], "stacked"][:2] if sys.argv[1:] else ("time", "stacked")
    if case not in CASES:
        sys.exit(f"There is no case {case!r}. Choose from: {', '.join(CASES)}.")
    CASES[case](strategy)
