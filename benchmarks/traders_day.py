"""The outlook's range against a backtest, and the speed and size of a trader's commands.

python traders_day.py range [SITE [FIRST_DAY LAST_DAY]]
python traders_day.py speed [SITE [FIRST_DAY LAST_DAY]]

By default, both take Houston's 2025.
"""

import os
import sys
import tempfile
from datetime import date
from pathlib import Path

import pandas as pd

import voltbid
from measure import VOLTBID, measure, site_file
from voltbid.exchange.award_files import awards_csv


def show_range(site: Path, first_day: date, last_day: date) -> None:
    """Each day's outlook opens with the charge that the backtest had then."""
    desk = voltbid.Desk.open(site)
    result = voltbid.backtest(desk, first_day, last_day)
    [(name, run)] = result.runs.items()
    days = desk.market.clock.days_of(run.ledger["interval_start_utc"])
    closing_mwh = run.ledger.groupby([days, "resource"])["soc_mwh"].last()
    rows, soc = [], None
    for day, profit in result.daily()[name].items():
        expected = voltbid.outlook(desk, day, soc=soc).by_market().loc["profit"]
        rows.append({"realised": profit, **expected})
        soc = {s.name: min(closing_mwh[day, s.name] / s.energy_mwh, 1) for s in desk.site.storage}
    table = pd.DataFrame(rows)
    below, above = (table.eval(each).mean() for each in ("realised < p10", "realised > p90"))
    means = table.mean()
    print(
        f"{site.stem}, {name}, {len(table)} days: {1 - below - above:.1%} within p10 to p90 "
        f"({below:.1%} below, {above:.1%} above). Mean realised {means['realised']:,.0f}, "
        f"expected {means['expected']:,.0f} ({means['expected'] / means['realised'] - 1:+.1%}), "
        f"planned {means['planned']:,.0f}, p10 {means['p10']:,.0f}, p90 {means['p90']:,.0f}."
    )


def show_speed(site: Path, first_day: date, last_day: date) -> None:
    """In this order and with one cache, so each command is as warm as those before leave it."""
    with tempfile.TemporaryDirectory() as name:
        folder, period = Path(name), ("--from", first_day, "--to", last_day)
        os.environ["VOLTBID_CACHE"] = str(folder / "cache")

        def show(label: str, command: str, *options: object) -> None:
            taken = measure(VOLTBID, command, site, *options, "--out", folder / command)
            size_mb = (folder / command / "report.html").stat().st_size / 1e6
            print(f"{label}: {taken}; its report has {size_mb:.1f} MB", flush=True)

        middle = first_day + (last_day - first_day) / 2
        show("outlook, cold", "outlook", "--day", middle)
        show("outlook, again", "outlook", "--day", middle)
        show("outlook, the next day", "outlook", "--day", middle + pd.Timedelta(days=1))
        show("backtest, first", "backtest", *period)
        show("backtest, again", "backtest", *period)
        desk = voltbid.Desk.open(site)
        [run] = voltbid.backtest(desk, first_day, last_day).runs.values()
        meter = run.ledger[["interval_start_utc", "resource", "dispatch_mw"]]
        awards = voltbid.Awards(first_day, None, entries=tuple(run.awards(desk)))
        files = {
            "meter.csv": voltbid.csv_bytes(meter.rename(columns={"dispatch_mw": "mw"})),
            "awards.csv": awards_csv(awards),
        }
        meter_file, awards_file = voltbid.write_files(folder, files)
        for label in ("review, first", "review, again"):
            show(label, "review", *period, "--meter", meter_file, "--awards", awards_file)


if __name__ == "__main__":
    defaults = ["range", "ercot-houston-2025", "2025-01-01", "2025-12-31"]
    case, name, *period = sys.argv[1:] + defaults[len(sys.argv) - 1 :]
    {"range": show_range, "speed": show_speed}[case](
        site_file(name), *map(date.fromisoformat, period)
    )
