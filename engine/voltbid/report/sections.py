"""The sections of a backtest's report on profit over time, on risk and on ageing."""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from functools import partial

import numpy as np
import pandas as pd
import rainflow

from voltbid.arrays import Floats
from voltbid.formatting import money, percent
from voltbid.report.charts import bar_chart, line_chart, reference_line
from voltbid.report.figures import column_label, takings_table
from voltbid.report.page import Section
from voltbid.simulation.ageing import life_table
from voltbid.simulation.ledger import SIGNS
from voltbid.simulation.result import Results, StrategyRun
from voltbid.site.storage import Storage

_BEST_DAYS, _WORST_DAYS = 10, 5
# Each step of a chart, with the most days that it serves. Longer periods go by quarters.
_HOURLY_DAYS, _DAILY_DAYS, _WEEKLY_DAYS, _MONTHLY_DAYS = 4, 45, 190, 1100
# A drawdown below this share of the profit draws as a flat line.
_VISIBLE_SHARE = 0.02
_DASHES = ("dot", "dash", "dashdot")
_DEPTH_BINS = 10


def cumulative_section(
    result: Results, runs: Mapping[str, StrategyRun], foresights: Mapping[str, str], currency: str
) -> Section:
    """The running profit of ``runs``, beside each of ``foresights``, which are labels by key."""
    profits = {name: _column(run, "profit") for name, run in runs.items()}
    for key, label in foresights.items():
        profits[f"foresight, {label}"] = result.perfect_foresight[key].profit
    is_short = _days(result) <= _HOURLY_DAYS
    totals = {
        name: _by_hour(result, amounts) if is_short else result.by_day(amounts)
        for name, amounts in profits.items()
    }
    chart = line_chart(pd.DataFrame(totals).cumsum(), currency)
    for trace, dash in zip(chart["data"][len(runs) :], _DASHES, strict=False):
        trace |= {"mode": "lines", "line": reference_line(dash)}
    return Section("Cumulative profit", charts=[chart])


def sources_section(result: Results, currency: str) -> Section:
    """For each strategy, its revenues and costs by hour, day, week, month or quarter."""
    signs = {
        column: sign
        for column, sign in SIGNS.items()
        if any(run.ledger[column].round(2).any() for run in result.runs.values())
    }
    if not signs:
        return Section("Profit by source", "No money changed hands.")
    labels = {key: column_label(key, result.desk.market.has_real_time_prices) for key in signs}
    charts = []
    for name, run in result.runs.items():
        total = partial(_by_hour, result) if _days(result) <= 2 else result.by_day
        amounts = {labels[key]: sign * total(_column(run, key)) for key, sign in signs.items()}
        table = pd.DataFrame(amounts) if _days(result) <= 2 else in_steps(pd.DataFrame(amounts))
        charts.append(bar_chart(table, currency, name, stacked=True))
    return Section("Profit by source", "Purchases count against their market.", charts=charts)


def totals_sections(result: Results) -> Iterator[Section]:
    """For each run, its money by market and product, and by resource where there are several."""
    for name, run in result.runs.items():
        if len(taken := run.takings(result.desk)):
            yield Section(f"{name} by market and product", table=takings_table(taken))
        if taken["resource"].nunique() > 1:
            yield Section(f"{name} by resource", table=takings_table(taken, "resource"))


def risk_section(daily: pd.DataFrame, currency: str, more: pd.DataFrame | None = None) -> Section:
    """``daily`` has the profit of each strategy by day, and ``more`` has further rows for each."""
    total = daily.cumsum()
    drawdown = total - total.cummax().clip(lower=0)
    best, worst = (max(min(most, len(daily) // 7), 1) for most in (_BEST_DAYS, _WORST_DAYS))
    best_days = f"{best} best days" if best > 1 else "best day"
    rows = {
        name: {
            "Deepest drawdown": money(drawdown[name].min()),
            "Losing days": str((profit < 0).sum()),
            f"Share of profit from the {best_days}": percent(
                profit.nlargest(best).sum() / profit.sum() if profit.sum() > 0 else None
            ),
            "Worst days": "; ".join(
                f"{day} ({money(amount)})" for day, amount in profit.nsmallest(worst).items()
            ),
        }
        for name, profit in daily.items()
    }
    charts = []
    if 1 < len(daily) <= _DAILY_DAYS:
        charts.append(bar_chart(daily, currency, "Profit by day"))
    elif len(daily) > 1 and (-drawdown.min() > _VISIBLE_SHARE * total.abs().max()).any():
        charts.append(line_chart(drawdown, currency, "Drawdown"))
    elif len(daily) > 1:
        charts.append(line_chart(daily, currency, "Profit by day"))
    return Section(
        "Risk",
        "The worst spike is the one of [limits], had it come at the worst moment. A drawdown is "
        "how far cumulative profit stands below its earlier peak.",
        table=pd.concat([more, pd.DataFrame(rows)]).rename_axis(""),
        charts=charts,
    )


def _column(run: StrategyRun, column: str) -> "pd.Series[float]":
    return run.ledger.set_index("interval_start_utc")[column]


def _days(result: Results) -> int:
    return (result.last_day - result.first_day).days + 1


def in_steps(daily: pd.DataFrame) -> pd.DataFrame:
    """Amounts by day, summed by week, month or quarter where there are too many days for bars."""
    if (days := len(daily)) <= _DAILY_DAYS:
        return daily
    dates: list[date] = daily.index.tolist()
    if days <= _WEEKLY_DAYS:
        name, labels = "week from", [str(d - timedelta((d - dates[0]).days % 7)) for d in dates]
    elif days <= _MONTHLY_DAYS:
        name, labels = "month", [f"{day:%Y-%m}" for day in dates]
    else:
        name, labels = "quarter", [f"{day.year} Q{(day.month + 2) // 3}" for day in dates]
    return daily.groupby(pd.Index(labels, name=name)).sum()


def _by_hour(result: Results, amounts: "pd.Series[float]") -> "pd.Series[float]":
    local = pd.DatetimeIndex(amounts.index).tz_convert(result.desk.market.clock.zone)
    # The zone tells apart the two hours that autumn gives one name.
    labels = local.strftime("%d %b %H:00" + " %Z" * (len({*local.strftime("%z")}) > 1))
    return amounts.groupby(pd.Index(labels, name="hour"), sort=False).sum()


def cycles_by_depth(soc: Floats) -> Floats:
    """Rainflow cycles (ASTM E1049) of a path from 0 to 1, counted in tenths of depth."""
    counts = np.zeros(_DEPTH_BINS)
    # Rounding keeps a depth of exactly a tenth in its own bin, and drops floating-point ripples.
    for depth, count in rainflow.count_cycles([soc[0], *soc.round(9).tolist()], ndigits=6):
        if depth:
            counts[min(int(np.ceil(round(depth * _DEPTH_BINS, 6))), _DEPTH_BINS) - 1] += count
    return counts


def ageing_section(result: Results, storage: Storage) -> Section:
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


def _depths(result: Results, storage: Storage) -> pd.DataFrame:
    counts = {}
    for name, run in result.runs.items():
        soc_mwh = run.ledger.loc[run.ledger["resource"] == storage.name, "soc_mwh"]
        counts[name] = cycles_by_depth(
            np.append(storage.initial_soc_mwh, soc_mwh) / storage.energy_mwh
        )
    width = 100 // _DEPTH_BINS
    labels = [f"{low} to {low + width}" for low in range(0, 100, width)]
    return pd.DataFrame(counts, pd.Index(labels, name="depth, % of new capacity"))
