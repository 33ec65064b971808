"""What the studies found: ``summary.json``, sentences, a table, and a report."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from voltbid.analysis.lifetime.appraisal import (
    DRAWS,
    NOISE,
    Appraisal,
    best_cost,
    by_history_year,
    near_best,
    own_wear_cost,
    resampled_range,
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
from voltbid.output import csv_bytes, json_bytes
from voltbid.report import Section, bar_chart, line_chart, render_page
from voltbid.report.assumptions import doubt_sections, given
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


def lifetime_summary(
    runner: TrialRunner, appraisal: Appraisal, warnings: Sequence[str]
) -> dict[str, Any]:
    finance, years, site = appraisal.finance, appraisal.years, appraisal.site
    rates = rates_of_return(years["cash_flow"])
    revenue = npv(finance.discount_rate, years["revenue"])
    is_storage_alone = not (site.renewable or site.load)
    return {
        **_heading(runner),
        "npv": appraisal.npv,
        "irr": rates[0] if rates else None,
        "irr_note": _irr_note(rates, appraisal.npv),
        "payback_years": payback_years(years["cash_flow"]),
        "discounted_payback_years": payback_years(years["discounted_cash_flow"]),
        "lcos": levelised_cost(finance, years) if is_storage_alone else None,
        "break_even_revenue_multiple": 1 - appraisal.npv / revenue if revenue > 0 else None,
        "discount_rate": finance.discount_rate,
        "years": appraisal.projection.years,
        "range": resampled_range(appraisal),
        "history_years": by_history_year(appraisal, runner.first_day).to_dict("index"),
        "sensitivities": sensitivities(appraisal).to_dict("index"),
        "backtested_capacities_mwh": sorted(trial.capacity_mwh for trial in appraisal.trials),
        "warnings": [*warnings, *_early_end(appraisal), *_caveats(runner, [appraisal])],
    }


def wear_summary(
    runner: TrialRunner, tried: Mapping[float, Appraisal], warnings: Sequence[str]
) -> dict[str, Any]:
    best, own = best_cost(tried), own_wear_cost(runner.desk.site)
    warnings = [*warnings, *_early_end(tried[best]), *_caveats(runner, tried.values())]
    if best == max(tried) or 0 < best == min(tried):
        warnings.append("The best wear cost is at the edge of those tried. Try more with --cost.")
    if len(runner.desk.site.storage) > 1:
        warnings.append("Every storage that ages was given the same wear cost.")
    return {
        **_heading(runner),
        "wear_cost": best,
        "npv": tried[best].npv,
        "near_best_wear_costs": near_best(tried),
        "site_wear_cost": own,
        "site_npv": None if own is None else tried[own].npv,
        "warnings": warnings,
    }


def lifetime_answer(summary: Mapping[str, Any]) -> str:
    verdict = "earns" if summary["npv"] >= 0 else "does not earn"
    return (
        f"The NPV is {money(summary['npv'])} {summary['currency']}: over {summary['years']} years "
        f"at these prices, the project {verdict} its {100 * summary['discount_rate']:g}%"
    )


def lifetime_figures(summary: Mapping[str, Any]) -> dict[str, str]:
    """By label, for the screen and the report."""
    payback, lcos = summary["payback_years"], summary["lcos"]
    needed = summary["break_even_revenue_multiple"]
    return {
        "NPV": money(summary["npv"]),
        "IRR": "none exists" if summary["irr"] is None else percent(summary["irr"]),
        "Payback": "never" if payback is None else f"{payback:.1f} years",
        "Levelised cost a MWh": "n/a" if lcos is None else f"{lcos:,.2f}",
        "Revenue to break even": "n/a" if needed is None else f"{needed - 1:+.0%}",
    }


def range_sentence(summary: Mapping[str, Any]) -> str:
    drawn = summary["range"]
    return (
        f"In 80% of resampled histories the NPV is between {money(drawn['npv_p10'])} and "
        f"{money(drawn['npv_p90'])}. It is positive in {drawn['share_with_positive_npv']:.0%} "
        "of them."
    )


def wear_figures(tried: Mapping[float, Appraisal]) -> pd.DataFrame:
    table = wear_table(tried)
    return table.assign(irr=100 * table["irr"]).rename(columns=_WEAR_LABELS)


def wear_answer(summary: Mapping[str, Any]) -> str:
    return (
        f"The best wear_cost is {summary['wear_cost']:g} {summary['currency']} a MWh, "
        f"for an NPV of {money(summary['npv'])}"
    )


def wear_sentences(summary: Mapping[str, Any]) -> str:
    own, near, sentences = summary["site_wear_cost"], summary["near_best_wear_costs"], []
    if own == summary["wear_cost"]:
        sentences.append("The site has that already.")
    elif own is not None:
        gain = money(summary["npv"] - summary["site_npv"])
        sentences.append(f"That is {gain} more than with the site's {own:g}.")
    if others := [f"{cost:g}" for cost in near if cost != summary["wear_cost"]]:
        sentences.append(f"One history can hardly tell it from {', '.join(others)}.")
    return " ".join(sentences)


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


def _early_end(appraisal: Appraisal) -> list[str]:
    finance, years = appraisal.finance, appraisal.projection.years
    if years == finance.years:
        return []
    return [
        f"The project ends after {years} of its {finance.years} years, when less than "
        f"{100 * finance.end_of_life_health:g}% of the capacity is left. Plan an augmentation or "
        "a replacement, or lower finance.end_of_life_health."
    ]


def _caveats(runner: TrialRunner, appraisals: Iterable[Appraisal]) -> list[str]:
    texts = (text for each in appraisals for trial in each.trials for text in trial.caveats)
    return [*runner.desk.warnings, *(f"In the backtests: {text}" for text in dict.fromkeys(texts))]


def lifetime_files(appraisal: Appraisal, summary: Mapping[str, Any]) -> dict[str, bytes]:
    years, currency = appraisal.years, summary["currency"]
    swings = pd.DataFrame.from_dict(summary["sensitivities"], orient="index")
    capacity = years[["closing_capacity_mwh"]].set_axis(["at the year's end"], axis="columns")
    sections = [
        *doubt_sections(summary["findings"]),
        Section(
            "The project, before tax",
            f"{NOT_A_FORECAST} {summary['irr_note'] or ''}",
            lifetime_figures(summary),
            points=_other_warnings(summary),
        ),
        Section(
            "What moves the NPV most",
            "Each bar is the change in NPV when one assumption is lower or higher.",
            charts=[tornado_chart(swings, currency)],
        ),
        _range(summary),
        _cash_flows(years, currency),
        Section("Capacity", charts=[line_chart(capacity, "MWh")]),
        _assumptions(appraisal),
    ]
    page = render_page(lifetime_answer(summary), sections, _subtitle(summary))
    return {"years.csv": csv_bytes(years), "summary.json": json_bytes(summary), "report.html": page}


def wear_files(tried: Mapping[float, Appraisal], summary: Mapping[str, Any]) -> dict[str, bytes]:
    table, best, shown = wear_table(tried), tried[summary["wear_cost"]], wear_figures(tried)
    sections = [
        *doubt_sections(summary["findings"]),
        Section(
            "NPV by wear cost",
            f"{wear_sentences(summary)} {NOT_A_FORECAST}",
            charts=[line_chart(shown[["NPV"]], summary["currency"])],
            points=_other_warnings(summary),
        ),
        Section(
            "What a higher cost trades away",
            "A higher wear cost skips the days that pay least, which saves capacity. Differences "
            f"in NPV below {NOISE:.1%} of the revenue's present value are within a backtest's "
            "noise. Capacity that is left at the end has no value here.",
            table=shown,
            charts=[line_chart(shown[["Cycles in year 1"]], "cycles")],
        ),
        _assumptions(best),
    ]
    return {
        "wear.csv": csv_bytes(table),
        "years.csv": csv_bytes(best.years),
        "summary.json": json_bytes(summary),
        "report.html": render_page(wear_answer(summary), sections, _subtitle(summary)),
    }


def _range(summary: Mapping[str, Any]) -> Section:
    by_year = pd.DataFrame.from_dict(summary["history_years"], orient="index")
    by_year = by_year.set_axis(["Revenue", "NPV if every year were like it"], axis="columns")
    return Section(
        "How much rests on a few weeks",
        f"{range_sentence(summary)} Each of the {DRAWS:,} histories is drawn from the "
        "real one's years and weeks, so the range says nothing of a market that changes.",
        table=by_year.rename_axis("History") if len(by_year) > 1 else None,
    )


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


def _other_warnings(summary: Mapping[str, Any]) -> list[str]:
    return [text for text in summary["warnings"] if text not in summary["findings"]]


def _subtitle(summary: Mapping[str, Any]) -> str:
    return (
        f"{summary['site']}, bid by {summary['strategy']} on the prices of {summary['from']} to "
        f"{summary['to']}, in {summary['currency']}"
    )
