"""A whole day's values of charge, as tables and as files."""

from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltbid import Desk, Floats, InputError, Intervals, csv_bytes, format_utc
from voltbid.report import Section, heat_map, line_chart, render_page
from voltbid_strategies.soc_policy.strategy import SocPolicy

_LEVELS = np.linspace(0, 1, 21)


class DayValues(NamedTuple):
    title: str
    unit: str
    as_of: str
    intervals: Intervals
    prices: Floats
    """The expected real-time price."""
    tables: dict[str, pd.DataFrame]
    """By storage: a row an interval, and a column a state of charge."""
    notes: list[tuple[str, str]]


def day_values(desk: Desk, day: date, forecaster: str | None = None) -> DayValues:
    """As ``soc-policy`` sees them at the day's first real-time gate."""
    bidder, clock = desk.bidder("soc-policy", forecaster), desk.market.clock
    strategy = bidder.strategy
    if not isinstance(strategy, SocPolicy) or not desk.site.storage:
        raise InputError(f"{desk.site.path}: there is no charge to value. Add a [[storage]] table.")
    gate, intervals = next(clock.real_time_gates(day)), clock.day_ahead_intervals(day)
    context = bidder.context(gate, desk.history)
    hours = [(start, start + intervals.step_s) for start in intervals.starts.tolist()]
    labels = pd.Index(
        [f"{clock.local(start):%R %Z}" for start in intervals.starts.tolist()], name="From"
    )
    tables = {}
    for storage, periods in strategy.bidder.values(context, hours):
        segments = periods[0].values.shape[1]
        centres = (np.arange(segments) + 0.5) / segments
        soc = storage.min_soc + _LEVELS * (storage.max_soc - storage.min_soc)
        tables[storage.name] = pd.DataFrame(
            [np.interp(_LEVELS, centres, period.mean_values) for period in periods],
            labels,
            pd.Index(soc.round(4), name="State of charge"),
        )
    return DayValues(
        f"The value of charge at {desk.site.name} on {day}",
        f"{desk.market.rules.currency} per stored MWh",
        f"{clock.local(gate.at):%F %R %Z}",
        intervals,
        np.array([period.mean_price for period in periods]),
        tables,
        list(dict.fromkeys(context.notes)),
    )


def value_files(valued: DayValues) -> dict[str, bytes]:
    rows, sections = [], []
    for name, table in valued.tables.items():
        for start, values in zip(valued.intervals.starts.tolist(), table.to_numpy(), strict=True):
            label = format_utc(start), name
            rows += [(*label, *pair) for pair in zip(table.columns, values.round(2), strict=True)]
        levels = table.iloc[:, [0, len(_LEVELS) // 2, -1]].rename(columns="{:.0%} full".format)
        lines = levels.assign(**{"Expected real-time price": valued.prices})
        charts = [heat_map(table, valued.unit), line_chart(lines, valued.unit)]
        sections.append(Section(name, charts=charts))
    if valued.notes:
        sections.append(Section("Notes", points=[text for _, text in valued.notes]))
    csv = pd.DataFrame(rows, columns=["interval_start_utc", "resource", "soc", "value"])
    return {
        "values.csv": csv_bytes(csv),
        "report.html": render_page(valued.title, sections, f"As of {valued.as_of}"),
    }
