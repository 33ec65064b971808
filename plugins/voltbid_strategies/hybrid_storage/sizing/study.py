"""The whole study, with its out-of-sample days and grid-limit cases, as tables and a page."""

import math
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from voltbid import Connection, Desk, Site
from voltbid.cli import warn
from voltbid.report import Section, bar_chart, line_chart
from voltbid_strategies.hybrid_storage.plan import HybridPlan
from voltbid_strategies.hybrid_storage.sizing.days import StudyDay
from voltbid_strategies.hybrid_storage.sizing.search import Design, Evaluation, Search
from voltbid_strategies.shared.study_output import label, labelled, present

_AS_GIVEN = "as given"
_HINDSIGHT = (
    "Each day is planned in hindsight, so a site earns less. Backtest the chosen capacities."
)
_HEADINGS = {
    "capacities": "Capacities",
    "typical-days": "Profit by storage and market",
    "out-of-sample": "Out-of-sample days",
    "grid-limits": "Grid limits",
    "search": "Plans evaluated",
}


def run(
    desk: Desk,
    design: Design,
    weights: Mapping[date, float],
    test_days: Sequence[date],
    grid_limit_mw: float | None,
    time_limit_s: float,
    workers: int,
    out: Path,
) -> None:
    """The site as given has half the time if there are grid cases, and they share what is left."""
    deadline = time.monotonic() + time_limit_s
    typical, others = (
        [StudyDay.read(desk, day, design.options.price_maker) for day in days]
        for days in (weights, test_days)
    )
    shares = np.array(list(weights.values())) / sum(weights.values())
    sites = {_AS_GIVEN: design.site, **dict(_grid_cases(design.site, grid_limit_mw))}
    cases, unfinished = {}, []
    for done, (case, site) in enumerate(sites.items()):
        search = cases[case] = Search(design._replace(site=site), typical, shares, workers)
        sharing = len(sites) - done if done else min(len(sites), 2)
        on_plan = partial(print, f"{case}:", file=sys.stderr, flush=True)
        if not search.run((deadline - time.monotonic()) / sharing, on_plan):
            unfinished.append(case)
    sizing = cases[_AS_GIVEN]
    tested = replace(sizing, days=others).each_day(design.plan, sizing.best.capacities)
    _present(out, desk, cases, tested, unfinished)
    for case in unfinished:
        warn(f"{case}: the time limit cut the search short; this is the best plan evaluated")


def _grid_cases(site: Site, limit_mw: float | None) -> Iterator[tuple[str, Site]]:
    """The rows of the paper's Table V."""
    for side in ("import", "export") if limit_mw is not None else ():
        limit = {f"{side}_limit_mw": limit_mw}
        connection = Connection.model_validate(site.connection.model_dump() | limit)
        yield f"shared {side} limit", site.model_copy(update={"connection": connection})
        for limited in site.storage if len(site.storage) > 1 else ():
            storages = [s.replace(**limit) if s is limited else s for s in site.storage]
            yield f"{side} limit on {limited.name}", site.model_copy(update={"storage": storages})


def _present(
    out: Path, desk: Desk, cases: dict[str, Search], tested: list[HybridPlan], unfinished: list[str]
) -> None:
    sizing, currency = cases[_AS_GIVEN], desk.market.rules.currency
    best, options, tables = sizing.best, sizing.design.options, _tables(cases, tested)
    per_day = {
        "operating_profit": best.operating_profit,
        "investment_cost": best.investment_cost,
        "net_profit": best.net_profit,
    }
    if tested:
        mean_profit = sum(plan.profit for plan in tested) / len(tested)
        per_day["out_of_sample_net_profit"] = mean_profit - best.investment_cost
    worst_gap = max(plan.report.gap for plan in best.plans)
    days = (each.day.isoformat() for each in sizing.days)
    summary = {
        "site": desk.site.name,
        "currency": currency,
        "price_maker": options.price_maker,
        "energy_mwh": dict(zip(options.sizing, best.capacities, strict=True)),
        "per_day": per_day,
        "typical_days": dict(zip(days, sizing.weights.tolist(), strict=True)),
        "plans_evaluated": len(sizing.known),
        "worst_gap": worst_gap if math.isfinite(worst_gap) else None,
        "stopped_by_time_limit": unfinished,
    }
    typical, net_profits = tables["typical-days"], tables["search"]["net_profit"]
    sources = typical.loc[:, "day_ahead_energy":"running_cost"].mul(typical["weight"], axis=0)
    sources["running_cost"] *= -1
    by_storage = sources.groupby(typical["storage"], sort=False).sum()
    progress = pd.DataFrame({"this plan": net_profits, "best so far": net_profits.cummax()})
    progress.index = pd.RangeIndex(1, len(progress) + 1, name="plan")
    charts = {
        "typical-days": [bar_chart(labelled(by_storage), f"{currency} a day")],
        "search": [line_chart(progress, f"net profit, {currency} a day")],
    }
    figures = {label(key): f"{money:,.0f}" for key, money in per_day.items()}
    points = [f"The time limit cut short the case: {case}." for case in unfinished]
    sections = [Section("Result", _HINDSIGHT, figures, points=points)] + [
        Section(_HEADINGS[name], table=labelled(rows), charts=charts.get(name, ()))
        for name, rows in tables.items()
    ]
    present(out, f"Sizing {desk.site.name}, in {currency} a day", sections, tables, summary)


def _tables(cases: dict[str, Search], tested: list[HybridPlan]) -> dict[str, pd.DataFrame]:
    sizing = cases[_AS_GIVEN]
    storages = sizing.design.sized(sizing.best.capacities).storage
    typical = _earnings(sizing.best.plans)
    typical.insert(1, "weight", sizing.weights.repeat(len(storages)))
    tables = {
        "capacities": pd.DataFrame(
            {"storage": s.name, "energy_mwh": s.energy_mwh, "power_mw": s.max_discharge_mw}
            for s in storages
        ),
        "typical-days": typical.assign(weighted_profit=typical["weight"] * typical["profit"]),
        "out-of-sample": _earnings(tested),
        "grid-limits": pd.DataFrame(
            {"case": case, **_figures(s, s.best)} for case, s in cases.items() if len(cases) > 1
        ),
        "search": pd.DataFrame(
            {"stage": each.stage, **_figures(sizing, each)} for each in sizing.known.values()
        ),
    }
    return {name: rows for name, rows in tables.items() if len(rows)}


def _earnings(plans: Iterable[HybridPlan]) -> pd.DataFrame:
    return pd.DataFrame(
        {"day": str(plan.bank.day), "storage": name, **earned, "gap_percent": 100 * plan.report.gap}
        for plan in plans
        for name, earned in plan.earnings.items()
    )


def _figures(search: Search, tried: Evaluation) -> dict[str, float]:
    sizes = zip(search.design.options.sizing, tried.capacities, strict=True)
    return {
        **{f"{name} energy_mwh": mwh for name, mwh in sizes},
        "net_profit": tried.net_profit,
        "transferred_mwh": float(search.weights @ [plan.transferred_mwh for plan in tried.plans]),
        "worst_gap_percent": 100 * max(plan.report.gap for plan in tried.plans),
    }
