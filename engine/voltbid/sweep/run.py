"""Running a sweep, keeping each finished case so that an interrupted sweep resumes."""

import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from voltbid.errors import InputError
from voltbid.output import write_files
from voltbid.plugins.registry import Registry
from voltbid.sweep.case import Case, pack
from voltbid.sweep.executors import Outcomes


@dataclass
class Row:
    site: Path
    varied: dict[str, Any]
    outcome: dict[str, Any]
    """A backtest's summary, or ``{"error": message}``."""
    resumed: bool = False


def combinations(choices: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())]


def run_sweep(
    sites: Sequence[Path],
    choices: Mapping[str, Sequence[Any]],
    fixed: Mapping[str, Any],
    period: tuple[date, date],
    out: Path,
    execute: Callable[[Mapping[str, Case]], Outcomes],
    on_case: Callable[[str], None],
) -> list[Row]:
    """A row for each site and combination. Failed cases are not kept, so a rerun tries them."""
    rows = [Row(site, varied, {}) for site in sites for varied in combinations(choices)]
    registry, cases = Registry(), {}
    waiting: dict[str, list[Row]] = {}
    for row in rows:
        try:
            case = pack(row.site, {**fixed, **row.varied}, *period, registry)
        except InputError as error:
            row.outcome = {"error": str(error)}
        else:
            key = case.fingerprint()
            row.outcome = _kept(out / "cases" / f"{key}.json")
            row.resumed = bool(row.outcome)
        if row.outcome:
            on_case(row.site.stem)
        else:
            cases[key] = case
            waiting.setdefault(key, []).append(row)
    if all("error" in row.outcome for row in rows):
        raise InputError(rows[0].outcome["error"])
    for key, outcome in execute(cases) if cases else ():
        if "error" not in outcome:
            write_files(out / "cases", {f"{key}.json": json.dumps(outcome, indent=2).encode()})
        for row in waiting[key]:
            row.outcome = outcome
            on_case(row.site.stem)
    return rows


def idle_keys(rows: Sequence[Row]) -> list[str]:
    """The varied keys whose value never changed a profit."""
    idle = []
    for key in rows[0].varied:
        profits: dict[str, list[list[float]]] = {}
        for row in (each for each in rows if "error" not in each.outcome):
            others = repr((row.site, row.varied | {key: None}))
            runs = row.outcome["strategies"].values()
            profits.setdefault(others, []).append([run["profit"] for run in runs])
        compared = [group for group in profits.values() if len(group) > 1]
        if compared and all(each == group[0] for group in compared for each in group):
            idle.append(key)
    return idle


def _kept(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (FileNotFoundError, ValueError):
        return {}
