"""A study as tables, files and a page."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from voltbid import Desk
from voltbid.report import Section, bar_chart, line_chart
from voltbid_strategies.hybrid_storage.plan import Earnings, HybridPlan
from voltbid_strategies.hybrid_storage.sizing.evaluation import Evaluation, Evaluator
from voltbid_strategies.hybrid_storage.sizing.study import SizingStudy
from voltbid_strategies.shared.study_output import label, labelled, present

HINDSIGHT = (
    "Each day is planned in hindsight, so a site earns less. Backtest the chosen capacities."
)


class ResultTable(NamedTuple):
    name: str
    heading: str
    rows: pd.DataFrame


def study_tables(study: SizingStudy) -> list[ResultTable]:
    sizing = study.sizing
    typical = _earnings(day.plan for day in sizing.best.days)
    typical.insert(1, "weight", sizing.weights.repeat(len(sizing.design.storages)))
    typical["weighted_profit"] = typical["weight"] * typical["profit"]
    capacities = pd.DataFrame(
        {"storage": s.name, "energy_mwh": s.energy_mwh, "power_mw": s.max_discharge_mw}
        for s in sizing.design.sized(sizing.best.capacities)
    )
    tables = [
        ResultTable("capacities", "Capacities", capacities),
        ResultTable("typical-days", "Profit by storage and market", typical),
    ]
    if study.out_of_sample:
        rows = _earnings(study.out_of_sample)
        tables.append(ResultTable("out-of-sample", "Out-of-sample days", rows))
    if len(study.cases) > 1:
        rows = pd.DataFrame(
            {"case": case, **_figures(each, each.best)} for case, each in study.cases.items()
        )
        tables.append(ResultTable("grid-limits", "Grid limits", rows))
    searched = pd.DataFrame(
        {"stage": each.stage, **_figures(sizing, each)} for each in sizing.known.values()
    )
    return [*tables, ResultTable("search", "Plans evaluated", searched)]


def headline(study: SizingStudy) -> dict[str, float]:
    """Money is for one day."""
    best = study.sizing.best
    figures = {
        "operating_profit": best.operating_profit,
        "investment_cost": best.investment_cost,
        "net_profit": best.net_profit,
    }
    if plans := study.out_of_sample:
        mean_profit = sum(plan.profit for plan in plans) / len(plans)
        figures["out_of_sample_net_profit"] = mean_profit - best.investment_cost
    return figures


def present_study(out: Path, desk: Desk, study: SizingStudy) -> None:
    sizing, tables = study.sizing, study_tables(study)
    worst_gap = max(day.plan.report.gap for day in sizing.best.days)
    summary = {
        "site": desk.site.name,
        "currency": desk.market.rules.currency,
        "price_maker": sizing.design.options.price_maker,
        "energy_mwh": dict(zip(sizing.design.options.sizing, sizing.best.capacities, strict=True)),
        "per_day": headline(study),
        "typical_days": {
            day.day.isoformat(): weight
            for day, weight in zip(sizing.days, sizing.weights.tolist(), strict=True)
        },
        "plans_evaluated": len(sizing.known),
        "worst_gap": worst_gap if math.isfinite(worst_gap) else None,
        "stopped_by_time_limit": list(study.unfinished),
    }
    unit = f"{desk.market.rules.currency} a day"
    sections, files = _sections(study, tables, unit), {each.name: each.rows for each in tables}
    present(out, f"Sizing {desk.site.name}, in {unit}", sections, files, summary)


def _earnings(plans: Iterable[HybridPlan]) -> pd.DataFrame:
    return pd.DataFrame(
        {"day": plan.bank.day.isoformat(), "storage": name}
        | earned._asdict()
        | {"profit": earned.profit, "gap_percent": 100 * plan.report.gap}
        for plan in plans
        for name, earned in plan.earnings.items()
    )


def _figures(evaluator: Evaluator, plan: Evaluation) -> dict[str, float]:
    sizes = zip(evaluator.design.options.sizing, plan.capacities, strict=True)
    return {
        **{f"{name} energy_mwh": mwh for name, mwh in sizes},
        "net_profit": plan.net_profit,
        "transferred_mwh": float(evaluator.weights @ [d.plan.transferred_mwh for d in plan.days]),
        "worst_gap_percent": 100 * max(day.plan.report.gap for day in plan.days),
    }


def _sections(study: SizingStudy, tables: list[ResultTable], unit: str) -> list[Section]:
    typical, searched = tables[1].rows, tables[-1].rows
    sources = typical[list(Earnings._fields)].mul(typical["weight"], axis=0)
    sources["running_cost"] *= -1
    by_storage = sources.groupby(typical["storage"], sort=False).sum()
    progress = pd.DataFrame(
        {"this plan": searched["net_profit"], "best so far": searched["net_profit"].cummax()}
    ).set_axis(pd.RangeIndex(1, len(searched) + 1, name="plan"))
    charts = {
        tables[1].heading: [bar_chart(labelled(by_storage), unit)],
        tables[-1].heading: [line_chart(progress, f"net profit, {unit}")],
    }
    figures = {label(key): f"{value:,.0f}" for key, value in headline(study).items()}
    points = [f"The time limit cut short the case: {case}." for case in study.unfinished]
    return [Section("Result", HINDSIGHT, figures, points=points)] + [
        Section(heading, table=labelled(rows), charts=charts.get(heading, ()))
        for _, heading, rows in tables
    ]
