"""What to expect of a day, from what its gate knows."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltbid.analysis.expectation import Expectation, expect
from voltbid.analysis.past_errors import (
    FEWEST_DAYS,
    PARTS,
    PAST_DAYS,
    parts_of,
    past_errors,
    scales_of,
)
from voltbid.bidding.forecast import Forecast
from voltbid.bidding.one_off import soc_mwh_of
from voltbid.bidding.plan.intent import recent_rows
from voltbid.bidding.strategy import Strategy
from voltbid.bidding.stress.exposure import describe_spike, spike_exposure
from voltbid.desk import Desk
from voltbid.errors import InputError
from voltbid.formatting import money, trading_bids
from voltbid.intervals import format_utc
from voltbid.market.bids import bids_table
from voltbid.market.clock import as_day
from voltbid.output import csv_bytes, json_bytes, write_output
from voltbid.report.assumptions import opening_sections
from voltbid.report.charts import line_chart
from voltbid.report.day_view import day_view
from voltbid.report.page import Section, render_page
from voltbid.simulation.forecast_run import ForecastRun
from voltbid.simulation.result import Results, StrategyRun

FIGURES = {
    "expected_profit": "Expected profit",
    "p10": "A bad day (p10)",
    "p90": "A good day (p90)",
    "spike_exposure": "A spike could cost",
}


@dataclass
class Outlook:
    """What ``outlook`` expects of one day. All money is in the market's currency."""

    desk: Desk
    """The site and its data."""
    strategy: str
    """The name of the strategy that bid."""
    _seen: Expectation = field(repr=False)
    _errors: pd.DataFrame = field(repr=False)
    unchanged: "Outlook | None" = None
    """Set it to another outlook of the day, and the summary and the report show the difference."""

    @property
    def day(self) -> date:
        """The local market day."""
        return self._seen.gate.day

    def plan(self) -> pd.DataFrame:
        """The content of ``plan.csv``. ``soc_mwh`` is the charge at the interval's end."""
        plan = self._seen.plan
        starts = pd.to_datetime(plan.awards.intervals.starts, unit="s", utc=True)
        products = dict.fromkeys(p for _, p in plan.awards.mw if p in self.desk.market.products)
        tables = (
            pd.DataFrame(
                {
                    "interval_start_utc": starts,
                    "resource": name,
                    "planned_mw": plan.mw[name],
                    "soc_mwh": plan.soc_mwh[name][1:] if name in plan.soc_mwh else np.nan,
                    "expected_price": plan.prices,
                    "award_mw": plan.awards.mw_of(name),
                    **{f"award_mw:{each}": plan.awards.mw_of(name, each) for each in products},
                }
            )
            for name in (each.name for each in self.desk.site.storages_and_plants)
        )
        return pd.concat(tables).sort_values("interval_start_utc", kind="stable", ignore_index=True)

    def bids(self) -> pd.DataFrame:
        """The bids of each gate that has closed by then, with the columns of ``bids.csv``."""
        tables = [
            bids_table(cycle.gate.stage, cycle.bids) for cycle in self._seen.cycles if cycle.bids
        ]
        return pd.concat(tables or [bids_table("", ())], ignore_index=True)

    def forecasts(self) -> pd.DataFrame:
        """The mean and five quantiles of each ``series`` that the bids rest on, by interval."""
        tables = {name: ForecastRun("", [each]).table() for name, each in self._forecasts.items()}
        return pd.concat(tables, names=["series"]).reset_index()

    def outcomes(self) -> pd.DataFrame:
        """The day's money by market if it erred as a recent day did, with a row for each."""
        ratios = self._errors["error"] / self._errors["scale"]
        scaled = pd.DataFrame(ratios) * scales_of(self.desk.market, self._seen)
        table = scaled + parts_of(self._seen.ledger)
        return table.assign(profit=table.sum(axis="columns"))

    def by_market(self) -> pd.DataFrame:
        """For each market, and the whole ``profit``: ``planned``, ``expected`` and the range."""
        planned, errors, outcomes = parts_of(self._seen.ledger), self._errors, self.outcomes()
        bias = errors["error"].sum() / errors["scale"].sum().replace(0, 1)
        expected = planned + scales_of(self.desk.market, self._seen) * bias * self._has_range
        table = pd.DataFrame({"planned": planned, "expected": expected}, PARTS, dtype=float)
        table.loc["profit"] = table.sum()
        table[["p10", "p90"]] = [percentiles(outcomes[part]) for part in table.index]
        is_there = table.abs().max(axis="columns") >= 0.005
        return table[is_there | (table.index == "profit")].rename_axis("market")

    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        market, table = self.desk.market, self.by_market()
        rows = table.astype(object).where(table.notna(), None).to_dict("index")
        profit, limit = rows.pop("profit"), market.max_stress_loss
        summary = {
            "site": self.desk.site.name,
            "currency": market.rules.currency,
            "day": self.day.isoformat(),
            "as_of": format_utc(self._seen.gate.at),
            "strategy": self.strategy,
            "opening_soc_mwh": {
                name: each.item(0) for name, each in self._seen.plan.soc_mwh.items()
            },
            "expected_profit": profit["expected"],
            "p10": profit["p10"],
            "p90": profit["p90"],
            "planned_profit": profit["planned"],
            "by_market": rows,
            "spike_exposure": self._exposure,
            "max_stress_loss": limit if limit < np.inf else None,
            "past_days": len(self._errors),
            "warnings": self._warnings(),
        }
        if self.unchanged:
            other = self.unchanged.summary()
            summary["unchanged"] = {key: other[key] for key in FIGURES}
            summary["difference"] = {
                key: None if None in (summary[key], other[key]) else summary[key] - other[key]
                for key in FIGURES
            }
        return summary

    def sections(self, with_bids: bool = True) -> list[Section]:
        """The parts of the report. The last ones, ``with_bids``, are a table for each gate."""
        summary, seen = self.summary(), self._seen
        has_market = self.desk.market.has_real_time_prices
        rest = "Real time, less costs" if has_market else "Deviations and costs"
        labels = dict(zip(PARTS, ("Energy auctions", rest, "Reserves"), strict=True))
        table = self.by_market().rename(index=labels | {"profit": "Profit"})
        table = table.map(money, na_action="ignore").fillna("")
        run = StrategyRun("", seen.ledger, seen.cycles, won=list(seen.plan.awards.entries))
        result = Results(
            self.desk.varied(seen.history), self.day, self.day, {}, {self.strategy: run}
        )
        forecasts = {name: [each] for name, each in self._forecasts.items()}
        answer = Section(
            f"{self.strategy} expects {money(summary['expected_profit'])} {summary['currency']}",
            "Planned is what the plan earns at the expected prices. Expected adds what trading "
            f"added to such plans on {summary['past_days']} recent days. About one day in ten "
            "ends below p10, and one in ten above p90; the markets' ranges do not add up. The "
            f"exposure is to {describe_spike(self.desk.site)}, which is far outside the range.",
            figures_of(summary),
            table.rename_axis(summary["currency"]),
        )
        sections = [
            *opening_sections(answer, self.desk.findings, summary["warnings"]),
            *([self._difference(self.unchanged, summary)] if self.unchanged else []),
            Section(
                "The forecasts, the plan and the bids",
                f"The day opens with {sum(summary['opening_soc_mwh'].values()):,.1f} MWh in store. "
                "The money here is the planned one. Times are the market's own.",
                day_view=day_view(result, self.strategy, self.day, forecasts),
            ),
        ]
        for cycle in seen.cycles if with_bids else ():
            bids = sorted(cycle.bids, key=lambda bid: bid.start)
            if len(table := trading_bids(bids, self.desk.market.clock.local)):
                sections.append(Section(f"Bids at the {cycle.gate.stage} gate", table=table))
        return sections

    def files(self) -> dict[str, bytes]:
        """The content of each file that ``write`` writes, by name."""
        gate = self.desk.market.clock.local(self._seen.gate.at)
        subtitle = f"Outlook for {self.day}, from what is known by {gate:%F %R %Z}"
        return {
            "summary.json": json_bytes(self.summary()),
            "plan.csv": csv_bytes(self.plan(), decimals=6),
            "forecasts.csv": csv_bytes(self.forecasts(), decimals=4),
            "report.html": render_page(self.desk.site.name, self.sections(), subtitle),
        }

    def write(self, folder: Path | str) -> list[Path]:
        """Write ``summary.json``, ``plan.csv``, ``forecasts.csv`` and ``report.html``."""
        return write_output(Path(folder), self.files())

    @property
    def _has_range(self) -> bool:
        return len(self._errors) >= FEWEST_DAYS

    @cached_property
    def _exposure(self) -> float:
        return spike_exposure(
            self.desk.market, self.desk.history, self._seen.position, self._seen.gate.at
        )

    @cached_property
    def _forecasts(self) -> dict[str, Forecast]:
        """Where the bids asked for none of the first prices, the plan rests on last week's.

        A strategy's own forecasts are shown too, where there is enough history to make them.
        """
        known, forecasts = self.desk.history.as_of(self._seen.gate.at), dict(self._seen.forecasts)
        if (name := known.first_prices) not in forecasts:
            rows = recent_rows(known, name, self.day)[:, known.clock.slots(self.day)]
            intervals = known.clock.day_ahead_intervals(self.day)
            forecasts[name] = Forecast.from_scenarios(intervals, rows)
        bidder = self._seen.bidder
        for name in (each for each in known.names() if each not in forecasts):
            if not name.startswith("intraday:") and bidder.strategy.forecaster_of(name):
                with suppress(InputError):
                    forecasts[name] = bidder.issuer_of(name).latest(known, self.day, name).forecast
        return forecasts

    def _warnings(self) -> list[str]:
        notes = (note for cycle in self._seen.cycles for note in cycle.notes if note.kind != "info")
        warnings = [*self.desk.warnings, *(note.text for note in notes)]
        if not self._has_range:
            warnings.append(
                f"There is no range, and the expected profit is only the planned one: that needs "
                f"{FEWEST_DAYS} recent days on which the strategy can be run. Add earlier data."
            )
        elif (days := len(self._errors)) < PAST_DAYS / 2:
            warnings.append(f"The range is rough, since only {days} recent days could be run.")
        return list(dict.fromkeys(warnings))

    def _difference(self, unchanged: "Outlook", summary: Mapping[str, Any]) -> Section:
        columns = {
            "Unchanged": summary["unchanged"],
            "Changed": summary,
            "Difference": summary["difference"],
        }
        table = pd.DataFrame({name: figures_of(each) for name, each in columns.items()})
        plans = {"unchanged": unchanged.plan(), "changed": self.plan()}
        mw = {
            name: p.groupby("interval_start_utc")["planned_mw"].sum() for name, p in plans.items()
        }
        both = pd.DataFrame(mw).ffill().tz_convert(self.desk.market.clock.zone)
        chart = line_chart(both.rename(lambda at: f"{at:%R %Z}").rename_axis(None), "planned MW")
        for trace in chart["data"]:
            trace |= {"mode": "lines", "line": {"shape": "hv"}}
        return Section("Against the unchanged site", table=table.rename_axis(""), charts=[chart])


