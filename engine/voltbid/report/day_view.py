"""The data behind a report's day view, packed so that a five-minute year stays small."""

import base64
from collections import defaultdict
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from voltbid.arrays import Floats
from voltbid.bidding.forecast import Forecast
from voltbid.intervals import Intervals
from voltbid.market.clock import days_between
from voltbid.market.stages import REAL_TIME
from voltbid.simulation.result import Results, StrategyRun

_FAN_LEVELS = (0.05, 0.25, 0.75, 0.95)
_STEPS = 2**16 - 1


def day_ahead_forecasts(run: StrategyRun) -> list[Forecast]:
    """The forecast of day-ahead prices behind each day's bid, where there was one."""
    return [
        issued.forecast
        for cycle in run.day_ahead_cycles
        for issued in cycle.forecasts
        if (issued.target, issued.day) == ("day_ahead", cycle.gate.day)
    ]


def day_view(result: Results, first_strategy: str, first_day: int) -> dict[str, Any]:
    clock, history = result.desk.market.clock, result.desk.history
    period = clock.day_ahead_intervals(result.first_day, result.last_day)
    labels: dict[str, int] = {}
    has_day_ahead = "day_ahead" in history
    strategies = [
        {
            "name": name,
            "fan": _fan(run, period),
            "resources": _resources(result, run, period, labels),
        }
        for name, run in result.runs.items()
    ]
    days = days_between(result.first_day, result.last_day)
    return {
        "first_strategy": list(result.runs).index(first_strategy),
        "first_day": first_day,
        "price_unit": f"{result.desk.market.rules.currency}/MWh",
        "timezone": clock.zone.key,
        "day_ahead_step_s": clock.day_ahead_step_s,
        "real_time_step_s": clock.real_time_step_s,
        "day_ahead_price": _exact(history["day_ahead"].on(period)) if has_day_ahead else None,
        "real_time_price": _exact(
            history["real_time"].on(period.with_step(clock.real_time_step_s))
        ),
        "days": [{"date": str(day), **asdict(clock.day_ahead_intervals(day))} for day in days],
        "resources": result.desk.site.resource_names,
        "curve_labels": list(labels),
        "strategies": strategies,
    }


def _fan(run: StrategyRun, period: Intervals) -> list[dict[str, Any]] | None:
    forecasts = day_ahead_forecasts(run)
    if sum(forecast.intervals.size for forecast in forecasts) != period.size:
        return None
    return [_exact(np.hstack([f.quantile(level) for f in forecasts])) for level in _FAN_LEVELS]


def _resources(
    result: Results, run: StrategyRun, period: Intervals, labels: dict[str, int]
) -> list[dict[str, Any]]:
    curves: dict[str, dict[int, list[Any]]] = defaultdict(lambda: defaultdict(list))
    ahead = [(cycle.gate.stage, cycle.bids) for cycle in run.auction_cycles]
    for stage, bids in (*ahead, (REAL_TIME, run.real_time_samples)):
        for resource, product, start, end, (prices, mw) in bids:
            if any(mw):
                label = labels.setdefault(f"{stage} {product}", len(labels))
                points = [_short(prices) if len(mw) > 1 else [], _short(mw)]
                for position in range(period.size)[period.span(start, end)]:
                    curves[resource][position].append([label, *points])
    rows = dict(iter(run.ledger.groupby("resource")))
    return [
        {
            column: _packed(rows[name][column])
            for column in ("day_ahead_mw", "dispatch_mw", "soc_mwh")
        }
        | {"curves": curves[name]}
        for name in result.desk.site.resource_names
    ]


def _short(values: tuple[float, ...]) -> list[float]:
    return [int(value) if value == int(value) else value for value in values]


def _exact(values: Floats) -> dict[str, Any]:
    return {"data": base64.b64encode(values.astype("<f4").tobytes()).decode()}


def _packed(values: "pd.Series[float]") -> dict[str, Any]:
    """Sixteen bits a value, on steps that include zero."""
    step = (max(values.max(), 0) - min(values.min(), 0)) / (_STEPS - 1) or 1.0
    steps = np.rint(values.to_numpy() / step)
    data = (steps - steps.min()).astype("<u2").tobytes()
    return {"data": base64.b64encode(data).decode(), "low": steps.min() * step, "step": step}
