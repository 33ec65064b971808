"""A sweep: backtests of every combination of settings, run anywhere, and ranked.

Each finished case is kept, so that an interrupted sweep resumes.
"""

import hashlib
import itertools
import json
import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from voltbid.backtesting import backtest
from voltbid.caching import content_key
from voltbid.desk import Desk, check_plugins
from voltbid.errors import InputError, VoltbidError
from voltbid.formatting import money, percent
from voltbid.market.clock import check_order
from voltbid.output import csv_bytes, json_bytes, write_files, write_output
from voltbid.plugins.blame import authors_error
from voltbid.plugins.registry import Registry
from voltbid.report import Section, bar_chart, render_page
from voltbid.simulation.summary import run_caveats
from voltbid.site.data_source import DataSource
from voltbid.site.fields import redirected_paths
from voltbid.site.file import read_site

# A Dask worker may run several threads, and solves in threads of one process can hang.
_ONE_AT_A_TIME = threading.Lock()
Outcomes: TypeAlias = Iterator[tuple[str, dict[str, Any]]]
_CONNECT_TIMEOUT_S = 10
FIGURES: dict[str, tuple[str, Callable[[float], str]] | None] = {
    "profit": ("profit", money),
    "profit_per_kw_year": ("per kW-year", "{:,.2f}".format),
    "capture_of_day_ahead": ("of day-ahead foresight", percent),
    "capture_of_real_time": ("of real-time foresight", percent),
    "cycles": None,
    "shortfall_mwh": None,
    "worst_day_profit": ("worst day", money),
}
"""The columns of ``sweep.csv``, with the label and the spelling of those that people are shown."""
_CHARTED = 24


@dataclass(frozen=True)
class Case:
    site: Path
    overrides: dict[str, Any]
    first_day: date
    last_day: date
    files: dict[Path, bytes]
    """Each entry's files are in their order of arrival, which decides between corrections."""

    def fingerprint(self, code_key: str) -> str:
        """Changes with anything in the case, and with the code that runs it."""
        parts = [code_key, self.site, self.overrides, self.first_day, self.last_day]
        parts += [(path, hashlib.sha256(each).hexdigest()) for path, each in self.files.items()]
        return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:24]


def pack(
    site: Path, overrides: dict[str, Any], first_day: date, last_day: date, registry: Registry
) -> Case:
    """Check the case's settings, and gather the files that they name."""
    named: dict[Path, Path] = {}
    with redirected_paths(lambda path: named.setdefault(path, path)):
        check_plugins(read_site(site, overrides), registry)
    paths = [site, *(file for path in named for file in DataSource(path=path).files())]
    files = {_spelt(path): _content(path, path.stat().st_mtime_ns) for path in paths}
    return Case(_spelt(site), overrides, first_day, last_day, files)


def run_case(case: Case) -> dict[str, Any]:
    """The backtest's summary, or ``{"error": message}``."""
    with _ONE_AT_A_TIME, threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        root = Path(folder).resolve()

        def unpacked(path: Path) -> Path:
            path = _spelt(path)
            return path if path.is_relative_to(root) else root.joinpath(*path.parts[1:])

        for minute, (path, content) in enumerate(case.files.items()):
            unpacked(path).parent.mkdir(parents=True, exist_ok=True)
            unpacked(path).write_bytes(content)
            os.utime(unpacked(path), (60 * minute, 60 * minute))
        try:
            with redirected_paths(unpacked):
                desk = Desk.open(unpacked(case.site), case.overrides)
                outcome = backtest(desk, case.first_day, case.last_day).summary()
        except VoltbidError as error:
            outcome = {"error": str(error)}
        except Exception as error:
            outcome = {"error": authors_error(error) or f"{type(error).__name__}: {error}"}
    # Messages should name the user's files, not these copies.
    return dict(json.loads(json.dumps(outcome).replace(json.dumps(str(root))[1:-1], "")))


def _spelt(path: Path) -> Path:
    """Absolute by its spelling alone, since no link exists where a case is unpacked."""
    return Path(os.path.normpath(path.absolute()))


@lru_cache(maxsize=4096)
def _content(path: Path, modified_ns: int) -> bytes:
    """Cases share one copy of each file."""
    return path.read_bytes()


def on_processes(cases: Mapping[str, Case], workers: int) -> Outcomes:
    """With one worker, they run in this process."""
    left = dict(cases)
    pool = Parallel(workers, return_as="generator_unordered", batch_size=1)
    with suppress(BrokenProcessPool):
        for key, outcome in pool(delayed(_keyed)(*each) for each in cases.items()):
            del left[key]
            yield key, outcome
    # A process that dies takes the pool with it. Alone, a case can lose no other.
    for key, case in left.items():
        try:
            yield from Parallel(workers)([delayed(_keyed)(key, case)])
        except BrokenProcessPool:
            yield key, {"error": "its process died, perhaps for want of memory"}


def _keyed(key: str, case: Case) -> tuple[str, dict[str, Any]]:
    return key, run_case(case)


def on_dask(cases: Mapping[str, Case], address: str) -> Outcomes:
    """Dask itself moves a dead worker's cases to the others."""
    try:
        import distributed

        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install Voltbid with its dask extra.") from error
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: {error}. Start one with `dask scheduler`, or correct this."
        ) from error
    with client:
        futures = {client.submit(run_case, case, pure=False): key for key, case in cases.items()}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = {"error": f"{type(error).__name__}: {error}"}
            yield futures[future], outcome


