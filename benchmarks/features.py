"""What ERCOT's load, wind, solar and gas add to `lear`'s error and to `stacked`'s profit.

Each series counts as known when it really was. The forecasts of load run from 2024 to November
2025, and those of wind and solar cover 2024 alone, so a year is scored with those that it has.
"""

import argparse
from datetime import date

import pandas as pd

import voltbid
from measure import data_folder, site_file
from voltbid.simulation.loop import run_strategy
from voltbid.site.file import read_site
from voltbid_forecasting.scores import score_forecasts

LAST_DAY = date(2025, 11, 29)
FORECASTS = {
    "load forecast": ("features/ercot-load-forecast", (2024, 2025)),
    "wind and solar forecasts": ("prices/ercot-wind-solar-forecast", (2024,)),
}
LATE = {
    "actual wind and solar": [
        ("features/ercot-wind-solar-latest", {"column": f"{plant}_actual_mw", "delay_minutes": 60})
        for plant in ("wind", "solar")
    ],
    "gas": [("features/henry-hub", {"delay_minutes": 7 * 24 * 60})],
}


def desk_with(site: str, names: list[str]) -> voltbid.Desk:
    """The forecasts were all out by the day-ahead gate, so they go in as one table."""
    late = [entry for name in names for entry in LATE.get(name, ())]
    entries = [{"path": data_folder() / f"{file}.csv.gz", **keys} for file, keys in late]
    overrides = {"data.features": entries} if entries else {}
    tables = [
        pd.read_csv(data_folder() / f"{FORECASTS[name][0]}.csv.gz", index_col=0, parse_dates=True)
        for name in names
        if name in FORECASTS
    ]
    if not tables:
        return voltbid.Desk.open(site_file(site), overrides)
    validated = read_site(site_file(site), overrides | {"data.day_ahead_features": "forecasts"})
    frames = {str(validated.data.day_ahead_features.path): pd.concat(tables, axis=1, sort=True)}
    return voltbid.Desk.for_site(validated, frames=frames)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", type=int, default=2024)
    parser.add_argument("--sites", nargs="+", help="by default, Houston and West")
    parser.add_argument("--errors-only", action="store_true", help="leave out the backtests")
    asked = parser.parse_args()
    days = date(asked.year, 1, 1), min(date(asked.year, 12, 31), LAST_DAY)
    early = [name for name, (_, years) in FORECASTS.items() if asked.year in years]
    sets = {"none": []} | {name: [name] for name in (*early, *LATE)}
    sets |= {"both forecasts": early} if len(early) > 1 else {}
    sets["all"] = [*early, *LATE]
    usual = [f"ercot-{hub}{'-2025' * (asked.year == 2025)}" for hub in ("houston", "west")]
    for site in asked.sites or usual:
        for label, names in sets.items():
            desk = desk_with(site, names)
            run = voltbid.forecast(desk, *days, "lear")
            scores = score_forecasts(run.forecasts, desk.history["day_ahead"])
            fallbacks = sum(map(len, run.fallbacks.values()))
            line = f"MAE {scores.mae:.2f}, CRPS {scores.crps:.2f}, {fallbacks} fallbacks"
            if not asked.errors_only:
                ledger = run_strategy(desk, desk.bidder("stacked", "lear"), *days).ledger
                line += f", profit {ledger['profit'].sum():,.0f}"
            print(f"{site}, {label}: {line}", flush=True)


if __name__ == "__main__":
    main()
