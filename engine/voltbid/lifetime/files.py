"""What the studies write: a table, ``summary.json`` and a report that opens with the answer."""

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from voltbid.lifetime import summaries
from voltbid.lifetime.appraisal import Appraisal
from voltbid.lifetime.finance import INCOMES, OUTLAYS
from voltbid.lifetime.uncertainty import DRAWS
from voltbid.lifetime.wear import NOISE, wear_table
from voltbid.report import Section, bar_chart, line_chart, render_page
from voltbid.report.assumptions import doubt_sections, given
from voltbid.report.charts import tornado_chart

_WEAR_LABELS = {
    "npv": "NPV",
    "irr": "IRR, %",
    "first_year_revenue": "Revenue in year 1",
    "first_year_cycles": "Cycles in year 1",
    "closing_capacity_mwh": "MWh at the end",
    "added_mwh": "MWh bought",
    "years": "Years",
}


def lifetime_files(appraisal: Appraisal, summary: Mapping[str, Any]) -> dict[str, bytes]:
    years, currency = appraisal.years, summary["currency"]
    swings = pd.DataFrame.from_dict(summary["sensitivities"], orient="index")
    capacity = years[["closing_capacity_mwh"]].set_axis(["at the year's end"], axis="columns")
    sections = [
        *doubt_sections(summary["findings"]),
        Section(
            "The project, before tax",
            f"{summaries.NOT_A_FORECAST} {summary['irr_note'] or ''}",
            summaries.lifetime_figures(summary),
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
    page = render_page(summaries.lifetime_answer(summary), sections, _subtitle(summary))
    return {"years.csv": _csv(years), "summary.json": _json(summary), "report.html": page}


def wear_files(tried: Mapping[float, Appraisal], summary: Mapping[str, Any]) -> dict[str, bytes]:
    table, best = wear_table(tried), tried[summary["wear_cost"]]
    shown = table.assign(irr=100 * table["irr"]).rename(columns=_WEAR_LABELS)
    sections = [
        *doubt_sections(summary["findings"]),
        Section(
            "NPV by wear cost",
            f"{summaries.wear_sentences(summary)} {summaries.NOT_A_FORECAST}",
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
        "wear.csv": _csv(table),
        "years.csv": _csv(best.years),
        "summary.json": _json(summary),
        "report.html": render_page(summaries.wear_answer(summary), sections, _subtitle(summary)),
    }


def _range(summary: Mapping[str, Any]) -> Section:
    by_year = pd.DataFrame.from_dict(summary["history_years"], orient="index")
    by_year = by_year.set_axis(["Revenue", "NPV if every year were like it"], axis="columns")
    return Section(
        "How much rests on a few weeks",
        f"{summaries.range_sentence(summary)} Each of the {DRAWS:,} histories is drawn from the "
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


def _csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(lineterminator="\n").encode()


def _json(summary: Mapping[str, Any]) -> bytes:
    return f"{json.dumps(summary, indent=2, allow_nan=False, ensure_ascii=False)}\n".encode()
