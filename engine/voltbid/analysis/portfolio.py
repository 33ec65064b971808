"""Several sites together. Each currency has totals of its own, and none is added to another."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from os.path import relpath
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd

from voltbid.analysis.outlook import Outlook, figures_of, percentiles
from voltbid.backtesting import Backtest
from voltbid.errors import InputError
from voltbid.formatting import by_currency, money
from voltbid.output import json_bytes, safe_file_name, write_output
from voltbid.report.charts import bar_chart, line_chart, reference_line
from voltbid.report.page import Section, render_page
from voltbid.simulation.summary import run_caveats
from voltbid.site.model import Site

ONE_STRATEGY = "A portfolio runs one strategy at each site. Name one, or compare them with a sweep."
ResultT = TypeVar("ResultT", Backtest, Outlook)


def site_labels(sites: Iterable[Site]) -> list[str]:
    """Each site's name, or its file where several have one name."""
    sites = list(sites)
    counts = Counter(site.name for site in sites)
    labels = [site.name if counts[site.name] == 1 else relpath(site.path) for site in sites]
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(
                f"{label} is given {count} times. Give each site once, under its own name."
            )
    return labels


class _Together(Generic[ResultT]):
    sites: dict[str, ResultT]
    """Each site's own result, by its name."""
    _summaries: dict[str, dict[str, Any]]
    _names: dict[str, list[str]]
    _totals: dict[str, dict[str, Any]]

    def __init__(self, results: Iterable[ResultT]) -> None:
        results = list(results)
        if len({self._subtitle(each) for each in results}) != 1:
            raise InputError("A portfolio needs one result for each site, all for the same days.")
        self.sites = dict(
            zip(site_labels(each.desk.site for each in results), results, strict=True)
        )
        self._summaries = {name: self._of_site(each) for name, each in self.sites.items()}
        self._names = {}
        for name, summary in self._summaries.items():
            self._names.setdefault(summary["currency"], []).append(name)
        self._totals = {currency: self._total(names) for currency, names in self._names.items()}

    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``. Several currencies fill only ``by_currency``."""
        return {"sites": self._summaries, "portfolio": by_currency(self._totals)}

    def table(self) -> pd.DataFrame:
        """The main figures by ``currency`` and ``site``. The site ``portfolio`` is the total."""
        rows = [
            {"currency": currency, "site": name} | {key: figures[key] for key in total}
            for currency, total in self._totals.items()
            for name, figures in self._rows(currency, "portfolio")
        ]
        return pd.json_normalize(rows, sep="_").set_index(["currency", "site"])

    def sections(self) -> list[Section]:
        """The parts of the report: one for each currency, and then the warnings."""
        notes = [
            f"{name}: {text}" for name, each in self._summaries.items() for text in each["warnings"]
        ]
        return [
            *map(self._section, self._totals),
            Section("Warnings", "" if notes else "There were none.", points=notes),
        ]

    def write(self, folder: Path | str) -> list[Path]:
        """Write ``summary.json``, ``report.html``, and each site's own files in ``sites/``."""
        subtitle = self._subtitle(next(iter(self.sites.values())))
        page = render_page(f"Portfolio of {len(self.sites)} sites", self.sections(), subtitle)
        files = {"summary.json": json_bytes(self.summary()), "report.html": page}
        for name, result in self.sites.items():
            files |= {
                f"sites/{safe_file_name(name)}/{n}": each for n, each in result.files().items()
            }
        return write_output(Path(folder), files)

    def _rows(self, currency: str, together: str) -> list[tuple[str, dict[str, Any]]]:
        total = together, self._totals[currency]
        return [*((name, self._summaries[name]) for name in self._names[currency]), total]

    def _shown(self, currency: str, figures: Callable[[Any], dict[str, str]]) -> pd.DataFrame:
        names, summaries = zip(*self._rows(currency, "Together"), strict=True)
        return pd.DataFrame(map(figures, summaries), pd.Index(names, name="Site"))

    def _subtitle(self, result: ResultT) -> str:
        raise NotImplementedError

    def _of_site(self, result: ResultT) -> dict[str, Any]:
        return result.summary()

    def _total(self, names: list[str]) -> dict[str, Any]:
        raise NotImplementedError

    def _section(self, currency: str) -> Section:
        raise NotImplementedError