def outlook(
    desk: Desk,
    day: date | str,
    *,
    soc: float | Mapping[str, float] | None = None,
    strategy: str | type[Strategy] | None = None,
    forecaster: str | None = None,
    on_day: Callable[[str], None] = lambda label: None,
) -> Outlook:
    """The bids, the plan and the profit to expect, from what is published by the day's gate.

    Args:
        desk: The site and its data.
        day: The local market day, as a date or as text such as ``2024-06-30``.
        soc: The charge at the day's start, as a fraction, for all storages or by name.
        strategy: A name or a class. By default, the site's.
        forecaster: A name. By default, the site's, or else the strategy's choice.
        on_day: Called after each of the past days that the range rests on, to show progress.
    """
    bidder = desk.bidder(strategy, forecaster)
    seen = expect(desk, bidder, as_day(day), soc_mwh_of(desk.site, soc))
    errors = past_errors(desk, seen.gate.at, strategy, bidder, on_day)
    return Outlook(desk, bidder.name, seen, errors)


def percentiles(outcomes: "pd.Series[float]") -> list[float]:
    """Those that one more outcome would fall below, and above, once in ten times."""
    if len(outcomes) < FEWEST_DAYS:
        return [np.nan, np.nan]
    return list(np.quantile(outcomes.to_numpy(float), [0.1, 0.9], method="weibull"))


def figures_of(summary: Mapping[str, Any]) -> dict[str, str]:
    return {
        label: "n/a" if summary[key] is None else money(summary[key])
        for key, label in FIGURES.items()
    }
