"""A backtest's ``report.html``: the answer first, then the evidence, then the caveats."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from voltbid.bidding.forecast import QUANTILE_LEVELS
from voltbid.errors import InputError
from voltbid.formatting import money
from voltbid.report.assumptions import assumptions, opening_sections
from voltbid.report.charts import heat_map, line_chart, reference_line
from voltbid.report.day_view import day_view, forecasts_of
from voltbid.report.figures import (
    dispatch_table,
    foresight_labels,
    per_kw_label,
    profit_table,
    risk_table,
)
from voltbid.report.page import Section, render_page
from voltbid.report.sections import (
    ageing_section,
    cumulative_section,
    risk_section,
    sources_section,
    totals_sections,
)
from voltbid.simulation.result import BASELINE, Results, StrategyRun
from voltbid.simulation.stored_runs import stored_baseline
from voltbid.simulation.summary import run_caveats


def backtest_page(result: Results, summary: dict[str, Any]) -> bytes:
    daily = result.daily()
    currency, best = summary["currency"], str(daily.sum().idxmax())
    doubts = [str(finding) for finding in result.desk.findings]
    notes = [note for note in (*summary["warnings"], *run_caveats(summary)) if note not in doubts]
    baseline = {}
    if BASELINE not in daily and "day_ahead" in result.desk.history:
        try:
            baseline = run_baseline(result).runs
        except InputError as refusal:
            notes.append(f"The baseline, {BASELINE}, could not be run: {refusal}")
    runs = result.runs | baseline
    profits = pd.Series({name: run.ledger["profit"].sum() for name, run in runs.items()})
    sections = [
        *opening_sections(_answer(summary, profits, best), doubts),
        cumulative_section(result, runs, foresight_labels(summary), currency),
        sources_section(result, currency),
        *totals_sections(result),
        risk_section(daily, currency, risk_table(summary)),
        _operation(result, summary),
        *(ageing_section(result, s) for s in result.desk.site.storage if s.ageing or s.budget),
        _calibration(result),
        Section(
            "One day",
            "It opens on the best day. Times are the market's own.",
            day_view=day_view(result, best, daily.index[int(daily[best].argmax())]),
        ),
        Section("Assumptions", points=assumptions(result)),
        Section("Fallbacks and data gaps", "" if notes else "There were none.", points=notes),
    ]
    subtitle = (
        f"Backtest in {summary['market']}, {summary['from']} to {summary['to']}, in {currency}"
    )
    return render_page(summary["site"], sections, subtitle)


def run_baseline(result: Results) -> Results:
    """The baseline over the same days. Its ledger holds only each interval's profit."""
    run = result.baseline or stored_baseline(result.desk, result.first_day, result.last_day)
    return replace(result, runs={BASELINE: run})


def _answer(summary: dict[str, Any], profits: "pd.Series[float]", best: str) -> Section:
    run, foresight = summary["strategies"][best], summary["perfect_foresight"]
    figures = {
        "Profit": money(run["profit"]),
        per_kw_label(run): f"{run['profit_per_kw_year']:,.2f}",
    }
    bests = (
        f"{money(foresight[key])} ({label})" for key, label in foresight_labels(summary).items()
    )
    prices = "real-time" if summary["has_real_time_market"] else "day-ahead"
    text = (
        f"With perfect foresight of prices the site could have earned {', or '.join(bests)}. The "
        f"physical profit values what the site did at {prices} prices, less costs. The profit on "
        "positions is the rest, which is what trading energy and reserves ahead added."
    )
    if hours := run["tbx_hours"]:
        text += (
            f" TB{hours} is the rating times each day's {hours} dearest hours less its cheapest."
        )
    if BASELINE in profits and best != BASELINE:
        figures[f"Against {BASELINE}"] = f"{round(profits[best] - profits[BASELINE]):+,}"
        text += f" {BASELINE} is the baseline: it trades last week's cheapest and dearest hours."
    heading = f"{best} earned {money(profits[best])} {summary['currency']}"
    return Section(heading, text, figures, profit_table(summary))


def _operation(result: Results, summary: dict[str, Any]) -> Section:
    return Section(
        "Cycles and dispatch",
        "Shortfall is what the site was asked for and could not give, mostly because a bid "
        "still stood when the storage was full or empty. The maps show the mean output by hour "
        "and day. Red goes to the grid, and blue comes from it.",
        table=dispatch_table(summary),
        charts=[
            heat_map(_hour_by_day(result, run), "MW", name, signed=True)
            for name, run in result.runs.items()
        ],
    )


def _hour_by_day(result: Results, run: StrategyRun) -> pd.DataFrame:
    mw = run.ledger.groupby("interval_start_utc")["dispatch_mw"].sum()
    local = pd.DatetimeIndex(mw.index).tz_convert(result.desk.market.clock.zone)
    keys = [result.desk.market.clock.days_of(mw.index), pd.Index(local.hour, name="hour")]
    return mw.groupby(keys).mean().round(1).unstack()


def _calibration(result: Results) -> Section:
    shares = {}
    for run in result.runs.values():
        if forecasts := forecasts_of(run).get("day_ahead"):
            prices = np.hstack(
                [result.desk.history["day_ahead"].on(f.intervals) for f in forecasts]
            )
            below = prices <= np.hstack([forecast.quantiles for forecast in forecasts])
            shares[run.forecaster] = 100 * below.mean(axis=1)
    if not shares:
        return Section("Forecast calibration", "No strategy used a day-ahead price forecast.")
    levels = pd.Index(100 * QUANTILE_LEVELS, name="forecast quantile, %")
    chart = line_chart(pd.DataFrame(shares | {"ideal": levels}, levels), "prices at or below, %")
    chart["data"][-1]["line"] = reference_line("dot")
    return Section(
        "Forecast calibration",
        "How often the day-ahead price fell below each quantile of its forecast.",
        {f"{name}: 90% band covers": f"{s[94] - s[4]:.1f}%" for name, s in shares.items()},
        charts=[chart],
    )
