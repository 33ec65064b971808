"""stacked year by year, under a stress limit, and on shared sites: three tables of results.md."""

import argparse
from collections.abc import Iterator

from cases import FORESIGHT, outcome, rewrite_table, run_all

YEARS = {
    "2022": "2022",
    "2023": "2023",
    "2024": "ercot-houston",
    "2025": "2025",
    "Today's rules": "ercot-2026",
}
ENERGY_ONLY = {"ercot-2026": "stacked reserves=false"}
WITH_RESERVES = {"2025": "2025 with reserves", "Today's rules": "ercot-2026"}
STRESSED = {"February 2021": "February 2021"} | YEARS
LIMITS = {
    "none": 'stacked limits.max_stress_loss="inf"',
    "the default": "stacked",
    "25,000": "stacked limits.max_stress_loss=25000",
}
SHARED_SITES = ("solar", "wind", "two storages")
RIVALS = (
    "stacked",
    "soc-policy",
    "reference-points",
    "joint-renewable",
    "hybrid-storage",
    "price-quantity",
    "schedule",
    "top-bottom",
)


def yearly_runs() -> Iterator[tuple[str, str, str]]:
    for period, case in YEARS.items():
        for label in ("top-bottom", "soc-policy", ENERGY_ONLY.get(case, "stacked")):
            yield period, case, label
        if period in WITH_RESERVES:
            yield f"{period}, with reserves", WITH_RESERVES[period], "stacked"


def thousands(amount: float) -> str:
    return f"{amount / 1000:z,.0f}"


def yearly_row(period: str, case: str, label: str) -> tuple[str, ...]:
    run, best = outcome(case, label), outcome(case, FORESIGHT)["real_time"]
    profit, worst = sum(run["daily"]), f"{min(run['daily']) / 1000:z,.1f}"
    money = map(thousands, (profit, run["physical"], profit - run["physical"]))
    shares = f"{profit / best:.1%}", f"{run['of_tbx']:.0%}"
    return (
        period,
        f"`{label.split()[0]}`",
        *money,
        *shares,
        worst,
        f"{run['sold_per_discharged']:.1f}",
    )


def limit_row(period: str, limit: str) -> tuple[str, ...]:
    run, free = (outcome(STRESSED[period], LIMITS[each]) for each in (limit, "none"))
    profit = sum(run["daily"])
    figures = map(thousands, (min(run["daily"]), run["exposure"]))
    return period, limit, thousands(profit), f"{profit / sum(free['daily']):.1%}", *figures


def rival_row(name: str) -> tuple[str, ...]:
    runs = (outcome(case, name) for case in SHARED_SITES)
    return f"`{name}`", *(thousands(sum(r["daily"])) if "daily" in r else "refused" for r in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    runs = [run[1:] for run in yearly_runs()]
    runs += [(case, FORESIGHT) for case, _ in runs]
    runs += [(case, label) for case in STRESSED.values() for label in LIMITS.values()]
    runs += [(case, name) for case in SHARED_SITES for name in RIVALS]
    run_all(dict.fromkeys(runs), parser.parse_args().workers)
    rewrite_table(
        (
            "Period",
            "Strategy",
            "Profit",
            "Physical",
            "On positions",
            "Of real-time foresight",
            "Of TB2",
            "Worst day",
            "Sold for each MWh discharged",
        ),
        [yearly_row(*run) for run in yearly_runs()],
        text_columns=2,
    )
    rewrite_table(
        ("Period", "Limit", "Profit", "Of no limit", "Worst day", "Worst spike would cost"),
        [limit_row(period, limit) for period in STRESSED for limit in LIMITS],
        text_columns=1,
    )
    rewrite_table(("Strategy", "Solar", "Wind", "Two storages"), map(rival_row, RIVALS), 1)


if __name__ == "__main__":
    main()
