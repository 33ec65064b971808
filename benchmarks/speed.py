"""Time Voltbid's commands and their Python twins as whole processes, beside another checkout.

A case runs from an empty cache and then, if the cache can help it, again. Compiled code is kept,
as it is after any first use. Cases that have one core run two at a time.
"""

import argparse
import io
import json
import os
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from measure import (
    OUT,
    PACKAGES,
    PROJECT,
    UNLIKE_STORAGES,
    VOLTBID,
    Measurement,
    data_folder,
    kept,
    measure,
    site_file,
)

LAST_RELEASE = "699a7b6"
_SWEPT = "--vary storage.energy_mwh=50,200"
_FINANCE = "finance={years=20,discount_rate=0.07,capital_cost=25e6}"
OTHER_HELP = f"the checkout to compare with; by default, git makes one of {LAST_RELEASE}"


class Case(NamedTuple):
    name: str
    command: str
    """What follows ``voltbid``, or else a call of a function in that package."""
    warm: str | None = None
    """What runs next, with the same cache."""
    is_new: bool = False
    """Whether the last release lacks it."""
    cores: int = 1


def cached(name: str, command: str, **more: Any) -> Case:
    return Case(name, command, command, **more)


def site(name: str, **keys: object) -> str:
    settings = (f"--set={key.replace('__', '.')}={_toml(value)}" for key, value in keys.items())
    return shlex.join([name if name.endswith(".toml") else str(site_file(name)), *settings])


def _toml(value: object) -> str:
    return (
        json.dumps(value, separators=(",", "=")) if isinstance(value, list | dict) else str(value)
    )


def period(first_day: str, days: int) -> str:
    return f"--from {first_day} --to {(pd.Timestamp(first_day) + pd.Timedelta(days=days - 1)):%F}"


def backtest(where: str, first_day: str, days: int, strategy: str = "stacked") -> str:
    return f"backtest {where} {period(first_day, days)} --strategy {strategy} --out out"


def twin(function: str, path: object, *arguments: object, **keywords: object) -> str:
    return f"{function}(Desk.open({str(path)!r}), *{arguments!r}, **{keywords!r})"


def slow_cases() -> Iterator[Case]:
    houston, reserves = site("ercot-houston-2025"), "ercot-houston-reserves"
    year, shorter = (backtest(houston, "2025-01-01", days) for days in (338, 337))
    yield Case("a year of stacked", year, shorter, cores=2)
    yield Case("a five-minute year", backtest(site("nyiso-nyc"), "2019-01-01", 365), cores=2)
    yield Case("Germany's nine months", backtest(site("germany"), "2025-01-01", 273), cores=2)
    # The paper's test system, on ERCOT's load and wind.
    series = {
        f"market__{key}": {"path": f"{data_folder()}/prices/ercot-{file}.csv.gz", "column": column}
        for key, file, column in (
            ("demand", "load", "load_mw"),
            ("wind", "wind-solar", "wind_mw"),
            ("wind_forecast", "wind-solar-forecast", "wind_mw"),
        )
    }
    scales = {"market__demand_scale": 1 / 45, "market__wind_scale": 1 / 45}
    maker = site("../hybrid/site.toml", market__timezone="America/Chicago", **series, **scales)
    one_day = "--day 2024-07-01 --out out"
    yield Case("sizing on one day", f"study size {maker} {one_day} --test-days 0 --workers 1")
    yield Case("four price-maker days", backtest(maker, "2024-04-01", 4, "hybrid-storage"))
    forecast = "forecast {} {} --forecaster ensemble --out out.csv".format
    yield Case("a year of ensemble", forecast(site("ercot-houston"), period("2024-01-01", 366)))
    yield Case("ensemble's first day", forecast(site(reserves), period("2024-02-01", 1)))
    pair = site(reserves, storage=UNLIKE_STORAGES)
    yield Case("two storages for 60 days", backtest(pair, "2024-06-01", 60, "hybrid-storage"))