@dataclass
class Row:
    site: Path
    varied: dict[str, Any]
    outcome: dict[str, Any]
    """A backtest's summary, or ``{"error": message}``."""
    resumed: bool = False


class Sweep:
    """A row for each site and combination of ``choices``."""

    def __init__(
        self,
        sites: Sequence[Path],
        choices: Mapping[str, Sequence[Any]],
        period: tuple[date, date],
        out: Path,
    ) -> None:
        check_order(*period)
        self.choices, self._period, self._out = choices, period, out
        self.rows = [
            Row(site, dict(zip(choices, values, strict=True)), {})
            for site, *values in itertools.product(sites, *choices.values())
        ]

    def run(
        self,
        fixed: Mapping[str, Any],
        execute: Callable[[Mapping[str, Case]], Outcomes],
        on_case: Callable[[str], None],
    ) -> None:
        """Failed cases are not kept, so a rerun tries them."""
        registry, cases, folder = Registry(), {}, self._out / "cases"
        code_key = content_key(*registry.sources())
        waiting: dict[str, list[Row]] = {}
        for row in self.rows:
            try:
                case = pack(row.site, {**fixed, **row.varied}, *self._period, registry)
            except InputError as error:
                row.outcome = {"error": str(error)}
            else:
                key = case.fingerprint(code_key)
                with suppress(FileNotFoundError, ValueError):
                    row.outcome = dict(json.loads((folder / f"{key}.json").read_bytes()))
                row.resumed = bool(row.outcome)
            if row.outcome:
                on_case(row.site.stem)
            else:
                cases[key] = case
                waiting.setdefault(key, []).append(row)
        if all("error" in row.outcome for row in self.rows):
            raise InputError(self.rows[0].outcome["error"])
        for key, outcome in execute(cases) if cases else ():
            if "error" not in outcome:
                write_files(folder, {f"{key}.json": json_bytes(outcome)})
            for row in waiting[key]:
                row.outcome = outcome
                on_case(row.site.stem)

    def idle_keys(self) -> Iterator[str]:
        """The varied keys whose value never changed a profit."""
        for key in self.choices:
            profits: dict[str, list[float]] = {}
            for row in (each for each in self.rows if "error" not in each.outcome):
                others = repr((row.site, row.varied | {key: None}))
                profits.setdefault(others, []).append(_figures(row.outcome)["profit"])
            if {len(set(group)) for group in profits.values() if len(group) > 1} == {1}:
                yield key

    def table(self) -> pd.DataFrame:
        """The content of ``sweep.csv``, ranked within each currency. Failed cases come last."""
        stems = [site.stem for site in dict.fromkeys(row.site for row in self.rows)]
        table = pd.DataFrame(
            {"site": row.site.stem if stems.count(row.site.stem) == 1 else str(row.site)}
            | row.varied
            | _figures(row.outcome)
            for row in self.rows
        )
        table = table.astype(dict.fromkeys(FIGURES, float))
        table = table.sort_values(["currency", "profit"], ascending=[True, False])
        table = table.fillna({"currency": ""})
        ranks = (table.groupby("currency").cumcount() + 1).astype(str)
        table.insert(0, "rank", ranks.where(table["error"] == "", ""))
        return table.reset_index(drop=True)

    def ranking(self) -> pd.DataFrame:
        """The table's main figures, as people read them."""
        table = self.table().replace({"rank": {"": "failed"}})
        shown = table[["rank", "site", *self.choices, "currency"]].astype(str)
        for key, style in FIGURES.items():
            if style and table[key].notna().any():
                shown[style[0]] = table[key].map(style[1], na_action="ignore").fillna("")
        return shown

    def write(self) -> list[Path]:
        table = self.table()
        labels = table[["site", *self.choices]].astype(str).agg(", ".join, axis="columns")
        ran = table.set_index(labels).dropna(subset="profit").groupby("currency")
        notes = [
            f"{label}: {text}"
            for column in ("error", "warnings")
            for label, text in zip(labels, table[column], strict=True)
            if text
        ]
        sections = [
            Section(
                "Cases by profit",
                "Profit is before the cost of building. The best of many cases on one period is "
                "partly luck: confirm it on another.",
                table=self.ranking(),
                charts=[
                    bar_chart(each[["profit"]].head(_CHARTED), str(unit)) for unit, each in ran
                ],
            ),
            Section("Failures and warnings", "" if notes else "There were none.", points=notes),
        ]
        page = render_page("Sweep", sections, "{} to {}".format(*self._period))
        return write_output(self._out, {"sweep.csv": csv_bytes(table, 6), "report.html": page})


def _figures(outcome: dict[str, Any]) -> dict[str, Any]:
    if "error" in outcome:
        return dict.fromkeys(("currency", *FIGURES)) | {"warnings": "", "error": outcome["error"]}
    [run] = outcome["strategies"].values()
    figures = run | {"worst_day_profit": run["worst_day"]["profit"]}
    if not outcome["has_real_time_market"]:
        del figures["capture_of_real_time"]
    return {
        "currency": outcome["currency"],
        **{name: figures.get(name) for name in FIGURES},
        "warnings": " ".join([*outcome["warnings"], *run_caveats(outcome)]),
        "error": "",
    }
