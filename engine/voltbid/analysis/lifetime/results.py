"""The two studies, and what they found: ``summary.json``, tables and a report."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from voltbid.analysis.lifetime.appraisal import (
    DRAWS,
    NOISE,
    Appraisal,
    appraise,
    best_cost,
    by_history_year,
    near_best,
    own_wear_cost,
    resampled_range,
    search_wear,
    sensitivities,
    wear_table,
)
from voltbid.analysis.lifetime.projection import (
    INCOMES,
    OUTLAYS,
    levelised_cost,
    npv,
    payback_years,
    rates_of_return,
)
from voltbid.analysis.lifetime.trials import TrialRunner
from voltbid.formatting import money, percent
from voltbid.output import csv_bytes, json_bytes, write_output
from voltbid.report import Section, bar_chart, line_chart, render_page
from voltbid.report.assumptions import given, opening_sections
from voltbid.report.charts import tornado_chart

NOT_A_FORECAST = (
    "Past prices are not a forecast. A battery's revenue can fall by half or more from one year "
    "to the next, above all where others are being built."
)
_WEAR_LABELS = {
    "npv": "NPV",
    "irr": "IRR, %",
    "first_year_revenue": "Revenue in year 1",
    "first_year_cycles": "Cycles in year 1",
    "closing_capacity_mwh": "MWh at the end",
    "added_mwh": "MWh bought",
    "years": "Years",
}


class Study(NamedTuple):
    answer: str
    figures: pd.DataFrame
    remarks: str
    """These three are for the screen, and the answer heads the report too."""
    summary: dict[str, Any]
    sections: list[Section]
    tables: dict[str, pd.DataFrame]
    """By file name."""

    def write(self, folder: Path) -> list[Path]:
        summary, (first, *rest) = self.summary, self.sections
        about = "{site}, bid by {strategy} on the prices of {from} to {to}, in {currency}"
        sections = [*opening_sections(first, summary["findings"], summary["warnings"]), *rest]
        page = render_page(self.answer, sections, about.format_map(summary))
        files = {name: csv_bytes(table) for name, table in self.tables.items()}
        return write_output(
            folder, files | {"summary.json": json_bytes(summary), "report.html": page}
        )


def lifetime_study(runner: TrialRunner, warnings: Sequence[str]) -> Study:
    [appraisal] = appraise(runner)
    finance, years, site, value = appraisal.finance, appraisal.years, appraisal.site, appraisal.npv
    rates, payback = rates_of_return(years["cash_flow"]), payback_years(years["cash_flow"])
    revenue = npv(finance.discount_rate, years["revenue"])
    lcos = None if site.renewable or site.load else levelised_cost(finance, years)
    drawn, swings = resampled_range(appraisal), sensitivities(appraisal)
    by_year = by_history_year(appraisal, runner.first_day)
    summary = {
        **_heading(runner),
        "npv": value,
        "irr": rates[0] if rates else None,
        "irr_note": _irr_note(rates, value),
        "payback_years": payback,
        "discounted_payback_years": payback_years(years["discounted_cash_flow"]),
        "lcos": lcos,
        "break_even_revenue_multiple": 1 - value / revenue if revenue > 0 else None,
        "discount_rate": finance.discount_rate,
        "years": appraisal.projection.years,
        "range": drawn,
        "history_years": by_year.to_dict("index"),
        "sensitivities": swings.to_dict("index"),
        "backtested_capacities_mwh": sorted(trial.capacity_mwh for trial in appraisal.trials),
        "warnings": [*warnings, *_caveats(runner, appraisal, [appraisal])],
    }
    currency, note = summary["currency"], f"{NOT_A_FORECAST} {summary['irr_note'] or ''}".strip()
    answer = (
        f"The NPV is {money(value)} {currency}: over {summary['years']} years at these prices, the "
        f"project {'earns' if value >= 0 else 'does not earn'} its {100 * finance.discount_rate:g}%"
    )
    figures = {
        "NPV": money(value),
        "IRR": percent(rates[0]) if rates else "none exists",
        "Payback": "never" if payback is None else f"{payback:.1f} years",
        "Levelised cost a MWh": "n/a" if lcos is None else f"{lcos:,.2f}",
        "Revenue to break even": f"{-value / revenue:+.0%}" if revenue > 0 else "n/a",
    }
    spread = (
        f"In 80% of resampled histories the NPV is between {money(drawn['npv_p10'])} and "
        f"{money(drawn['npv_p90'])}. It is positive in {drawn['share_with_positive_npv']:.0%} "
        "of them."
    )
    by_year = by_year.set_axis(["Revenue", "NPV if every year were like it"], axis="columns")
    capacity = years[["closing_capacity_mwh"]].set_axis(["at the year's end"], axis="columns")
    sections = [
        Section("The project, before tax", note, figures),
        Section(
            "What moves the NPV most",
            "Each bar is the change in NPV when one assumption is lower or higher.",
            charts=[tornado_chart(swings, currency)],
        ),
        Section(
            "How much rests on a few weeks",
            f"{spread} Each of the {DRAWS:,} histories is drawn from the real one's years and "
            "weeks, so the range says nothing of a market that changes.",
            table=by_year.rename_axis("History") if len(by_year) > 1 else None,
        ),
        _cash_flows(years, currency),
        Section("Capacity", charts=[line_chart(capacity, "MWh")]),
        _assumptions(appraisal),
    ]
    shown = pd.DataFrame({currency: figures}).rename_axis("Before tax")
    return Study(answer, shown, f"{spread}\n{note}", summary, sections, {"years.csv": years})


def wear_study(runner: TrialRunner, warnings: Sequence[str], costs: Sequence[float] = ()) -> Study:
    tried = search_wear(runner, costs)
    best, own, near = best_cost(tried), own_wear_cost(runner.desk.site), near_best(tried)
    warnings, value = [*warnings, *_caveats(runner, tried[best], tried.values())], tried[best].npv
    if best == max(tried) or 0 < best == min(tried):
        warnings.append("The best wear cost is at the edge of those tried. Try more with --cost.")
    if len(runner.desk.site.storage) > 1:
        warnings.append("Every storage that ages was given the same wear cost.")
    summary = {
        **_heading(runner),
        "wear_cost": best,
        "npv": value,
        "near_best_wear_costs": near,
        "site_wear_cost": own,
        "site_npv": None if own is None else tried[own].npv,
        "warnings": warnings,
    }
    currency, remarks = summary["currency"], "The site has that already. " * (own == best)
    if own is not None and own != best:
        remarks = f"That is {money(value - tried[own].npv)} more than with the site's {own:g}. "
    if others := [f"{cost:g}" for cost in near if cost != best]:
        remarks += f"One history can hardly tell it from {', '.join(others)}. "
    table, remarks = wear_table(tried), remarks + NOT_A_FORECAST
    shown = table.assign(irr=100 * table["irr"]).rename(columns=_WEAR_LABELS)
    sections = [
        Section("NPV by wear cost", remarks, charts=[line_chart(shown[["NPV"]], currency)]),
        Section(
            "What a higher cost trades away",
            "A higher wear cost skips the days that pay least, which saves capacity. Differences "
            f"in NPV below {NOISE:.1%} of the revenue's present value are within a backtest's "
            "noise. Capacity that is left at the end has no value here.",
            table=shown,
            charts=[line_chart(shown[["Cycles in year 1"]], "cycles")],
        ),
        _assumptions(tried[best]),
    ]
    answer = f"The best wear_cost is {best:g} {currency} a MWh, for an NPV of {money(value)}"
    tables = {"wear.csv": table, "years.csv": tried[best].years}
    return Study(answer, shown, remarks, summary, sections, tables)


def _heading(runner: TrialRunner) -> dict[str, Any]:
    desk = runner.desk
    return {
        "site": desk.site.name,
        "currency": desk.market.rules.currency,
        "from": runner.first_day.isoformat(),
        "to": runner.last_day.isoformat(),
        "strategy": desk.bidder(runner.strategy, runner.forecaster).name,
        "findings": [str(finding) for finding in desk.findings],
    }


def _irr_note(rates: Sequence[float], value: float) -> str | None:
    if not rates:
        sign = "negative" if value < 0 else "zero or more"
        return f"No IRR exists: the NPV is {sign} at every discount rate."
    if len(rates) > 1:
        listed = " and at ".join(map(percent, sorted(rates)))
        return f"The NPV is zero at {listed}. The IRR given is the nearest to zero; go by the NPV."
    return None


def _caveats(runner: TrialRunner, best: Appraisal, tried: Iterable[Appraisal]) -> Iterator[str]:
    if (years := best.projection.years) < (finance := best.finance).years:
        yield (
            f"The project ends after {years} of its {finance.years} years, when less than "
            f"{100 * finance.end_of_life_health:g}% of the capacity is left. Plan an augmentation "
            "or a replacement, or lower finance.end_of_life_health."
        )
    yield from runner.desk.warnings
    texts = (text for each in tried for trial in each.trials for text in trial.caveats)
    yield from (f"In the backtests: {text}" for text in dict.fromkeys(texts))


def _cash_flows(years: pd.DataFrame, currency: str) -> Section:
    parts = years[list(INCOMES)].join(-years[list(OUTLAYS)])
    parts = parts.loc[:, parts.any()].rename(columns=lambda key: key.replace("_", " "))
    totals = years[["cash_flow", "discounted_cash_flow"]].cumsum()
    totals = totals.set_axis(["as paid", "discounted"], axis="columns")
    table = parts.assign(**{"cash flow": years["cash_flow"], "mean MWh": years["capacity_mwh"]})
    return Section(
        "Cash flows",
        "Revenue is after charging and fees. The wear cost steers the bids and is not cash: the "
        "project pays for wear in lost capacity. A storage that does not age pays it from revenue.",
        table=table,
        charts=[
            bar_chart(parts, currency, "Each year", stacked=True),
            line_chart(totals, currency, "Running total"),
        ],
    )


def _assumptions(appraisal: Appraisal) -> Section:
    capacities = sorted((trial.capacity_mwh for trial in appraisal.trials), reverse=True)
    return Section(
        "Assumptions",
        points=[
            "Every year of the project is like the history's mean year, outages included, but for "
            "its capacity, the revenue path and inflation. Power and efficiency do not fade.",
            f"The history was backtested at {', '.join(f'{mwh:,.1f}' for mwh in capacities)} MWh. "
            "Other capacities are read off straight lines between these.",
            "Cash moves at the end of each year. There is no income tax and no debt.",
            f"[finance] {given(appraisal.finance)}",
            *(f"Storage: {given(storage)}" for storage in appraisal.site.storage),
        ],
    )
