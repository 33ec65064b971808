"""A backtest's figures."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from voltbid.bidding.stress.exposure import why_exposed
from voltbid.errors import SolveReport
from voltbid.intervals import HOUR_S, format_utc
from voltbid.market.clock import days_between
from voltbid.market.stages import ENERGY
from voltbid.simulation.ageing import life_figures
from voltbid.simulation.ledger import CASH_PREFIX, COSTS, RESERVE_DEDUCTIONS, REVENUES
from voltbid.simulation.result import Results, StrategyRun
from voltbid.site.model import Site

_DAYS_PER_YEAR = 365
_NOTEWORTHY_GAP = 0.001


def summarise(result: Results) -> dict[str, Any]:
    """The content of ``summary.json``."""
    desk, foresight = result.desk, result.perfect_foresight
    return {
        "site": desk.site.name,
        "market": desk.site.market.name,
        "currency": desk.market.rules.currency,
        "from": result.first_day.isoformat(),
        "to": result.last_day.isoformat(),
        "has_real_time_market": desk.market.has_real_time_prices,
        "max_stress_loss": limit if (limit := desk.market.max_stress_loss) < math.inf else None,
        "perfect_foresight": {series: each.objective for series, each in foresight.items()},
        "perfect_foresight_solves": _solve_figures([each.report for each in foresight.values()]),
        "strategies": {name: _run_figures(result, run) for name, run in result.runs.items()},
        "warnings": desk.warnings,
        "findings": [each._asdict() for each in desk.findings],
        "corrections": [
            each._asdict() | {"start": format_utc(each.start), "end": format_utc(each.end)}
            for each in desk.corrections
        ],
    }


def run_caveats(summary: dict[str, Any]) -> Iterator[str]:
    """What a reader of these figures must be told, beside the warnings about the data."""
    if (solves := summary["perfect_foresight_solves"])["hit_time_limit"]:
        yield f"Perfect foresight hit its time limit, with a gap of {solves['worst_gap'] or 0:.2%}."
    elif (solves["worst_gap"] or 0) > _NOTEWORTHY_GAP:
        yield f"Perfect foresight may be up to {solves['worst_gap']:.1%} higher than is shown."
    for name, run in summary["strategies"].items():
        if count := run["solves"]["hit_time_limit"]:
            yield f"{name}: {count} solves hit their time limit."
        if hours := run["reserve_hours_without_price"]:
            yield f"{name}: reserve offers in {hours:g} hours had no price, and cleared nothing."
        if cause := run["spike_exposure_cause"]:
            yield f"{name}: the worst spike would cost more than the limit, because {cause}."
        for note in run["notes"]:
            yield f"{name}: {note['text']} ({len(note['days'])} days, from {note['days'][0]})"


def _run_figures(result: Results, run: StrategyRun) -> dict[str, Any]:
    site, ledger = result.desk.site, run.ledger
    hours = result.desk.market.rules.real_time_minutes / 60
    profit = float(ledger["profit"].sum())
    by_day = result.by_day(ledger.set_index("interval_start_utc")["profit"])
    rating_mw = site.storage_rating_mw or sum(plant.power_mw for plant in site.renewable)
    discharge_mw = ledger["dispatch_mw"].clip(lower=0).groupby(ledger["resource"]).sum()
    drawn_mwh = sum(discharge_mw[s.name] * hours / s.discharge_efficiency for s in site.storage)
    usable_mwh = sum(storage.usable_mwh for storage in site.storage)
    is_storage = ledger["resource"].isin([storage.name for storage in site.storage])
    deviation_mw = ledger["dispatch_mw"] - ledger["deployed_mw"] - ledger["day_ahead_mw"]
    deviation_mw -= ledger["restoring_mw"]
    market, losses, taken = result.desk.market, run.exposures(result.desk), run.takings(result.desk)
    is_beyond = losses.max() > market.max_stress_loss + 1
    worst_at = int(losses.index[int(losses.argmax())])
    cause = why_exposed(market, result.desk.history, worst_at) if is_beyond else None
    tbx_hours, tbx = _top_less_bottom(result)
    physical_profit, stored = float(physical_profits(ledger, hours).sum()), ledger[is_storage]
    # A plant's profit says nothing of what a MW of the storages is worth.
    own_profit = float(stored["profit"].sum()) if site.storage else profit
    return {
        "profit": profit,
        "physical_profit": physical_profit,
        "position_profit": profit - physical_profit,
        "storage_profit": own_profit if site.storage else 0.0,
        **{
            f"by_{key}": taken.groupby(key, sort=False)["amount"].sum().to_dict()
            for key in ("market", "product")
        },
        "by_resource": ledger.groupby("resource", sort=False)["profit"].sum().to_dict(),
        **{
            column: float(ledger[column].sum())
            for column in (*REVENUES, *COSTS, *RESERVE_DEDUCTIONS, "outage_cost")
        },
        "cash_flows": {
            column.removeprefix(CASH_PREFIX): float(ledger[column].sum())
            for column in ledger.columns
            if column.startswith(CASH_PREFIX)
        },
        "profit_per_kw_year": own_profit / (1000 * rating_mw) * _DAYS_PER_YEAR / len(by_day),
        **{
            f"capture_of_{series}": profit / best.objective if best.objective > 0 else None
            for series, best in result.perfect_foresight.items()
        },
        "capture_of_tbx": own_profit / tbx if tbx > 0 else None,
        "tbx_hours": tbx_hours,
        "spike_exposure": float(losses.max()),
        "spike_exposure_cause": cause,
        "cycles": float(drawn_mwh / usable_mwh) if usable_mwh else 0.0,
        "sold_day_ahead_mwh": float(stored["day_ahead_mw"].clip(lower=0).sum() * hours),
        "discharged_mwh": float(stored["dispatch_mw"].clip(lower=0).sum() * hours),
        "shortfall_mwh": float(stored["shortfall_mw"].sum() * hours),
        "deviation_mwh": float(deviation_mw[is_storage].abs().sum() * hours),
        "curtailed_mwh": float(ledger["curtailed_mw"].sum() * hours),
        "stranded_mwh": float(ledger["stranded_mw"].abs().sum() * hours),
        **_closing_charge(site, ledger),
        **life_figures(ledger, site, result.desk.market.clock),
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


def physical_profits(ledger: pd.DataFrame, hours: float) -> "pd.Series[float]":
    """By row: the dispatch and the real-time reserve awards at real-time prices, less costs."""
    energy = ledger["dispatch_mw"] * ledger["real_time_price"] * hours
    earned = ledger.filter([f"{CASH_PREFIX}real-time reserves", "tax_credit"]).sum(axis="columns")
    return energy + earned - ledger[[*COSTS, "reserve_cycling_cost"]].sum(axis="columns")


def _top_less_bottom(result: Results) -> tuple[int, float]:
    """The storages' duration in whole hours, and their MW times each day's spread over so many.

    The spread is that of the real-time price's hourly means: the dearest less the cheapest.
    """
    site, history = result.desk.site, result.desk.history
    if not (rating_mw := site.storage_rating_mw):
        return 0, 0.0
    hours = min(max(round(sum(s.energy_mwh for s in site.storage) / rating_mw), 1), 12)
    days = map(history.clock.day_ahead_intervals, days_between(result.first_day, result.last_day))
    by_day = (np.sort(history["real_time"].on(day.with_step(HOUR_S))) for day in days)
    return hours, rating_mw * float(sum(p[-hours:].sum() - p[:hours].sum() for p in by_day))


def _closing_charge(site: Site, ledger: pd.DataFrame) -> dict[str, float]:
    """The usable charge at the end, and what was paid for the part that was bought last."""
    closing_mwh = cost = 0.0
    for storage in site.storage:
        rows = ledger[ledger["resource"] == storage.name]
        soc_mwh = np.append(storage.initial_soc_mwh, rows["soc_mwh"]).clip(storage.min_soc_mwh)
        # Charge is still there at the end only if the store never fell below it again.
        lasting_mwh = np.diff(np.minimum.accumulate(soc_mwh[::-1])[::-1])
        closing_mwh += soc_mwh[-1] - storage.min_soc_mwh
        prices = rows["real_time_price"] + storage.charge_cost
        cost += lasting_mwh @ prices / storage.charge_efficiency
    return {"closing_charge_mwh": float(closing_mwh), "closing_charge_cost": float(cost)}


def _reserve_hours_without_price(result: Results, run: StrategyRun) -> float:
    prices = cache(result.desk.market.exchange(result.desk.history).period_prices)
    unpriced = {
        (bid.start, bid.end)
        for gate, bids, *_ in run.auction_cycles
        for bid in bids
        if bid.product != ENERGY and math.isnan(prices(gate.stage, bid.sells, gate.day)[bid.start])
    }
    return sum(end - start for start, end in unpriced) / HOUR_S


def _solve_figures(reports: list[SolveReport]) -> dict[str, Any]:
    worst_gap = max((report.gap for report in reports), default=0.0)
    return {
        "count": len(reports),
        "hit_time_limit": sum(report.status == "time limit" for report in reports),
        "worst_gap": worst_gap if math.isfinite(worst_gap) else None,
    }
