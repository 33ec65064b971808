"""The sections of a backtest's report on cycle depths, state of health and yearly budgets."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import rainflow

from voltbid.arrays import Floats
from voltbid.formatting import percent
from voltbid.report.charts import bar_chart, line_chart
from voltbid.report.page import Section
from voltbid.simulation.ageing import life_table
from voltbid.simulation.result import Backtest
from voltbid.site.storage import Storage

_DEPTH_BINS = 10


def ageing_sections(result: Backtest) -> Iterator[Section]:
    """One for each storage that has an ageing table or a budget."""
    for storage in result.desk.site.storage:
        if storage.ageing or storage.budget:
            yield _section(result, storage)


def cycles_by_depth(soc: Floats) -> Floats:
    """Rainflow cycles (ASTM E1049) of a path from 0 to 1, counted in tenths of depth."""
    counts = np.zeros(_DEPTH_BINS)
    # Rounding keeps a depth of exactly a tenth in its own bin, and drops floating-point ripples.
    for depth, count in rainflow.count_cycles([soc[0], *soc.round(9).tolist()], ndigits=6):
        if depth:
            counts[min(int(np.ceil(round(depth * _DEPTH_BINS, 6))), _DEPTH_BINS) - 1] += count
    return counts


def _section(result: Backtest, storage: Storage) -> Section:
    clock = result.desk.market.clock
    lives = {name: life_table(run.ledger, storage, clock) for name, run in result.runs.items()}
    closing = pd.DataFrame({name: table.iloc[-1] for name, table in lives.items()}).T
    table, charts = pd.DataFrame(index=closing.index.rename("Strategy")), []

    def by_day(column: str) -> pd.DataFrame:
        return pd.DataFrame({name: each[column] for name, each in lives.items()}).rename_axis("day")

    if storage.ageing:
        table["State of health at the end"] = closing["health"].map(percent)
        table["Lost to time"] = closing["calendar_loss"].map(percent)
        table["Lost to cycling"] = closing["cycle_loss"].map(percent)
        charts.append(line_chart(100 * by_day("health"), "% of new capacity", "State of health"))
    if budget := storage.budget:
        table[f"Spent of {budget.amount:,g} {budget.unit} a year"] = closing["spent"]
        charts.append(line_chart(by_day("spent"), budget.unit, "Spent of the yearly budget"))
    charts.append(bar_chart(_depths(result, storage), "cycles", "Cycles by depth"))
    return Section(
        f"State of health and cycle depths of {storage.name}"
        if storage.ageing
        else f"Budget and cycle depths of {storage.name}",
        "Cycles are counted by the rainflow method. Perfect foresight knows neither ageing nor a "
        "yearly budget.",
        table=table,
        charts=charts,
    )


def _depths(result: Backtest, storage: Storage) -> pd.DataFrame:
    counts = {}
    for name, run in result.runs.items():
        soc_mwh = run.ledger.loc[run.ledger["resource"] == storage.name, "soc_mwh"]
        counts[name] = cycles_by_depth(
            np.append(storage.initial_soc_mwh, soc_mwh) / storage.energy_mwh
        )
    width = 100 // _DEPTH_BINS
    labels = [f"{low} to {low + width}" for low in range(0, 100, width)]
    return pd.DataFrame(counts, pd.Index(labels, name="depth, % of new capacity"))
