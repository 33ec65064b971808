"""A backtest's figures, and the files that hold them."""

import json
import math
from typing import Any

import pandas as pd

from voltbid.bidding.context import SolveReport
from voltbid.market.bids import ENERGY
from voltbid.output import safe_file_name
from voltbid.simulation.backtest import Backtest, StrategyRun
from voltbid.simulation.ledger import ledger_csv
from voltbid.simulation.settlement import COSTS, REVENUES

_DAYS_PER_YEAR = 365


def summarise(result: Backtest) -> dict[str, Any]:
    """The content of ``summary.json``."""
    desk, foresight = result.desk, result.perfect_foresight
    return {
        "site": desk.site.name,
        "market": desk.site.market.name,
        "currency": desk.market.rules.currency,
        "from": result.first_day.isoformat(),
        "to": result.last_day.isoformat(),
        "perfect_foresight": {series: report.objective for series, report in foresight.items()},
        "perfect_foresight_solves": _solve_figures(list(foresight.values())),
        "strategies": {name: _run_figures(result, run) for name, run in result.runs.items()},
        "warnings": desk.warnings,
    }


def result_files(result: Backtest) -> dict[str, bytes]:
    files = {
        f"{safe_file_name(name)}/ledger.csv": ledger_csv(run.ledger)
        for name, run in result.runs.items()
    }
    summary = json.dumps(summarise(result), indent=2, allow_nan=False, ensure_ascii=False)
    return files | {"summary.json": f"{summary}\n".encode()}


def daily_profit(result: Backtest, run: StrategyRun, column: str = "profit") -> "pd.Series[float]":
    """Profit, or one of its sources, by local market day."""
    local = run.ledger["interval_start_utc"].dt.tz_convert(result.desk.market.clock.zone)
    return run.ledger[column].groupby(local.dt.date.rename("day")).sum()


def _run_figures(result: Backtest, run: StrategyRun) -> dict[str, Any]:
    site, ledger = result.desk.site, run.ledger
    hours = result.desk.market.rules.real_time_minutes / 60
    profit, by_day = float(ledger["profit"].sum()), daily_profit(result, run)
    rating_mw = sum(s.max_discharge_mw for s in site.storage) or sum(
        plant.power_mw for plant in site.renewable
    )
    discharge_mw = ledger["dispatch_mw"].clip(lower=0).groupby(ledger["resource"]).sum()
    drawn_mwh = sum(discharge_mw[s.name] * hours / s.discharge_efficiency for s in site.storage)
    usable_mwh = sum(storage.usable_mwh for storage in site.storage)
    is_storage = ledger["resource"].isin([storage.name for storage in site.storage])
    return {
        "profit": profit,
        **{column: float(ledger[column].sum()) for column in (*REVENUES, *COSTS)},
        "profit_per_kw_year": profit / (1000 * rating_mw) * _DAYS_PER_YEAR / len(by_day),
        **{
            f"capture_of_{series}": profit / report.objective if report.objective > 0 else None
            for series, report in result.perfect_foresight.items()
        },
        "cycles": float(drawn_mwh / usable_mwh) if usable_mwh else 0.0,
        "shortfall_mwh": float(ledger.loc[is_storage, "shortfall_mw"].sum() * hours),
        "worst_day": {"day": str(by_day.idxmin()), "profit": float(by_day.min())},
        "reserve_hours_without_price": _reserve_hours_without_price(result, run),
        "forecaster": run.forecaster,
        "solves": _solve_figures(run.solves),
        "notes": [
            {"kind": note.kind, "text": note.text, "days": [day.isoformat() for day in days]}
            for note, days in run.notes.items()
            if note.kind != "info"
        ],
    }


def _reserve_hours_without_price(result: Backtest, run: StrategyRun) -> float:
    desk = result.desk
    exchange = desk.market.exchange(desk.history)
    period = desk.market.clock.day_ahead_intervals(result.first_day, result.last_day)
    prices = {name: exchange.published_prices(name, period) for name in desk.market.products}
    unpriced = {
        bid.start
        for cycle in run.day_ahead_cycles
        for bid in cycle.bids
        if bid.product != ENERGY and math.isnan(prices[bid.product][period.position_of(bid.start)])
    }
    return len(unpriced) * period.step_hours


def _solve_figures(reports: list[SolveReport]) -> dict[str, Any]:
    worst_gap = max((report.gap for report in reports), default=0.0)
    return {
        "count": len(reports),
        "hit_time_limit": sum(report.status == "time limit" for report in reports),
        "worst_gap": worst_gap if math.isfinite(worst_gap) else None,
    }
