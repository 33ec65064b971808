"""The test system of Zhang et al. 2026 on ERCOT's load and wind, divided by 45.

Give one part to run: days, backtest, sizing, grid or limits.
"""

import sys
import tempfile
import time
from datetime import date
from itertools import product
from pathlib import Path

import numpy as np

import voltbid
from measure import VOLTBID, data_folder, measure
from voltbid.cli.parameters import parse_overrides
from voltbid_strategies.hybrid_storage.sizing.evaluation import Evaluator, StudyDay
from voltbid_strategies.hybrid_storage.sizing.study import design_of

SITE = Path(__file__).parents[1] / "examples" / "hybrid" / "site.toml"
# The paper takes the first day of each quarter.
DAYS = [date(2024, month, 1) for month in (1, 4, 7, 10)]
GRID_MWH = (0, 125, 250, 375, 500)


def overrides():
    settings = ["market.timezone=America/Chicago"]
    for key, name, column in (
        ("demand", "load", "load_mw"),
        ("wind", "wind-solar", "wind_mw"),
        ("wind_forecast", "wind-solar-forecast", "wind_mw"),
    ):
        path = data_folder() / "prices" / f"ercot-{name}.csv.gz"
        settings += [f"market.{key}.path={path}", f"market.{key}.column={column}"]
    return [*settings, f"market.demand_scale={1 / 45}", f"market.wind_scale={1 / 45}"]


def open_desk(*more):
    return voltbid.Desk.open(SITE, parse_overrides([*overrides(), *more]))


def days():
    """The paper's capacities, with the default gap and time limit."""
    desk = open_desk()
    design = design_of(desk)
    for day in DAYS:
        started, cpu_s = time.perf_counter(), time.process_time()
        known = StudyDay.read(desk, day, price_maker=True)
        model = known.model(design.bank(tuple(s.energy_mwh for s in design.storages), known))
        plan = model.solve(design.options.time_limit_s, design.options.gap)
        print(
            f"{day}: {plan.profit:,.0f}, gap {plan.report.gap:.2%}, "
            f"{time.perf_counter() - started:.1f} s ({time.process_time() - cpu_s:.1f} s of CPU)"
        )
        for name, earned in plan.earnings.items():
            print(f"  {name}:", {key: round(value) for key, value in earned._asdict().items()})


def backtest():
    """A week of daily bids: as the wind blew, and had it blown as forecast."""
    forecast = data_folder() / "prices" / "ercot-wind-solar-forecast.csv.gz"
    for label, more in (("real wind", ()), ("no deviation", (f"market.wind.path={forecast}",))):
        result = voltbid.backtest(open_desk("strategy.gap=0.03", *more), "2024-10-01", "2024-10-07")
        run = result.runs["hybrid-storage"]
        planned, totals = (
            sum(each.objective for each in run.solves),
            run.ledger.sum(numeric_only=True),
        )
        print(
            f"{label}: planned {planned:,.0f}, paid {totals['profit']:,.0f} "
            f"({totals['profit'] / planned:.2%}), penalties {totals['reserve_penalty']:,.0f}"
        )


def sizing(typical_days=DAYS, *more):
    options = [f"--set={each}" for each in overrides()] + [f"--day={day}" for day in typical_days]
    with tempfile.TemporaryDirectory() as out:
        period = ("--from", "2024-01-01", "--to", "2024-12-31")
        measured = measure(VOLTBID, "study", "size", SITE, *options, *period, *more, "--out", out)
        print(measured.output, Path(out, "search.csv").read_text(), measured, sep="\n")


def grid():
    desk = open_desk()
    known = [StudyDay.read(desk, day, price_maker=True) for day in DAYS]
    evaluator = Evaluator(design_of(desk), known, np.full(len(DAYS), 1 / len(DAYS)), workers=2)
    for capacities in map(evaluator.design.feasible, product(GRID_MWH, repeat=2)):
        print(capacities, f"{evaluator.evaluate(capacities, 'grid').net_profit:,.0f}", flush=True)
    print("best:", evaluator.best.capacities, f"{evaluator.best.net_profit:,.0f}")


def limits():
    """Table V's cases on one day. With no time to search, each keeps the paper's capacities."""
    options = ("--grid-limit-mw=10", "--test-days=0", "--time-limit-minutes=0")
    sizing(DAYS[1:2], *options, "--set=strategy.sizing_gap=0.03")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (days, backtest, sizing, grid, limits)}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]]()