def scaling_cases() -> Iterator[Case]:
    houston = site("ercot-houston-2025")
    for count in (1, 10):
        sites = " ".join(f"../site-{n}.toml" for n in range(count))
        storages = [UNLIKE_STORAGES[n % 2] | {"name": f"B{n}"} for n in range(count)]
        fleet = site("ercot-houston-2025", storage=storages)
        for what, command in (
            ("days", backtest(houston, "2025-01-01", 33 * count)),
            ("sites", backtest(sites, "2025-06-01", 14)),
            ("storages", backtest(fleet, "2025-06-01", 14)),
        ):
            yield Case(f"{what} x{count}", command, is_new=True)


def command_cases() -> Iterator[Case]:
    """Small is the demo, with one day. Large is Houston's five years, with a month."""
    for size, path, day, days in (
        ("small", "../demo/site.toml", "2025-03-14", 1),
        ("large", site_file("ercot-houston-2025"), "2025-06-01", 30),
    ):
        where, span = shlex.quote(str(path)), period(day, days)
        first_and_last = span.split()[1::2]
        one, many = (f"{where} {when} --out out" for when in (f"--day {day}", span))
        stacked, meter = "--strategy stacked", f"../meter-{size}.csv"
        lifetime = f"{many} {stacked} --short-history --workers 1 --set {_FINANCE}"
        replay = "..".join(period(day, 1 + days // 10).split()[1::2])
        cases = [
            cached("bid", f"bid {one} {stacked} --soc 0.5"),
            cached("bid in Python", twin("bid", path, day, soc=0.5, strategy="stacked")),
            cached("backtest", f"backtest {many} {stacked}"),
            cached("backtest in Python", twin("backtest", path, *first_and_last, "stacked")),
            cached("forecast", f"forecast {many}.csv --forecaster lear"),
            cached("forecast in Python", twin("forecast", path, *first_and_last, "lear")),
            cached("outlook", f"outlook {one} --soc 0.5", is_new=True),
            cached("outlook in Python", twin("outlook", path, day, soc=0.5), is_new=True),
            cached("review", f"review {many} --meter {meter}", is_new=True),
            cached("review in Python", twin("review", path, *first_and_last, meter), is_new=True),
            Case("daily_foresight in Python", twin("daily_foresight", path, *first_and_last)),
            Case("check", f"check {where} {stacked}"),
            Case("prices", f"prices ../prices-{size}.csv"),
            Case("settle", f"settle {one} --awards ../awards-{size}.csv --meter {meter}"),
            Case("value", f"value {one}"),
            Case("sweep", f"sweep {many} --set strategy.name=stacked --workers 1 {_SWEPT}"),
            Case("study lifetime", f"study lifetime {lifetime}"),
            Case(
                "daemon", f"daemon {where} --set strategy.name=stacked --out out --replay {replay}"
            ),
        ]
        yield from (case._replace(name=f"{case.name}, {size}") for case in cases)
        if size == "small":
            yield Case("study wear", f"study wear {lifetime} --cost 30")
            yield Case("plan", f"plan {one} --soc 0.5 --strategy stacked", is_new=True)
            yield Case("reference-points", f"reference-points {one}")
    yield from _other_commands()


def _other_commands() -> Iterator[Case]:
    """These have no large input. Left out are those that need a market or a running daemon."""
    wind, system = "../wind.toml --out out", "../systems/small.toml"
    yield Case("demo", "demo --out out")
    yield Case("init", "init site.toml --market ercot")
    yield Case("plugins", "plugins")
    yield Case("new-strategy", "new-strategy mine")
    yield Case("new-forecaster", "new-forecaster mine", is_new=True)
    yield Case("study ownership", f"study ownership {wind} --scenarios 10")
    yield Case("study impact", f"study impact {wind} --set impact.proportional=0.003")
    yield Case("study welfare", f"study welfare {wind} --system {system}")
    for name, more in (("status", ""), ("backup", "copy"), ("explain", "demo --day 2025-03-14")):
        yield Case(name, f"{name} {more} --out ../state")


class Bench:
    """Two checkouts, each with a folder of the inputs that the cases name."""

    def __init__(self, other: str | None, anew: bool = False) -> None:
        self._other, self._anew, self._lock = other, anew, Lock()
        self._scratch = tempfile.TemporaryDirectory()
        self._folder = cache(self._prepared)

    def times(self, cases: Sequence[Case]) -> list[dict[str, list[Measurement]]]:
        """For each case and each checkout that has it, the cold run and any warm one."""
        jobs = [(case, who) for case in cases for who in ("now", "then")[: 2 - case.is_new]]
        done = {}
        for cores in (2, 1):
            with ThreadPoolExecutor(3 - cores) as pool:
                own = [job for job in jobs if job[0].cores == cores]
                done |= zip(own, pool.map(lambda job: self._kept(*job), own), strict=True)
        return [{who: done[each, who] for each, who in jobs if each == case} for case in cases]

    def _kept(self, case: Case, who: str) -> list[Measurement]:
        def timed() -> list[Measurement]:
            with self._lock:
                inputs = self._folder(who)
            folder = Path(tempfile.mkdtemp(dir=inputs))
            commands = filter(None, (case.command, case.warm))
            taken = [self._run(who, folder, command, case.cores) for command in commands]
            figures = (
                f"{m.wall_s:.1f} s ({m.cpu_s:.1f} of CPU, {m.peak_mb:.0f} MB)" for m in taken
            )
            print(f"{case.name}, {who}: {', then '.join(figures)}", flush=True)
            return taken

        try:
            return [
                Measurement(*each) for each in kept((case, who, self._other), timed, self._anew)
            ]
        except RuntimeError as failure:
            print(f"{case.name}, {who}: {failure}", flush=True)
            return []

    def _source(self, who: str) -> Path:
        return PROJECT if who == "now" else Path(self._other or _last_release()).resolve()

    def _run(self, who: str, folder: Path, command: str, cores: int = 1) -> Measurement:
        env = {
            "PYTHONPATH": os.pathsep.join(str(self._source(who) / package) for package in PACKAGES),
            "VOLTBID_CACHE": str(folder / "cache"),
            **dict.fromkeys(("VOLTBID_CORES", "OMP_NUM_THREADS"), str(cores)),
        }
        if function := command.partition("(Desk.open")[1] and command.partition("(")[0]:
            words = [sys.executable, "-c", f"from voltbid import Desk, {function}; {command}"]
        else:
            words = [VOLTBID, *shlex.split(command)]
        return measure(*words, folder=folder, env=env)

    def _prepared(self, who: str) -> Path:
        """The first runs also compile the code."""
        folder = Path(self._scratch.name, who)
        shutil.copytree(
            self._source(who) / "examples", folder, ignore=shutil.ignore_patterns("demo")
        )
        replay = "--set name=demo --set strategy.name=stacked --replay 2025-03-14..2025-03-14"
        self._run(who, folder, "demo --out demo")
        self._run(who, folder, f"daemon demo/site.toml {replay} --out state")
        self._run(who, folder, backtest(site("germany"), "2025-01-01", 1))
        _write_inputs(folder)
        return folder


def _write_inputs(folder: Path) -> None:
    """All synthetic, but for the prices of the ten sites."""

    def write(name: str, first: str, rows: int, minutes: int, **columns: Any) -> None:
        edges = pd.date_range(first, periods=rows + 1, freq=f"{minutes}min", tz="UTC")
        table = pd.DataFrame({"interval_start_utc": edges[:-1], "interval_end_utc": edges[1:]})
        # A child's peak memory is never below this process's, so that must stay small.
        table.assign(**columns).to_csv(folder / f"{name}.csv", index=False, chunksize=10_000)

    cycle_mw = np.repeat([0, -10, 0, 8], 6)
    for size, first, days, rows in (
        ("small", "2025-03-14", 1, 96),
        ("large", "2025-06-01", 30, 500_000),
    ):
        midnight, mw = f"{first} 05:00", np.tile(cycle_mw, days)
        write(f"meter-{size}", midnight, 96 * days, 15, resource="BESS1", mw=mw.repeat(4))
        write(f"awards-{size}", midnight, 24, 60, resource="BESS1", product="energy", mw=cycle_mw)
        prices = np.random.default_rng(0).normal(40, 20, rows).round(2)
        write(f"prices-{size}", "2010-01-01", rows, 5, price=prices)
    text = site_file("ercot-houston-2025").read_text().replace("../data", data_folder().as_posix())
    for n in range(10):
        own = text.replace("energy_mwh = 100", f"energy_mwh = {100 + 10 * n}")
        (folder / f"site-{n}.toml").write_text(own)


@cache
def _last_release() -> Path:
    if not (folder := OUT / LAST_RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", LAST_RELEASE], cwd=PROJECT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def _seconds(taken: Sequence[Measurement]) -> str:
    return ", ".join(f"{each.wall_s:.1f}" for each in taken) or "failed"


def slow(bench: Bench) -> Iterator[Sequence[str]]:
    yield "Case", "Seconds", "Last release"
    cases = list(slow_cases())
    for case, taken in zip(cases, bench.times(cases), strict=True):
        yield case.name[0].upper() + case.name[1:], *map(_seconds, taken.values())


def commands(bench: Bench) -> Iterator[Sequence[str]]:
    yield "Command", "Seconds", "Last release"
    shown = [f"{name}, large" for name in ("bid", "backtest", "outlook", "review")]
    cases = [case for case in command_cases() if case.name in shown]
    for case, taken in zip(cases, bench.times(cases), strict=True):
        then = _seconds(taken["then"]) if "then" in taken else ""
        yield f"`{case.command.split()[0]}`", _seconds(taken["now"]), then


def scaling(bench: Bench) -> Iterator[Sequence[str]]:
    yield "Ten times the", "Time", "Memory"
    cases = list(scaling_cases())
    taken = [each["now"][0] for each in bench.times(cases)]
    for case, one, ten in zip(cases, taken[:3], taken[3:], strict=False):
        yield (
            case.name.split()[0],
            f"{ten.cpu_s / one.cpu_s:.1f}",
            f"{ten.peak_mb / one.peak_mb:.1f}",
        )


TABLES = {each.__name__: each for each in (commands, slow, scaling)}


def main() -> None:
    groups = {"slow": slow_cases, "scaling": scaling_cases, "commands": command_cases}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"{', '.join(groups)}, or a pattern like 'bid*'")
    parser.add_argument("--other", help=OTHER_HELP)
    asked = parser.parse_args()
    cases = [
        case
        for group, listed in groups.items()
        for case in listed()
        if any(name == group or fnmatch(case.name, name) for name in asked.names or groups)
    ]
    if not cases:
        known = (case.name for listed in groups.values() for case in listed())
        parser.error(f"no case has that name. Choose from: {'; '.join(known)}")
    times = Bench(asked.other, anew=True).times(cases)
    print("\nSeconds from an empty cache, and again")
    for case, taken in zip(cases, times, strict=True):
        pairs = zip(taken["now"], taken.get("then", ()), strict=False)
        gain = ", ".join(f"{then.wall_s / now.wall_s:.1f}" for now, then in pairs)
        beside = f"{_seconds(taken['then']):>14} before, {gain} times as fast" if gain else ""
        print(f"{case.name:34}{_seconds(taken['now']):>12}{beside}")
    sys.exit(not all(all(each.values()) for each in times))


if __name__ == "__main__":
    main()