class Portfolio(_Together[Backtest]):
    """Backtests of several sites over one period.

    Args:
        results: A backtest of one strategy for each site.
    """

    def daily(self) -> pd.DataFrame:
        """The profit by local market day, with a column for each site, in its own currency."""
        return pd.DataFrame({name: each.daily().iloc[:, 0] for name, each in self.sites.items()})

    def _subtitle(self, result: Backtest) -> str:
        return f"Backtest of {result.first_day} to {result.last_day}"

    def _of_site(self, result: Backtest) -> dict[str, Any]:
        summary = result.summary()
        run, *others = summary["strategies"].values()
        if others:
            raise InputError(ONE_STRATEGY)
        figures = {key: run[key] for key in ("profit", "worst_day", "spike_exposure")}
        return figures | summary | {"warnings": [*summary["warnings"], *run_caveats(summary)]}

    def _total(self, names: list[str]) -> dict[str, Any]:
        daily, results = self.daily()[names].sum(axis="columns"), [self.sites[n] for n in names]
        losses = [run.exposures(each.desk) for each in results for run in each.runs.values()]
        # A loss holds until its site's next interval, and for no time outside its period.
        ended = (
            pd.concat([each, pd.Series(0.0, [2 * each.index[-1] - each.index[-2]])])
            for each in losses
        )
        joint = (
            pd.concat(ended, axis="columns").sort_index().ffill().clip(lower=0).sum(axis="columns")
        )
        return {
            "profit": float(sum(self._summaries[name]["profit"] for name in names)),
            "worst_day": {"day": str(daily.idxmin()), "profit": float(daily.min())},
            "spike_exposure": float(joint.max()),
        }

    def _figures(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {
            "Profit": money(summary["profit"]),
            "Worst day": summary["worst_day"]["day"],
            "Its profit": money(summary["worst_day"]["profit"]),
            "Worst spike would cost": money(summary["spike_exposure"]),
        }

    def _section(self, currency: str) -> Section:
        daily, table = self.daily()[self._names[currency]], self._shown(currency, self._figures)
        running = pd.concat([daily, daily.sum(axis="columns").rename("together")], axis="columns")
        chart = line_chart(running.cumsum(), currency, "Cumulative profit")
        chart["data"][-1]["line"] = reference_line("solid")
        return Section(
            f"The sites in {currency} earned {table['Profit'].iloc[-1]}",
            "Together, the worst day and the worst spike are those that would have hit all the "
            "sites at once. Each site's own report is in the folder sites.",
            table=table,
            charts=[chart, bar_chart(daily, currency, "Profit by day", stacked=True)],
        )


class PortfolioOutlook(_Together[Outlook]):
    """Outlooks of several sites for one day.

    Args:
        results: An outlook for each site.
    """

    def _subtitle(self, result: Outlook) -> str:
        return f"Outlook for {result.day}"

    def _total(self, names: list[str]) -> dict[str, Any]:
        """The sites err together as they did on each past day, so the range is the joint one."""
        outcomes = pd.DataFrame({name: self.sites[name].outcomes()["profit"] for name in names})
        low, high = percentiles(outcomes.dropna().sum(axis="columns"))
        sums = {
            key: sum(self._summaries[name][key] for name in names)
            for key in ("expected_profit", "spike_exposure")
        }
        return sums | ({"p10": None, "p90": None} if pd.isna(low) else {"p10": low, "p90": high})

    def _section(self, currency: str) -> Section:
        table, names = self._shown(currency, figures_of), self._names[currency]
        if all(self.sites[name].unchanged for name in names):
            gains = [self._summaries[name]["difference"]["expected_profit"] for name in names]
            table["Against the unchanged site"] = [f"{round(g):+,}" for g in (*gains, sum(gains))]
        return Section(
            f"The sites in {currency} expect {table['Expected profit'].iloc[-1]}",
            "The joint range counts how the sites erred together on recent days. The joint "
            "exposure is the sum of their worst spikes. Each site's report is in the folder sites.",
            table=table,
        )
