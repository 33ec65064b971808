"""What a period earned, beside what Voltbid and perfect foresight would have, and why."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from voltbid.analysis.causes import CAUSES, explained_days
from voltbid.analysis.metered import metered_run
from voltbid.backtesting import backtest, check_period
from voltbid.bidding.one_off import soc_mwh_of
from voltbid.bidding.strategy import Strategy
from voltbid.desk import Desk
from voltbid.formatting import money
from voltbid.market.clock import as_day, days_between
from voltbid.output import csv_bytes, json_bytes, write_output
from voltbid.report.assumptions import opening_sections
from voltbid.report.charts import bar_chart, line_chart, reference_line
from voltbid.report.day_view import day_view
from voltbid.report.page import Section, render_page
from voltbid.report.sections import in_steps, totals_sections
from voltbid.simulation.ledger import ledger_csv
from voltbid.simulation.result import Results, StrategyRun
from voltbid.simulation.summary import physical_profits

TOTALS = {"actual": "Actual", "voltbid": "Voltbid", "perfect_foresight": "Perfect foresight"}
_DAYS_LISTED = 10


@dataclass
class Review:
    """What ``review`` found. All money is in the market's currency."""

    strategy: str
    """The name of the strategy that stands for Voltbid."""
    _result: Results = field(repr=False)
    _days: pd.DataFrame = field(repr=False)

    def daily(self) -> pd.DataFrame:
        """By day: ``actual``, ``voltbid``, ``perfect_foresight``, and a column for each cause."""
        return self._days.copy()

    def attribution(self) -> "pd.Series[float]":
        """By cause, its part of perfect foresight less the actual profit. A gain is negative."""
        return self._days[list(CAUSES)].sum().rename_axis("cause")

    def ledger(self, of: str = "actual") -> pd.DataFrame:
        """The ledger ``of`` the ``actual`` period, or of ``voltbid``."""
        return self._result.runs[of].ledger

    def days_that_mattered(self) -> pd.DataFrame:
        """The ten days furthest from foresight or Voltbid, with the ``gap`` to the former."""
        days = self._days[list(TOTALS)].assign(gap=self._days[list(CAUSES)].sum(axis="columns"))
        towards = self._days[list(CAUSES)].mul(days["gap"], axis="index")
        days["cause"] = towards.idxmax(axis="columns")
        apart = days[["voltbid", "perfect_foresight"]].sub(days["actual"], axis="index").abs()
        return days.loc[apart.max(axis="columns").nlargest(_DAYS_LISTED).index]

    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        result, desk = self._result, self._result.desk
        hours, runs = desk.market.rules.real_time_minutes / 60, result.runs
        physical = {n: float(physical_profits(run.ledger, hours).sum()) for n, run in runs.items()}
        notes = (
            f"{TOTALS[name]}: {note.text}"
            for name, run in runs.items()
            for note in run.notes
            if note.kind != "info"
        )
        days = self.days_that_mattered().rename(index=str).reset_index()
        return {
            "site": desk.site.name,
            "currency": desk.market.rules.currency,
            "from": result.first_day.isoformat(),
            "to": result.last_day.isoformat(),
            "strategy": self.strategy,
            **{key: float(self._days[key].sum()) for key in TOTALS},
            "attribution": self.attribution().to_dict(),
            "physical_profit": physical,
            "closing_charge_mwh": {
                name: float(run.ledger.groupby("resource")["soc_mwh"].last().sum())
                for name, run in runs.items()
            },
            "days_that_mattered": days.to_dict("records"),
            "warnings": [*desk.warnings, *notes],
        }

    def sections(self) -> list[Section]:
        """The parts of the report."""
        return list(self._sections)

    @cached_property
    def _sections(self) -> list[Section]:
        summary, result, days = self.summary(), self._result, self._days
        currency, mattered = summary["currency"], self.days_that_mattered()
        causes = pd.DataFrame({"What it is": CAUSES, currency: self.attribution().map(money)})
        gap = _apart(summary["actual"], summary["perfect_foresight"])
        by_step = in_steps(days[list(CAUSES)].rename(columns=_words))
        figures = {label: money(summary[key]) for key, label in TOTALS.items()}
        answer = Section(
            f"The site earned {figures['Actual']} {currency}", _verdict(summary), figures
        )
        sections = [
            *opening_sections(answer, result.desk.findings, summary["warnings"]),
            Section(
                f"Why that is {gap} perfect foresight",
                "The causes add up to that difference. One that is negative was a gain.",
                table=causes.rename(index=_words).rename_axis("Cause"),
                charts=[bar_chart(by_step, currency, stacked=True)] * (len(days) > 1),
            ),
        ]
        if len(days) > 1:
            chart = line_chart(days[list(TOTALS)].cumsum().rename(columns=TOTALS), currency)
            chart["data"][-1] |= {"mode": "lines", "line": reference_line("dot")}
            shown = mattered.assign(cause=mattered["cause"].map(_words))
            shown = shown.rename(columns=TOTALS | {"gap": "Gap", "cause": "Main cause"})
            sections += [
                Section("Cumulative profit", charts=[chart]),
                Section(
                    "The days that mattered most",
                    "They lay furthest from foresight, or from Voltbid. The gap is to foresight.",
                    table=shown.rename_axis("Day"),
                ),
                *totals_sections(result),
            ]
        text = "It opens on the day that mattered most. " * (len(days) > 1)
        view = day_view(result, "actual", mattered.index[0])
        return [*sections, Section("One day", f"{text}Times are the market's own.", day_view=view)]

    def write(self, folder: Path | str) -> list[Path]:
        """Write ``summary.json``, ``days.csv``, ``report.html``, and both ledgers."""
        summary = self.summary()
        subtitle = f"Review of {summary['from']} to {summary['to']}, in {summary['currency']}"
        files = {
            "summary.json": json_bytes(summary),
            "days.csv": csv_bytes(self._days, decimals=6),
            "report.html": render_page(summary["site"], self.sections(), subtitle),
            **{f"{name}/ledger.csv": ledger_csv(self.ledger(name)) for name in self._result.runs},
        }
        return write_output(Path(folder), files)


