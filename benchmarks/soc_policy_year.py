"""soc-policy over each site's test year.

``time`` runs the whole command at two sites. Each other case gives the share of real-time perfect
foresight at every site it applies to. Site names after the case narrow it down.
"""

import sys
from datetime import date

import voltbid
from measure import measure_backtest, site_file

NYISO = dict.fromkeys(("nyiso-nyc", "nyiso-longil", "nyiso-north", "nyiso-west"), 2019)
TEST_YEARS = NYISO | dict.fromkeys(("ercot-houston", "ercot-west"), 2024)
REAL_GATE = {
    "market.real_time_gate_minutes": 75,
    "market.real_time_bid_minutes": 60,
    "market.dispatches_within_charge": True,
}
CASES = {
    "default": (TEST_YEARS, {}),
    "one-hour": (TEST_YEARS, {"storage.energy_mwh": 50}),
    "four-hour": (TEST_YEARS, {"storage.energy_mwh": 200}),
    "real-gate": (NYISO, REAL_GATE),
    "real-gate-firm": (NYISO, REAL_GATE | {"strategy.firm": True}),
    "markov": (TEST_YEARS, {"strategy.model": "markov"}),
    "independent": (TEST_YEARS, {"strategy.model": "independent"}),
}


def show_time(site: str) -> None:
    measured, summary = measure_backtest(site, TEST_YEARS[site], "soc-policy")
    share = summary["strategies"]["soc-policy"]["capture_of_real_time"]
    print(f"time {site}: {share:.1%}; {measured}", flush=True)


def show_capture(case: str, site: str) -> None:
    years, overrides = CASES[case]
    desk = voltbid.Desk.open(site_file(site), {"strategy.name": "soc-policy", **overrides})
    result = voltbid.backtest(desk, date(years[site], 1, 1), date(years[site], 12, 31))
    profit = result.runs["soc-policy"].ledger["profit"].sum()
    best = result.perfect_foresight["real_time"].objective
    print(f"{case} {site}: {profit:,.0f} of {best:,.0f}, {profit / best:.1%}", flush=True)


if __name__ == "__main__":
    case, *sites = sys.argv[1:] or ["default"]
    if case == "time":
        for site in sites or ("ercot-houston", "nyiso-nyc"):
            show_time(site)
    elif case in CASES:
        for site in sites or CASES[case][0]:
            show_capture(case, site)
    else:
        sys.exit(f"There is no case {case!r}. Choose from: time, {', '.join(CASES)}.")