def review(
    desk: Desk,
    first_day: date | str,
    last_day: date | str,
    meter: Path | str,
    *,
    awards: Path | str | None = None,
    dispatch: Path | str | None = None,
    soc: float | Mapping[str, float] | None = None,
    strategy: str | type[Strategy] | None = None,
    forecaster: str | None = None,
    on_day: Callable[[str], None] = lambda strategy: None,
) -> Review:
    """Settle what a site really did, and explain how far that lies from perfect foresight.

    Args:
        desk: The site and its data.
        first_day: The first local market day, as a date or as text such as ``2024-06-30``.
        last_day: The last local market day, inclusive.
        meter: A file or folder with the MW that each storage gave.
        awards: A file or folder with the period's awards. Without it, the site had none.
        dispatch: A file or folder with set points and real-time reserve awards.
        soc: The charge at the start, as a fraction, for all storages or by name.
        strategy: The one that stands for Voltbid, as a name or a class. By default, the site's.
        forecaster: A name. By default, the site's, or else the strategy's choice.
        on_day: Called for each day that is bid, which happens twice where the site has limits.
    """
    days = as_day(first_day), as_day(last_day)
    check_period(desk, *days)
    desk = opening_with(desk, soc_mwh_of(desk.site, soc))
    paths = (Path(each) if each else None for each in (awards, dispatch))
    actual = metered_run(desk, days_between(*days), Path(meter), *paths)
    return review_of(desk, *days, actual, strategy, forecaster, on_day)


def review_of(
    desk: Desk,
    first_day: date,
    last_day: date,
    actual: StrategyRun,
    strategy: str | type[Strategy] | None = None,
    forecaster: str | None = None,
    on_day: Callable[[str], None] = lambda strategy: None,
) -> Review:
    result = backtest(desk, first_day, last_day, strategy or (), forecaster, on_day)
    [(name, run)] = result.runs.items()
    days = explained_days(result, actual, (strategy, forecaster), on_day)
    return Review(name, replace(result, runs={"actual": actual, "voltbid": run}), days)


def opening_with(desk: Desk, soc_mwh: Mapping[str, float]) -> Desk:
    """The desk whose storages start with these charges, as near as their ranges allow."""
    storages = tuple(
        s.replace(initial_soc=min(max(soc_mwh[s.name] / s.energy_mwh, s.min_soc), s.max_soc))
        if s.name in soc_mwh
        else s
        for s in desk.site.storage
    )
    return desk.varied(storage=storages) if storages != desk.site.storage else desk


def _verdict(summary: Mapping[str, Any]) -> str:
    physical, closing = summary["physical_profit"], summary["closing_charge_mwh"]
    text = (
        f"That is {_apart(summary['actual'], summary['voltbid'])} what Voltbid's "
        f"{summary['strategy']} would have earned. Without any awards, the real dispatch is worth "
        f"{money(physical['actual'])}, and Voltbid's {money(physical['voltbid'])}."
    )
    if round(closing["actual"] - closing["voltbid"]):
        text += (
            f" Neither counts the charge that is left: {closing['actual']:,.0f} MWh, against "
            f"Voltbid's {closing['voltbid']:,.0f}."
        )
    return text


def _apart(amount: float, other: float) -> str:
    gap = round(amount - other)
    return f"{abs(gap):,} {'above' if gap > 0 else 'below'}" if gap else "the same as"


def _words(key: object) -> str:
    return str(key).replace("_", " ")
